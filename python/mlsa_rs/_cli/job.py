"""`mlsa-rs job`: another program values the scenarios, and the two speak through files."""

import contextlib
import io
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from mlsa_rs import _checks, _files
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._cli import common, estimate
from mlsa_rs._cli.common import Flags
from mlsa_rs._errors import MlsaError, input_notes
from mlsa_rs._jobs import folder as folders
from mlsa_rs._jobs import outputs, results, sums
from mlsa_rs._jobs.folder import Folder
from mlsa_rs._jobs.job import Job
from mlsa_rs._jobs.ledger import Told
from mlsa_rs._tables import reading, valued
from mlsa_rs._tables.generators import Joined


def _add_form(parser: Any) -> None:
    parser.add_argument("--result", metavar="COLUMN", help="the column of results (default: loss)")
    parser.add_argument(
        "--base",
        metavar="VALUE",
        type=common.number,
        action="append",
        help="today's value, if results are values: loss = base - value. "
        "Repeat it for each part or variant",
    )


def add_job(commands: Any) -> None:
    summary = "have another program value the scenarios, through files"
    steps = commands.add_parser("job", help=summary, description=summary).add_subparsers(
        metavar="STEP", required=True
    )
    first = common.command(steps, "start", "start a job, and write its first request", start)
    second = common.command(steps, "tell", "take results, and write the next request", tell)
    third = common.command(steps, "status", "show how far a job is", status)
    fourth = common.command(steps, "undo", "take back the last tell", undo)
    for parser in (first, second, third, fourth):
        parser.add_argument(
            "folder", metavar="FOLDER", type=lambda it: Path(os.path.expanduser(it))
        )
    first.add_argument(
        "--scenarios", metavar="FILE", action="append", required=True, help="may be repeated"
    )
    common.add_layout(first)
    first.add_argument(
        "--max-rounds",
        type=int,
        help="the most requests (default: 6)",
    )
    first.add_argument("--paths", metavar="K", type=int, help="the paths of every line")
    estimate.add_goal(first)
    estimate.add_weights(first)
    first.add_argument("--proxy", metavar="COLUMN", help="your own proxy's losses, to be tested")
    first.add_argument("--parts", metavar="NAME", nargs="+", help="the parts that results have")
    first.add_argument("--variants", metavar="NAME", nargs="+", help="the variants to compare")
    common.add_earlier(first)
    common.add_seed(first)
    common.add_cover(first)
    second.add_argument("files", metavar="FILE", nargs="+", help="with the columns line and loss")
    second.add_argument(
        "--accept", action="store_true", help="take means that look like a slip, and record that"
    )
    for parser in (first, second):
        _add_form(parser)
    for parser in (second, third, fourth):
        parser.add_argument("--json", action="store_true", help="print the result as JSON")
        common.add_report(parser)


def _say(note: str) -> None:
    print(f"mlsa-rs: {note}", file=sys.stderr)


def _bases(given: Sequence[float], parts: Sequence[str]) -> list[float]:
    bases = [_checks.real("--base", each) for each in given]
    if len(bases) not in (0, max(len(parts), 1)) and bases != [0]:
        raise ValueError(
            f"--base is given {len(bases)} times. Give it once"
            + (f" for each of these, in this order: {', '.join(parts)}." if parts else ".")
        )
    return bases


def _progress(job: Job) -> str:
    ledger, goal = job._ledger, job._estimator.goal
    told, spent = ledger.state.requests, ledger.state.n_inner
    some = int(np.isfinite(ledger.means).sum())
    return (
        f"Requests done: {told} of at most {goal.max_requests:.0f}, with {len(ledger.past):,} "
        f"lines and {spent:,} of the {goal.max_payoffs:,.0f} paths."
        + f" Of request {told + 1}, {some:,} of the {len(ledger.means):,} lines are in."
        * bool(some)
    )


def _show(folder: Folder, flags: Flags, report: common.Wanted | None) -> int:
    """Write the open request, with the lines that are still missing, or else the result."""
    job = folder.job
    as_json = flags.get("json", False)
    writable = _files.takes_files(folder.path)
    request = job.ask()
    result = job.result() if request is None else None
    path = folder.path / outputs.request_name(folder)
    try:
        if writable and request is None:
            outputs.write_result(folder, result, _say)
        elif writable and request is not None:
            path = outputs.write_request(folder, request, _say)
    except ValueError as error:
        raise ValueError(
            f"{error} The job itself is saved. Once that is mended, run: mlsa-rs job status "
            f"{folder.path}"
        ) from None
    if request is None:
        if not as_json:
            print(f"The job has ended. {_progress(job)}")
        return common.show(cast(Any, result), None, as_json=as_json, report=report)
    told = job._ledger.state.requests
    if report:
        report.write(job.result())
    if as_json:
        print(json.dumps(job.result().to_dict() if told else None, indent=2))
        return 0
    if told:
        print(f"The answer so far:\n{job.result()}\n")
    missing = " that are still missing" * (len(request) < len(job._ledger.means))
    print(_progress(job))
    print(
        f"Next, value the {len(request):,} lines{missing} in {path}: {request.paths.sum():,} paths."
    )
    print(f"Then run: mlsa-rs job tell {folder.path} FILE")
    return 0


def _without_results(scenarios: Joined, earlier: Sequence[Valuations]) -> Joined:
    """One file may hold both the scenarios and the results of an earlier run."""
    taken = [it for it in scenarios.frame if any(it in each._titles for each in earlier)]
    if taken:
        _say(
            f"These columns hold the earlier results, and are not risk factors: {', '.join(taken)}."
        )
    return scenarios._replace(frame=scenarios.frame.drop(columns=taken))


def _refuse_a_second_job(path: Path) -> None:
    if (path / folders.MANIFEST).exists():
        raise ValueError(f"{path} holds a job already. See: mlsa-rs job status {path}")


def start(flags: Flags) -> int:
    path, sources = flags.pop("folder"), flags.pop("scenarios")
    if "max_payoffs" not in flags:
        raise ValueError("a job needs --max-payoffs.")
    _refuse_a_second_job(path)
    layout = common.layout(flags)
    cover = common.cover(flags)
    form = {"result": flags.pop("result", None), "base": flags.pop("base", [])}
    bases = _bases(form["base"], flags.get("parts") or flags.get("variants", ()))
    base = sum(bases if "parts" in flags else bases[:1]) if bases else None
    earlier = common.earlier(flags, form["result"], base, layout[0])
    settings = {"alpha": estimate.levels(flags, common.USERS_ALPHA)}
    settings |= {**flags, "rng": _checks.seed(flags.get("rng"))}
    # Whatever is wrong with the arguments shows before anything is written.
    with input_notes() as notes:
        scenarios = folders.packed(_without_results(reading.read(sources, *layout, None), earlier))
        job = Job(folders.unpacked(*scenarios).frame, earlier=earlier, **settings)
        results.part_titles(job._columns)
        if not bases:
            valued.doubt_losses(form["result"])
    notes += [note for each in earlier for note in each._notes]
    manifest = {"sources": sources, "settings": settings, **form, "warnings": notes, "cover": cover}
    with folders.locked(path, new=True):
        _refuse_a_second_job(path)
        return _show(Folder.made(path, scenarios, manifest, earlier), {}, None)


def _form(folder: Folder, flags: Flags) -> results.Form:
    job = folder.job
    result = flags.get("result", folder.manifest.get("result"))
    base = _bases(flags.get("base") or folder.manifest.get("base", ()), job._columns)
    columns, ledger = folder.columns(as_written=False), job._ledger
    return results.Form(job._columns, result, base, columns, ledger.rows_of, ledger.paths_of)


def tell(flags: Flags) -> int:
    with folders.locked(flags["folder"]):
        folder = Folder.at(flags["folder"])
        report = common.wanted_report(flags, folder.manifest.get("cover"))
        found = sums.read(flags["files"], _form(folder, flags))
        told = Told(*found[:-1])
        notes = found.notes
        before = folder.job._ledger
        folder.job._tell(told, accept=flags.get("accept", False))
        if told.unused:
            notes.append(f"These columns of the results are not used: {', '.join(told.unused)}.")
        if count := before.corrected_by(folder.job._ledger):
            notes.append(f"{count:,} lines were told before with other means, and are corrected.")
        if not len(told.lines):
            notes.append("No line has a result in these files.")
        for note in notes:
            _say(note)
        return _show(folder, flags, report)


def status(flags: Flags) -> int:
    with folders.locked(flags["folder"]):
        folder = Folder.at(flags["folder"])
        return _show(folder, flags, common.wanted_report(flags, folder.manifest.get("cover")))


def undo(flags: Flags) -> int:
    with folders.locked(flags["folder"]):
        folder = Folder.at(flags["folder"])
        report = common.wanted_report(flags, folder.manifest.get("cover"))
        folder.job.ask()
        try:
            # What is about to be wrong goes first, so that no file ever contradicts the job.
            outputs.withdraw_result(folder, _say)
            outputs.withdraw_requests(folder, folder.job._ledger.state.requests + 1)
            folder.job.undo()
        except (ValueError, MlsaError) as error:
            with contextlib.suppress(ValueError), contextlib.redirect_stdout(io.StringIO()):
                _show(folder, {}, None)
            raise ValueError(f"{error} Nothing was taken back.") from None
        _say("The last tell was taken back.")
        return _show(folder, flags, report)
