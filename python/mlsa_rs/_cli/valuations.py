"""The flags that say which of a firm's files and columns hold valuations."""

import argparse
from collections.abc import Sequence
from typing import Any

from mlsa_rs._api import reading
from mlsa_rs._api.valuations import Valuations
from mlsa_rs._cli import common
from mlsa_rs._cli.common import Flags
from mlsa_rs._tables import cells


def number_or_name(text: str) -> float | str:
    try:
        return common.number(text)
    except ValueError:
        return text


def base_of(given: float | str) -> float:
    """A number, or the one result in a file."""
    if not isinstance(given, str):
        return given
    frame = reading.read(given, None, None, None, None, None).frame.select_dtypes("number")
    values = frame[[it for it in frame.columns if not cells.names_scenarios(it)]].to_numpy()
    if values.size != 1:
        raise ValueError(f"--base {given} must hold one value, and holds {values.size:,}.")
    return float(values.item())


def add_errors(parser: argparse.ArgumentParser, whose: str = "") -> None:
    parser.add_argument(
        "--errors", metavar="COLUMN", type=number_or_name, help=f"the standard errors{whose}"
    )


def add_earlier(parser: argparse.ArgumentParser) -> None:
    """Beside these, a parser needs --result and --base."""
    parser.add_argument(
        "--earlier", metavar="FILE", nargs="+", action="extend", help="valuations to learn from"
    )
    add_errors(parser, " of the earlier valuations")
    parser.add_argument(
        "--earlier-paths", metavar="K", type=number_or_name, help="their paths, or that column"
    )


def _sets(files: Sequence[str]) -> list[tuple[list[str], set[str]]]:
    """The files of each set of valuations, with their titles.

    A new set starts at a file that has the titles of the widest file again, which are the factors.
    """
    found: list[tuple[list[str], set[str]]] = []
    widest: set[str] = set()
    for file in files:
        own = {it for it in reading.titles(file) if not cells.names_scenarios(it)}
        if not found or (2 * len(own & widest) >= len(widest) and len(own) > 1):
            found.append(([], set()))
            widest = own
        widest = max(widest, own, key=len)
        found[-1][0].append(file)
        found[-1][1].update(own)
    return found


def earlier(
    flags: Flags, result: str | None, base: float | None, key: Any = None
) -> list[Valuations]:
    """A flag that names a column applies to the sets that have it."""
    files, errors, paths = (flags.pop(it, None) for it in ("earlier", "errors", "earlier_paths"))
    if not files:
        if errors is not None or paths is not None:
            raise ValueError("--errors and --earlier-paths describe the files of --earlier.")
        return []
    sets = _sets(files)

    def named(column: Any, titles: set[str], *, needed: bool = True) -> Any:
        if not isinstance(column, str) or cells.tidy(column) in titles:
            return column
        return column if needed and not any(cells.tidy(column) in it for _, it in sets) else None

    return [
        Valuations.read(
            some,
            named(result, titles, needed=False),
            errors=named(errors, titles),
            paths=named(paths, titles),
            base=None if "mean_loss" in titles else base,
            key=key if key and any(cells.tidy(key) in reading.titles(it) for it in some) else None,
        )
        for some, titles in sets
    ]
