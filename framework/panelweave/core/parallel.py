"""Runs replications so that the numbers never depend on how many workers there are."""

import functools
import itertools
import os
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
lazy import joblib
lazy from threadpoolctl import ThreadpoolController

from panelweave.core.errors import PanelweaveError
from panelweave.core.progress import progress_bar


def stream(seed: int, *names: str | int) -> np.random.Generator:
    """The random numbers that belong to a seed and some names, whatever else is drawn."""
    words = [zlib.crc32(name.encode()) if isinstance(name, str) else name for name in names]
    entropy = [seed, *words]
    # NumPy takes an array as it is, which is quicker than converting the same numbers one by one.
    small = min(entropy) >= 0 and max(entropy) < 2**32
    return np.random.default_rng(np.array(entropy, np.uint32) if small else entropy)


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be limited)

    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: faster on small problems, and rounding is the same everywhere."""
    limit: AbstractContextManager[Any] = _blas().limit(limits=1)
    return limit


@functools.cache
def _keep_freed_memory() -> None:
    """Stop glibc from giving each replication's arrays back, only to fault them in again.

    It keeps freed memory up to twice the largest block that it has freed, if that is under 32 MiB.
    The block is never touched, so elsewhere this costs nothing.
    """
    np.empty(30_000_000, np.uint8)


def _end_with(parent: int) -> None:
    """Make this worker end when its parent does, even if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    # On Windows the parent's id outlives it, and may be that of a launcher.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def on_workers[T](
    tasks: Iterable[Callable[[], T]], jobs: int, *, ordered: bool = True, advice: str = ""
) -> Iterator[T]:
    """The tasks' results from `jobs` processes, or fewer if there are fewer tasks.

    `advice` ends the message about a lost process.
    """
    tasks = iter(tasks)
    first_tasks = list(itertools.islice(tasks, joblib.effective_n_jobs(jobs)))
    if len(first_tasks) < 2:
        yield from (task() for task in itertools.chain(first_tasks, tasks))
        return
    backend, _ = joblib.parallel.get_active_backend()
    options: dict[str, Any] = {}
    # A backend that the caller chose is kept, unless it cannot hand back results as they come.
    if isinstance(backend, joblib.parallel.LokyBackend) or not backend.supports_return_generator:
        options = {"backend": "loky", "initializer": _end_with, "initargs": (os.getpid(),)}
    results = "generator" if ordered else "generator_unordered"
    pool = joblib.Parallel(n_jobs=len(first_tasks), return_as=results, batch_size=1, **options)
    try:
        yield from pool(joblib.delayed(task)() for task in itertools.chain(first_tasks, tasks))
    except BrokenExecutor as error:
        raise PanelweaveError(
            f"A worker process was lost ({str(error).strip().splitlines()[0].rstrip('.')}). If "
            f"memory ran out, lower `jobs`. {advice}".strip()
        ) from None


def _chained[T](task: Callable[[int], Iterable[T]], numbers: range) -> Iterator[T]:
    _keep_freed_memory()
    with single_threaded():
        for number in numbers:
            yield from task(number)


def _listed[T](task: Callable[[int], Iterable[T]], numbers: range) -> list[T]:
    return list(_chained(task, numbers))


def in_order[T](task: Callable[[int], Iterable[T]], count: int, jobs: int) -> Iterator[T]:
    """The results of `task(0)` to `task(count - 1)`, end to end, as soon as they are known."""
    if jobs == 1:
        return _chained(task, range(count))
    size = max(1, -(-count // 20))
    shares = (range(start, min(start + size, count)) for start in range(0, count, size))
    tasks = (functools.partial(_listed, task, numbers) for numbers in shares)
    return itertools.chain.from_iterable(on_workers(tasks, jobs))


def replicate[T](
    task: Callable[[int], T], count: int, *, jobs: int = 1, title: str = "", progress: bool = False
) -> list[T]:
    """Run a task many times, with results that do not depend on the number of workers.

    Parameters
    ----------
    task
        Takes a replication's number. It should draw its random numbers from `stream`.
    count
        How many replications to run.
    jobs
        The most processes to use.
    title, progress
        What to call the work, and whether to report its progress on standard error.

    Returns
    -------
    list
        `task(0)` to `task(count - 1)`, in order.

    Examples
    --------
    >>> replicate(lambda number: number**2, 4)
    [0, 1, 4, 9]
    """
    results = []
    with progress_bar(title, count, progress) as advance:
        for result in in_order(lambda number: [task(number)], count, jobs):
            results.append(result)
            advance(1)
    return results
