"""The cores that a task may use, and how work is shared among them."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, cached_property
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from pymc_softplus._progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
# So many items are under way for each core: enough that none idles, and few enough to hold.
_AHEAD_A_CORE = 4
_limit: ContextVar[int | None] = ContextVar("cores", default=None)


def _quota_in(folder: Path) -> float:
    """Return how many cores' time one control group allows, in version 2 or 1 of their files."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # absent, or "max"
            text = " ".join((folder / name).read_text() for name in names)
            quota, period = map(int, text.split())
            return quota / period if quota > 0 else math.inf
    return math.inf


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return how many cores' time a container allows: the least of its nested control groups."""
    mounts = [root / "sys/fs/cgroup", root / "sys/fs/cgroup/cpu"]
    groups = [Path()]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                innermost = Path(path.lstrip("/"))
                groups += [innermost, *innermost.parents]
    return min(_quota_in(mount / group) for mount in mounts for group in groups)


def available_cores() -> int:
    """Return how many cores this task may use."""
    if limit := _limit.get():
        return limit
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, cpu_quota()))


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
