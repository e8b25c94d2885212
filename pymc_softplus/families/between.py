"""Draws of a family's response between two limits, by inverting its cdf.

With u uniform, and M the mass between the limits, the draw y is the value at which

    P(Y <= y) = P(Y < low) + u M,    and so    P(Y > y) = P(Y > high) + (1 - u) M.

The family's quantile function solves the first. Far out, its argument has lost its digits, so the
equation is solved in logarithms instead, by bisection. All arrays have one value for each draw.
"""

import numpy as np

from pymc_softplus.families.base import Family

# A log upper tail below this, 2e-9, leaves the cdf only half of its digits to tell values apart.
_FAR_UPPER = -20
# A log lower tail below this is close to underflow.
_FAR_LOWER = -600
# Each step halves the number of floats in the bracket, and there are at most 2**64.
_BISECTIONS = 64
_ALL_BUT_THE_SIGN = np.int64(2**63 - 1)


def sample_between(
    family: Family,
    generator: np.random.Generator,
    low: np.ndarray,
    high: np.ndarray,
    *parameters: np.ndarray,
) -> np.ndarray:
    """Draw from ``low`` to ``high``, both included."""
    uniform = generator.random(len(low))
    below = family.values.just_below(low)
    with np.errstate(all="ignore"):
        log_mass = family.log_between(below, high, *parameters)
        log_lower = np.logaddexp(family.logcdf(below, *parameters), log_mass + np.log(uniform))
        log_upper = np.logaddexp(family.logsf(high, *parameters), log_mass + np.log1p(-uniform))
        y = np.array(family.quantile(np.exp(log_lower), *parameters), dtype=float)
        is_far = (log_upper < _FAR_UPPER) | (log_lower < _FAR_LOWER)
        if is_far.any():
            far = [x[is_far] for x in (below, high, log_lower, log_upper, *parameters)]
            y[is_far] = _bisect_log_tails(family, *far)
    if family.values.step:
        y = np.round(y)
    return y.clip(low, high)


def _bisect_log_tails(
    family: Family,
    low: np.ndarray,
    high: np.ndarray,
    log_lower: np.ndarray,
    log_upper: np.ndarray,
    *parameters: np.ndarray,
) -> np.ndarray:
    """Return the value between two ends at which the far one of two log tails is reached.

    It bisects the floats' ranks and not their values, so an end may be huge or infinite.
    """
    low_rank = _rank(low)
    high_rank = _rank(high)
    for _ in range(_BISECTIONS):
        middle_rank = (low_rank >> 1) + (high_rank >> 1)  # halved first, lest the sum overflow
        middle = _float_of_rank(middle_rank)
        is_reached = np.where(
            log_upper < _FAR_UPPER,
            family.logsf(middle, *parameters) <= log_upper,
            family.logcdf(middle, *parameters) >= log_lower,
        )
        low_rank = np.where(is_reached, low_rank, middle_rank)
        high_rank = np.where(is_reached, middle_rank, high_rank)
    return _float_of_rank(high_rank)


def _reverse_negatives(bits: np.ndarray) -> np.ndarray:
    """Reverse the order of negative integers, since the bits of negative floats count backwards."""
    return np.where(bits < 0, bits ^ _ALL_BUT_THE_SIGN, bits)


def _rank(values: np.ndarray) -> np.ndarray:
    """Map floats to integers in the same order, with neighbouring floats one apart."""
    return _reverse_negatives((values * 1.0).view(np.int64))


def _float_of_rank(ranks: np.ndarray) -> np.ndarray:
    return _reverse_negatives(ranks).view(float)
