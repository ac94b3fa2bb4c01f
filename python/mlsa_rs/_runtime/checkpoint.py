"""A call's journal of finished work, and the checkpoint that keeps it.

The file is JSON with a version and a digest, and is replaced in one step.
"""

import base64
import contextlib
import hashlib
import json
import os
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import MlsaError
from mlsa_rs._files import replace_file, takes_files
from mlsa_rs._types import Array, Json

_ARRAYS = {"float64": ("<f8", np.float64), "int64": ("<i8", np.intp)}
FORMAT = "mlsa-rs checkpoint"
#: The seconds that a brief call waits for the lock.
_PATIENCE = 600
_ADVICE = "It was left as it is; pass another path to start afresh."
#: Seconds between saves, unless saving would then take more than `_SAVING_SHARE` of the time.
_SAVE_EVERY = 0.5
_SAVING_SHARE = 0.03
#: What it means if the samples of each name differ.
DIFFERENCES = {
    "earlier": "its earlier valuations differ",
    "inner": "the same draws give other losses",
    "exact": "the same scenarios have other exact losses",
    "table": "its scenarios are not these",
    "weights": "its scenarios have other weights",
    "ratios": "its scenarios have other likelihood ratios",
    "proxy": "its proxy gives other losses",
}


class Schema(NamedTuple):
    """What a checkpoint may hold beside JSON's types, tuples and arrays."""

    version: int
    #: An object's kind of record and its content, or None if it is no record. And the way back.
    record_of: Callable[[Any], tuple[str, Json] | None]
    object_of: Callable[[str, Json], Any]
    #: The content of a file of an earlier version, as it would be in this one.
    upgraded: Callable[[Json, int], Json]


def encode(schema: Schema, value: Any) -> Any:
    if isinstance(value, np.ndarray):
        name = "float64" if value.dtype.kind == "f" else "int64"
        data = base64.b64encode(value.astype(_ARRAYS[name][0]).tobytes()).decode()
        return {name: data, "shape": value.shape}
    if record := schema.record_of(value):
        return {"record": record[0], "content": encode(schema, record[1])}
    if isinstance(value, dict):
        return {key: encode(schema, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [encode(schema, item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    return value.item() if isinstance(value, np.generic) else value


def decode(schema: Schema, fields: Json) -> Any:
    """A hook for `json.loads`."""
    if fields.keys() == {"tuple"}:
        return tuple(fields["tuple"])
    if fields.keys() == {"record", "content"}:
        return schema.object_of(fields["record"], fields["content"])
    for name, (stored, kind) in _ARRAYS.items():
        if fields.keys() == {name, "shape"}:
            values = np.frombuffer(base64.b64decode(fields[name]), stored)
            return values.astype(kind).reshape(fields["shape"])
    return fields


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
            # On Windows, a lock that may not be made looks like one that is taken.
            if not brief or takes_files(self.path.parent):
                lock.acquire()
        except filelock.Timeout:
            raise MlsaError(
                f"The checkpoint {self.path} is in use by another call. Try again once that has "
                "ended."
            ) from None
        except OSError as error:
            raise self.refuse(f"cannot be locked ({error.strerror})") from error
        try:
            yield
        finally:
            lock.release()

    def read(self, schema: Schema) -> Json | None:
        """The content in the `schema`'s version, or None if there is no file yet."""
        try:
            if not self.path.exists():
                return None
            if not self.path.is_file():
                raise self.refuse("is not a file")
            with self.path.open("rb") as file:
                header = self._check_header(file.readline(1024), schema.version)
                body = file.read()
        except OSError as error:
            raise self.refuse(f"cannot be read ({error.strerror})") from error
        if hashlib.sha256(body).hexdigest() != header.get("sha256"):
            raise self.refuse("is damaged: its content does not match its digest")
        content: Json = json.loads(body, object_hook=partial(decode, schema))
        if header["version"] < schema.version:
            return schema.upgraded(content, header["version"])
        return content

    def _check_header(self, line: bytes, latest: int) -> Json:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise self.refuse("is damaged, or is not a checkpoint of this package")
        if header.get("version") not in range(1, latest + 1):
            raise self.refuse(
                f"has format version {header.get('version')}, and this release up to {latest}"
            )
        return header

    def write(self, schema: Schema, content: Json) -> None:
        """Replace the file. If that fails, the earlier one stands."""
        body = json.dumps(encode(schema, content)).encode()
        header = {
            "format": FORMAT,
            "version": schema.version,
            "sha256": hashlib.sha256(body).hexdigest(),
        }
        try:
            replace_file(self.path, json.dumps(header).encode() + b"\n" + body)
        except OSError as error:
            raise MlsaError(
                f"The checkpoint {self.path} could not be written: {error.strerror or error}. "
                "The last good one, if there was any, is untouched."
            ) from error


def alike(before: Array, now: Array) -> bool:
    """Whether two samples agree, but for how another processor may round a model's arithmetic."""
    margin = 1e-10 * np.abs(now).max(initial=0)
    return before.shape == now.shape and np.allclose(before, now, 0, margin)


class Journal:
    """Named entries, kept in a checkpoint if there is one.

    An entry changes in one assignment or append, so that Ctrl-C cannot leave it half done.
    """

    def __init__(self, file: Checkpoint | None, schema: Schema) -> None:
        self.entries: dict[str, Any] = {}
        self._file = file
        self._schema = schema
        self._stored = file.read(schema) if file else None
        self._identity: Json | None = None
        self._due = 0.0
        #: Whether the entries are another call's, whose model may have been another.
        self.is_inherited = False

    @classmethod
    @contextmanager
    def open(cls, path: object, schema: Schema, *, brief: bool = False) -> Iterator["Journal"]:
        """A journal that has the file at `path`, if any, to itself, and saves it on the way out.

        A `brief` one waits for its turn, and is saved only when it is told to. One that is open
        already stands for itself.
        """
        if isinstance(path, Journal):
            yield path
            return
        file = None if path is None else Checkpoint(path)
        with file.locked(brief=brief) if file else nullcontext():
            journal = cls(file, schema)
            try:
                yield journal
            finally:
                if not brief:
                    journal.save()

    @property
    def on_disk(self) -> bool:
        return self._file is not None

    @property
    def stored_seed(self) -> int | None:
        return int(self._stored["call"]["seed"]) if self._stored else None

    def refuse(self, reason: str) -> MlsaError:
        """The error for a checkpoint that is not this call's, and is then left alone."""
        assert self._file is not None
        self.leave()
        return self._file.refuse(reason)

    def leave(self) -> None:
        """Leave the file as it is, whatever happens to the entries."""
        self._identity = None

    def claim(
        self, call: Json, sample: Callable[[Collection[str] | None], dict[str, Array]]
    ) -> None:
        """Take up the stored work, if it is from this `call` and a model with the same samples.

        `sample` takes those with the given names, or else those that a new file should hold.
        """
        stored, self._stored = self._stored, None
        if stored is None:
            self._identity = {"call": call, "samples": sample(None)}
            return self.save()
        for name, value in call.items():
            if (before := stored["call"].get(name)) != value:
                raise self.refuse(f"is from another {name}: {before}, not {value}")
        samples = sample(stored["samples"])
        for name, before in stored["samples"].items():
            if name not in samples or not alike(before, samples[name]):
                raise self.refuse(f"is from another model: {DIFFERENCES[name]}")
        self.entries = stored["entries"]
        self.is_inherited = True
        self._identity = {"call": call, "samples": samples}
        self._due = time.monotonic() + _SAVE_EVERY
        return None

    def forget(self, prefix: str) -> None:
        """Drop the entries under `prefix`, whose outcome has been recorded."""
        for name in [name for name in self.entries if name.startswith(prefix + "/")]:
            del self.entries[name]

    def save(self) -> None:
        if self._file is None or self._identity is None:
            return
        start = time.monotonic()
        try:
            self._file.write(self._schema, {**self._identity, "entries": self.entries})
        except MlsaError:
            self._identity = None
            raise
        now = time.monotonic()
        self._due = now + max(_SAVE_EVERY, (now - start) / _SAVING_SHARE)

    def save_if_due(self) -> None:
        if self._file is not None and time.monotonic() >= self._due:
            self.save()


class Chapter(Journal):
    """The journal of one of a call's several runs. It is an entry in the call's own."""

    def __init__(self, whole: Journal, name: str) -> None:
        super().__init__(None, whole._schema)
        self._whole, self._name = whole, name
        self._file = whole._file
        self._stored = whole.entries.get(name)

    def refuse(self, reason: str) -> MlsaError:
        return self._whole.refuse(f"{reason}, at {self._name}")

    def leave(self) -> None:
        """The other runs may still have something to save."""

    def claim(
        self, call: Json, sample: Callable[[Collection[str] | None], dict[str, Array]]
    ) -> None:
        self.is_inherited = False
        if self._identity is None:
            super().claim(call, sample)

    def save(self) -> None:
        self._whole.entries[self._name] = {**(self._identity or {}), "entries": self.entries}

    def save_if_due(self) -> None:
        self._whole.save_if_due()
