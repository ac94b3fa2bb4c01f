"""The stored classes, as plain namespaces."""

from types import SimpleNamespace
from typing import Any


def opened(value: Any) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"class", "fields"}:
            return SimpleNamespace(**opened(value["fields"]))
        return {key: opened(item) for key, item in value.items()}
    return type(value)(map(opened, value)) if isinstance(value, list | tuple) else value
