"""The record of a call's finished work, from which the same call can go on."""

import time
from typing import Any

import numpy as np

from mlsa_rs._errors import MlsaError
from mlsa_rs._execution.checkpoint import Checkpoint
from mlsa_rs._types import Array, Json

#: Seconds between saves, unless saving would then take more than `_SAVING_SHARE` of the time.
_SAVE_EVERY = 0.5
_SAVING_SHARE = 0.03


class Journal:
    """Named entries, kept in a checkpoint if there is one.

    An entry changes in one assignment or append, so that Ctrl-C cannot leave it half done.
    """

    def __init__(self, path: object) -> None:
        self.entries: dict[str, Any] = {}
        self._file = None if path is None else Checkpoint(path)
        self._stored = self._file.read() if self._file else None
        self._identity: Json | None = None
        self._due = 0.0

    @property
    def on_disk(self) -> bool:
        return self._file is not None

    @property
    def stored_seed(self) -> int | None:
        return int(self._stored["call"]["seed"]) if self._stored else None

    def claim(self, call: Json, sample: Array) -> None:
        """Take up the stored work, if it is from this `call` and a model with this `sample`."""
        assert self._file is not None
        if self._stored:
            for name, value in call.items():
                stored = self._stored["call"].get(name)
                # A digest of a table's bytes changes with a processor's rounding: `sample` decides.
                tables = all(str(each).startswith("given scenarios") for each in (stored, value))
                if stored != value and not tables:
                    raise self._file.refuse(f"is from another {name}: {stored}, not {value}")
            before = self._stored["sample"]
            # Another processor may round the model's own arithmetic differently.
            margin = 1e-10 * np.abs(sample).max()
            if before.shape != sample.shape or not np.allclose(before, sample, 0, margin):
                raise self._file.refuse("is from another model: the same draws give other losses")
            self.entries = self._stored["entries"]
        self._identity = {"call": call, "sample": sample}
        self._stored = None
        self.save()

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
