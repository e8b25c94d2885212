"""The draws at a few ranks, for many quantities, without a full sort. Both ways are exact.

`by_partition` serves any values. `by_counting` is several times as quick, for finite values with
few ties. Counting the draws below a trial value moves nothing in memory, and runs in vector
instructions. A few trials leave a *bracket* of some dozen draws around the rank, and only those
are sorted.

With z(c) the normal score of the count c, the values are nearly straight in z. So the first trial
is mean + sd z(rank), and each later one follows the line through the bracket's ends, or the slope
sd while one end is open.
"""

from functools import cache

import numba
import numpy as np
from scipy import special

from pymc_softplus._compat.numba import CFunc, c_function, floats, inner, words

# A bracket holds at most so many draws.
_BRACKET = 32
# A trial aims so many ranks outside the wanted ones, so that it seldom falls on their other side.
_MARGIN = 5
# Ties and heavy tails keep a bracket wide. After so many trials, a partition is the quicker.
_MOST_TRIALS = 10
# Counting is given up once it has failed for half of the quantities, and so many more.
_FORGIVEN = 3
# The draws of a bracket are sought only in those runs of this length that hold any.
_RUN = 32
# Smaller arrays do not repay the compiling of the native code.
_FEWEST_TO_COUNT = 2**18


def _order_statistics(values: np.ndarray, ranks: list[int]) -> list[np.ndarray]:
    """Return a column for each of some ascending ranks, from (quantity, draw) values.

    The values are partitioned in place at the middle rank, and then each side at its own ranks.
    """
    if not ranks:
        return []
    if ranks[0] == 0:
        return [values.min(axis=1), *_order_statistics(values, ranks[1:])]
    if ranks[-1] == values.shape[1] - 1:
        return [*_order_statistics(values, ranks[:-1]), values.max(axis=1)]
    half = len(ranks) // 2
    pivot = ranks[half]
    values.partition(pivot, axis=1)
    ranks_above = [rank - pivot - 1 for rank in ranks[half + 1 :]]
    above = _order_statistics(values[:, pivot + 1 :], ranks_above)
    below = _order_statistics(values[:, :pivot], ranks[:half])
    return [*below, values[:, pivot], *above]


def by_partition(draws: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the (quantity, rank) values of (draw, quantity) ones, for ranks in any order."""
    distinct, inverse = np.unique(ranks, return_inverse=True)
    by_quantity = np.array(draws.T, float, order="C")
    return np.column_stack(_order_statistics(by_quantity, distinct.tolist()))[:, inverse]


@inner
def _mean_and_sd(address: int, count: int) -> tuple[float, float]:
    values = floats(address)
    first = values[0]
    total = 0.0
    squares = 0.0
    for k in range(count):
        total += values[k] - first
        squares += (values[k] - first) ** 2
    return first + total / count, np.sqrt(squares / count - (total / count) ** 2)


@inner
def _count_within(address: int, count: int, low: float, high: float) -> int:
    values = floats(address)
    within = 0
    for k in range(count):
        within += (low <= values[k]) & (values[k] < high)
    return within


@inner
def _bracket(
    address: int, count: int, rank: int, mean: float, sd: float, scores_address: int
) -> tuple[float, float, int]:
    """Return ends around a rank and the next, and the count below them; -1 if none are found."""
    scores = floats(scores_address)
    low, below_low = -np.inf, 0
    high, below_high = np.inf, count
    trial = mean + sd * scores[rank]
    for _ in range(_MOST_TRIALS):
        below = _count_within(address, count, -np.inf, trial)
        if below_low <= below <= rank:
            low, below_low = trial, below
        elif rank + 1 < below <= below_high:
            high, below_high = trial, below
        if below_high - below_low <= _BRACKET:
            return low, high, below_low

        is_low_further = rank - below_low > below_high - (rank + 2)
        aim = max(rank - _MARGIN, 0) if is_low_further else min(rank + 2 + _MARGIN, count)
        slope = (high - low) / (scores[below_high] - scores[below_low])
        trial += (slope if slope < np.inf else sd) * (scores[aim] - scores[below])
    return low, high, -1


@inner
def _copy_within(address: int, count: int, low: float, high: float, out_address: int) -> None:
    values = floats(address)
    out = floats(out_address)
    copied = 0
    for start in range(0, count, _RUN):
        length = min(_RUN, count - start)
        if _count_within(address + 8 * start, length, low, high):
            for k in range(start, start + length):
                out[copied] = values[k]  # which the next overwrites, unless it lies within
                copied += (low <= values[k]) & (values[k] < high)
    out[copied] = np.inf


def _fill_brackets(quantities: int, count: int, rank_count: int, table_address: int) -> None:
    """Copy each bracket's draws, and note the count below it. The table holds the addresses."""
    table = words(table_address)
    ranks = words(table[1])
    counts_below = words(table[4])
    failures = 0
    for quantity in range(quantities):
        if failures > _FORGIVEN + quantity // 2:
            return
        address = table[0] + 8 * count * quantity
        mean, sd = _mean_and_sd(address, count)
        if not 0 < sd < np.inf:
            continue
        for k in range(rank_count):
            low, high, below = _bracket(address, count, ranks[k], mean, sd, table[2])
            if below < 0:
                failures += 1
                break
            cell = quantity * rank_count + k
            counts_below[cell] = below
            _copy_within(address, count, low, high, table[3] + 8 * (_BRACKET + 1) * cell)


@cache
def _compiled() -> CFunc:
    return c_function(_fill_brackets, "void(int64, int64, int64, int64)")


@cache
def _normal_scores(count: int) -> np.ndarray:
    """Return z(c), for c from 0 to ``count``."""
    return special.ndtri((np.arange(count + 1) + 0.5) / (count + 1))


def by_counting(draws: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the (2, quantity, rank) values at some ranks and at the next ones.

    They are NaN where `by_partition` has to take over, as for any quantity that is not finite.
    """
    count, quantities = draws.shape
    if draws.size < _FEWEST_TO_COUNT or ranks.max() + 1 >= count or numba.config.DISABLE_JIT:
        return np.full((2, quantities, len(ranks)), np.nan)
    ranks = np.ascontiguousarray(ranks, np.int64)
    brackets = np.full((quantities, len(ranks), _BRACKET + 1), np.inf)
    below = np.full((quantities, len(ranks)), -1, np.int64)
    arrays = [np.ascontiguousarray(draws.T, float), ranks, _normal_scores(count), brackets, below]
    table = np.array([array.ctypes.data for array in arrays], np.int64)
    native = _compiled()
    native.ctypes(quantities, count, len(ranks), table.ctypes.data)

    brackets.sort()
    places = np.where(below < 0, 0, ranks - below)[..., None] + np.arange(2)
    pairs = np.moveaxis(np.take_along_axis(brackets, places, axis=-1), -1, 0)
    return np.where(below < 0, np.nan, pairs)
