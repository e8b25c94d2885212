"""The cores that a fit uses."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

P = TypeVar("P")
T = TypeVar("T")
_limit: ContextVar[int | None] = ContextVar("cores", default=None)


def available_cores() -> int:
    """Return how many cores this task may use."""
    if limit := _limit.get():
        return limit
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def on_cores(cores: int | None) -> Iterator[None]:
    """Let a task use so many cores; None stands for all."""
    token = _limit.set(cores)
    try:
        yield
    finally:
        _limit.reset(token)


def mapped(function: Callable[[P], T], items: Iterable[P], is_costly: bool) -> list[T]:
    """Apply a function that releases the GIL, in threads if that pays."""
    if not is_costly or available_cores() == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(available_cores()) as pool:
        context = copy_context()
        return list(pool.map(lambda item: context.copy().run(function, item), items))


class _OneBlasThread:
    """Keeps BLAS from competing with the chains, for as long as any thread is fitting."""

    def __init__(self) -> None:
        self._controller, self._lock, self._users = ThreadpoolController(), threading.Lock(), 0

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


one_blas_thread = cache(_OneBlasThread)
