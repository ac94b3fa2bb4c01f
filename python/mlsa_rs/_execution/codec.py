"""Turns what a checkpoint holds into JSON's types, and back. It builds only known records."""

import base64
from typing import Any

import numpy as np

from mlsa_rs._execution.schema import KINDS, RECORDS
from mlsa_rs._types import Json

_ARRAYS = {"float64": ("<f8", np.float64), "int64": ("<i8", np.intp)}


def encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        name = "float64" if value.dtype.kind == "f" else "int64"
        data = base64.b64encode(value.astype(_ARRAYS[name][0]).tobytes()).decode()
        return {name: data, "shape": value.shape}
    if kind := KINDS.get(type(value)):
        return {"record": kind, "content": encode(RECORDS[kind].stored(value))}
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
    if fields.keys() == {"record", "content"}:
        return RECORDS[fields["record"]].built(fields["content"])
    for name, (stored, kind) in _ARRAYS.items():
        if fields.keys() == {name, "shape"}:
            values = np.frombuffer(base64.b64decode(fields[name]), stored)
            return values.astype(kind).reshape(fields["shape"])
    return fields
