"""What the subcommands share: flags, finding a model or valuations, and printing a result."""

import argparse
import json
import runpy
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from mlsa_rs import _files
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._errors import import_extra
from mlsa_rs._report.text import percent
from mlsa_rs._results.comparison import Comparison
from mlsa_rs._results.profile import Profile
from mlsa_rs._results.result import Result
from mlsa_rs._results.timeline import Timeline
from mlsa_rs._tables import cells, reading
from mlsa_rs.models import _builtin
from mlsa_rs.models._base import BaseModel, check_model

#: Each built-in model, and its usual level.
_BUILT_IN: dict[str, tuple[type[BaseModel], float]] = {
    "swap": (_builtin.BachelierSwap, 0.85),
    "option": (_builtin.QuadraticOption, 0.975),
    "life": (_builtin.ParticipatingLife, 0.995),
}
USERS_ALPHA = 0.995
NOT_CONVERGED = 1

Flags: TypeAlias = dict[str, Any]


def number(text: str) -> float:
    """A number, which may be a fraction such as 1/256."""
    return float(Fraction(text)) if "/" in text and not text.endswith("/0") else float(text)


def command(
    commands: Any, name: str, summary: str, main: Callable[[Flags], int]
) -> argparse.ArgumentParser:
    # Flags left out stay out, so that each default lives in one place, the function's.
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.set_defaults(main=main)
    return parser


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rng", "--seed", type=int, help="the seed (default: a fresh one)")


def add_execution(parser: argparse.ArgumentParser) -> None:
    add_seed(parser)
    parser.add_argument("--workers", type=int, help="threads (default: one a core)")
    parser.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_cover(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--title", metavar="TEXT", help="the report's title")
    parser.add_argument("--as-of", metavar="DATE", help="the date of the report's figures")
    parser.add_argument("--unit", metavar="TEXT", help="their unit, such as EUR million")


def add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE", help="write the evidence as an HTML file")
    add_cover(parser)


def cover(flags: Flags) -> Flags:
    """The keywords of `report`."""
    return {name: flags.pop(name) for name in ("title", "as_of", "unit") if name in flags}


class Wanted(NamedTuple):
    """A report to write."""

    path: Path
    cover: Flags

    def write(self, result: Any) -> None:
        result.report(self.path, **self.cover)


def wanted_report(flags: Flags, usual: Flags | None = None) -> Wanted | None:
    """What would keep the report from being written shows before any work.

    A job has `usual` words for its head.
    """
    own = cover(flags)
    if "report" not in flags and own:
        raise ValueError(f"--{min(own).replace('_', '-')} is for a report. Pass --report FILE too.")
    if "report" not in flags:
        return None
    for module in ("jinja2", "matplotlib"):
        import_extra(module, "report")
    return Wanted(_files.writable("--report", flags.pop("report")), (usual or {}) | own)


def add_layout(parser: argparse.ArgumentParser) -> None:
    """The arguments of `read_scenarios`."""
    parser.add_argument("--key", metavar="COLUMN", help="the column that tells trials apart")
    parser.add_argument("--step", metavar="COLUMN", help="the time step's column in a long table")
    parser.add_argument(
        "--variable", metavar="COLUMN", action="append", help="the column that names the variable"
    )
    parser.add_argument(
        "--at", metavar="STEP", action="append", help="the step, or each one to keep (default: all)"
    )


def layout(flags: Flags) -> tuple[Any, ...]:
    key, step, variable, at = (flags.pop(name, None) for name in ("key", "step", "variable", "at"))
    return key, step, variable, at[0] if at and len(at) == 1 else at


def add_limits(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--max-cost", type=number, help="the most scenarios plus payoffs")
    parser.add_argument("--checkpoint", help="a file to keep the work in, and to go on from")


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=f"{', '.join(_BUILT_IN)}, or file.py:name")


def add_alpha(parser: argparse.ArgumentParser, **how: Any) -> None:
    usual = f"default: a built-in model's usual one, or {USERS_ALPHA}"
    again = ", which may be repeated" * ("action" in how)
    parser.add_argument("--alpha", type=number, help=f"the risk level{again} ({usual})", **how)


def load(name: str) -> tuple[BaseModel, float]:
    """The model of this name, and its usual level."""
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
    return check_model(names[attribute]), USERS_ALPHA


def show(
    result: Result | Profile | Comparison | Timeline,
    model: object,
    *,
    as_json: bool,
    report: Wanted | None = None,
) -> int:
    """Print a result, write its report, and return the exit status."""
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)
    if as_json and result._message:
        print(f"mlsa-rs: not converged: {result._message}", file=sys.stderr)
    if not as_json and isinstance(result, Result | Profile) and hasattr(model, "reference"):
        for alpha in result if isinstance(result, Profile) else [result.alpha]:
            var, es = model.reference(alpha)
            print(f"true values at {percent(alpha)}: VaR {var:.6g}, ES {es:.6g}")
    if report:
        report.write(result)
        print(f"mlsa-rs: the report is in {report.path}", file=sys.stderr)
    return 0 if result.converged else NOT_CONVERGED


def number_or_name(text: str) -> float | str:
    try:
        return number(text)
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
