"""The cores that a task may use, and how work is shared among them."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cached_property
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from pymc_softplus._progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
# So many items are under way for each core: enough that none idles, and few enough to hold.
_AHEAD_A_CORE = 4
_limit: ContextVar[int | None] = ContextVar("cores", default=None)


def available_cores() -> int:
    """Return how many cores this task may use: its own limit, or the process's."""
    return _limit.get() or joblib.cpu_count()


@contextmanager
def on_cores(cores: int | None) -> Iterator[None]:
    """Let a task use so many cores; None leaves it those that it has."""
    token = _limit.set(cores or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], cores: int
) -> Generator[Result, None, None]:
    """Yield ``work(item)`` for each item in turn, worked out by so many threads.

    Only a few results wait at a time, and closing the iterator cancels those not yet begun.
    """
    waiting: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(cores)
    try:
        for item in items:
            # The copy carries NumPy's error state and the holding of warnings along.
            waiting.append(pool.submit(copy_context().run, work, item))
            if len(waiting) > _AHEAD_A_CORE * cores:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def mapped(work: Callable[[Item], Result], items: Iterable[Item], is_costly: bool) -> list[Result]:
    """Apply a function that releases the GIL, in threads if that pays."""
    if is_costly and available_cores() > 1:
        return list(in_threads(work, items, available_cores()))
    return list(map(work, items))


def on_executor(
    work: Callable[[Item], Result], jobs: Collection[Item], executor: Executor | None, label: str
) -> list[Result]:
    """Run long jobs on the user's executor, or else here, and show their progress."""
    results = []
    with progress(label, len(jobs)) as advance:
        outcomes = executor.map(work, jobs) if executor else map(work, jobs)
        for result in outcomes:
            results.append(result)
            advance()
    return results


class _OneBlasThread:
    """Keeps BLAS from competing with the chains, for as long as any thread is fitting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


# One for the whole process: a second would take the first one's limit for the user's own.
one_blas_thread = _OneBlasThread()
