"""Shows what a long wait is for, and how much of it is left, as a bar on the terminal.

Bars appear only once the command line has called `show_bars`. A program that uses the API sees none, and neither does a
log file, which gets one line for each event instead.
"""

import logging
import sys
import threading
from typing import TYPE_CHECKING, ClassVar, Self

if TYPE_CHECKING:
    import rich.progress

logger = logging.getLogger(__name__)


class Progress:
    """Use it in a with block, and raise `done` towards `total` if the amount of work is known."""

    _shows_bars: ClassVar[bool] = False
    # A terminal has room for one live display, so waits that overlap share it.
    _display: ClassVar["rich.progress.Progress | None"] = None
    _lock: ClassVar[threading.Lock] = threading.Lock()

    def __init__(self, what: str, total: float = 0.0, is_event: bool = False) -> None:
        """The start of one that `is_event` is logged where there are no bars."""
        self.total = total
        self._what = what
        self._is_event = is_event
        self._done = 0.0
        self._task: rich.progress.TaskID | None = None

    @classmethod
    def show_bars(cls) -> None:
        cls._shows_bars = sys.stderr is not None and sys.stderr.isatty()

    def __enter__(self) -> Self:
        if self._shows_bars:
            with self._lock:
                display = Progress._display = Progress._display or _started_display()
                self._task = display.add_task(self._what, total=self.total or None)
        elif self._is_event:
            logger.info("%s", self._what)
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            if self._display and self._task is not None:
                self._display.remove_task(self._task)
                self._task = None
                if not self._display.tasks:
                    self._display.stop()
                    Progress._display = None

    @property
    def done(self) -> float:
        return self._done

    @done.setter
    def done(self, amount: float) -> None:
        self._done = amount
        if self._display and self._task is not None:
            self._display.update(self._task, completed=amount)


def _started_display() -> "rich.progress.Progress":
    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns(), progress.TimeElapsedColumn()
    # It passes what is written to standard error on to the lines above the bars.
    display = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    display.start()
    return display


def format_span(seconds: float) -> str:
    size, unit = next(((s, u) for s, u in ((86400, "days"), (3600, "h"), (60, "min")) if seconds >= 2 * s), (1, "s"))
    return f"{seconds / size:.0f} {unit}"
