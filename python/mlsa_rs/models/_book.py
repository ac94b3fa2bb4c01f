"""A book of options, read from tables."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._core import SAME_DATE
from mlsa_rs._execution.engine import Engine
from mlsa_rs._types import Json
from mlsa_rs.models import _correlation, _tables
from mlsa_rs.models._base import BuiltIn, builtin_engine

_STYLES = ("", "digital_", "asian_", "up_and_in_", "up_and_out_", "down_and_in_", "down_and_out_")
_KINDS = tuple(style + right for style in _STYLES for right in ("call", "put"))
#: A yearly volatility above this was surely meant in percent.
_MOST_VOLATILITY = 3.0
_MOST_FIXINGS = 10_000
#: Steps up to the horizon when there are barriers. One asset's one barrier is exact with any
#: number; the steps make the chance of touching two barriers together close to exact.
_BRIDGE_STEPS = 4


class _Asset(NamedTuple):
    asset: str
    spot: float
    volatility: float
    drift: float


class _Position(NamedTuple):
    asset: str
    kind: str
    strike: float
    maturity: float
    quantity: float
    barrier: float | None
    fixings: int | None


def _read_assets(table: object) -> dict[str, _Asset]:
    assets: dict[str, _Asset] = {}
    for row in _tables.read("assets", table, _Asset._fields):
        name = _tables.label(row.cell("asset"))
        if name in assets:
            raise row.error(f"the asset {name!r} is listed twice.")
        spot = row.number("spot", least=1e-18, most=1e18)
        volatility = row.fraction("volatility", _MOST_VOLATILITY, least=0)
        assets[name] = _Asset(name, spot, volatility, row.fraction("drift", 1))
    return assets


def _read_position(row: _tables.Row, assets: dict[str, _Asset]) -> _Position:
    asset, kind = _tables.label(row.cell("asset")), _tables.tidy(row.cell("kind"))
    if asset not in assets:
        raise row.error(
            f"the asset {asset!r} is not among the assets {_checks.shown(list(assets))}."
        )
    if kind not in _KINDS:
        raise row.error(f"the kind {row.cell('kind')!r} is not one of {', '.join(_KINDS)}.")
    barrier = row.number("barrier", least=1e-18, most=1e18) if "_and_" in kind else None
    fixings = None
    if kind.startswith("asian"):
        count = row.number("fixings", least=1, most=_MOST_FIXINGS)
        if not count.is_integer():
            raise row.error(f"fixings must be a whole number, got {count:g}.")
        fixings = int(count)
    strike = row.number("strike", least=0, most=1e18)
    maturity = row.number("maturity", least=1e-6, most=100)
    quantity = row.number("quantity", least=-1e18, most=1e18)
    return _Position(asset, kind, strike, maturity, quantity, barrier, fixings)


@dataclass(frozen=True, init=False, repr=False)
class OptionBook(BuiltIn):
    """Options on correlated Black-Scholes assets.

    The loss is the book's value today less its value at the horizon. The assets follow their own
    drift up to the horizon, and the risk-free rate after it. What matures earlier earns the rate.

    Parameters
    ----------
    positions
        A table with the columns asset, kind, strike, maturity (in years) and quantity (negative
        if short), and barrier or fixings for the kinds that have them. The kinds are call, put,
        digital_call, digital_put (which pay 1), asian_call, asian_put (on the mean price at
        `fixings` evenly spaced dates, the last at maturity), and {up,down}_and_{in,out}_{call,put},
        whose barrier is watched continuously from today.
    assets
        A table with the columns asset, spot, volatility and drift.
    rate, horizon
        The risk-free rate, and the risk horizon in years.
    correlation
        One number for every pair, or a matrix: matched by label if it has labels, and otherwise in
        the order of `assets`.
    """

    rate: float
    horizon: float
    _positions: tuple[_Position, ...]
    _assets: tuple[_Asset, ...]
    _correlation_digest: str
    _root: list[list[float]] = field(compare=False)

    def __init__(
        self, positions: Any, assets: Any, *, rate: float, horizon: float, correlation: Any = 0.0
    ) -> None:
        known = _read_assets(assets)
        rows = _tables.read("positions", positions, _Position._fields)
        matrix, root = _correlation.read(correlation, list(known))
        vars(self).update(
            rate=_checks.real("rate", rate, above=-1, below=1),
            horizon=_checks.real("horizon", horizon, least=1e-6, most=100),
            _positions=tuple(_read_position(row, known) for row in rows),
            _assets=tuple(known.values()),
            _correlation_digest=hashlib.sha256(matrix.astype("<f8").tobytes()).hexdigest(),
            _root=root.tolist(),
        )

    def __repr__(self) -> str:
        return (
            f"<OptionBook of {len(self._positions)} positions on {len(self._assets)} assets, "
            f"rate={self.rate:g}, horizon={self.horizon:g}>"
        )

    def _describe(self) -> Json:
        parameters = {
            "rate": self.rate,
            "horizon": self.horizon,
            "assets": [asset._asdict() for asset in self._assets],
            "positions": [position._asdict() for position in self._positions],
            "correlation_sha256": self._correlation_digest,
        }
        return {"kind": "OptionBook", "parameters": parameters}

    def _groups(self) -> dict[str, list[Json]]:
        """Each asset's claims, gathered by maturity and by how the path bears on them."""
        spots = {asset.asset: asset.spot for asset in self._assets}
        groups: dict[str, dict[tuple[float, str], Json]] = {name: {} for name in spots}
        for asset, kind, strike, maturity, quantity, barrier, fixings in self._positions:
            rule: Json | str = "plain"
            if fixings:
                rule = {"average": {"fixings": fixings}}
            elif barrier:
                level, side = math.log(barrier / spots[asset]), 1 if kind.startswith("up") else -1
                rule = {"barrier": {"level": level, "side": side, "knock_in": "_in_" in kind}}
            empty: Json = {"maturity": maturity, "rule": rule, "claims": [], "column": None}
            claim = {"sign": 1 if kind.endswith("call") else -1, "digital": "digital" in kind}
            group = groups[asset].setdefault((maturity, str(rule)), empty)
            group["claims"].append({**claim, "strike": strike, "quantity": quantity})
        return {name: [mine[key] for key in sorted(mine)] for name, mine in groups.items()}

    def _dates(self) -> list[float]:
        """The dates up to the horizon at which anything happens."""
        steps = _BRIDGE_STEPS if any(position.barrier for position in self._positions) else 1
        schedules = {(position.maturity, position.fixings or 1) for position in self._positions}
        every = [
            end * np.arange(1, count + 1) / count
            for end, count in {*schedules, (self.horizon, steps)}
        ]
        dates = np.unique(np.concatenate(every))
        dates = dates[dates < self.horizon - SAME_DATE]
        return [*dates[np.diff(dates, prepend=0) > SAME_DATE / 2].tolist(), self.horizon]

    def _engine(self) -> Engine:
        groups = self._groups()
        width = factors = len(self._assets) + 1
        for group in (group for mine in groups.values() for group in mine):
            rule, maturity = group["rule"], group["maturity"]
            first_fixing = maturity / rule["average"]["fixings"] if "average" in rule else math.inf
            has_past = "barrier" in rule or first_fixing <= self.horizon + SAME_DATE
            if has_past and maturity > self.horizon + SAME_DATE:
                group["column"], width = width, width + 1
        assets = [
            {**asset._asdict(), "loadings": loadings, "groups": groups[asset.asset]}
            for asset, loadings in zip(self._assets, self._root, strict=True)
        ]
        book = {
            "assets": assets,
            "rate": self.rate,
            "horizon": self.horizon,
            "dates": self._dates(),
            "width": width,
        }
        work = 4 * len(assets) + sum(2 * (position.fixings or 1) for position in self._positions)
        return builtin_engine(
            "OptionBook", book, work, width=width, factors=factors, has_exact=False
        )
