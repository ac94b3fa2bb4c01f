"""Brings a broker's export into the columns and words of a table of positions."""

from collections.abc import Collection

from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Table
from mlsa_rs.models._exports import instruments, lots, sides
from mlsa_rs.models._kinds import find

_QUANTITIES = ("position", "net_position", "pos", "net_quantity", "open_quantity", "shares", "lots")


def _name_quantity(table: Table) -> None:
    for name in (each for each in _QUANTITIES if "quantity" not in table.columns):
        if name in table.columns and all(map(cells.is_number, table.values(name))):
            table.rename(name, "quantity")


def _without_balances(table: Table, assets: Collection[str]) -> list[str]:
    """An export's balances and totals have a dash for their quantity, and name no asset."""
    labels = [
        row.label
        for row in table.rows
        if set(cells.clean(row.cells.get("quantity", ""))) == {"-"}
        and find(cells.label(row.cells.get("asset", "")).partition(" ")[0], assets) is None
    ]
    table.rows = [row for row in table.rows if row.label not in labels]
    return [f"row {label}, which has no quantity" for label in labels]


def translate(table: Table, assets: Collection[str]) -> list[str]:
    """Change the `table`, and say which of its rows were left out."""
    _name_quantity(table)
    left_out = [*_without_balances(table, assets), *lots.count_once(table)]
    sides.name_column(table)
    instruments.name_kinds(table, assets)
    return left_out
