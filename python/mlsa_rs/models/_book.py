"""A book of options, read from tables."""

import datetime as dt
import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlsa_rs import _checks, _core
from mlsa_rs._core import SAME_DATE
from mlsa_rs._errors import warn_of_input
from mlsa_rs._execution.engine import Engine, native_engine
from mlsa_rs._tables import cells, rows
from mlsa_rs._types import Array, Json
from mlsa_rs.models import _correlation, _positions
from mlsa_rs.models._base import BuiltIn
from mlsa_rs.models._positions import ASSET_COLUMNS, OPTIONS, POSITION_COLUMNS, Asset, Position

#: Steps up to the horizon when there are barriers. One asset's one barrier is exact with any
#: number; the steps make the chance of touching two barriers together close to exact.
_BRIDGE_STEPS = 4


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


def _pay_today(position: Position, spot: float) -> float:
    """What one unit that expires today pays."""
    kind, gain = position.kind, spot - position.strike
    if kind == "forward":
        return gain
    gain = max(gain if kind.endswith("call") else -gain, 0)
    if position.barrier:
        touched = spot >= position.barrier if kind.startswith("up") else spot <= position.barrier
        gain *= touched == ("_in_" in kind)
    return float(gain > 0) if "digital" in kind else gain


@dataclass(frozen=True, init=False, repr=False)
class OptionBook(BuiltIn):
    """Options, stocks, forwards, bonds and cash, on correlated Black-Scholes assets.

    The loss is the book's value today less its value at the horizon. The assets follow their own
    drift up to the horizon, and the risk-free rate after it. What matures earlier earns the rate.

    Parameters
    ----------
    positions
        A table, or the path of a CSV or Excel file, with the columns asset, kind, strike, maturity
        (in years, or a date) and quantity (negative if short). It may have side, multiplier, and
        a volatility that prices the position; barrier and fixings go with the kinds that have them.
        The kinds are call, put, digital_call, digital_put (which pay 1), asian_call, asian_put (on
        the mean price at `fixings` evenly spaced dates, the last at maturity),
        {up,down}_and_{in,out}_{call,put} (watched continuously from today), stock, forward, bond
        (which pays 1 at maturity) and cash.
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
        Columns to leave alone. Any other that is not used, and is not plain text, is named in an
        `InputWarning` and in the result.
    """

    rate: float
    horizon: float
    _positions: tuple[Position, ...]
    _assets: tuple[Asset, ...]
    _correlation_digest: str
    _root: Array = field(compare=False)
    _unused: list[str] = field(compare=False)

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
        left_alone = _left_alone(ignore)
        market = rows.read("assets", assets, ASSET_COLUMNS, left_alone)
        known = _positions.read_assets(market)
        held = rows.read("positions", positions, POSITION_COLUMNS, left_alone)
        items, padded = _positions.read_positions(held, known, _today(today))
        matrix, root = _correlation.read(correlation, list(known))
        unused = [
            f"positions: {name}" for name in _positions.unused(held, POSITION_COLUMNS) + padded
        ]
        unused += [f"assets: {name}" for name in _positions.unused(market, ASSET_COLUMNS)]
        vars(self).update(
            rate=_checks.real("rate", rate, above=-1, below=1),
            horizon=_checks.real("horizon", horizon, least=1e-6, most=100),
            _positions=items,
            _assets=tuple(known.values()),
            _correlation_digest=hashlib.sha256(matrix.astype("<f8").tobytes()).hexdigest(),
            _root=root,
            _unused=unused,
        )
        if unused:
            warn_of_input(
                f"These columns are not used, but might bear on the loss: {'; '.join(unused)}. "
                "Rename one that should count, and list the others in ignore=."
            )
        self._doubt_units()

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

    def _claims(self) -> list[Position]:
        """What must be simulated: options, and forwards that end by the horizon as two options."""
        claims = []
        for each in self._positions:
            if each.kind in OPTIONS and each.maturity > SAME_DATE:
                claims.append(each)
            elif each.kind == "forward" and SAME_DATE < each.maturity < self.horizon:
                claims += [
                    each._replace(kind="call"),
                    each._replace(kind="put", quantity=-each.quantity),
                ]
        return claims

    def _closed_form(self) -> tuple[float, dict[str, float]]:
        """The loss on everything else: a constant, less an exposure to each later price."""
        assets, rate, horizon = {each.asset: each for each in self._assets}, self.rate, self.horizon
        constant, exposures, interest = 0.0, dict.fromkeys(assets, 0.0), math.expm1(rate * horizon)
        for each in self._positions:
            asset, cash = assets.get(each.asset or ""), 0.0
            if asset is None:
                cash = math.exp(-rate * each.maturity)
            elif each.kind == "stock" or (each.kind == "forward" and each.maturity >= horizon):
                # A stock is a forward struck at zero that ends today: its dividends are reinvested.
                shares = each.quantity * math.exp(-asset.dividend_yield * each.maturity)
                constant += shares * asset.spot
                exposures[asset.asset] += shares * math.exp(asset.dividend_yield * horizon)
                cash = -each.strike * math.exp(-rate * each.maturity)
            elif each.maturity <= SAME_DATE:
                cash = _pay_today(each, asset.spot)
            constant -= each.quantity * cash * interest
        return constant, exposures

    def _groups(self) -> dict[str, list[Json]]:
        """Each asset's claims, gathered by maturity, volatility and how the path bears on them."""
        assets = {asset.asset: asset for asset in self._assets}
        groups: dict[str, dict[tuple[float, float, str], Json]] = {name: {} for name in assets}
        for name, kind, strike, maturity, quantity, barrier, fixings, own in self._claims():
            asset = assets[name or ""]
            rule: Json | str = "plain"
            if fixings:
                rule = {"average": {"fixings": fixings}}
            elif barrier:
                level, side = math.log(barrier / asset.spot), 1 if kind.startswith("up") else -1
                rule = {"barrier": {"level": level, "side": side, "knock_in": "_in_" in kind}}
            volatility = asset.volatility if own is None else own
            empty = {"maturity": maturity, "volatility": volatility, "rule": rule, "column": None}
            claim = {"sign": 1 if kind.endswith("call") else -1, "digital": "digital" in kind}
            group = groups[asset.asset].setdefault((maturity, volatility, str(rule)), empty)
            group.setdefault("claims", []).append({**claim, "strike": strike, "quantity": quantity})
        return {name: [mine[key] for key in sorted(mine)] for name, mine in groups.items()}

    def _dates(self) -> list[float]:
        """The dates up to the horizon at which anything happens."""
        steps = _BRIDGE_STEPS if any(position.barrier for position in self._positions) else 1
        schedules = {(position.maturity, position.fixings or 1) for position in self._claims()}
        every = [
            end * np.arange(1, count + 1) / count
            for end, count in {*schedules, (self.horizon, steps)}
        ]
        dates = np.unique(np.concatenate(every))
        dates = dates[dates < self.horizon - SAME_DATE]
        return [*dates[np.diff(dates, prepend=0) > SAME_DATE / 2].tolist(), self.horizon]

    def _engine(self) -> Engine:
        groups, (constant, exposures) = self._groups(), self._closed_form()
        width = factors = len(self._assets) + 1
        for group in (group for mine in groups.values() for group in mine):
            rule, maturity = group["rule"], group["maturity"]
            first_fixing = maturity / rule["average"]["fixings"] if "average" in rule else math.inf
            has_past = "barrier" in rule or first_fixing <= self.horizon + SAME_DATE
            if has_past and maturity > self.horizon + SAME_DATE:
                group["column"], width = width, width + 1
        common = float(np.median(self._root))
        assets = [
            {
                **asset._asdict(),
                "loadings": [(int(at), row[at]) for at in np.flatnonzero(np.abs(row) > 1e-13)],
                "groups": groups[asset.asset],
                "exposure": exposures[asset.asset],
            }
            for asset, row in zip(self._assets, self._root - common, strict=True)
        ]
        book = {
            "assets": assets,
            "common": common,
            "rate": self.rate,
            "horizon": self.horizon,
            "constant": constant,
            "dates": self._dates(),
            "width": width,
        }
        work = 4 * len(assets) + sum(2 * (position.fixings or 1) for position in self._positions)
        native = _core.Model.builtin("OptionBook", json.dumps(book))
        return native_engine(native, width, factors, work, mirrored=True)
