"""`mlsa-rs book`."""

from pathlib import Path
from typing import Any

from mlsa_rs._cli import common, estimate
from mlsa_rs._cli.common import Flags, number
from mlsa_rs._cli.valuations import number_or_name
from mlsa_rs.models import OptionBook
from mlsa_rs.models._variants import Variants

_MARKET = ("assets", "rate", "horizon", "correlation", "today", "ignore")


def add(commands: Any) -> None:
    parser = common.command(commands, "book", "estimate VaR and ES of a book in two files", main)
    parser.add_argument("positions", metavar="POSITIONS", help="a CSV or Excel file")
    parser.add_argument("assets", metavar="ASSETS", help="a CSV or Excel file")
    parser.add_argument("--rate", type=number, required=True, help="risk-free, such as 0.03")
    parser.add_argument("--horizon", type=number, required=True, help="in years, such as 10/250")
    parser.add_argument(
        "--correlation",
        type=number_or_name,
        metavar="X|FILE",
        help="a number or a matrix (default: 0)",
    )
    parser.add_argument("--today", help="the date from which maturities are counted")
    parser.add_argument("--ignore", action="append", metavar="COLUMN", help="leave a column alone")
    parser.add_argument(
        "--against", metavar="POSITIONS", nargs="+", action="extend", help="other books to compare"
    )
    estimate.add_flags(parser)


def _names(files: list[str]) -> list[str]:
    """The shortest of their stems, their paths, and their numbered paths, that tell them apart."""
    for names in ([Path(it).stem for it in files], files):
        if len(set(names)) == len(files):
            return names
    return [f"{file} ({at})" for at, file in enumerate(files, 1)]


def main(flags: Flags) -> int:
    market = {name: flags.pop(name) for name in _MARKET if name in flags}
    files = [flags.pop("positions"), *flags.pop("against", ())]
    books = [OptionBook(file, **market) for file in files]
    model = Variants(dict(zip(_names(files), books, strict=True))) if books[1:] else books[0]
    return estimate.measure(model, common.USERS_ALPHA, flags)
