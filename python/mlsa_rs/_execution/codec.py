"""Turns what a checkpoint holds into JSON's types, and back. Only the listed classes are built."""

import base64
import dataclasses
from typing import Any

import numpy as np

from mlsa_rs._design import source
from mlsa_rs._estimator import state
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.basis import Shape
from mlsa_rs._proxy.proxy import Proxy
from mlsa_rs._results.diagnostics import Check
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._types import Json

#: These names, and those of their fields, are part of the format.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        state.Answer,
        state.Belief,
        state.Estimate,
        state.FollowUps,
        state.PartLooks,
        state.Picks,
        state.Race,
        state.Request,
        state.Split,
        state.Stage,
        state.State,
        source.Intensity,
        source.Picked,
        Check,
        Law,
        Proxy,
        Shape,
        Uncertainty,
    )
}
_ARRAYS = {"float64": ("<f8", np.float64), "int64": ("<i8", np.intp)}


def encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        name = "float64" if value.dtype.kind == "f" else "int64"
        data = base64.b64encode(value.astype(_ARRAYS[name][0]).tobytes()).decode()
        return {name: data, "shape": value.shape}
    if _CLASSES.get(name := type(value).__name__) is type(value):
        names = getattr(value, "_fields", None) or [each.name for each in dataclasses.fields(value)]
        return {"class": name, "fields": {each: encode(getattr(value, each)) for each in names}}
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [encode(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    return value.item() if isinstance(value, np.generic) else value


def decode(fields: Json) -> Any:
    """A hook for `json.loads`."""
    if fields.keys() == {"tuple"}:
        return tuple(fields["tuple"])
    if fields.keys() == {"class", "fields"}:
        return _CLASSES[fields["class"]](**fields["fields"])
    for name, (stored, kind) in _ARRAYS.items():
        if fields.keys() == {name, "shape"}:
            values = np.frombuffer(base64.b64decode(fields[name]), stored)
            return values.astype(kind).reshape(fields["shape"])
    return fields
