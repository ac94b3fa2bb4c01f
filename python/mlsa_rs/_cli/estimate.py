"""The commands of the estimator: `estimate`, `assess`, `book` and `check`."""

import argparse
from pathlib import Path
from typing import Any

from mlsa_rs._api.assess import assess
from mlsa_rs._api.check import check
from mlsa_rs._api.estimate import estimate
from mlsa_rs._api.over_time import over_time
from mlsa_rs._calls import cube
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._cli import common
from mlsa_rs._cli.common import Flags, number, number_or_name
from mlsa_rs._estimator.design.goal import TARGETS
from mlsa_rs.models import OptionBook
from mlsa_rs.models._base import BaseModel
from mlsa_rs.models._variants import Variants

#: The usual level of a potential future exposure.
_EXPOSURE_ALPHA = 0.95
_MARKET = ("assets", "rate", "horizon", "correlation", "today", "ignore")


def _add_served(parser: argparse.ArgumentParser) -> None:
    common.add_alpha(parser, action="append")
    parser.add_argument(
        "--threshold",
        dest="thresholds",
        metavar="X",
        type=number,
        action="append",
        help="a loss at which to give the exceedance and the expected excess; may be repeated",
    )


def add_weights(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weights", metavar="COLUMN", help="the scenarios' probabilities")
    parser.add_argument(
        "--likelihood-ratio", metavar="COLUMN", help="their true density over the one drawn from"
    )


def add_goal(parser: argparse.ArgumentParser) -> None:
    _add_served(parser)
    parser.add_argument("--max-payoffs", type=number, help="the budget of inner paths")
    parser.add_argument(
        "--rtol", type=number, help="the relative tolerance (default without a budget: 0.01)"
    )
    parser.add_argument("--atol", type=number, help="the absolute tolerance (default: 0)")
    parser.add_argument("--target", choices=TARGETS, help="what matters (default: both)")
    parser.add_argument("--confidence-level", type=number, help="of the intervals (default: 0.95)")


def levels(flags: Flags, usual: float) -> Any:
    """One level, or a list of them if `--alpha` was repeated."""
    alphas = flags.pop("alpha", [usual])
    return alphas if len(alphas) > 1 else alphas[0]


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_goal(parser)
    parser.add_argument(
        "--contributions",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="split the risk by part, by position, or by a column of the positions",
    )
    common.add_earlier(parser)
    parser.add_argument("--result", metavar="COLUMN", help="the earlier valuations' results")
    parser.add_argument("--base", metavar="VALUE", type=number, help="if those are values")
    common.add_report(parser)
    common.add_limits(parser)
    parser.add_argument("--max-time", type=number, help="the most seconds")
    common.add_execution(parser)


def add_estimate(commands: Any) -> None:
    summary = "estimate VaR and ES on a budget, or to a given precision"
    parser = common.command(commands, "estimate", summary, estimate_command)
    common.add_model(parser)
    add_flags(parser)


def measure(model: BaseModel, usual: float, flags: Flags) -> int:
    as_json = flags.pop("json", False)
    report = common.wanted_report(flags)
    earlier = common.earlier(flags, flags.pop("result", None), flags.pop("base", None))
    result = estimate(model, levels(flags, usual), earlier=earlier, **flags)
    return common.show(result, model, as_json=as_json, report=report)


def estimate_command(flags: Flags) -> int:
    return measure(*common.load(flags.pop("model")), flags)


def add_assess(commands: Any) -> None:
    summary = "put an error bar on a nested run that is over"
    parser = common.command(commands, "assess", summary, assess_command)
    parser.add_argument("files", metavar="FILE", nargs="+", help="scenarios, results and errors")
    parser.add_argument(
        "--result",
        metavar="COLUMN",
        action="append",
        help="the mean losses; repeat it for replicates",
    )
    parser.add_argument(
        "--base",
        metavar="VALUE",
        type=number_or_name,
        help="today's value, if results are values: loss = base - value; it may be a file",
    )
    common.add_errors(parser)
    parser.add_argument(
        "--paths", metavar="K", type=number_or_name, help="the paths of each mean, or that column"
    )
    parser.add_argument("--sum-by", metavar="COLUMN", help="add up the rows that are alike in it")
    parser.add_argument("--shared-paths", action="store_true", help="all scenarios had the same")
    add_weights(parser)
    parser.add_argument(
        "--over",
        metavar="COLUMN",
        help="the dates of a cube; the level is then 0.95 by default, and the threshold 0",
    )
    parser.add_argument("--proxy", metavar="COLUMN", help="your own proxy's losses, to be tested")
    common.add_layout(parser)
    _add_served(parser)
    parser.add_argument("--confidence-level", type=common.number, help="(default: 0.95)")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    common.add_report(parser)


def assess_command(flags: Flags) -> int:
    as_json = flags.pop("json", False)
    report = common.wanted_report(flags)
    columns = "paths", "errors", "weights", "likelihood_ratio"
    asked = {name: flags.pop(name) for name in columns if name in flags}
    means, base = flags.pop("result", [None]), flags.pop("base", None)
    asked["means"] = means if len(means) > 1 else means[0]
    form: Flags = {name: flags.pop(name) for name in ("shared_paths", "sum_by") if name in flags}
    form["base"] = None if base is None else common.base_of(base)
    files, (key, *steps) = flags.pop("files"), common.layout(flags)
    result: Any
    if "over" not in flags:
        layout = dict(zip(("step", "variable", "at"), steps, strict=True))
        run = Valuations.read(files, key=key, **asked, **form, **layout)
        result = assess(run, levels(flags, common.USERS_ALPHA), **flags)
    elif any(it is not None for it in steps):
        raise ValueError("--over reads every date, so it takes no --step, --variable or --at.")
    else:
        dates = cube.read(files, flags.pop("over"), key, asked, **form)
        result = over_time(dates, levels(flags, _EXPOSURE_ALPHA), **flags)
    return common.show(result, None, as_json=as_json, report=report)


def add_book(commands: Any) -> None:
    parser = common.command(
        commands, "book", "estimate VaR and ES of a book in two files", book_command
    )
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
    add_flags(parser)


def _names(files: list[str]) -> list[str]:
    """The shortest of their stems, their paths, and their numbered paths, that tell them apart."""
    for names in ([Path(it).stem for it in files], files):
        if len(set(names)) == len(files):
            return names
    return [f"{file} ({at})" for at, file in enumerate(files, 1)]


def book_command(flags: Flags) -> int:
    market = {name: flags.pop(name) for name in _MARKET if name in flags}
    files = [flags.pop("positions"), *flags.pop("against", ())]
    books = [OptionBook(file, **market) for file in files]
    model = Variants(dict(zip(_names(files), books, strict=True))) if books[1:] else books[0]
    return measure(model, common.USERS_ALPHA, flags)


def add_check(commands: Any) -> None:
    parser = common.command(commands, "check", "try a model before a long run", check_command)
    common.add_model(parser)
    common.add_seed(parser)


def check_command(flags: Flags) -> int:
    found = check(common.load(flags.pop("model"))[0], **flags)
    print(found)
    return int(not found.ok)
