"""Stored samples, as plain arrays. `python tools/samples.py` makes them."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from mlsa_rs._inference.level import LevelSample
from mlsa_rs._inference.sample import Looks, Sample
from mlsa_rs._inference.working import Noise
from mlsa_rs._stats.law import Law

FOLDER = Path(__file__).parent
NAMES = sorted(path.stem.replace("-", " ") for path in FOLDER.glob("*.npz"))
_OF_THE_SAMPLE = (
    *("origin", "unit", "ids", "mass", "round", "drawn", "intensity", "least_intensity"),
    *("first", "batch", "follow_up_chance", "second"),
)
_OF_THE_POOL = "values", "masses", "variances", "count", "worth", "scenario_mass"
_OWN = "proxy_value", "fit_vars", "tail", "planned_bandwidth"


def _path(name):
    return FOLDER / f"{name.replace(' ', '-')}.npz"


def save(name, evidence):
    holders = (evidence.sample, _OF_THE_SAMPLE), (evidence.pool, _OF_THE_POOL), (evidence, _OWN)
    arrays = {each: getattr(holder, each) for holder, names in holders for each in names}
    np.savez_compressed(
        _path(name), noise=evidence.noise[:2], events=evidence.noise.events, **arrays
    )


def load(name):
    with np.load(_path(name)) as file:
        return SimpleNamespace(**{each: it if it.ndim else it.item() for each, it in file.items()})


def evidence_of(stored):
    """The package's view of a stored sample."""
    fields = {name: getattr(stored, name) for name in _OF_THE_SAMPLE}
    fields |= {name: Looks(*fields[name]) for name in ("first", "second")}
    return LevelSample(
        Sample(factors=np.empty((len(stored.ids), 0)), **fields),
        pool=Law(*(getattr(stored, name) for name in _OF_THE_POOL)),
        noise=Noise(*stored.noise, stored.events),
        **{name: getattr(stored, name) for name in _OWN},
    )
