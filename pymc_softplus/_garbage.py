"""Keep Python's garbage collector out of the way while graphs are built and compiled."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Put off the search for cycles, which takes a sixth of a second once PyMC is imported.

    Among threads, the one that paused it starts it again.
    """
    was_on = gc.isenabled()
    try:
        if was_on:
            gc.disable()
        yield
    finally:
        if was_on:
            gc.enable()
