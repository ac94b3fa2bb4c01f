"""`Valuations`: mean losses that exist already."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from mlsa_rs import _checks, _files
from mlsa_rs._errors import input_notes, warn_of_input
from mlsa_rs._inference.sample import Looks
from mlsa_rs._tables import batches, layout, reading, runs, valued
from mlsa_rs._tables import scenarios as tables
from mlsa_rs._tables.generators import Joined
from mlsa_rs._tables.rows import frame_of
from mlsa_rs._tables.weights import ratios_of
from mlsa_rs._types import Array, Mask

#: An error that comes without its paths is taken to rest on about so many.
_USUAL_LINES = 30


def _table_of(path: Any, key: Any, *others: Any) -> Joined:
    """A key that comes more than once stays a column, so that its rows can be brought together."""
    try:
        return reading.as_it_stands(path, key, *others, None)
    except ValueError as error:
        if layout.TWICE not in str(error) or any(it is not None for it in others):
            raise
        table = reading.as_it_stands(path, None, *others, None)
        title = valued.column_named("key", key, table)
        # One key that is there twice is a slip, and no block.
        if title not in table.frame or table.frame[title].nunique() > 0.6 * len(table.frame):
            raise
        return table


def _key_of_sums(sum_by: object, table: Joined) -> str | None:
    if sum_by is None:
        return None
    if not isinstance(sum_by, str):
        raise TypeError(f"sum_by must be a column's name, got {_checks.shown(sum_by)}.")
    if (title := valued.column_named("sum_by", sum_by, table)) not in table.frame:
        titles = ", ".join(map(str, table.frame.columns[:12]))
        raise ValueError(f"sum_by={sum_by!r} is no column of the table, which has {titles}.")
    return str(title)


class Valuations:
    """Mean losses that exist already: a nested run, a fitting set, or an earlier result's.

    Each of `means`, `paths`, `errors` and `weights` is a number, an array, or the name of a column
    of `scenarios`. Such a column is then no risk factor.

    Parameters
    ----------
    scenarios
        An array, a table, or the path of a file, with one row a scenario.
    means
        Each scenario's mean loss. For replicates on independent paths, give a column for each, or
        a list of their names.
    paths
        The inner paths behind each mean, or behind each replicate.
    errors
        The standard error of each mean. Zero says that the losses are exact.
    weights
        The scenarios' probabilities, if they do not count alike.
    likelihood_ratio
        In place of `weights`, for an importance sample: as for `Model`.
    shared_paths
        True if the engine used the same inner paths in every scenario.

    Examples
    --------
    >>> table = {"equity": [0.9, 1.0, 1.2], "loss": [8.1, 0.3, -9.5], "se": [0.4, 0.3, 0.3]}
    >>> Valuations(table, "loss", paths=100, errors="se")
    <Valuations of 3 scenarios, with standard errors>
    """

    def __init__(
        self,
        scenarios: Any,
        means: Any,
        *,
        paths: Any = None,
        errors: Any = None,
        weights: Any = None,
        likelihood_ratio: Any = None,
        shared_paths: bool = False,
    ) -> None:
        if weights is not None and likelihood_ratio is not None:
            raise ValueError("Pass weights or likelihood_ratio, not both.")
        if not isinstance(shared_paths, bool | np.bool_):
            raise TypeError(
                f"shared_paths must be True or False, got {_checks.shown(shared_paths)}."
            )
        if callable(scenarios):
            raise TypeError("scenarios must be a table, an array or a file, not a function.")
        #: The columns that were taken out of the scenarios.
        self._titles: list[str] = []
        #: Whether a run chose these scenarios, so that they are no sample.
        self._chosen = False
        self.shared_paths = bool(shared_paths)
        with input_notes() as self._notes:
            self.scenarios, labels = tables.read(scenarios, "scenarios")
            self._labels = batches.index(self.scenarios) if labels is None else labels
            self.means = self._means(means)
            self.paths = None if paths is None else self._column("paths", paths, least=1)
            self.errors = None if errors is None else self._column("errors", errors, least=0)
            self.weights = None if weights is None else self._column("weights", weights, least=0)
            self.likelihood_ratio = self._ratios(likelihood_ratio)
        if self.paths is not None and (self.paths % 1).any():
            raise ValueError(
                f"paths must be whole numbers, got {self.paths[self.paths % 1 > 0][0]}."
            )
        if self.errors is not None and self.means.ndim > 1:
            raise ValueError(
                "Replicates show their own errors. Pass replicates or errors, not both."
            )
        self.scenarios = batches.without(self.scenarios, self._titles)
        if (row := batches.first_bad_row(batches.numbers(self.scenarios))) is not None:
            raise ValueError(f"scenarios has a missing or infinite number in row {row}.")

    @classmethod
    def _of_run(cls, scenarios: Any, means: Array, paths: Array, errors: Array) -> "Valuations":
        """A run's own, whose scenarios are taken as they are."""
        own = cls(np.zeros(1), 0.0)
        own.means, own.paths, own.errors, own._chosen = means, paths, errors, True
        own.scenarios = scenarios
        own._labels = batches.index(scenarios)
        return own

    def _column(self, name: str, source: Any, least: float = -1e100) -> Array:
        if not isinstance(source, str) and np.ndim(source) == 0:
            source = np.full(len(self), _checks.real(name, np.asarray(source).item()))
        values, title = batches.read_column(name, source, self.scenarios, self._labels)
        if title in self._titles:
            raise ValueError(f"{name}={title!r} names a column that is in use already.")
        self._titles += [title] if title else []
        if (bad := (values < least) | (values > 1e100)).any():
            row = int(np.argmax(bad))
            raise ValueError(
                f"{name} is {values[row]:g} in row {batches.label(self._labels, row)}, and must "
                f"lie between {least:g} and 1e100."
            )
        return values

    def _ratios(self, source: Any) -> Array | None:
        if source is None:
            return None
        if not callable(source):
            source = self._column("likelihood_ratio", source)
        return ratios_of(source, self.scenarios, self._labels)[0]

    def _means(self, means: Any) -> Array:
        if isinstance(means, list | tuple) and means and all(isinstance(it, str) for it in means):
            each = list(means)
        elif (frame := frame_of(means)) is not None:
            each = [column.to_native() for column in frame.iter_columns()]
        elif isinstance(means, str) or np.ndim(means) != 2:
            each = [means]
        else:
            each = list(np.ma.asarray(means).T)
        if not each:
            raise ValueError("means has no column.")
        found = [self._column("means", column) for column in each]
        return np.column_stack(found) if len(found) > 1 else found[0]

    def __len__(self) -> int:
        return len(self.scenarios)

    def __repr__(self) -> str:
        kind = "means alone" if self._alone else "standard errors"
        kind = f"{self.means.shape[1]} replicates" if self.means.ndim > 1 else kind
        return f"<Valuations of {len(self):,} scenarios, with {kind}>"

    @property
    def _alone(self) -> bool:
        """Whether nothing tells the noise of a mean."""
        return self.errors is None and self.means.ndim == 1

    @property
    def _is_unmeasured(self) -> Mask:
        """The means of one path with an error of zero, which says nothing of their noise."""
        if self.paths is None or self.errors is None:
            return np.zeros(len(self), bool)
        return np.asarray((self.paths == 1) & (self.errors == 0))

    @property
    def _looks(self) -> Looks:
        """Where the paths are unknown, each mean counts as one."""
        paths = self.paths
        ones = np.ones(len(self))
        each = ones if paths is None else paths
        if self.means.ndim > 1:
            count = self.means.shape[1]
            variances = (self.means - self.means[:, :1]).var(axis=1)
            return Looks(
                self.means.mean(axis=1), count * each * variances, count * each, count * ones
            )
        if self.errors is None:
            return Looks.of_lines(self.means, each)
        lines = _USUAL_LINES * ones if paths is None else np.maximum(paths, 2)
        if self.errors.any():
            lines = np.where(self._is_unmeasured, 1, lines)
        return Looks(self.means, self.errors**2 * each * (lines - 1), each, lines)

    def _table(self) -> dict[str, Any]:
        """The columns of a saved file."""
        found: dict[str, Any] = {}
        if self._labels is not None and self._labels.name is not None:
            found[str(self._labels.name)] = np.asarray(self._labels)
        for name, values in batches.named_columns(self.scenarios):
            flat = values.reshape(len(self), -1).T
            titles = [f"{name}[{at}]" if name else f"factor {at}" for at in range(len(flat))]
            found |= zip([name] if name and len(flat) == 1 else titles, flat, strict=True)
        numbers = {"paths": self.paths, "errors": self.errors, "weights": self.weights}
        numbers["likelihood_ratio"] = self.likelihood_ratio
        flags = {"shared_paths": self.shared_paths, "chosen": self._chosen}
        return found | valued.saved_columns(self.means, numbers, flags, found)

    def _csv(self) -> bytes:
        table = self._table()
        return valued.as_csv([*table], [*map(valued.whole, table.values())])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with one row a scenario, which `Valuations.read` reads back."""
        target = _files.writable("path", path)
        if target.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".gz", ".zip"):
            raise ValueError(f"save writes a CSV file, so {target.name} would mislead. Use .csv.")
        _files.write(target, self._csv())

    @classmethod
    def read(
        cls,
        path: Any,
        means: str | Iterable[str] | None = None,
        *,
        paths: Any = None,
        errors: Any = None,
        weights: Any = None,
        likelihood_ratio: Any = None,
        shared_paths: bool = False,
        base: float | None = None,
        key: str | int | None = None,
        step: str | int | None = None,
        variable: Any = None,
        at: Any = None,
        sum_by: str | None = None,
    ) -> "Valuations":
        """Read a file that `save` wrote, or a firm's own. Needs the extra `tables`.

        Parameters
        ----------
        path
            A file or a table. Several, in a list, are joined as by `read_scenarios`. Rows that
            failed are left out, and a row for each inner path reads as replicates.
        means, paths, errors, weights, likelihood_ratio
            Their columns' names; a number will do for `paths` and `errors`. By default, the columns
            with a usual name, such as `loss`, `paths` and `standard_error`.
        base
            Says that the means are values, such as own funds. The loss is `base` minus the value.
        key, step, variable, at
            As for `read_scenarios`.
        sum_by
            Rows with the same value in this column are added up into one scenario, as the events
            of a year are.
        """
        asked = {"means": means, "paths": paths, "errors": errors, "weights": weights}
        asked["likelihood_ratio"] = likelihood_ratio
        with input_notes() as notes:
            table = _table_of(path, key, step, variable, at)
        return cls._of_table(
            table, asked, notes, shared_paths=shared_paths, base=base, sum_by=sum_by
        )

    @classmethod
    def _of_table(
        cls,
        table: Joined,
        asked: dict[str, Any],
        remarked: list[str],
        *,
        shared_paths: bool = False,
        base: float | None = None,
        sum_by: str | None = None,
        of_exposures: bool = False,
    ) -> "Valuations":
        """`asked` has the columns that the user has named, and `remarked` the warnings so far.

        An exposure is a value that counts as a loss.
        """
        with input_notes() as notes:
            found = valued.roles(table, asked)
            if base is not None and found.saved:
                warn_of_input("base is not used: this file holds losses already.")
            elif base is None and not of_exposures:
                valued.doubt_losses(found.columns["means"])
            if sum_by is not None or not found.saved:
                found = runs.one_row_each(found, _key_of_sums(sum_by, table))
        own = cls(found.frame, **found.columns, shared_paths=shared_paths or found.shared_paths)
        if base is not None and not found.saved:
            own.means = _checks.real("base", base) - own.means
        own._chosen, own._notes = found.chosen, [*remarked, *notes, *own._notes]
        return own
