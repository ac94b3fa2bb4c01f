"""The progress bar, which counts cost."""

import sys
from typing import Any

from mlsa_rs import _checks

#: By default, a call shorter than this shows no bar.
_PATIENCE_SECONDS = 1.0


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """A bar on standard error, or nothing."""

    def __init__(self, wanted: object, label: str) -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError(f"progress must be True, False or None, got {_checks.shown(wanted)}.")
        self._bar: Any = None
        if wanted or (wanted is None and _watched()):
            from tqdm.auto import tqdm

            # tqdm's monitor is a thread that would outlive the call.
            bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
            delay = 0 if wanted else _PATIENCE_SECONDS
            self._bar = bar(desc=label, unit=" payoffs", unit_scale=True, delay=delay, miniters=0)

    def expect(self, done: float, total: float, note: str = "") -> None:
        """Set how far the call is, and how far it will probably go."""
        if self._bar is not None:
            self._bar.total = max(total, done)
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)

    def advance(self, cost: float) -> None:
        if self._bar is not None:
            room = cost if self._bar.total is None else self._bar.total - self._bar.n
            self._bar.update(min(cost, room))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
