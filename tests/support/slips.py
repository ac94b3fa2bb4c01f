"""Seeded tables with one slip or none, and what a reader makes of them.

Each is a finished run in one or two files, or the results of a job's request.
"""

import warnings

import numpy as np
import pandas as pd

import mlsa_rs as mlsa
from mlsa_rs._jobs import results, sums

KEYS = ["Scenario", "Outer", "Szenario", "ID", "nr", "Trajectoire", "sim_no", "Escenario", "k"]
TOTALS = ["All", "Total", "Gesamt", "Portfolio", "Razem", "TOTAAL", "*", "Book", "Yhteensa", ""]
STATISTICS = {
    "sum": TOTALS,
    "mean": ["Mean", "Mittelwert", "Moyenne", "Avg"],
    "std": ["StDev", "Ecart-type", "SD"],
    "min": ["Min", "Lowest"],
    "max": ["Max", "Hoechster"],
}
STATUSES = [("OK", "FAILED"), ("gut", "Abbruch"), ("A", "X"), (0, 3), ("", "pamiec"), (True, False)]
COUNTERS = ["Inner", "Sample", "sidx", "Pfad", "j", "Tirage"]
TRADES = [["swap", "cap", "floor", "bond"], ["T1", "T2", "T3", "T4", "T5"], [101, 205, 310]]


def _one(rng, options):
    return options[rng.integers(len(options))]


class Table:
    """A clean run, which a slip then changes. `truth` has the losses that it should read as."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 3407])
        count = self.count = int(_one(rng, [100, 250, 1000]))
        self.key = _one(rng, KEYS)
        first = _one(rng, [0, 1, 1001])
        numbers = np.arange(first, first + count)
        days = pd.date_range("2021-01-04", periods=count, freq="B").strftime("%Y-%m-%d")
        labels = _one(rng, [numbers, numbers, [f"S{it:05d}" for it in numbers], days])
        factors = rng.standard_normal((count, rng.integers(1, 5)))
        self.unit = _one(rng, [1, 100, 1e6])
        loss = factors.sum(axis=1) + rng.standard_normal(count) + _one(rng, [0, 0, 10])
        self.truth = self.unit * loss
        columns = {f"x{at}": it for at, it in enumerate(factors.T)}
        self.frame = pd.DataFrame({self.key: labels, **columns, "loss": self.truth})
        self.others = []
        self.options = {}
        self.digits = _one(rng, [None, "%.6g", "%.4f"])

    def _truly_so(self):
        """Factors that are truly sums, counters and flags, and rows that are sorted."""
        rng, frame, count = self.rng, self.frame, self.count
        true = {
            "sum": frame.filter(like="x").sum(axis=1),
            "level": frame["x0"].cumsum(),
            "month": np.arange(count) % 12 + 1,
            "cohort": np.arange(count) // 4 + 1,
            "rank": frame["loss"].rank().astype(int),
            "defaults": rng.poisson(2, count),
            "flag": (rng.random(count) < 0.03).astype(int),
            "rating": rng.choice(["AAA", "A", "BB", "D"], count, p=[0.3, 0.4, 0.28, 0.02]),
        }
        for name in rng.permutation(list(true))[: rng.integers(4)]:
            frame.insert(frame.shape[1] - 1, name, true[name])
        if rng.random() < 0.3:
            self.frame = frame.sort_values("loss")

    def none(self):
        self._truly_so()
        if self.rng.random() < 0.2:
            self.frame = self.frame.drop(columns=self.key)
        elif self.rng.random() < 0.3:
            self._split(shuffled=False)

    def totals(self):
        rng, numbers = self.rng, self.frame.iloc[:, 1:]
        names = (
            ["sum"]
            if rng.random() < 0.4
            else rng.permutation(list(STATISTICS))[: rng.integers(1, 6)]
        )
        rows = numbers.agg(list(names))
        rows.insert(0, self.key, [_one(rng, STATISTICS[it]) for it in names])
        at = _one(rng, [self.count, self.count, 0, self.count // 3])
        self.frame = pd.concat([self.frame[:at], rows, self.frame[at:]])

    def _split(self, *, shuffled):
        second = self.frame[[self.key, "loss"]]
        self.frame = self.frame.drop(columns="loss")
        if self.rng.random() < 0.3:
            second = second.rename(columns={self.key: "Kennung"})
        if self.rng.random() < 0.5:
            for each in (self.frame, second):
                each.insert(0, "Date", "2026-12-31")
        if shuffled:
            second = second.sample(frac=1, random_state=self.rng.integers(2**31))
        self.others = [second[second.columns[:: _one(self.rng, [1, -1])]]]

    def shuffled_keys(self):
        self._split(shuffled=True)

    def repeats(self):
        count = self.rng.integers(5, self.count)
        scattered = self.frame.sample(self.count // 50, random_state=self.rng.integers(2**31))
        again = _one(self.rng, [self.frame[:count], self.frame[-count:], scattered])
        self.frame = pd.concat([self.frame, again])

    def failed_rows(self):
        rng = self.rng
        good, bad = _one(rng, STATUSES)
        failed = np.isin(np.arange(self.count), rng.integers(self.count, size=self.count // 30))
        self.frame.loc[failed, "loss"] = _one(rng, [0, 0, np.nan])
        self.frame[_one(rng, ["status", "Etat", "flag", "rc"])] = np.where(failed, bad, good)
        self.truth = self.truth[~failed]

    def _long(self, title, labels, losses):
        self.frame = self.frame.loc[self.frame.index.repeat(len(labels))].assign(
            loss=losses.ravel()
        )
        self.frame.insert(1, title, list(labels) * self.count)
        if self.rng.random() < 0.5:
            self.frame = self.frame.sort_values(title, kind="stable", key=lambda it: it.astype(str))

    def paths(self):
        rng = self.rng
        count = _one(rng, [2, 5, 10])
        noise = self.unit * rng.standard_exponential((self.count, count))
        losses = self.truth[:, None] + noise - noise.mean(axis=1, keepdims=True)
        self._long(_one(rng, COUNTERS), range(1, count + 1), losses)
        return count

    def total_among_trades(self):
        rng = self.rng
        names = _one(rng, TRADES)
        parts = (
            self.unit
            * rng.standard_normal((self.count, len(names)))
            * rng.uniform(0.2, 2, len(names))
        )
        parts[:, 0] += self.truth - parts.sum(axis=1)
        at = _one(rng, [0, len(names)])
        labels = [*names[:at], _one(rng, TOTALS[:-1] if names[0] != 101 else [0, 999]), *names[at:]]
        self._long(
            _one(rng, ["Trade", "RiskClass", "Posten"]), labels, np.insert(parts, at, self.truth, 1)
        )

    def saved(self, folder):
        form = _one(self.rng, [{}, {}, {"sep": ";", "decimal": ","}])
        files = [folder / f"{at}.csv" for at in range(1 + len(self.others))]
        for file, frame in zip(files, [self.frame, *self.others], strict=True):
            frame.to_csv(file, index=False, float_format=self.digits, **form)
        return files

    def is_right(self, losses):
        """The losses are in the order of the first file, so a wrong join shows."""
        truth = self.truth if self.others else np.sort(self.truth)
        losses = losses if self.others else np.sort(losses)
        if self.others and not self.frame.index.is_monotonic_increasing:
            truth = truth[self.frame.index]
        return len(losses) == len(truth) and np.allclose(losses, truth, 0, 2e-3 * self.unit)


OF_A_RUN = ("totals", "shuffled_keys", "repeats", "failed_rows", "paths", "total_among_trades")
OF_A_JOB = ("totals", "repeats", "failed_rows", "paths", "total_among_trades")


def _as_a_run(table, slip, folder):
    getattr(table, slip)()
    run = mlsa.Valuations.read(table.saved(folder), "loss")
    return run.means if run.means.ndim == 1 else run.means.mean(axis=1), []


def _as_a_job(table, slip, folder):
    table.frame = table.frame.assign(**{table.key: np.arange(1, table.count + 1)})
    table.frame = table.frame[[table.key, "loss"]].rename(columns={table.key: "line"})
    table.key = "line"
    paths = 10 if slip == "none" else getattr(table, slip)() or 10
    form = results.Form((), None, (), {}, lambda lines: lines, lambda it: np.full(len(it), paths))
    found = sums.read([str(it) for it in table.saved(folder)], form)
    # A line that is told twice counts once.
    return found.losses[np.unique(found.lines, return_index=True)[1]], found.notes


def outcome(seed, slip, folder, *, job=False):
    """ "right", "right, and said", "refused", "wrong, and said" or "wrong in silence"."""
    table = Table(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mlsa.InputWarning)
        try:
            losses, notes = (_as_a_job if job else _as_a_run)(table, slip, folder)
        except ValueError:
            return "refused"
    if table.is_right(losses):
        return "right, and said" if caught or notes else "right"
    return "wrong, and said" if caught or notes else "wrong in silence"
