"""`mlsa-rs job`. A folder's checkpoint is the job, and its other files are written from that."""

import json
import sys
from pathlib import Path
from typing import Any

from mlsa_rs import _checks
from mlsa_rs._api.job import Job
from mlsa_rs._cli import common, estimate
from mlsa_rs._cli.common import Flags
from mlsa_rs._errors import MlsaError
from mlsa_rs._files import replace_file
from mlsa_rs._tables import exchange

_FORMAT, _VERSION = "mlsa-rs job", 1
_MANIFEST, _CHECKPOINT = "job.json", "job.checkpoint"


def add(commands: Any) -> None:
    summary = "have another program value the scenarios, through files"
    steps = commands.add_parser("job", help=summary, description=summary).add_subparsers(
        metavar="STEP", required=True
    )
    first = common.command(steps, "start", "start a job, and write its first request", start)
    second = common.command(steps, "tell", "take results, and write the next request", tell)
    third = common.command(steps, "status", "show how far a job is", status)
    for parser in (first, second, third):
        parser.add_argument("folder", metavar="FOLDER", type=Path)
    first.add_argument("--scenarios", metavar="FILE", type=Path, required=True)
    first.add_argument("--max-rounds", type=int, help="the most requests (default: 6)")
    estimate.add_goal(first)
    first.add_argument("--weights", metavar="COLUMN", help="the scenarios' probabilities")
    first.add_argument("--proxy", metavar="COLUMN", help="your own proxy's losses, to be tested")
    first.add_argument(
        "--parts", metavar="NAME", nargs="+", help="the columns that results have in place of loss"
    )
    common.add_seed(first)
    second.add_argument("files", metavar="FILE", nargs="+", help="with the columns line and loss")
    for parser in (second, third):
        parser.add_argument("--json", action="store_true", help="print the result as JSON")
        common.add_report(parser)


def _open(folder: Path) -> Job:
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        kind, version = manifest["format"], manifest["version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(f"{folder} holds no job: it has no readable {_MANIFEST}.") from None
    if (kind, version) != (_FORMAT, _VERSION):
        raise ValueError(
            f"{folder} is a {kind} of version {version}; this release reads {_VERSION}."
        )
    scenarios = folder / Path(manifest["scenarios"]).name
    return Job(scenarios, **manifest["settings"], checkpoint=folder / _CHECKPOINT)


def _publish(job: Job, folder: Path, *, as_json: bool = False, report: Path | None = None) -> int:
    """Write the open request, with the lines that are still missing, or else the result."""
    if (request := job.ask()) is None:
        result = job.result()
        if not (stored := folder / "result.json").exists():
            replace_file(stored, json.dumps(result.to_dict(), indent=2).encode())
        try:
            result.report(folder / "report.html")
        except MlsaError as error:
            print(f"mlsa-rs: warning: no report was written. {error}", file=sys.stderr)
        return common.show(result, None, as_json=as_json, report=report)
    told = job._ledger.state.requests
    path = folder / f"request-{told + 1}.csv"
    own = {"line": request._lines, "paths": request.paths, "seed": request.seeds}
    replace_file(path, exchange.request_file(own, request.scenarios))
    if report:
        job.result().report(report)
    if as_json:
        print(json.dumps(job.result().to_dict() if told else None, indent=2))
        return 0
    if told:
        print(job.result())
    missing = " that are still missing" * (len(request) < len(job._ledger.means))
    print(
        f"Next, value the {len(request):,} lines{missing} in {path}: {request.paths.sum():,} paths."
    )
    return 0


def start(flags: Flags) -> int:
    folder, source = flags.pop("folder"), flags.pop("scenarios")
    if "max_payoffs" not in flags:
        raise ValueError("a job needs --max-payoffs.")
    if (folder / _MANIFEST).exists():
        raise ValueError(f"{folder} holds a job already. See: mlsa-rs job status {folder}")
    settings = {"alpha": estimate.levels(flags, common.USERS_ALPHA)}
    settings |= {**flags, "rng": _checks.seed(flags.get("rng"))}
    # Whatever is wrong with the arguments shows before anything is written.
    exchange.result_columns(Job(source, **settings)._parts)
    name = f"job-scenarios{source.suffix}"
    manifest = {"format": _FORMAT, "version": _VERSION, "scenarios": name, "settings": settings}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        replace_file(folder / name, source.read_bytes())
        replace_file(folder / _MANIFEST, json.dumps(manifest, indent=2).encode())
    except OSError as error:
        raise ValueError(f"{folder} cannot be written to: {error.strerror}.") from None
    return _publish(_open(folder), folder)


def tell(flags: Flags) -> int:
    job, report = _open(flags["folder"]), common.report_path(flags)
    job._tell(*exchange.read_results(flags["files"], job._parts))
    return _publish(job, flags["folder"], as_json=flags.get("json", False), report=report)


def status(flags: Flags) -> int:
    job, report = _open(flags["folder"]), common.report_path(flags)
    return _publish(job, flags["folder"], as_json=flags.get("json", False), report=report)
