"""The files that a job writes for its user: the open request, or else the result.

Every command brings them in line with the job, so a command that was cut short leaves no trace.
"""

import json
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mlsa_rs._errors import MlsaError
from mlsa_rs._jobs.folder import Folder
from mlsa_rs._jobs.job import JobRequest
from mlsa_rs._tables import valued

#: The first of these tells which result they all are of. So it is removed last, and written first.
_RESULT, _VALUATIONS, _REPORT = "result.json", "valuations.csv", "report.html"
_REQUEST = re.compile(r"request-(\d+)(-\d+)?\.csv")
Say = Callable[[str], None]


def _figures(content: Any) -> Iterator[Any]:
    """The VaR and the ES of each result in a dict. An earlier release wrote those alike."""
    if isinstance(content, dict) and {"alpha", "var", "es"} <= content.keys():
        yield content["var"], content["es"]
    elif isinstance(content, dict):
        yield from _figures([content[key] for key in sorted(content)])
    elif isinstance(content, list):
        for item in content:
            yield from _figures(item)


def _holds(folder: Folder, content: Any) -> bool:
    """Whether the folder's result has the figures of this one."""
    try:
        written = json.loads((folder.path / _RESULT).read_bytes())
    except (OSError, ValueError):
        return False
    return [*_figures(written)] == [*_figures(content)]


def withdraw_result(folder: Folder, say: Say) -> None:
    for name in (_REPORT, _VALUATIONS, _RESULT):
        # A file of that name that we never wrote, such as a user's earlier run, is no output.
        if moved := folder.withdraw(name, move_others=folder.has_written(name)):
            say(f"{name} is out of date, and someone has changed it. It is now {moved.name}.")


def withdraw_requests(folder: Folder, first: int) -> None:
    """Those from the `first` number on. One that has a user's results in it stays."""
    for file in folder.path.glob("request-*.csv"):
        if (found := _REQUEST.fullmatch(file.name)) and int(found[1]) >= first:
            folder.withdraw(file.name)


def write_result(folder: Folder, result: Any, say: Say) -> None:
    withdraw_requests(folder, folder.job._ledger.state.requests + 1)
    if not _holds(folder, content := result.to_dict()):
        withdraw_result(folder, say)
        folder.withdraw(_RESULT, move_others=True)
        folder.publish(_RESULT, json.dumps(content, indent=2).encode())
    first = result
    while isinstance(first, Mapping):
        first = next(iter(first.values()))
    if first.valuations is not None and not (folder.path / _VALUATIONS).exists():
        folder.publish(_VALUATIONS, first.valuations._csv())
    if not (folder.path / _REPORT).exists():
        try:
            with tempfile.TemporaryDirectory() as scratch:
                result.report(page := Path(scratch, _REPORT), **folder.manifest.get("cover", {}))
                folder.publish(_REPORT, page.read_bytes())
        except MlsaError as error:
            say(f"warning: no report was written. {error}")


def request_name(folder: Folder) -> str:
    return f"request-{folder.job._ledger.state.requests + 1}.csv"


def write_request(folder: Folder, request: JobRequest, say: Say) -> Path:
    withdraw_result(folder, say)
    withdraw_requests(folder, folder.job._ledger.state.requests + 2)
    own = request._lines, request.paths, request.seeds
    text = valued.text(own, folder.columns(as_written=True), request.rows)
    return folder.publish(request_name(folder), text)
