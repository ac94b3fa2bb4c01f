"""Writes a file whole, or not at all."""

import contextlib
import os
import shutil
import sys
import time
import uuid
from pathlib import Path

from mlsa_rs import _checks

#: On Windows a reader, such as a virus scanner, blocks a rename for a moment.
_RETRY_SECONDS = (0.01, 0.05, 0.2, 1.0)


def _rename(source: Path, target: Path) -> None:
    for seconds in _RETRY_SECONDS:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(seconds)
    return os.replace(source, target)


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's own cache. Not every file system has this.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def replace_file(path: Path, data: bytes) -> None:
    """Write a file in one step that outlasts a power cut, and keep its permissions."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            # There may be no file yet, and network drives may not keep permissions.
            with contextlib.suppress(OSError):
                shutil.copymode(path, partial)
            file.write(data)
            file.flush()
            _sync(file.fileno())
        _rename(partial, path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    # Windows, and some file systems, cannot sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def takes_files(folder: Path) -> bool:
    """Whether a file can be made and renamed in a folder.

    On Windows, `os.access` says so of every folder.
    """
    probe = folder / f".{uuid.uuid4().hex}.partial"
    try:
        probe.open("xb").close()
        _rename(probe, probe)
    except OSError:
        return False
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()
    return True


def writable(name: str, path: object) -> Path:
    """The file that the argument `name` asks for, refused before any work if it cannot be one."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, got {_checks.shown(path)}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists() and not target.is_file():
        raise ValueError(f"{name} must name a file, and {target} is none.")
    if not target.parent.is_dir():
        raise ValueError(f"{target} cannot be written: there is no folder {target.parent}.")
    return target


def write(path: Path, data: bytes) -> None:
    """`replace_file`, with an error that a user can read."""
    try:
        replace_file(path, data)
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror}.") from None
