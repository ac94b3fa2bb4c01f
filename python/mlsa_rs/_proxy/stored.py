"""A fitted function as plain data for JSON, and back, as in version 1 of a proxy's file."""

from typing import Any

import numpy as np

from mlsa_rs._proxy.basis import Node, Shape
from mlsa_rs._proxy.proxy import Folded, PriorProxy, Proxy, Sketch
from mlsa_rs._types import Json


def _fold_to_json(fold: Proxy) -> Json:
    nodes = [
        [[*map(int, it.inputs)], [*map(float, it.weights)], bool(it.largest), it.gain, it.offset]
        for it in fold.nodes
    ]
    products = [
        [[int(it.axis), int(it.degree), float(it.centre), float(it.width)] for it in product]
        for product in fold.products
    ]
    return {
        "centre": fold.centre.tolist(),
        "spread": fold.spread.tolist(),
        "nodes": nodes,
        "products": products,
        "coefficients": fold.coefficients.tolist(),
    }


def to_json(function: PriorProxy) -> Json:
    if isinstance(function, Sketch):
        return {
            "points": [it.tolist() for it in function.points],
            "values": [it.tolist() for it in function.values],
        }
    return {
        "folds": list(map(_fold_to_json, function.proxies)),
        "earlier": list(map(to_json, function.prior_proxies)),
    }


def _floats(values: Any) -> Any:
    return np.array(values, np.float64)


def _fold_of(stored: Json) -> Proxy:
    nodes = [
        Node(tuple(inputs), tuple(weights), *rest) for inputs, weights, *rest in stored["nodes"]
    ]
    products = [tuple(Shape(*it) for it in product) for product in stored["products"]]
    centre, spread = _floats(stored["centre"]), _floats(stored["spread"])
    return Proxy(centre, spread, nodes, products, _floats(stored["coefficients"]))


def of_json(stored: Json) -> Any:
    if "points" in stored:
        return Sketch([*map(_floats, stored["points"])], [*map(_floats, stored["values"])])
    return Folded(tuple(map(_fold_of, stored["folds"])), tuple(map(of_json, stored["earlier"])))
