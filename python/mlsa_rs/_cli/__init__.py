"""The command `mlsa-rs`. A subcommand has a function that adds its flags, and one that runs it."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence

from mlsa_rs import _core
from mlsa_rs._cli import estimate, job, schemes
from mlsa_rs._errors import ConvergenceWarning, MlsaError

_REFUSED, _INTERRUPTED = 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mlsa-rs",
        description="Value-at-Risk and Expected Shortfall by nested simulation.",
        epilog="Exit status: 0 converged, 1 not converged, 2 refused.",
    )
    parser.add_argument("--version", action="version", version=_core.__version__)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    estimate.add_assess(commands)
    estimate.add_estimate(commands)
    estimate.add_book(commands)
    job.add_job(commands)
    estimate.add_check(commands)
    schemes.add_run(commands)
    schemes.add_schemes(commands)
    schemes.add_paper(commands)
    return parser


def _is_ours(error: BaseException) -> bool:
    """Whether the package raised `error`. An error in a user's model keeps its traceback."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    return last is not None and last.tb_frame.f_globals.get("__name__", "").startswith("mlsa_rs.")


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"mlsa-rs: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        # On Windows, piped output has a code page that lacks most of the world's letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    flags = vars(_parser().parse_args(arguments))
    try:
        with warnings.catch_warnings():
            # The result carries the same message.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.showwarning = _show_warning
            return int(flags.pop("main")(flags))
    except KeyboardInterrupt:
        print("mlsa-rs: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (MlsaError, ValueError, TypeError) as error:
        if not _is_ours(error):
            raise
        print(f"mlsa-rs: error: {error}", file=sys.stderr)
        return _REFUSED
