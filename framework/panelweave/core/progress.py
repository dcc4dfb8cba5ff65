"""Tells a user who is waiting how far the work has come, on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import attrs
lazy from rich.console import Console
lazy from rich.progress import BarColumn, Progress, TextColumn

BAR_AFTER_SECONDS = 0.3
LINE_AFTER_SECONDS = 4.0
_MOST_SECONDS_BETWEEN_LINES = 30.0


@attrs.define(eq=False)
class _Work:
    """What the working thread counts, and the reporting thread reads."""

    title: str
    total: int | None
    done: int = 0
    started: float = attrs.field(factory=time.monotonic)

    def advance(self, steps: int) -> None:
        self.done += steps

    def status(self) -> str:
        elapsed = time.monotonic() - self.started
        count = "still running" if self.total is None else f"{self.done:,} of {self.total:,} done"
        status = f"{self.title}: {count} after {_duration(elapsed)}"
        if not self.done or self.total is None:
            return status
        return f"{status}, about {_duration(elapsed * (self.total / self.done - 1))} left"


@attrs.frozen
class _Report:
    """One thread's report on some work and on the work nested in it, outermost first."""

    works: list[_Work]
    finished: threading.Event = attrs.field(factory=threading.Event)

    def shown(self) -> _Work:
        """The outermost work whose steps are counted, since it knows best how long is left."""
        works = self.works.copy()
        return next((work for work in works if work.total is not None), works[-1])


_REPORT: ContextVar[_Report | None] = ContextVar("report", default=None)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _print_lines(report: _Report) -> None:
    pause = LINE_AFTER_SECONDS
    with suppress(OSError, ValueError):  # Standard error may be closed.
        while not report.finished.wait(pause):
            print(report.shown().status(), file=sys.stderr, flush=True)
            pause = min(2 * pause, _MOST_SECONDS_BETWEEN_LINES)


def _draw_bar(report: _Report) -> None:
    if report.finished.wait(BAR_AFTER_SECONDS):
        return
    columns = BarColumn(20), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        while not report.finished.is_set():
            work = report.shown()
            task = bar.add_task(work.status(), total=work.total, completed=work.done)
            while not report.finished.wait(0.1) and report.shown() is work:
                bar.update(task, completed=work.done, description=work.status())
            bar.remove_task(task)


@contextmanager
def progress_bar(title: str, total: int | None, show: bool) -> Iterator[Callable[[int], None]]:
    """Report on `total` steps, or on work of unknown length. It yields a function that counts them.

    A terminal gets a bar, and anything else an occasional line. Quick work shows nothing. Work
    inside other work joins its report, so that many short waits count as one long one.
    """
    work = _Work(title, total)
    if not show or sys.stderr is None:
        yield work.advance
    elif report := _REPORT.get():
        report.works.append(work)
        try:
            yield work.advance
        finally:
            report.works.remove(work)
    else:
        report, write = _Report([work]), _draw_bar if sys.stderr.isatty() else _print_lines
        reporter = threading.Thread(target=write, args=[report], daemon=True)
        reporter.start()
        try:
            with _REPORT.set(report):
                yield work.advance
        finally:
            report.finished.set()
            reporter.join()


def with_progress[Step](steps: Collection[Step], title: str) -> Iterator[Step]:
    """Go through the long steps of a method's `fit`, so that a waiting user sees the time left.

    Where the fit is one of many, such as a refit or a run of a study, those are counted instead.

    Parameters
    ----------
    steps
        Pieces of work of about equal length, such as blocks or folds.
    title
        What to call them.

    Examples
    --------
    >>> list(with_progress(range(3), "folds"))
    [0, 1, 2]
    """
    show = len(steps) > 1 and _REPORT.get() is not None
    with progress_bar(title, len(steps), show) as advance:
        for step in steps:
            yield step
            advance(1)
