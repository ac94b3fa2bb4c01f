"""The commands of the paper's schemes: `run` and `paper`."""

import json
import sys
from pathlib import Path
from typing import Any

from mlsa_rs import _checks
from mlsa_rs._cli import common
from mlsa_rs._cli.common import Flags, number
from mlsa_rs._errors import MlsaError, import_extra
from mlsa_rs._schemes import paper
from mlsa_rs._schemes.calls import run
from mlsa_rs._schemes.plan import ALLOCATIONS, SCHEMES, plan

#: With these, a run takes about a second on the swap.
_ACCURACY = {
    "sa": 1 / 2048,
    "asa": 1 / 4096,
    "nsa": 1 / 256,
    "ansa": 1 / 512,
    "mlsa": 1 / 512,
    "amlsa": 1 / 512,
}
_PLAN_FLAGS = ("beta", "h0", "ratio", "scale", "allocation", "gamma1", "offset", "start")


def add_run(commands: Any) -> None:
    parser = common.command(commands, "run", "run one of the paper's six schemes", run_command)
    common.add_model(parser)
    common.add_alpha(parser)
    parser.add_argument("--scheme", choices=SCHEMES, type=str.lower, help="default: amlsa")
    parser.add_argument("--accuracy", type=number, help="the paper's epsilon, such as 1/256")
    for flag in _PLAN_FLAGS:
        kind: Flags = {"choices": ALLOCATIONS} if flag == "allocation" else {"type": number}
        parser.add_argument(f"--{flag}", help="as in mlsa_rs.plan", **kind)
    common.add_limits(parser)
    common.add_execution(parser)


def run_command(flags: Flags) -> int:
    model, usual = common.load(flags.pop("model"))
    as_json = flags.pop("json", False)
    scheme = flags.pop("scheme", "amlsa")
    sizing = {name: flags.pop(name) for name in _PLAN_FLAGS if name in flags}
    sized = plan(scheme, flags.pop("accuracy", _ACCURACY[scheme]), **sizing)
    return common.show(
        run(model, sized, flags.pop("alpha", usual), **flags), model, as_json=as_json
    )


def add_paper(commands: Any) -> None:
    parser = common.command(commands, "paper", "reproduce the paper's case study", paper_command)
    parser.add_argument("--runs", type=int, default=5000, help="runs a scheme (default: 5000)")
    parser.add_argument(
        "--figure",
        type=Path,
        default=Path("paper.png"),
        help="where to save the figure (default: paper.png)",
    )
    common.add_execution(parser)


def paper_command(flags: Flags) -> int:
    runs = _checks.whole("--runs", flags["runs"], least=2, most=100_000)
    path = flags["figure"]
    if not path.parent.is_dir():
        raise ValueError(f"--figure: there is no folder {path.parent}.")
    seed = _checks.seed(flags.get("rng"))
    studies = paper.reproduce(runs, seed, flags.get("workers"), flags.get("progress"))
    if flags.get("json"):
        print(json.dumps({name: study.to_dict() for name, (study, _) in studies.items()}))
    else:
        print(f"{paper.tables(studies)}\n\nSeed {seed}.")
    try:
        import_extra("matplotlib", "plot").use("agg")
    except MlsaError as error:
        print(f"No figure was drawn. {error}", file=sys.stderr)
    else:
        paper.figure(studies).savefig(path, dpi=100)
        print(f"The figure is in {path}.", file=sys.stderr)
    return 0
