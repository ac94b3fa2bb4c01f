"""`mlsa-rs estimate`."""

import argparse
from typing import Any

from mlsa_rs._api.estimate import estimate
from mlsa_rs._cli import common, valuations
from mlsa_rs._cli.common import Flags, number
from mlsa_rs._design.goal import TARGETS
from mlsa_rs.models._base import BaseModel


def add_goal(parser: argparse.ArgumentParser) -> None:
    common.add_alpha(parser, action="append")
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
    valuations.add_earlier(parser)
    parser.add_argument("--result", metavar="COLUMN", help="the earlier valuations' results")
    parser.add_argument("--base", metavar="VALUE", type=number, help="if those are values")
    common.add_report(parser)
    common.add_limits(parser)
    parser.add_argument("--max-time", type=number, help="the most seconds")
    common.add_execution(parser)


def add(commands: Any) -> None:
    summary = "estimate VaR and ES on a budget, or to a given precision"
    parser = common.command(commands, "estimate", summary, main)
    common.add_model(parser)
    add_flags(parser)


def measure(model: BaseModel, usual: float, flags: Flags) -> int:
    as_json, report = flags.pop("json", False), common.report_path(flags)
    earlier = valuations.earlier(flags, flags.pop("result", None), flags.pop("base", None))
    result = estimate(model, levels(flags, usual), earlier=earlier, **flags)
    return common.show(result, model, as_json=as_json, report=report)


def main(flags: Flags) -> int:
    return measure(*common.load(flags.pop("model")), flags)
