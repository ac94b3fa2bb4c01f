"""Opens a file, and whatever is packed in it, within a limit on the unpacked size."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

#: The most bytes of a file once unpacked: some four million rows of 50 numbers.
MOST_BYTES = 4 * 2**30
BLOCK = 2**22
#: Each stream format's first bytes, its reader, and the most that it can shrink data.
_STREAMS: tuple[tuple[bytes, Any, float], ...] = (
    (rb"\x1f\x8b", gzip.open, 1040),
    (rb"BZh[1-9]1AY", bz2.open, float("inf")),
    (rb"\xfd7zXZ", lzma.open, float("inf")),
)
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml", "xl/workbook.xml"}
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_MOST_LAYERS = 3


class _Unpacked(io.RawIOBase):
    def __init__(self, stream: Any, opened: ExitStack) -> None:
        self._stream, self._opened = stream, opened

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return int(self._stream.readinto(buffer))

    def close(self) -> None:
        self._opened.close()
        super().close()


class Content(NamedTuple):
    """A file that is not packed any further."""

    name: str
    open: Callable[[], IO[bytes]]
    start: bytes

    @property
    def stem(self) -> str:
        return self.name.partition(".")[0] or self.name

    def seekable(self) -> IO[bytes]:
        """Seeking in a packed stream would unpack it again each time."""
        if (file := self.open()).seekable():
            return file
        with file:
            return io.BytesIO(file.read())


def check_size(size: float) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"it holds over {size / 2**30:.1f} GiB once unpacked, and the limit is "
            f"{MOST_BYTES >> 30}"
        )


def _measured(opener: Callable[[], IO[bytes]]) -> int:
    size = 0
    with opener() as file:
        while block := file.read(BLOCK):
            check_size(size := size + len(block))
    return size


def _within(outer: Callable[[], IO[bytes]], unpack: Callable[[IO[bytes]], Any]) -> IO[bytes]:
    """A stream in a file. Closing it closes the file too."""
    with ExitStack() as stack:
        stream = stack.enter_context(unpack(stack.enter_context(outer())))
        return io.BufferedReader(_Unpacked(stream, stack.pop_all()), BLOCK // 64)


def _member(name: str, file: IO[bytes]) -> IO[bytes]:
    with zipfile.ZipFile(file) as archive:
        return archive.open(name)


def _is_data(entry: zipfile.ZipInfo) -> bool:
    parts = PurePosixPath(entry.filename).parts
    return not entry.is_dir() and not any(part.startswith((".", "__MACOSX")) for part in parts)


def _contents(name: str, opener: Callable[[], IO[bytes]], size: float, left: int) -> list[Content]:
    """`size` is at least that of what `opener` gives, and `left` counts the layers allowed."""
    with opener() as file:
        content = Content(name, opener, file.read(4096))
    stream = next((each for each in _STREAMS if re.match(each[0], content.start)), None)
    if not stream and not content.start.startswith(b"PK\x03\x04"):
        return [content]
    if not left:
        raise ValueError("it is packed too many times over")
    if stream:
        inner = partial(_within, opener, stream[1])
        size = size * stream[2] if size * stream[2] <= MOST_BYTES else _measured(inner)
        return _contents(name.rpartition(".")[0] or name, inner, size, left - 1)
    try:
        with content.seekable() as file, zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
    except zipfile.BadZipFile:
        raise ValueError("it is not a workbook or a zip file that can be opened") from None
    check_size(sum(entry.file_size for entry in entries))
    if any(entry.compress_type not in _ZIP_METHODS for entry in entries):
        raise ValueError(
            "it is zipped by a method that Python lacks, such as the Deflate64 that Windows takes "
            "for large files. Unpack it first"
        )
    if _WORKBOOK_PARTS & {entry.filename for entry in entries}:
        return [content]
    if any(entry.flag_bits & 1 for entry in entries):
        raise ValueError("it is protected by a password")
    return [
        each
        for entry in filter(_is_data, entries)
        for member in [partial(_within, content.seekable, partial(_member, entry.filename))]
        for each in _contents(PurePosixPath(entry.filename).name, member, entry.file_size, left - 1)
    ]


def contents(source: str | os.PathLike[str]) -> list[Content]:
    """The file itself, or the files that it unpacks to."""
    path = Path(os.path.expanduser(source))
    if not path.is_file():
        raise ValueError("it is a folder" if path.is_dir() else "there is no such file")
    check_size(size := path.stat().st_size)
    return _contents(path.name, lambda: path.open("rb"), size, _MOST_LAYERS)
