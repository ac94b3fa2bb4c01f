"""Runs the code of the tutorials, and writes what it prints under each block.

It also copies the headline figures from the manual to the README.
"""

import contextlib
import io
import itertools
import os
import re
import shlex
import tempfile
import textwrap
import warnings
from pathlib import Path

from mlsa_rs._cli import main

ROOT = Path(__file__).resolve().parent.parent
OUTPUT = '```text title="Output"\n'
#: A block of code, and the output that stands under it.
_BLOCK = re.compile(rf"(```(python|sh)\n(.*?)```\n)(?:\n{OUTPUT}.*?```\n)?", re.S)
_HEADLINE = re.compile(r"<!-- headline: (\w+) -->\n.*?<!-- end -->", re.S)
_WIDTH = 96
_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")
#: A number may move by this share of the largest in its line.
_CHANCE = 0.3


def _wrapped(printed):
    """Long sentences are broken into lines. Rows of a table, which have wide gaps, are not."""
    return "".join(
        (line if "  " in line else textwrap.fill(line, _WIDTH, subsequent_indent="  ")) + "\n"
        for line in printed.splitlines()
    )


def with_outputs(text, names, *, commands=True):
    """The page with fresh outputs. Its Python runs in `names`, and in the working folder."""

    def run(match):
        block, kind, code = match.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if kind == "python":
                exec(code, names)
            elif commands and code.startswith("mlsa-rs"):
                status = main(shlex.split(code.replace("\\\n", ""))[1:])
                assert status == 0, f"{code} ended with the status {status}"
        output = _wrapped(printed.getvalue())
        return f"{block}\n{OUTPUT}{output}```\n" if output else block

    with warnings.catch_warnings():
        return _BLOCK.sub(run, text)


def _lines(text):
    """Each line of the outputs, as its words and its numbers."""
    blocks = re.findall(rf"{OUTPUT}(.*?)```", text, re.S)
    joined = (line for it in blocks for line in re.sub(r"\n  (?=\S)", " ", it).splitlines())
    return [
        (
            _NUMBER.sub("", line).split(),
            [float(it.replace(",", "")) for it in _NUMBER.findall(line)],
        )
        for line in joined
    ]


def stale_lines(text, fresh):
    """The lines of a page's outputs that differ from the `fresh` ones by more than chance.

    Another processor's rounding can turn a run into that of another seed, so numbers may move.
    """
    stale = []
    for (words, numbers), now in itertools.zip_longest(
        *map(_lines, (text, fresh)), fillvalue=([], [])
    ):
        room = _CHANCE * max(map(abs, numbers), default=0)
        if words != now[0] or len(numbers) != len(now[1]):
            stale.append(" ".join(words or now[0]))
        elif any(abs(old - new) > room for old, new in zip(numbers, now[1], strict=True)):
            stale.append(f"{' '.join(words)}: {numbers} is now {now[1]}")
    return stale


def with_headlines(readme):
    """The text with each headline table as the page on accuracy has it."""
    source = (ROOT / "docs" / "accuracy.md").read_text("utf-8")
    tables = {match[1]: match[0] for match in _HEADLINE.finditer(source)}
    return _HEADLINE.sub(lambda match: tables[match[1]], readme)


if __name__ == "__main__":
    readme = ROOT / "README.md"
    readme.write_text(with_headlines(readme.read_text("utf-8")), "utf-8")
    for page in sorted(ROOT.glob("docs/tutorials/*.md")):
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            fresh = with_outputs(page.read_text("utf-8"), {"__name__": "__main__"})
            os.chdir(ROOT)
        page.write_text(fresh, "utf-8")
