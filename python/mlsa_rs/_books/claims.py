"""Lays a book's positions out as the extension values them."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mlsa_rs import _core
from mlsa_rs._books.instruments import OPTIONS
from mlsa_rs._books.positions import Asset, Position
from mlsa_rs._core import SAME_DATE
from mlsa_rs._errors import ModelError
from mlsa_rs._proxy.proxy import Sketch
from mlsa_rs._runtime.engine import Engine, native_engine
from mlsa_rs._types import Array, Indices, Json

#: Steps up to the horizon when there are barriers. One asset's one barrier is exact with any
#: number; the steps make the chance of touching two barriers together close to exact.
_BRIDGE_STEPS = 4
#: A sketch has so many points in all, and for one asset at the least, within so many deviations.
_POINTS, _LEAST_POINTS, _REACH = 2**13, 97, 6.0


def _pay_today(position: Position, spot: float) -> float:
    """What one unit that expires today pays."""
    kind = position.kind
    gain = spot - position.strike
    if kind == "forward":
        return gain
    gain = max(gain if kind.endswith("call") else -gain, 0)
    if position.barrier:
        touched = spot >= position.barrier if kind.startswith("up") else spot <= position.barrier
        gain *= touched == ("_in_" in kind)
    return float(gain > 0) if "digital" in kind else gain


@dataclass(frozen=True, eq=False)
class Layout:
    positions: Sequence[Position]
    #: The part of the book that each position is in, counted from zero.
    owners: Sequence[int]
    assets: Sequence[Asset]
    #: A square root of the correlation matrix.
    root: Array
    rate: float
    horizon: float

    def _claims(self) -> list[tuple[Position, int]]:
        """Options, and forwards that end by the horizon as two options, each with its part."""
        claims = []
        for each, part in zip(self.positions, self.owners, strict=True):
            if each.kind in OPTIONS and each.maturity > SAME_DATE:
                claims.append((each, part))
            elif each.kind == "forward" and SAME_DATE < each.maturity < self.horizon:
                put = each._replace(kind="put", quantity=-each.quantity)
                claims += [(each._replace(kind="call"), part), (put, part)]
        return claims

    def _linear(self) -> tuple[Array, dict[str, dict[int, float]]]:
        """Each part's loss on everything else: a constant, less an exposure to each later price."""
        assets = {each.asset: each for each in self.assets}
        rate = self.rate
        horizon = self.horizon
        constants = np.zeros(max(self.owners) + 1)
        interest = math.expm1(rate * horizon)
        exposures: dict[str, dict[int, float]] = {name: {} for name in assets}
        for each, part in zip(self.positions, self.owners, strict=True):
            asset = assets.get(each.asset or "")
            cash = 0.0
            if asset is None:
                cash = math.exp(-rate * each.maturity)
            elif each.kind == "stock" or (each.kind == "forward" and each.maturity >= horizon):
                # A stock is a forward struck at zero that ends today: its dividends are reinvested.
                shares = each.quantity * math.exp(-asset.dividend_yield * each.maturity)
                constants[part] += shares * asset.spot
                held = exposures[asset.asset]
                held[part] = held.get(part, 0) + shares * math.exp(asset.dividend_yield * horizon)
                cash = -each.strike * math.exp(-rate * each.maturity)
            elif each.maturity <= SAME_DATE:
                cash = _pay_today(each, asset.spot)
            constants[part] -= each.quantity * cash * interest
        return constants, exposures

    def _groups(self, claims: Sequence[tuple[Position, int]]) -> dict[str, list[Json]]:
        """Each asset's claims, by maturity, volatility, how the path bears on them, and part."""
        assets = {asset.asset: asset for asset in self.assets}
        groups: dict[str, dict[tuple[Any, ...], Json]] = {name: {} for name in assets}
        for (name, kind, strike, maturity, quantity, barrier, fixings, own), part in claims:
            asset = assets[name or ""]
            rule: Json | str = "plain"
            if fixings:
                rule = {"average": {"fixings": fixings}}
            elif barrier:
                level = math.log(barrier / asset.spot)
                side = 1 if kind.startswith("up") else -1
                rule = {"barrier": {"level": level, "side": side, "knock_in": "_in_" in kind}}
            volatility = asset.volatility if own is None else own
            empty = {"maturity": maturity, "volatility": volatility, "rule": rule, "part": part}
            claim = {"sign": 1 if kind.endswith("call") else -1, "digital": "digital" in kind}
            group = groups[asset.asset].setdefault((maturity, volatility, str(rule), part), empty)
            group.setdefault("claims", []).append({**claim, "strike": strike, "quantity": quantity})
        return {name: [mine[key] for key in sorted(mine)] for name, mine in groups.items()}

    def _dates(self, claims: Sequence[tuple[Position, int]], steps: int) -> list[float]:
        """The dates up to the horizon at which anything happens."""
        schedules = {(each.maturity, each.fixings or 1) for each, _ in claims}
        every = [
            end * np.arange(1, count + 1) / count
            for end, count in {*schedules, (self.horizon, steps)}
        ]
        dates = np.unique(np.concatenate(every))
        dates = dates[dates < self.horizon - SAME_DATE]
        return [*dates[np.diff(dates, prepend=0) > SAME_DATE / 2].tolist(), self.horizon]

    def _book(self, *, paid: bool = False, factors_only: bool = False) -> Json:
        """The extension's record. With `paid`, what matures by the horizon gets its own column."""
        claims = self._claims()
        end = self.horizon + SAME_DATE
        steps = _BRIDGE_STEPS if any(each.barrier for each in self.positions) else 1
        dates = self._dates(claims, steps)
        if factors_only:
            claims = [claim for claim in claims if claim[0].maturity <= end]
            dates = dates if claims else [self.horizon]
        groups = self._groups(claims)
        constants, exposures = self._linear()
        width = len(self.assets) + 1
        for group in (group for mine in groups.values() for group in mine):
            rule, maturity = group["rule"], group["maturity"]
            first_fixing = maturity / rule["average"]["fixings"] if "average" in rule else math.inf
            if paid if maturity <= end else "barrier" in rule or first_fixing <= end:
                group["column"] = width
                width = width + 1
        common = float(np.median(self.root))
        assets = [
            {
                **asset._asdict(),
                "loadings": [(int(at), row[at]) for at in np.flatnonzero(np.abs(row) > 1e-13)],
                "groups": groups[asset.asset],
                "holdings": list(exposures[asset.asset].items()),
            }
            for asset, row in zip(self.assets, self.root - common, strict=True)
        ]
        market = {"assets": assets, "common": common, "rate": self.rate, "horizon": self.horizon}
        return {**market, "constant": constants.sum(), "dates": dates, "width": width}

    def _engine(self, text: str, width: int, **traits: Any) -> Engine:
        work = 4 * len(self.assets) + sum(2 * (each.fixings or 1) for each in self.positions)
        native = _core.Model.builtin("OptionBook", text)
        titles = *(each.asset for each in self.assets), "what the paths have fixed by the horizon"
        return native_engine(
            native, width, len(titles), work, mirrored=True, titles=titles, **traits
        )

    def values_today(self) -> Array:
        """Each position's value, if each is a part. An average counts as the geometric one."""
        values = np.array(_core.Book(json.dumps(self._book(paid=True))).today(len(self.positions)))
        assets = {each.asset: each for each in self.assets}
        for at, each in enumerate(self.positions):
            asset = assets.get(each.asset or "")
            discount = math.exp(-self.rate * each.maturity)
            if asset is None:
                values[at] = each.quantity * discount
            elif each.kind not in OPTIONS:
                shares = asset.spot * math.exp(-asset.dividend_yield * each.maturity)
                values[at] = each.quantity * (shares - each.strike * discount)
            elif each.maturity <= SAME_DATE:
                values[at] = each.quantity * _pay_today(each, asset.spot)
        return values

    def nested(self) -> Engine:
        """The engine whose every payoff is a simulated one."""
        book = self._book()
        return self._engine(json.dumps(book), book["width"])

    def _sketch(self, valued: _core.Book) -> Sketch:
        """The loss, but for a constant. The last factor is the cash that has been paid."""
        scores = np.linspace(-_REACH, _REACH, max(_POINTS // len(self.assets), _LEAST_POINTS))
        logs = [
            (it.drift - it.volatility**2 / 2) * self.horizon
            + max(it.volatility * math.sqrt(self.horizon), 1e-6) * scores
            for it in self.assets
        ]
        losses = (-valued.sketch(at, points) for at, points in enumerate(logs))
        cash = np.array([0.0, 1.0])
        return Sketch(
            [*logs, cash], [*(np.nan_to_num(it.clip(-1e100, 1e100)) for it in losses), -cash]
        )

    def by_formula(self, names: tuple[str, ...], *, sketched: bool) -> Engine:
        """The engine that simulates only averages, and can tell the parts with these `names`."""
        book = self._book(paid=True)
        constants = self._linear()[0]
        valued = _core.Book(text := json.dumps(book))

        def value(
            split: bool, key: Sequence[int], index: int, batch: Array, rows: Indices, paths: int
        ) -> Array:
            losses = valued.losses(key, index, batch, rows, paths, len(constants) if split else 1)
            if not (np.abs(losses) < 1e100).all():
                raise ModelError("The book's loss overflows in some scenario. Check its units.")
            return losses + constants if split else losses[:, 0] + constants.sum()

        pool = _core.Model.builtin("OptionBook", json.dumps(self._book(factors_only=True)))
        valuers = {"valuer": partial(value, False), "splitter": partial(value, True)}
        traits = {"tame": True, "sketch": self._sketch(valued) if sketched else None}
        return self._engine(text, book["width"], pool=pool, parts=names, **valuers, **traits)
