"""`mlsa-rs check`."""

from typing import Any

from mlsa_rs._api.check import check
from mlsa_rs._cli import common
from mlsa_rs._cli.common import Flags


def add(commands: Any) -> None:
    parser = common.command(commands, "check", "try a model before a long run", main)
    common.add_model(parser)
    common.add_seed(parser)


def main(flags: Flags) -> int:
    found = check(common.load(flags.pop("model"))[0], **flags)
    print(found)
    return int(not found.ok)
