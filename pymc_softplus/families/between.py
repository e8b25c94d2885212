"""Draws of a family's response between two limits."""

import numpy as np

from pymc_softplus.families.base import Family


def _ordered(bits: np.ndarray) -> np.ndarray:
    """Map the bits of floats to integers in the floats' order, and back."""
    return np.where(bits < 0, bits ^ np.int64(2**63 - 1), bits)


def sample_between(
    family: Family,
    generator: np.random.Generator,
    low: np.ndarray,
    high: np.ndarray,
    *given: np.ndarray,
) -> np.ndarray:
    """Draw from ``low`` to ``high``, both included."""
    share = generator.random(len(low))
    below = family.values.just_below(low)
    with np.errstate(all="ignore"):
        mass = family.log_between(below, high, *given)
        lower = np.logaddexp(family.logcdf(below, *given), mass + np.log(share))
        upper = np.logaddexp(family.logsf(high, *given), mass + np.log1p(-share))
        y = np.array(family.quantile(np.exp(lower), *given), dtype=float)
        # Far out, a quantile's argument has lost its digits, so bisect on the log tails.
        if (far := (upper < -20) | (lower < -600)).any():
            ends = [_ordered(x[far].view(np.int64)) for x in (below * 1.0, high * 1.0)]
            own = [x[far] for x in given]
            for _ in range(64):
                middle = (ends[0] >> 1) + (ends[1] >> 1)
                at = _ordered(middle).view(float)
                is_past = np.where(
                    upper[far] < -20,
                    family.logsf(at, *own) <= upper[far],
                    family.logcdf(at, *own) >= lower[far],
                )
                ends = [np.where(is_past, ends[0], middle), np.where(is_past, middle, ends[1])]
            y[far] = _ordered(ends[1]).view(float)
    return (np.round(y) if family.values.step else y).clip(low, high)
