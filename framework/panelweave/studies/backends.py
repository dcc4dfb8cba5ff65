"""Sends the same tasks to this process, to joblib's workers, or to a Dask cluster."""

import functools
import itertools
import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import ExitStack
from typing import Any, TypeVar

from panelweave.core.errors import PanelweaveError
from panelweave.core.parallel import single_threaded

T = TypeVar("T")
Tasks = Iterator[Callable[[], T]]
CONNECT_SECONDS = 10
_RESUME = "With `out`, the same command resumes from the finished runs."
# The BLAS limit and the registry belong to the whole process, and parts need not be thread-safe.
_ONE_AT_A_TIME = threading.RLock()


def execute(tasks: Tasks[T], jobs: int, scheduler: Any) -> Generator[T, None, None]:
    """The tasks' results as they finish. Only a few tasks are drawn ahead of the workers."""
    with single_threaded():
        if scheduler is not None:
            yield from _on_dask(tasks, scheduler)
        elif jobs != 1:
            yield from _on_joblib(tasks, jobs)
        else:
            yield from (task() for task in tasks)


def _work(task: Callable[[], T], parent: int | None = None) -> T:
    if parent is not None and parent == os.getppid():
        _end_with(parent)
    with _ONE_AT_A_TIME, single_threaded():
        return task()


@functools.cache
def _end_with(parent: int) -> None:
    """Leave no worker behind when the study is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_joblib(tasks: Tasks[T], jobs: int) -> Iterator[T]:
    import joblib

    pool = joblib.Parallel(n_jobs=jobs, return_as="generator_unordered", batch_size=1)
    try:
        yield from pool(joblib.delayed(_work)(task, os.getpid()) for task in tasks)
    except BrokenExecutor as error:
        raise PanelweaveError(
            f"A worker process was lost ({str(error).strip().splitlines()[0]}) If memory ran out, "
            f"lower `jobs`. {_RESUME}"
        ) from None


def _on_dask(tasks: Tasks[T], scheduler: Any) -> Iterator[T]:
    try:
        import distributed
    except ImportError:
        raise PanelweaveError(
            "`scheduler` needs Dask. Install it with: pip install 'panelweave[dask]'"
        ) from None
    dask: Any = distributed
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, dask.Client):
            client = stack.enter_context(_connect(dask, scheduler))
        running = dask.as_completed(loop=client.loop)
        stack.callback(lambda: [future.release() for future in list(running.futures)])
        try:
            _advise(list(client.nthreads().values()))
            while True:
                room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
                for task in itertools.islice(tasks, max(room, 0)):
                    running.add(client.submit(_work, task, pure=False))
                if running.is_empty():
                    return
                future = next(running)
                yield future.result()
                future.release()
        except dask.KilledWorker:
            raise PanelweaveError(
                "One batch of runs ended several Dask workers in turn. Give the workers more "
                f"memory, and see their logs. {_RESUME}"
            ) from None
        except (CancelledError, OSError) as error:
            raise PanelweaveError(f"Lost the Dask cluster: {error}. {_RESUME}") from None


def _advise(threads: list[int]) -> None:
    if not threads:
        print("Waiting for a worker to join the Dask cluster.", file=sys.stderr)
    elif max(threads) > 1:
        print(
            "Each Dask worker runs one batch at a time. To use every core, start one worker per "
            "core, with `--nthreads 1`.",
            file=sys.stderr,
        )


def _connect(dask: Any, scheduler: Any) -> Any:
    try:
        if not scheduler:
            raise ValueError("the address is empty")
        return dask.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise PanelweaveError(
            f"Cannot reach a Dask scheduler at {scheduler!r}: {error}. Start one with "
            "`dask scheduler --host 127.0.0.1`, and give its address, as in tcp://127.0.0.1:8786."
        ) from None
