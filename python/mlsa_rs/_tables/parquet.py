"""A table in a Parquet file, which pyarrow reads."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mlsa_rs._errors import import_extra
from mlsa_rs._tables.packed import Content, check_size
from mlsa_rs._types import Indices

START = b"PAR1"
#: What pandas calls a frame's index that has no name.
_INDEX = "__index_level_0__"
_PART_CELLS = 2**21


class Parquet:
    """A `Grid`, whose rows count from 1."""

    def __init__(self, content: Content) -> None:
        self._content, self.has_header = content, True
        self.marks: set[str] = set()
        with self._open() as file:
            about, schema = file.metadata, file.schema_arrow
        groups = map(about.row_group, range(about.num_row_groups))
        stored = sum(group.total_byte_size for group in groups)
        check_size(max(stored, 8 * about.num_rows * about.num_columns))
        # A frame's index is stored last, and comes first in every other kind of file.
        index = [
            it
            for it in (schema.pandas_metadata or {}).get("index_columns", [])
            if isinstance(it, str)
        ]
        self._names = [*index, *(name for name in schema.names if name not in index)]
        self.titles = ["" if name == _INDEX else name for name in self._names]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        pyarrow = import_extra("pyarrow", "tables")
        try:
            with self._content.seekable() as file:
                yield import_extra("pyarrow.parquet", "tables").ParquetFile(file)
        except pyarrow.ArrowException as error:
            raise ValueError(f"it is not Parquet that can be read ({error})") from None

    def labels(self, columns: Sequence[int]) -> Any:
        return self.cells(columns)

    def cells(
        self, columns: Sequence[int], rows: Indices | None = None, typed: Sequence[int] = ()
    ) -> Any:
        names, parts, count = [self._names[at] for at in columns], [], 0
        with self._open() as file:
            for part in file.iter_batches(max(_PART_CELLS // max(len(names), 1), 1), columns=names):
                numbers = np.arange(count + 1, (count := count + len(part)) + 1)
                if rows is not None:
                    wanted = rows[slice(*rows.searchsorted([numbers[0], count + 1]))]
                    part, numbers = part.take(wanted - numbers[0]), wanted
                frame = part.to_pandas(ignore_metadata=True)[names]
                parts.append(frame.set_axis(numbers).set_axis(list(columns), axis=1))
        if not parts:
            raise ValueError("it has no rows")
        return import_extra("pandas", "tables").concat(parts)

    def head(self, column: int) -> list[Any]:
        return []
