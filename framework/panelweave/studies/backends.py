"""Sends the same tasks to this process, to joblib's workers, or to a Dask cluster."""

import functools
import itertools
import logging
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from panelweave.core.errors import PanelweaveError
from panelweave.core.parallel import on_workers, single_threaded

type Tasks[T] = Iterator[Callable[[], T]]
CONNECT_SECONDS = 10
_RESUME = "With `out`, the same command resumes from the finished runs."
# The BLAS limit and the registry belong to the whole process, and parts need not be thread-safe.
_ONE_AT_A_TIME = threading.RLock()


def execute[T](tasks: Tasks[T], jobs: int, scheduler: Any) -> Generator[T]:
    """The tasks' results as they finish. Only a few tasks are drawn ahead of the workers."""
    with single_threaded():
        if scheduler is not None:
            yield from _on_dask(tasks, scheduler)
        elif jobs != 1:
            guarded = (functools.partial(_work, task) for task in tasks)
            yield from on_workers(guarded, jobs, ordered=False, advice=_RESUME)
        else:
            yield from (task() for task in tasks)


def _work[T](task: Callable[[], T]) -> T:
    with _ONE_AT_A_TIME, single_threaded():
        return task()


def _on_dask[T](tasks: Tasks[T], scheduler: Any) -> Iterator[T]:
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
            stack.enter_context(_quiet_client())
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
        except Exception as error:
            # What a closed client raises depends on the call that it was in.
            if client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise PanelweaveError(
                "Lost the Dask cluster: its scheduler stopped, or the connection to it broke. "
                + _RESUME
            ) from None


@contextmanager
def _quiet_client() -> Iterator[None]:
    """A client logs tracebacks as it loses its scheduler, and the refusal says the same."""
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "core")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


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
