"""The checkpoint file: JSON with a version and a digest, replaced in one step."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from mlsa_rs import _checks
from mlsa_rs._errors import MlsaError
from mlsa_rs._execution import codec
from mlsa_rs._files import replace_file
from mlsa_rs._types import Json

FORMAT = "mlsa-rs checkpoint"
VERSION = 4
#: The seconds that a brief call waits for the lock.
_PATIENCE = 600
_ADVICE = "It was left as it is; pass another path to start afresh."


class Checkpoint:
    """A header line, then the content on a second line."""

    def __init__(self, path: object) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {_checks.shown(path)}.")
        if not Path(path).name or "\0" in str(path):
            raise ValueError(f"checkpoint must name a file, got {_checks.shown(path)}.")
        self.path = Path(os.path.realpath(os.path.expanduser(path)))

    def refuse(self, reason: str) -> MlsaError:
        """The error for a file that cannot be used."""
        return MlsaError(f"The checkpoint {self.path} {reason}. {_ADVICE}")

    @contextlib.contextmanager
    def locked(self, *, brief: bool) -> Iterator[None]:
        """Keep other calls from this file. The system lifts the lock of a process that dies.

        Calls that are `brief` wait for each other. They may also read in a folder where nothing can
        be written, and so nothing can be locked.
        """
        if not self.path.parent.is_dir():
            raise MlsaError(f"The checkpoint {self.path} could not be written: it has no folder.")
        name = self.path.with_name(self.path.name + ".lock")
        lock = filelock.FileLock(name, timeout=_PATIENCE * brief)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise MlsaError(
                f"The checkpoint {self.path} is in use by another call. Try again once that has "
                "ended."
            ) from None
        except OSError as error:
            if not brief or os.access(self.path.parent, os.W_OK):
                raise self.refuse(f"cannot be locked ({error.strerror})") from error
        try:
            yield
        finally:
            lock.release()

    def read(self) -> Json | None:
        """The content with its `version`, or None if there is no file yet."""
        try:
            if not self.path.exists():
                return None
            if not self.path.is_file():
                raise self.refuse("is not a file")
            with self.path.open("rb") as file:
                header = self._check_header(file.readline(1024))
                body = file.read()
        except OSError as error:
            raise self.refuse(f"cannot be read ({error.strerror})") from error
        if hashlib.sha256(body).hexdigest() != header.get("sha256"):
            raise self.refuse("is damaged: its content does not match its digest")
        content: Json = json.loads(body, object_hook=codec.decode)
        return {**content, "version": header["version"]}

    def _check_header(self, line: bytes) -> Json:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise self.refuse("is damaged, or is not a checkpoint of this package")
        if header.get("version") not in range(1, VERSION + 1):
            raise self.refuse(
                f"has format version {header.get('version')}, and this release up to {VERSION}"
            )
        return header

    def write(self, content: Json) -> None:
        """Replace the file. If that fails, the earlier one stands."""
        body = json.dumps(codec.encode(content)).encode()
        header = {"format": FORMAT, "version": VERSION, "sha256": hashlib.sha256(body).hexdigest()}
        try:
            replace_file(self.path, json.dumps(header).encode() + b"\n" + body)
        except OSError as error:
            raise MlsaError(
                f"The checkpoint {self.path} could not be written: {error.strerror or error}. "
                "The last good one, if there was any, is untouched."
            ) from error
