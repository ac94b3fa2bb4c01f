"""The commands of the schemes: `run`, `schemes` and `paper`."""

import json
import math
import sys
from pathlib import Path
from typing import Any

from mlsa_rs import _checks, _files
from mlsa_rs._api.compare_schemes import compare_schemes
from mlsa_rs._api.tune import read_wish, tuned
from mlsa_rs._cli import common
from mlsa_rs._cli.common import Flags, number
from mlsa_rs._errors import MlsaError, import_extra
from mlsa_rs._report import charts
from mlsa_rs._report.text import Report, amount, duration, percent, plain
from mlsa_rs._runtime.checkpoint import Journal
from mlsa_rs._schemes import paper
from mlsa_rs._schemes.calls import run
from mlsa_rs._schemes.plan import ALLOCATIONS, SCHEMES, Plan, plan
from mlsa_rs._schemes.romberg import WEIGHTED
from mlsa_rs._stored import SCHEMA
from mlsa_rs.models._base import BaseModel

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
#: With these, `schemes` takes about two minutes on the swap.
_COSTS = (3e6, 1e7, 3e7, 1e8)


def add_run(commands: Any) -> None:
    parser = common.command(commands, "run", "run a scheme, tuned or as in the paper", run_command)
    common.add_model(parser)
    common.add_alpha(parser)
    parser.add_argument(
        "--scheme",
        choices=SCHEMES + WEIGHTED,
        type=str.lower,
        help="default: the cheapest with --rtol, and amlsa without",
    )
    parser.add_argument("--rtol", type=number, help="tune the scheme for this relative half-width")
    parser.add_argument("--accuracy", type=number, help="the paper's epsilon, such as 1/256")
    for flag in _PLAN_FLAGS:
        kind: Flags = {"choices": ALLOCATIONS} if flag == "allocation" else {"type": number}
        parser.add_argument(f"--{flag}", help="as in mlsa_rs.plan", **kind)
    common.add_limits(parser)
    common.add_execution(parser)


def _tuned(model: BaseModel, alpha: float, flags: Flags) -> Plan:
    """The pilot and the run share a seed, so that a checkpoint gets its own plan again."""
    if given := [name for name in ("accuracy", *_PLAN_FLAGS) if name in flags]:
        raise ValueError(f"--{given[0]} sizes a scheme by hand, and a tuned one takes only --rtol.")
    wish = read_wish(model, alpha, flags.pop("rtol", None), None, flags.pop("scheme", None), "both")
    with Journal.open(flags.get("checkpoint"), SCHEMA) as journal:
        flags["rng"] = _checks.seed(flags.get("rng", journal.stored_seed))
    sized = tuned(model, wish, flags["rng"], flags.get("workers"))
    print(sized, file=sys.stderr)
    return sized


def _as_in_the_paper(flags: Flags) -> Plan:
    scheme = flags.pop("scheme", "amlsa")
    sizing = {name: flags.pop(name) for name in _PLAN_FLAGS if name in flags}
    return plan(scheme, flags.pop("accuracy", _ACCURACY[scheme]), **sizing)


def run_command(flags: Flags) -> int:
    model, usual = common.load(flags.pop("model"))
    as_json = flags.pop("json", False)
    alpha = flags.pop("alpha", usual)
    tunes = "rtol" in flags or flags.get("scheme") in WEIGHTED
    sized = _tuned(model, alpha, flags) if tunes else _as_in_the_paper(flags)
    return common.show(run(model, sized, alpha, **flags), model, as_json=as_json)


def add_schemes(commands: Any) -> None:
    summary = "compare the cost, the time and the error of all methods on a model"
    parser = common.command(commands, "schemes", summary, schemes_command)
    common.add_model(parser)
    common.add_alpha(parser)
    parser.add_argument(
        "--cost",
        "--costs",
        type=number,
        nargs="+",
        action="extend",
        help="scenarios plus payoffs of one run (default: 3e6 1e7 3e7 1e8)",
    )
    parser.add_argument("--runs", type=int, help="of each method at each cost (default: 20)")
    parser.add_argument(
        "--truth",
        type=number,
        nargs=2,
        metavar=("VAR", "ES"),
        help="default: a built-in model's formula, or a long run",
    )
    parser.add_argument("--figure", metavar="FILE", help="draw the table in this file")
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")
    common.add_seed(parser)


def _table(frame: Any) -> Report:
    rows = [["method", "budget", "cost", "time", "RMSE", "of VaR", "of ES", "trusted"]]
    for row in frame.itertuples():
        cells = ["-"] * 6
        if not row.note:
            errors = f"{row.rmse:.2%}", f"{row.var_rmse:.2g}", f"{row.es_rmse:.2g}"
            trusted = "-" if math.isnan(row.trusted) else f"{row.trusted:.0%}"
            cells = [amount(row.cost), duration(row.time), *errors, trusted]
        rows.append([row.method, amount(row.budget), *cells])
    (var, es), (var_error, es_error) = frame.attrs["truth"], frame.attrs["truth_error"]
    notes = [f"The errors are from VaR {var:.6g} and ES {es:.6g}. Seed {frame.attrs['seed']}."]
    if var_error or es_error:
        notes.append(f"Those are a long run's, with errors of {var_error:.2g} and {es_error:.2g}.")
    return Report(rows, [*notes, *dict.fromkeys(filter(None, frame["note"]))])


def _figure_path(name: str) -> Path:
    """What would keep the figure from being saved shows before any work."""
    import_extra("matplotlib", "plot").use("agg")
    path = _files.writable("--figure", name)
    kinds = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase.filetypes
    if path.suffix[1:].lower() not in kinds:
        raise ValueError(f"--figure must end in .png, .pdf, .svg or the like, got {name!r}.")
    return path


def schemes_command(flags: Flags) -> int:
    name = flags.pop("model")
    model, usual = common.load(name)
    alpha = _checks.risk_level(flags.pop("alpha", usual))
    as_json = flags.pop("json", False)
    path = _figure_path(flags.pop("figure")) if "figure" in flags else None
    if hasattr(model, "reference"):
        flags.setdefault("truth", model.reference(alpha))
    frame = compare_schemes(model, alpha, flags.pop("cost", _COSTS), **flags)
    whole = {**frame.attrs, "rows": frame.to_dict("records")}
    print(json.dumps(plain(whole), indent=2) if as_json else _table(frame).text())
    if path and frame["rmse"].between(0, math.inf, inclusive="neither").any():
        charts.methods_figure(frame, f"{name} at {percent(alpha)}").savefig(path, dpi=110)
        print(f"The figure is in {path}.", file=sys.stderr)
    elif path:
        print("No figure was drawn, as no method has a relative error.", file=sys.stderr)
    return 0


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
