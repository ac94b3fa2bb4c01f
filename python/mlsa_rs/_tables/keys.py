"""The labels that name scenarios."""

import re
from typing import Any

import numpy as np

from mlsa_rs._errors import import_extra
from mlsa_rs._tables import cells

#: A whole number that loses nothing by being read as one. A spreadsheet may group its digits.
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,. '\u2019]\d{3})+")
_DECIMAL = re.compile(r"(0|[1-9]\d{0,14})[.,]0+")


def _texts(column: Any) -> list[str]:
    texts = [cells.label(cell) for cell in column.tolist()]
    if all(map(_DECIMAL.fullmatch, texts)):
        return [text.rstrip("0")[:-1] for text in texts]
    if all(
        _WHOLE.fullmatch(text[:4]) if len(text) < 4 else _GROUPED.fullmatch(text) for text in texts
    ):
        return [re.sub(r"\D", "", text) if len(text) > 3 else text for text in texts]
    return texts


def of(column: Any) -> Any:
    """A pandas index: of whole numbers if all the cells are that, and else of them as written."""
    pandas = import_extra("pandas", "tables")
    if column.dtype.kind in "iu":
        return pandas.Index(column.to_numpy())
    texts = _texts(column)
    return pandas.Index(np.array(texts, np.int64) if all(map(_WHOLE.fullmatch, texts)) else texts)
