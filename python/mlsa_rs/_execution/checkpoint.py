"""The checkpoint file: JSON with a version and a digest, replaced in one step."""

import base64
import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import MlsaError
from mlsa_rs._types import Json

FORMAT = "mlsa-rs checkpoint"
VERSION = 1
_ADVICE = "It was left as it is; pass another path to start afresh."


def _encode(value: object) -> Json:
    if not isinstance(value, np.ndarray):
        raise TypeError(f"a checkpoint cannot hold {type(value).__name__}")
    data = base64.b64encode(value.astype("<f8").tobytes()).decode()
    return {"float64": data, "shape": value.shape}


def _decode(fields: Json) -> Any:
    if fields.keys() != {"float64", "shape"}:
        return fields
    values = np.frombuffer(base64.b64decode(fields["float64"]), "<f8")
    return values.astype(np.float64).reshape(fields["shape"])


class Checkpoint:
    """A header line, then the content on a second line."""

    def __init__(self, path: object) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {_checks.shown(path)}.")
        if not Path(path).name or "\0" in str(path):
            raise ValueError(f"checkpoint must name a file, got {_checks.shown(path)}.")
        self.path = Path(os.path.realpath(path))

    def refuse(self, reason: str) -> MlsaError:
        """The error for a file that cannot be used."""
        return MlsaError(f"The checkpoint {self.path} {reason}. {_ADVICE}")

    def read(self) -> Json | None:
        """The content, or None if there is no file yet."""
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
        content: Json = json.loads(body, object_hook=_decode)
        return content

    def _check_header(self, line: bytes) -> Json:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise self.refuse("is damaged, or is not a checkpoint of this package")
        if header.get("version") != VERSION:
            raise self.refuse(
                f"has format version {header.get('version')}, and this release reads {VERSION}"
            )
        return header

    def write(self, content: Json) -> None:
        """Replace the file. If that fails, the earlier one stands."""
        body = json.dumps(content, default=_encode).encode()
        header = {"format": FORMAT, "version": VERSION, "sha256": hashlib.sha256(body).hexdigest()}
        partial = self.path.with_name(self.path.name + ".partial")
        try:
            with partial.open("wb") as file:
                file.writelines([json.dumps(header).encode(), b"\n", body])
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise MlsaError(
                f"The checkpoint {self.path} could not be written: {error.strerror or error}. "
                "The last good one, if there was any, is untouched."
            ) from error
