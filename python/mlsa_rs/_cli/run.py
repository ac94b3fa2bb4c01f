"""`mlsa-rs run`."""

from typing import Any

from mlsa_rs._api.schemes import run
from mlsa_rs._cli import common
from mlsa_rs._cli.common import Flags, number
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


def add(commands: Any) -> None:
    parser = common.command(commands, "run", "run one of the paper's six schemes", main)
    common.add_model(parser)
    common.add_alpha(parser)
    parser.add_argument("--scheme", choices=SCHEMES, type=str.lower, help="default: amlsa")
    parser.add_argument("--accuracy", type=number, help="the paper's epsilon, such as 1/256")
    for flag in _PLAN_FLAGS:
        kind: Flags = {"choices": ALLOCATIONS} if flag == "allocation" else {"type": number}
        parser.add_argument(f"--{flag}", help="as in mlsa_rs.plan", **kind)
    common.add_limits(parser)
    common.add_execution(parser)


def main(flags: Flags) -> int:
    (model, usual), as_json = common.load(flags.pop("model")), flags.pop("json", False)
    scheme = flags.pop("scheme", "amlsa")
    sizing = {name: flags.pop(name) for name in _PLAN_FLAGS if name in flags}
    sized = plan(scheme, flags.pop("accuracy", _ACCURACY[scheme]), **sizing)
    return common.show(
        run(model, sized, flags.pop("alpha", usual), **flags), model, as_json=as_json
    )
