"""A progress bar that appears only once a solve has proved long."""

import time
from types import TracebackType
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress

_PATIENCE = 1.5  # seconds


class ProgressBar:
    """Counts the steps of one pass after another, on standard error if that is a terminal."""

    def __init__(self, enabled: bool) -> None:
        self._due = time.monotonic() + _PATIENCE if enabled else float("inf")
        self._bar: Progress | None = None
        self._label, self._total, self._done = "", 1, 0

    def start(self, label: str, total: int) -> None:
        """Begin a pass of `total` steps."""
        self._label, self._total, self._done = label, total, 0

    def advance(self) -> None:
        """Count one step."""
        self._done += 1
        if self._bar is None and time.monotonic() > self._due:
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            self._bar = Progress(console=console, transient=True, disable=not console.is_terminal)
            self._task = self._bar.add_task("")
            self._bar.start()
        if self._bar is not None:
            self._bar.update(
                self._task, description=self._label, total=self._total, completed=self._done
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if self._bar is not None and not self._bar.disable:
            self._bar.stop()
