"""Threads over independent tasks, with BLAS held at one thread for each."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

from tarp_gpu.backends.base import Item, Result

_LOOK_AHEAD = 4  # tasks in flight for each thread. More would let their results pile up in memory
_POLL_SECONDS = 0.1  # a wait with no end would miss a Ctrl-C that came just before it


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count(n_jobs: int | None) -> int:
    """How many threads a job gets. None is as many as BLAS has outside any job."""
    if n_jobs is not None:
        return effective_n_jobs(n_jobs)
    with _SERIAL_BLAS.lock:
        return _SERIAL_BLAS.usual_threads if _SERIAL_BLAS.jobs else _blas_threads()


def _blas_threads() -> int:
    limits = [library["num_threads"] for library in _blas().info()]
    return min(limits) if limits else effective_n_jobs(-1)


class _SerialBlas:
    """BLAS's thread limit is process-wide, so concurrent jobs share one change to it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.jobs = 0
        self.usual_threads = 1
        self.limiter: Any = None

    @contextmanager
    def hold(self) -> Iterator[None]:
        """Hold BLAS at one thread."""
        with self.lock:
            if self.jobs == 0:
                self.usual_threads = _blas_threads()
                self.limiter = _blas().limit(limits=1)
            self.jobs += 1
        try:
            yield
        finally:
            with self.lock:
                self.jobs -= 1
                if self.jobs == 0:
                    self.limiter.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()


class Workers:
    """A thread pool that lives for one job. Outside a job, tasks run in the caller."""

    def __init__(self, n_jobs: int | None) -> None:
        self.n_jobs = n_jobs
        self.threads = 1
        self.pool: ThreadPoolExecutor | None = None
        self.owner: threading.Thread | None = None  # the thread that runs the job
        self.stopping = False

    def run(self, work: Callable[[], Result]) -> Result:
        """Do one job. No thread outlives it, however it ends."""
        with _SERIAL_BLAS.hold():
            self.threads = thread_count(self.n_jobs)
            self.owner = threading.current_thread()
            if self.threads > 1:
                self.pool = ThreadPoolExecutor(self.threads, thread_name_prefix="tarp_gpu")
            try:
                return work()
            finally:
                self.stopping = True
                if self.pool is not None:
                    self.pool.shutdown(cancel_futures=True)
                self.pool = None
                self.stopping = False

    def checkpoint(self) -> None:
        """Ends a long task early after Ctrl-C, or after another task has failed."""
        if self.stopping:
            raise CancelledError

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The task's result for each item, in order."""
        items = list(items)
        # A task that waited for tasks of its own could leave no thread to run them.
        is_inside_task = threading.current_thread() is not self.owner
        if self.pool is None or len(items) < 2 or is_inside_task:
            for item in items:
                self.checkpoint()
                yield task(item)
            return
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(self.pool.submit(task, item))
            if len(pending) >= _LOOK_AHEAD * self.threads:
                yield _awaited(pending.popleft())
        while pending:
            yield _awaited(pending.popleft())


def _awaited(future: Future[Result]) -> Result:
    while not future.done():
        with suppress(futures.TimeoutError):
            future.exception(timeout=_POLL_SECONDS)
    return future.result()
