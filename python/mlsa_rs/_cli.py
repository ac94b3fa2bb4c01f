"""The command `mlsa-rs`."""

import argparse
import json
import runpy
import sys
import warnings
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import mlsa_rs as mlsa
from mlsa_rs import _checks, _paper
from mlsa_rs._errors import import_extra
from mlsa_rs._estimate.goal import TARGETS
from mlsa_rs._results.report import percent
from mlsa_rs._schemes.plan import ALLOCATIONS, SCHEMES
from mlsa_rs.models._base import BaseModel, check_model

#: Each built-in model, and its usual level.
_BUILT_IN: dict[str, tuple[type[BaseModel], float]] = {
    "swap": (mlsa.models.BachelierSwap, 0.85),
    "option": (mlsa.models.QuadraticOption, 0.975),
    "life": (mlsa.models.ParticipatingLife, 0.995),
}
_USERS_ALPHA = 0.995
#: With these, `run` takes about a second on the swap.
_ACCURACY = {
    "sa": 1 / 2048,
    "asa": 1 / 4096,
    "nsa": 1 / 256,
    "ansa": 1 / 512,
    "mlsa": 1 / 512,
    "amlsa": 1 / 512,
}
_PLAN_FLAGS = ("beta", "h0", "ratio", "scale", "allocation", "gamma1", "offset", "start")
_NOT_CONVERGED, _REFUSED, _INTERRUPTED = 1, 2, 130


def number(text: str) -> float:
    """A number, which may be a fraction such as 1/256."""
    return float(Fraction(text)) if "/" in text and not text.endswith("/0") else float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mlsa-rs",
        description="Value-at-Risk and Expected Shortfall by nested simulation.",
        epilog="Exit status: 0 converged, 1 not converged, 2 refused.",
    )
    parser.add_argument("--version", action="version", version=mlsa.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Flags left out stay out, so that each default lives in one place, the function's.
        sub = commands.add_parser(
            name,
            help=summary,
            description=summary,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        sub.add_argument("--rng", "--seed", type=int, help="the seed (default: a fresh one)")
        sub.add_argument("--workers", type=int, help="threads (default: one a core)")
        sub.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar")
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    estimate = command("estimate", "estimate VaR and ES to a given precision")
    run = command("run", "run one of the paper's six schemes")
    for sub in (estimate, run):
        sub.add_argument("model", metavar="MODEL", help=f"{', '.join(_BUILT_IN)}, or file.py:name")
        sub.add_argument(
            "--alpha",
            type=number,
            help=f"the risk level (default: the built-in model's usual one, or {_USERS_ALPHA})",
        )
        sub.add_argument("--max-cost", type=number, help="the most scenarios plus payoffs")
        sub.add_argument("--checkpoint", help="a file to keep the work in, and to go on from")
    estimate.add_argument("--rtol", type=number, help="the relative tolerance (default: 0.01)")
    estimate.add_argument("--atol", type=number, help="the absolute tolerance (default: 0)")
    estimate.add_argument("--target", choices=TARGETS, help="what must meet it (default: both)")
    estimate.add_argument(
        "--confidence-level", type=number, help="of the intervals (default: 0.95)"
    )
    estimate.add_argument("--max-time", type=number, help="the most seconds")
    run.add_argument("--scheme", choices=SCHEMES, type=str.lower, help="default: amlsa")
    run.add_argument("--accuracy", type=number, help="the paper's epsilon, such as 1/256")
    for flag in _PLAN_FLAGS:
        kind: dict[str, Any] = (
            {"choices": ALLOCATIONS} if flag == "allocation" else {"type": number}
        )
        run.add_argument(f"--{flag}", help="as in mlsa_rs.plan", **kind)
    paper = command("paper", "reproduce the paper's case study")
    paper.add_argument("--runs", type=int, default=5000, help="runs a scheme (default: 5000)")
    paper.add_argument(
        "--figure",
        type=Path,
        default=Path("paper.png"),
        help="where to save the figure (default: paper.png)",
    )
    return parser


def _load(name: str) -> tuple[BaseModel, float]:
    if name in _BUILT_IN:
        kind, alpha = _BUILT_IN[name]
        return kind(), alpha
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"MODEL must be {', '.join(_BUILT_IN)} or file.py:name, got {name!r}.")
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file}.")
    sys.path.insert(0, str(Path(file).resolve().parent))
    names = runpy.run_path(file)
    if attribute not in names:
        found = [key for key, value in names.items() if isinstance(value, BaseModel)]
        raise ValueError(
            f"{file} defines no {attribute!r}. Its models: {', '.join(found) or 'none'}."
        )
    return check_model(names[attribute]), _USERS_ALPHA


def _measure(command: str, as_json: bool, flags: dict[str, Any]) -> int:
    model, usual = _load(flags.pop("model"))
    flags.setdefault("alpha", usual)
    if command == "estimate":
        result = mlsa.estimate(model, **flags)
    else:
        scheme = flags.pop("scheme", "amlsa")
        sizing = {name: flags.pop(name) for name in _PLAN_FLAGS if name in flags}
        result = mlsa.run(
            model, mlsa.plan(scheme, flags.pop("accuracy", _ACCURACY[scheme]), **sizing), **flags
        )
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)
    if as_json and result.message:
        print(f"mlsa-rs: not converged: {result.message}", file=sys.stderr)
    if not as_json and hasattr(model, "reference"):
        var, es = model.reference(result.alpha)
        print(f"true values at {percent(result.alpha)}: VaR {var:.6g}, ES {es:.6g}")
    return 0 if result.converged else _NOT_CONVERGED


def _reproduce(as_json: bool, flags: dict[str, Any]) -> int:
    runs, path = _checks.whole("--runs", flags["runs"], least=2, most=100_000), flags["figure"]
    if not path.parent.is_dir():
        raise ValueError(f"--figure: there is no folder {path.parent}.")
    seed = _checks.seed(flags.get("rng"))
    studies = _paper.reproduce(runs, seed, flags.get("workers"), flags.get("progress"))
    if as_json:
        print(json.dumps({name: study.to_dict() for name, (study, _) in studies.items()}))
    else:
        print(f"{_paper.tables(studies)}\n\nSeed {seed}.")
    try:
        import_extra("matplotlib", "plot").use("agg")
    except mlsa.MlsaError as error:
        print(f"No figure was drawn. {error}", file=sys.stderr)
    else:
        _paper.figure(studies).savefig(path, dpi=100)
        print(f"The figure is in {path}.", file=sys.stderr)
    return 0


def _is_ours(error: BaseException) -> bool:
    """Whether the package raised `error`. An error in a user's model keeps its traceback."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    return last is not None and last.tb_frame.f_globals.get("__name__", "").startswith("mlsa_rs.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    flags = vars(_parser().parse_args(arguments))
    command, as_json = flags.pop("command"), flags.pop("json", False)
    try:
        with warnings.catch_warnings():
            # The report carries the same message.
            warnings.simplefilter("ignore", mlsa.ConvergenceWarning)
            return (
                _reproduce(as_json, flags)
                if command == "paper"
                else _measure(command, as_json, flags)
            )
    except KeyboardInterrupt:
        print("mlsa-rs: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (mlsa.MlsaError, ValueError, TypeError) as error:
        if not _is_ours(error):
            raise
        print(f"mlsa-rs: error: {error}", file=sys.stderr)
        return _REFUSED
