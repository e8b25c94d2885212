"""Share out chunks of rows among the cores, and find the rows that need working out only once."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from typing import TypeVar

import numpy as np
import pandas as pd

from pymc_softplus._kernel import keep_freed_memory
from pymc_softplus._progress import progress
from pymc_softplus._threads import available_cores, in_threads, one_blas_thread

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")
# Draws times rows. A chunk's few arrays stay in the cache, and Python's share of the time is small.
CHUNK_CELLS = 2**19


def slices(rows: int, draws: int) -> list[slice]:
    """Cut rows into chunks. They never depend on the cores, and so neither does any result."""
    step = max(CHUNK_CELLS // draws, 1)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def for_each_chunk(
    work: Callable[[Chunk], Result],
    chunks: Sequence[Chunk],
    collect: Callable[[Chunk, Result], object],
    label: str,
    cores: int | None = None,
) -> None:
    """Run ``work`` in threads, and hand its results to ``collect`` in order, in this thread."""
    keep_freed_memory()
    cores = min(cores or available_cores(), len(chunks))
    results = in_threads(work, chunks, max(cores, 1))
    with one_blas_thread(), progress(label, len(chunks)) as advance, closing(results):
        for chunk, result in zip(chunks, results, strict=True):
            collect(chunk, result)
            advance()


def kinds_of_rows(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """Give rows numbers from 0, in order of appearance, which only equal rows share."""
    kinds = np.zeros(rows, dtype=np.int64)
    for column in columns:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        if len(distinct) > 1:
            # One number for each pair of a kind so far and a value in this column
            kinds, distinct = pd.factorize(kinds * len(distinct) + codes)
        if len(distinct) == rows:  # no two rows are equal, whatever the other columns hold
            break
    return kinds
