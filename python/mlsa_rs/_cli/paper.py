"""`mlsa-rs paper`."""

import json
import sys
from pathlib import Path
from typing import Any

from mlsa_rs import _checks
from mlsa_rs._api import paper
from mlsa_rs._cli import common
from mlsa_rs._cli.common import Flags
from mlsa_rs._errors import MlsaError, import_extra


def add(commands: Any) -> None:
    parser = common.command(commands, "paper", "reproduce the paper's case study", main)
    parser.add_argument("--runs", type=int, default=5000, help="runs a scheme (default: 5000)")
    parser.add_argument(
        "--figure",
        type=Path,
        default=Path("paper.png"),
        help="where to save the figure (default: paper.png)",
    )
    common.add_execution(parser)


def main(flags: Flags) -> int:
    runs, path = _checks.whole("--runs", flags["runs"], least=2, most=100_000), flags["figure"]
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
