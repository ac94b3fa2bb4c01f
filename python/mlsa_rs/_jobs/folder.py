"""A job's folder. Its checkpoint is the job, and its other files are written from that."""

import hashlib
import io
import itertools
import json
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from mlsa_rs import _files
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._errors import InputWarning, import_extra
from mlsa_rs._jobs.job import Job
from mlsa_rs._tables import cells, valued
from mlsa_rs._tables.generators import Joined
from mlsa_rs._types import Json

_FORMAT, _VERSION = "mlsa-rs job", 2
MANIFEST, _CHECKPOINT, _SCENARIOS = "job.json", "job.checkpoint", "job-scenarios.npz"
#: The digests of what we wrote in each file that a person may also write in.
_WRITTEN = "job-files.json"


def _plain(values: Any) -> Any:
    """A column as numbers or as text, which need no pickle."""
    if values.dtype.kind in "fiub":
        return np.asarray(values)
    texts = ("" if cells.is_blank(cell) else str(cell) for cell in values.tolist())
    return np.array([text.removesuffix(" 00:00:00") for text in texts], str)


def packed(scenarios: Joined) -> tuple[bytes, Json]:
    """The scenarios as NumPy's archive of arrays, and the titles that go with it."""
    frame = scenarios.frame
    titles = [str(title) for title in scenarios.frame.columns]
    arrays = {f"column {at}": _plain(frame.iloc[:, at]) for at in range(len(titles))}
    for title, values in scenarios.written.items():
        arrays |= {f"text {titles.index(title)}": _plain(values)} if title in titles else {}
    np.savez(file := io.BytesIO(), index=_plain(frame.index), **arrays)
    return file.getvalue(), {"key": frame.index.name, "columns": titles}


def unpacked(content: bytes, titles: Json) -> Joined:
    pandas = import_extra("pandas", "tables")
    places = list(enumerate(titles["columns"]))
    with np.load(io.BytesIO(content)) as arrays:
        index = pandas.Index(arrays["index"], name=titles["key"])
        frame = pandas.DataFrame({title: arrays[f"column {at}"] for at, title in places}, index)
        written = {title: arrays[f"text {at}"] for at, title in places if f"text {at}" in arrays}
    return Joined(frame, written)


@contextmanager
def locked(path: Path, *, new: bool = False) -> Iterator[None]:
    """Commands on one folder wait for each other. One that cannot be written to needs no lock.

    A `new` folder is made first.
    """
    lock = filelock.FileLock(path / "job.lock")
    try:
        if new:
            path.mkdir(parents=True, exist_ok=True)
        if (new or (path / MANIFEST).exists()) and _files.takes_files(path):
            lock.acquire()
    except OSError as error:
        raise ValueError(f"{path} cannot be written to: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@dataclass(frozen=True)
class Folder:
    path: Path
    manifest: Json

    @classmethod
    def made(
        cls,
        path: Path,
        scenarios: tuple[bytes, Json],
        manifest: Json,
        earlier: Sequence[Valuations],
    ) -> "Folder":
        head = {"format": _FORMAT, "version": _VERSION, "scenarios": _SCENARIOS}
        _files.write(path / _SCENARIOS, scenarios[0])
        for at, each in enumerate(earlier):
            _files.write(path / (name := f"job-earlier-{at + 1}.csv"), each._csv())
            manifest = manifest | {"earlier": [*manifest.get("earlier", ()), name]}
        _files.write(path / MANIFEST, json.dumps(head | manifest | scenarios[1], indent=2).encode())
        return cls.at(path)

    @classmethod
    def at(cls, path: Path) -> "Folder":
        try:
            manifest = json.loads((path / MANIFEST).read_bytes())
            kind, version = manifest["format"], manifest["version"]
        except (OSError, ValueError, KeyError, TypeError):
            raise ValueError(f"{path} holds no job: it has no readable {MANIFEST}.") from None
        if kind != _FORMAT or version not in range(1, _VERSION + 1):
            raise ValueError(
                f"{path} is a {kind} of version {version}; this release reads up to {_VERSION}."
            )
        return cls(path, manifest)

    @cached_property
    def _scenarios(self) -> Joined:
        """A folder of version 1 has a copy of the user's file, and its `frame` is that path."""
        file = self.path / Path(self.manifest["scenarios"]).name
        if self.manifest["version"] == 1:
            return Joined(file, {})
        try:
            return unpacked(file.read_bytes(), self.manifest)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{file} is missing or damaged. Put a copy of it back.") from None

    @cached_property
    def job(self) -> Job:
        with warnings.catch_warnings():
            # They were shown at the start, and the result carries them.
            warnings.simplefilter("ignore", InputWarning)
            settings = self.manifest["settings"]
            files = (self.path / Path(name).name for name in self.manifest.get("earlier", ()))
            stored: Json = {
                "earlier": [*map(Valuations.read, files)],
                "checkpoint": self.path / _CHECKPOINT,
            }
            job = Job(self._scenarios.frame, **settings, **stored)
        job._audit = replace(
            job._audit, warnings=self.manifest.get("warnings", job._audit.warnings)
        )
        return job

    def columns(self, *, as_written: bool) -> dict[str, Any]:
        """The columns of a request beyond our own, with an entry for each scenario."""
        frame = self.job._given.scenarios
        new = self.manifest["version"] > 1
        found = {frame.index.name: frame.index.to_numpy()} if frame.index.name else {}
        found |= {str(title): frame[title].to_numpy() for title in frame.columns}
        if as_written and new:
            # A workbook holds every number as a float.
            found = {title: valued.whole(values) for title, values in found.items()}
            found |= self._scenarios.written
        found = valued.titled(found)
        return found | ({valued.row_title(found): np.arange(1, len(frame) + 1)} if new else {})

    def _written(self) -> dict[str, list[str]]:
        try:
            return dict(json.loads((self.path / _WRITTEN).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def has_written(self, name: str) -> bool:
        """Whether we ever wrote a file of this name. A folder of version 1 may have no record."""
        return name in self._written() or self.manifest["version"] == 1

    def _is_ours(self, name: str) -> bool:
        """Whether a file is missing, or is just as we wrote it."""
        file = self.path / name
        return not file.exists() or _digest(file.read_bytes()) in self._written().get(name, ())

    def publish(self, name: str, data: bytes) -> Path:
        """The file that has this `data`, or had it until someone wrote in it.

        A file that someone has changed is never replaced: other data then goes in a new file.
        """
        stem = Path(name).stem
        suffix = Path(name).suffix
        count = 1
        while True:
            written = self._written()
            file = self.path / name
            if file.exists() and (
                (_digest(data) in written.get(name, ())[-1:] and not self._is_ours(name))
                or file.read_bytes() == data
            ):
                return file
            if self._is_ours(name):
                break
            name = f"{stem}-{(count := count + 1)}{suffix}"
        # The file stays ours whether or not the next write goes through.
        written[name] = [*([_digest(file.read_bytes())] if file.exists() else []), _digest(data)]
        _files.write(self.path / _WRITTEN, json.dumps(written, indent=2).encode())
        _files.write(file, data)
        return file

    def withdraw(self, name: str, *, move_others: bool = False) -> Path | None:
        """Remove a file if it is just as we wrote it. With `move_others`, one that someone has
        changed gets another name, which this returns.
        """
        file = self.path / name
        try:
            if self._is_ours(name):
                file.unlink(missing_ok=True)
            elif move_others:
                names = (self.path / f"withdrawn-{at}-{name}" for at in itertools.count(1))
                return file.rename(next(it for it in names if not it.exists()))
        except OSError as error:
            raise ValueError(
                f"{file} cannot be removed: {error.strerror}. Is it open in another program?"
            ) from None
        return None
