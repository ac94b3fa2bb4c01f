"""The progress bar, which shows the share of the likely cost that is spent."""

import sys
from typing import Any

from mlsa_rs import _checks

#: By default, a call shorter than this shows no bar.
_PATIENCE_SECONDS = 1.0
_FORMAT = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """A bar on standard error, or nothing."""

    def __init__(self, wanted: object, label: str) -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError(f"progress must be True, False or None, got {_checks.shown(wanted)}.")
        self._bar: Any = None
        self._done = self._total = 0.0
        if wanted or (wanted is None and _watched()):
            from tqdm.auto import tqdm

            # tqdm's monitor is a thread that would outlive the call.
            bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
            delay = 0 if wanted else _PATIENCE_SECONDS
            # A notebook's widget takes its length once, so the bar counts shares, not payoffs.
            self._bar = bar(desc=label, total=1.0, bar_format=_FORMAT, delay=delay, miniters=0)

    def expect(self, done: float, total: float, note: str = "") -> None:
        """Set how far the call is, and how far it will probably go."""
        self._done, self._total = done, max(total, done)
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self.advance(0)

    def advance(self, cost: float) -> None:
        self._done += cost
        if self._bar is not None and self._total:
            self._bar.update(min(self._done / self._total, 1) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
