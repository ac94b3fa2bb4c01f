"""`mlsa-rs book`."""

from typing import Any

from mlsa_rs._cli import common, estimate
from mlsa_rs._cli.common import Flags, number
from mlsa_rs._cli.valuations import number_or_name
from mlsa_rs.models import OptionBook

_BOOK_FLAGS = ("positions", "assets", "rate", "horizon", "correlation", "today", "ignore")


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
    estimate.add_flags(parser)


def main(flags: Flags) -> int:
    book = OptionBook(**{name: flags.pop(name) for name in _BOOK_FLAGS if name in flags})
    return estimate.measure(book, common.USERS_ALPHA, flags)
