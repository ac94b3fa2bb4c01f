"""A book of options, read from tables."""

import datetime as dt
import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._books import correlation as _correlation
from mlsa_rs._books import exports, readings
from mlsa_rs._books import positions as _positions
from mlsa_rs._books.claims import Layout
from mlsa_rs._books.instruments import OPTIONS
from mlsa_rs._books.positions import ASSET_COLUMNS, POSITION_COLUMNS, Asset, Labels, Position
from mlsa_rs._errors import input_notes, warn_of_input
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._tables import cells, rows
from mlsa_rs._types import Array, Json
from mlsa_rs.models._base import BuiltIn


def _today(today: object) -> dt.date | None:
    try:
        date = None if today is None else cells.date(today)
    except ValueError as error:
        raise ValueError(f"today {error}") from None
    if date is None and today is not None:
        raise TypeError(f"today must be a date such as '2026-12-31', got {_checks.shown(today)}.")
    return date


def _left_alone(ignore: object) -> set[str]:
    names = [ignore] if isinstance(ignore, str) else ignore
    if not isinstance(names, Iterable):
        raise TypeError(f"ignore must be a list of columns' names, got {_checks.shown(ignore)}.")
    return set(map(cells.tidy, names))


def _record(item: Asset | Position) -> Json:
    """An item's fields, less the later ones at their defaults, as stored checkpoints know it."""
    defaults = {"dividend_yield": 0, "multiplier": item._asdict().get("multiplier")}
    if isinstance(item, Position):
        defaults = {"volatility": None}
    return {
        name: value for name, value in item._asdict().items() if defaults.get(name, ...) != value
    }


def _mixed(engine: Engine, patterns: Array, *call: Any) -> Array:
    losses = engine.split(*call)
    return np.column_stack([(losses * pattern).sum(axis=1) for pattern in patterns])


@dataclass(frozen=True, init=False, repr=False)
class OptionBook(BuiltIn):
    """Options, stocks, forwards, bonds and cash, on correlated Black-Scholes assets.

    The loss is the book's value today minus its value at the horizon. The assets follow their own
    drift up to the horizon, and the risk-free rate after it. What matures earlier earns the rate.

    Parameters
    ----------
    positions
        A table, or the path of a file, with the columns asset, kind, strike, maturity
        (in years, or a date) and quantity (negative if short). It may have side, multiplier, and
        a volatility that prices the position; barrier and fixings go with the kinds that have them.
        The kinds are call, put, digital_call, digital_put (which pay 1), asian_call, asian_put (on
        the mean price at `fixings` evenly spaced dates, the last at maturity),
        {up,down}_and_{in,out}_{call,put} (watched continuously from today), stock, forward, future,
        bond (which pays 1 at maturity) and cash. A broker's export is read as it is.
    assets
        A table with the columns asset, spot, volatility and drift (of the price), and perhaps
        dividend_yield.
    rate, horizon
        The risk-free rate, and the risk horizon in years.
    correlation
        One number for every pair, or a matrix: matched by label if it has labels, and otherwise in
        the order of `assets`.
    today
        The date from which dates of maturity are counted, at 365 days a year.
    ignore
        Columns to leave alone. Any other that is not used is listed in the result, and is named in
        an `InputWarning` if it might bear on the loss.
    """

    rate: float
    horizon: float
    _positions: tuple[Position, ...]
    _assets: tuple[Asset, ...]
    _correlation_digest: str
    _root: Array = field(compare=False)
    _unused: list[str] = field(compare=False)
    _notes: list[str] = field(compare=False)
    _labels: Labels = field(compare=False)

    def __init__(
        self,
        positions: Any,
        assets: Any,
        *,
        rate: float,
        horizon: float,
        correlation: Any = 0.0,
        today: Any = None,
        ignore: Iterable[str] = (),
    ) -> None:
        vars(self).update(
            rate=_checks.real("rate", rate, above=-1, below=1),
            horizon=_checks.real("horizon", horizon, least=1e-6, most=100),
        )
        with input_notes() as notes:
            held, doubtful = self._read(positions, assets, _today(today), _left_alone(ignore))
            matrix, root = _correlation.read(correlation, [each.asset for each in self._assets])
            digest = hashlib.sha256(matrix.astype("<f8").tobytes()).hexdigest()
            vars(self).update(_correlation_digest=digest, _root=root, _notes=notes)
            self._doubt_units()
            readings.check_market_values(held, self._positions, self._values_today)
        if doubtful:
            notes.append(
                f"These columns are not used, but might bear on the loss: {'; '.join(doubtful)}. "
                "Rename one that should count, and list the others in ignore=."
            )
            warn_of_input(notes[-1])

    def _read(
        self, positions: Any, assets: Any, today: dt.date | None, aside: set[str]
    ) -> tuple[list[rows.Row], list[str]]:
        """Keep the two tables' items. Give the positions' rows, and the unused columns that might
        bear on the loss.
        """
        market = rows.read("assets", assets, ASSET_COLUMNS, aside)
        known = _positions.read_assets(market)
        held = rows.read("positions", positions, POSITION_COLUMNS, aside)
        readings.refuse_two_currencies(market, held)
        left_out = exports.translate(held, {name: it.spot for name, it in known.items()}, today)
        items, padded = _positions.read_positions(held, known, today, self.rate)
        signed = _positions.items(held, "kind"), [each.quantity for each in items]
        readings.doubt_strikes(signed[0], items, known)
        unused, doubtful = [], []
        for table, names, own in (
            (held, POSITION_COLUMNS, signed),
            (market, ASSET_COLUMNS, ([], [])),
        ):
            for name, title in exports.unused(table, names).items():
                unused.append(f"{table.name}: {title}")
                doubtful += unused[-1:] * exports.might_matter(table, name, *own)
        unused += [f"positions: {each}" for each in (*padded, *left_out)]
        vars(self).update(
            _positions=items,
            _assets=tuple(known.values()),
            _unused=unused,
            _labels=Labels.of(held, items),
        )
        return signed[0], [*doubtful, *(f"positions: {each}" for each in padded)]

    def _doubt_units(self) -> None:
        options = [each for each in self._positions if each.kind in OPTIONS]
        volatilities = [each.volatility for each in self._assets]
        volatilities += [each.volatility or 0 for each in options]
        doubts = (
            ("horizon", [self.horizon], 2, "years, not days"),
            ("maturity", [each.maturity for each in options], 20, "years, not days"),
            ("rate", [self.rate], 0.2, "a fraction, not percent"),
            ("drift", [each.drift for each in self._assets], 0.45, "a fraction, not percent"),
            (
                "dividend_yield",
                [each.dividend_yield for each in self._assets],
                0.2,
                "a fraction, not percent",
            ),
            ("volatility", volatilities, 2, "a fraction, not percent"),
        )
        for name, values, usual, unit in doubts:
            if abs(value := max(values, key=abs, default=0)) >= usual:
                warn_of_input(f"{name} is {value:g}, and is taken as {unit}.")

    def _ignored(self) -> list[str]:
        return self._unused

    def _warnings(self) -> Sequence[str]:
        return self._notes

    def __repr__(self) -> str:
        return (
            f"<OptionBook of {len(self._positions)} positions on {len(self._assets)} assets, "
            f"rate={self.rate:g}, horizon={self.horizon:g}>"
        )

    def _describe(self) -> Json:
        parameters = {
            "rate": self.rate,
            "horizon": self.horizon,
            "assets": list(map(_record, self._assets)),
            "positions": list(map(_record, self._positions)),
            "correlation_sha256": self._correlation_digest,
        }
        return {"kind": "OptionBook", "parameters": parameters}

    def _layout(self, owners: Sequence[int] = ()) -> Layout:
        owners = owners or [0] * len(self._positions)
        return Layout(self._positions, owners, self._assets, self._root, self.rate, self.horizon)

    def _values_today(self) -> Array:
        return self._layout(range(len(self._positions))).values_today()

    @property
    def _held(self) -> Callable[[], list[list[str]]]:
        return self._holdings

    def _holdings(self) -> list[list[str]]:
        titles = ["Position", "Asset", "Kind", "Strike", "Years", "Barrier", "Fixings"]
        table = [[*titles, "Own volatility", "Units", "Value today"]]
        values = self._values_today()
        for name, it, value in zip(self._labels.own, self._positions, values, strict=True):
            terms = it.strike, it.maturity, it.barrier, it.fixings, it.volatility
            shown = [f"{term:,.6g}" if term else "" for term in terms]
            worth = f"{'about ' if it.fixings else ''}{value:,.2f}"
            table.append([name, it.asset or "", it.kind, *shown, f"{it.quantity:,.10g}", worth])
        return [*table, ["All", *[""] * (len(table[0]) - 2), f"{values.sum():,.2f}"]]

    def _other_market(self, other: "OptionBook") -> str:
        """How the other book's scenarios differ, if they do."""
        names = {"rate": "rates", "horizon": "horizons", "_correlation_digest": "correlations"}
        if [it._replace(multiplier=1) for it in self._assets] != [
            it._replace(multiplier=1) for it in other._assets
        ]:
            return "their assets differ"
        differing = (
            it for name, it in names.items() if getattr(self, name) != getattr(other, name)
        )
        return next((f"their {it} differ" for it in differing), "")

    @staticmethod
    def _together(books: Sequence["OptionBook"], contributions: bool | str) -> Engine:
        """One engine that values each contract once, and gives a column for each book, or for each
        part of each. Contracts that the columns hold in the same proportions are valued together.
        """
        labels = [it._labels.parts(contributions) if contributions else ((), ()) for it in books]
        starts = np.cumsum([0, *(max(len(names), 1) for names, _ in labels)])
        held: dict[Position, Array] = defaultdict(lambda: np.zeros(starts[-1]))
        for book, (_, owners), start in zip(books, labels, starts, strict=False):
            for at, each in enumerate(book._positions):
                held[each._replace(quantity=0)][start + (owners[at] if owners else 0)] += (
                    each.quantity
                )
        patterns: dict[tuple[float, ...], int] = {}
        positions, parts = [], []
        for contract, quantities in held.items():
            size = float(quantities[np.abs(quantities).argmax()])
            positions.append(contract._replace(quantity=size))
            parts.append(patterns.setdefault((*(quantities / (size or 1)),), len(patterns)))
        layout = replace(books[0]._layout(), positions=positions, owners=parts)
        engine = layout.by_formula((), sketched=False)
        splitter = partial(_mixed, engine, np.array([*patterns]).T.copy())
        columns = tuple(names for names, _ in labels)
        return replace(engine, splitter=splitter, columns=columns)

    def _engine(self) -> Engine:
        return self._layout().nested()

    def _estimating(self, contributions: bool | str) -> Engine:
        names, owners = self._labels.parts(contributions) if contributions else ((), ())
        return self._layout(owners).by_formula(names, sketched=True)
