"""Tells a user who is waiting how far the work has come, on standard error."""

import functools
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import attrs
lazy from rich.console import Console
lazy from rich.progress import BarColumn, Progress, TextColumn

from panelweave.core.late_start import alongside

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


_WORKS: ContextVar[list[_Work] | None] = ContextVar("works", default=None)
"""The work that is being reported and the work nested in it, outermost first."""


def _shown(works: list[_Work]) -> _Work:
    """The outermost work whose steps are counted, since it knows best how long is left."""
    works = works.copy()
    return next((work for work in works if work.total is not None), works[-1])


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _print_lines(works: list[_Work], finished: threading.Event) -> None:
    pause = LINE_AFTER_SECONDS
    with suppress(OSError, ValueError):  # Standard error may be closed.
        while not finished.is_set():
            print(_shown(works).status(), file=sys.stderr, flush=True)
            finished.wait(pause := min(2 * pause, _MOST_SECONDS_BETWEEN_LINES))


def _draw_bar(works: list[_Work], finished: threading.Event) -> None:
    columns = BarColumn(20), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        while not finished.is_set():
            work = _shown(works)
            task = bar.add_task(work.status(), total=work.total, completed=work.done)
            while not finished.wait(0.1) and _shown(works) is work:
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
    elif works := _WORKS.get():
        works.append(work)
        try:
            yield work.advance
        finally:
            works.remove(work)
    else:
        works, terminal = [work], sys.stderr.isatty()
        report = functools.partial(_draw_bar if terminal else _print_lines, works)
        after = BAR_AFTER_SECONDS if terminal else LINE_AFTER_SECONDS
        with alongside(report, after), _WORKS.set(works):
            yield work.advance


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
    show = len(steps) > 1 and _WORKS.get() is not None
    with progress_bar(title, len(steps), show) as advance:
        for step in steps:
            yield step
            advance(1)
