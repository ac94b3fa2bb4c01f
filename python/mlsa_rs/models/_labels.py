"""The names by which a book's contributions go: of its positions, or of groups of them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Table
from mlsa_rs.models._positions import Position, items

#: Columns that name a position, if no two rows share a value.
_NAMES = ("id", "trade_id", "position_id", "deal_id", "name", "trade", "position", "label")
_BLANK = "(blank)"


def _described(position: Position) -> str:
    strike = f"{position.strike:g}" if position.strike else None
    return " ".join(filter(None, [position.asset, position.kind, strike]))


@dataclass(frozen=True)
class Labels:
    own: tuple[str, ...]
    #: Each column's text for every position, by its title and by its usual name.
    columns: dict[str, tuple[str, ...]]
    titles: tuple[str, ...]

    @classmethod
    def of(cls, table: Table, positions: Sequence[Position]) -> "Labels":
        rows = items(table, "kind")
        columns = {
            name: tuple(
                cells.label(row.cells.get(name, row.aside.get(name, _BLANK))) for row in rows
            )
            for name in {*table.titles, *(name for row in rows for name in row.aside)}
        }
        # One asset, or one kind, may be spelt in several ways.
        columns["asset"] = tuple(each.asset or _BLANK for each in positions)
        columns["kind"] = tuple(each.kind for each in positions)
        own = tuple(
            f"{row.label}: {_described(it)}" for row, it in zip(rows, positions, strict=True)
        )
        unique = (name for name in _NAMES if len(set(columns.get(name, ()))) == len(rows))
        titled = {cells.tidy(title): columns[name] for name, title in table.titles.items()}
        return cls(columns.get(next(unique, ""), own), columns | titled, (*table.titles.values(),))

    def parts(self, by: bool | str) -> tuple[tuple[str, ...], list[int]]:
        """The parts' names, in the order of their first positions, and each position's part."""
        if isinstance(by, bool):
            seen: Counter[str] = Counter()
            names = []
            for name in self.own:
                seen[name] += 1
                names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
            return tuple(names), list(range(len(names)))
        if (column := self.columns.get(cells.tidy(by))) is None:
            raise ValueError(
                f"contributions={by!r} is no column of the positions, which has "
                f"{', '.join(map(repr, self.titles))}."
            )
        places = {name: at for at, name in enumerate(dict.fromkeys(column))}
        return tuple(places), [places[name] for name in column]
