"""`mlsa-rs assess`."""

from typing import Any

from mlsa_rs._api.assess import assess
from mlsa_rs._api.valuations import Valuations
from mlsa_rs._cli import common, estimate, valuations
from mlsa_rs._cli.common import Flags
from mlsa_rs._cli.valuations import number_or_name


def add(commands: Any) -> None:
    summary = "put an error bar on a nested run that is over"
    parser = common.command(commands, "assess", summary, main)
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
    valuations.add_errors(parser)
    parser.add_argument(
        "--paths", metavar="K", type=number_or_name, help="the paths of each mean, or that column"
    )
    parser.add_argument("--shared-paths", action="store_true", help="all scenarios had the same")
    parser.add_argument("--weights", metavar="COLUMN", help="the scenarios' probabilities")
    parser.add_argument("--proxy", metavar="COLUMN", help="your own proxy's losses, to be tested")
    common.add_layout(parser)
    common.add_alpha(parser, action="append")
    parser.add_argument("--confidence-level", type=common.number, help="(default: 0.95)")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    common.add_report(parser)


def main(flags: Flags) -> int:
    as_json, report = flags.pop("json", False), common.report_path(flags)
    names = ("paths", "errors", "weights", "shared_paths")
    form = {name: flags.pop(name) for name in names if name in flags}
    form |= zip(("key", "step", "variable", "at"), common.layout(flags), strict=True)
    means, base = flags.pop("result", [None]), flags.pop("base", None)
    run = Valuations.read(
        flags.pop("files"),
        means if len(means) > 1 else means[0],
        base=None if base is None else valuations.base_of(base),
        **form,
    )
    result = assess(run, estimate.levels(flags, common.USERS_ALPHA), **flags)
    return common.show(result, None, as_json=as_json, report=report)
