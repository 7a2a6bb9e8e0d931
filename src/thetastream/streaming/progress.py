"""A progress bar for long runs: shown in terminals and notebooks, and never in a pipe."""

import importlib.util
import os
import sys
import time
from typing import Any, Self

_DELAY_SECONDS = 2.0
_WIDTH = 30


def _is_watched() -> bool:
    if os.environ.get("THETASTREAM_QUIET"):
        return False
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """A context that counts work, and draws a bar once the work has lasted two seconds.

    Only the outermost of nested bars is drawn. It is tqdm's if that is installed.
    """

    _outermost: "Progress | None" = None

    def __init__(self, label: str, total: int | None, enabled: bool = True) -> None:
        self.label, self.total, self.enabled, self.done = label, total, enabled, 0
        self._bar: Any = None
        self._due = time.monotonic() + _DELAY_SECONDS

    def __enter__(self) -> Self:
        if Progress._outermost is None:
            Progress._outermost = self
        return self

    def __exit__(self, *exception: object) -> None:
        if Progress._outermost is self:
            Progress._outermost = None
        if self._bar is not None:
            self._bar.close()

    def advance(self, n: int = 1) -> None:
        """Count ``n`` more units of work."""
        self.done += n
        if self._bar is not None:
            self._bar.update(n)
        elif self.enabled and Progress._outermost is self and time.monotonic() >= self._due:
            self.enabled = False
            self._bar = self._open() if _is_watched() else None

    def _open(self) -> Any:
        if importlib.util.find_spec("tqdm") is None:
            return _PlainBar(self)
        from tqdm import tqdm

        return tqdm(desc=self.label, total=self.total, initial=self.done, leave=False)


class _PlainBar:
    def __init__(self, progress: Progress) -> None:
        self.progress, self.text = progress, ""
        self.update(0)

    def update(self, n: int) -> None:
        label, done, total = self.progress.label, self.progress.done, self.progress.total
        self.text = f"{label}: {done}"
        if total:
            self.text = f"{label}: [{'#' * (_WIDTH * done // total):<{_WIDTH}}] {done}/{total}"
        print(f"\r{self.text}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        print(f"\r{' ' * len(self.text)}\r", end="", file=sys.stderr, flush=True)
