"""Tells a user who is waiting how far the work has come, on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import attrs
lazy from rich.console import Console
lazy from rich.progress import BarColumn, Progress, TextColumn

BAR_AFTER_SECONDS = 0.3
LINE_AFTER_SECONDS = 4.0
_MOST_SECONDS_BETWEEN_LINES = 30.0


@attrs.define
class _Work:
    """What the working thread counts, and the reporting thread reads."""

    title: str
    total: int | None
    done: int = 0
    started: float = attrs.field(factory=time.monotonic)
    finished: threading.Event = attrs.field(factory=threading.Event)

    def advance(self, steps: int) -> None:
        self.done += steps

    def status(self) -> str:
        elapsed = time.monotonic() - self.started
        count = "still running" if self.total is None else f"{self.done:,} of {self.total:,} done"
        status = f"{self.title}: {count} after {_duration(elapsed)}"
        if not self.done or self.total is None:
            return status
        return f"{status}, about {_duration(elapsed * (self.total / self.done - 1))} left"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _print_lines(work: _Work) -> None:
    pause = LINE_AFTER_SECONDS
    with suppress(OSError, ValueError):  # Standard error may be closed.
        while not work.finished.wait(pause):
            print(work.status(), file=sys.stderr, flush=True)
            pause = min(2 * pause, _MOST_SECONDS_BETWEEN_LINES)


def _draw_bar(work: _Work) -> None:
    if work.finished.wait(BAR_AFTER_SECONDS):
        return
    columns = BarColumn(20), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(work.status(), total=work.total)
        while not work.finished.wait(0.1):
            bar.update(task, completed=work.done, description=work.status())


@contextmanager
def progress_bar(title: str, total: int | None, show: bool) -> Iterator[Callable[[int], None]]:
    """Report on `total` steps, or on work of unknown length. It yields a function that counts them.

    A terminal gets a bar, and anything else an occasional line. Quick work shows nothing.
    """
    work = _Work(title, total)
    if not show or sys.stderr is None:
        yield work.advance
        return
    report = _draw_bar if sys.stderr.isatty() else _print_lines
    reporter = threading.Thread(target=report, args=[work], daemon=True)
    reporter.start()
    try:
        yield work.advance
    finally:
        work.finished.set()
        reporter.join()
