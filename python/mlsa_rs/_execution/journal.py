"""The record of a call's finished work, from which the same call can go on."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from mlsa_rs._errors import MlsaError
from mlsa_rs._execution.checkpoint import Checkpoint
from mlsa_rs._execution.migration import migrate
from mlsa_rs._types import Array, Json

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
    "proxy": "its proxy gives other losses",
}


def alike(before: Array, now: Array) -> bool:
    """Whether two samples agree, but for how another processor may round a model's arithmetic."""
    margin = 1e-10 * np.abs(now).max(initial=0)
    return before.shape == now.shape and np.allclose(before, now, 0, margin)


class Journal:
    """Named entries, kept in a checkpoint if there is one.

    An entry changes in one assignment or append, so that Ctrl-C cannot leave it half done.
    """

    def __init__(self, file: Checkpoint | None) -> None:
        self.entries: dict[str, Any] = {}
        self._file = file
        stored = file.read() if file else None
        self._stored = migrate(stored) if stored else None
        self._identity: Json | None = None
        self._due = 0.0

    @classmethod
    @contextmanager
    def open(cls, path: object, *, brief: bool = False) -> Iterator["Journal"]:
        """A journal that has the file at `path`, if any, to itself, and saves it on the way out.

        A `brief` one waits for its turn, and is saved only when it is told to.
        """
        file = None if path is None else Checkpoint(path)
        with file.locked(brief=brief) if file else nullcontext():
            journal = cls(file)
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
            self._file.write({**self._identity, "entries": self.entries})
        except MlsaError:
            self._identity = None
            raise
        now = time.monotonic()
        self._due = now + max(_SAVE_EVERY, (now - start) / _SAVING_SHARE)

    def save_if_due(self) -> None:
        if self._file is not None and time.monotonic() >= self._due:
            self.save()
