"""Runs replications so that the numbers never depend on how many workers there are."""

import functools
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def stream(seed: int, *names: str | int) -> np.random.Generator:
    """The random numbers that belong to a seed and some names, whatever else is drawn."""
    words = [zlib.crc32(name.encode()) if isinstance(name, str) else name for name in names]
    return np.random.default_rng([seed, *words])


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: faster on small problems, and rounding is the same everywhere."""
    limit: AbstractContextManager[Any] = _blas().limit(limits=1)
    return limit


@contextmanager
def progress_bar(title: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar on standard error, if that is a terminal."""
    if not (show and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(title), total=total)
        yield lambda done: bar.advance(task, done)


@functools.cache
def _keep_freed_memory() -> None:
    """Stop glibc from giving each replication's arrays back, only to fault them in again.

    It keeps freed memory up to twice the largest block that it has freed, if that is under 32 MiB.
    The block is never touched, so elsewhere this costs nothing.
    """
    np.empty(30_000_000, np.uint8)


def _batch(task: Callable[[int], T], numbers: range) -> list[T]:
    _keep_freed_memory()
    with single_threaded():
        return [task(number) for number in numbers]


def replicate(
    task: Callable[[int], T], count: int, *, jobs: int = 1, title: str = "", progress: bool = False
) -> list[T]:
    """`task(0)` to `task(count - 1)`, in order, in batches on `jobs` workers."""
    size = max(1, -(-count // 20))
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    done: Any = (_batch(task, numbers) for numbers in batches)
    if jobs != 1:
        import joblib

        calls = (joblib.delayed(_batch)(task, numbers) for numbers in batches)
        done = joblib.Parallel(n_jobs=jobs, return_as="generator")(calls)
    results: list[T] = []
    with progress_bar(title, count, progress) as advance:
        for batch in done:
            results += batch
            advance(len(batch))
    return results
