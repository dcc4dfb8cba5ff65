"""Starts a thread beside some work only once that work has lasted a while.

A thread of its own would add a tenth to the time of a small fit. One thread watches all work
instead, and sleeps while there is none.
"""

import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import attrs

_SECONDS_BETWEEN_LOOKS = 0.05
_LOOKS_BEFORE_SLEEP = 100


@attrs.frozen(eq=False)
class _Companion:
    task: Callable[[threading.Event], None]
    due: float
    work_ended: threading.Event = attrs.field(factory=threading.Event)
    ended: threading.Event = attrs.field(factory=threading.Event)

    def run(self) -> None:
        try:
            self.task(self.work_ended)
        finally:
            self.ended.set()


@attrs.frozen(eq=False)
class _Watcher:
    """Whoever pops a companion from `waiting`, the watcher or the work, decides whether it runs."""

    waiting: dict[_Companion, bool] = attrs.field(factory=dict)
    awake: threading.Event = attrs.field(factory=threading.Event)

    def watch(self) -> None:
        while self.awake.wait():
            for _ in range(_LOOKS_BEFORE_SLEEP):
                time.sleep(_SECONDS_BETWEEN_LOOKS)
                for companion in self.waiting.copy():
                    if companion.due <= time.monotonic() and self.waiting.pop(companion, False):
                        threading.Thread(target=companion.run, daemon=True).start()
            self.awake.clear()
            if self.waiting:
                self.awake.set()


@functools.cache
def _watcher_of(process: int) -> _Watcher:
    """By process, since a fork does not take threads along."""
    watcher = _Watcher()
    threading.Thread(target=watcher.watch, name="panelweave progress", daemon=True).start()
    return watcher


@contextmanager
def alongside(task: Callable[[threading.Event], None], after: float) -> Iterator[None]:
    """Run a task in a thread if the block lasts `after` seconds, and wait for it at the end.

    The task is given an event that is set when the block has ended, and must then return.
    """
    watcher, companion = _watcher_of(os.getpid()), _Companion(task, time.monotonic() + after)
    watcher.waiting[companion] = True
    watcher.awake.set()
    try:
        yield
    finally:
        if not watcher.waiting.pop(companion, False):
            companion.work_ended.set()
            companion.ended.wait(timeout=5)  # A task that is stuck must not hold up the answer.
