"""The restricted mean E min(Y, t) of any family.

A family may state it in closed form. Otherwise it comes from the tails, F = P(Y <= y) and S = 1 -
F. For a count it is the sum of S over the counts below t. For a density, and any centre c up to t,

    E min(Y, t) = c - ∫ F(y) dy over y < c  +  ∫ S(y) dy from c to t.

Both integrands fall away from c. They are taken in a variable v in which the support has no end
(y itself, log y, or the log odds), by Gauss-Legendre panels that double in width outwards from c,
until a panel adds nothing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_softplus.families.base import Family

# With widths that double, this rule gives 7 digits or more for the tails of the built-in families.
_NODES, _WEIGHTS = special.roots_sh_legendre(8)
# The share of the sum below which a panel, or a count's term, ends it
_NEGLIGIBLE = 1e-11
# Floats overflow before so many doublings. A tail that has not ended by then has no finite
# integral.
_MOST_PANELS = 900


class _Variable(NamedTuple):
    """The map from y to v, its inverse, and dy/dv as a function of y."""

    of: Callable[[np.ndarray], np.ndarray]
    value: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


_PLAIN = _Variable(np.asarray, np.asarray, np.ones_like)
_LOGARITHM = _Variable(np.log, np.exp, np.asarray)
_LOG_ODDS = _Variable(special.logit, special.expit, lambda y: y * (1 - y))


def _of_counts(family: Family, t: np.ndarray, parameters: Sequence[np.ndarray]) -> np.ndarray:
    total: np.ndarray = np.zeros(np.broadcast_shapes(*map(np.shape, [t, *parameters])))
    for count in range(int(np.ceil(t.max()))):
        term = np.clip(t - count, 0, 1) * np.exp(
            family.logsf(np.asarray(float(count)), *parameters)
        )
        total = total + term
        if not np.any(term > _NEGLIGIBLE * total):
            break
    return total


def _centre_and_width(
    family: Family, variable: _Variable, parameters: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a middling value of y, and about half an sd of v."""
    if not family.values.is_real:  # moments are quicker than quantiles, and serve with an atom too
        mean = family.mean(*parameters)
        spread = np.sqrt(family.variance(*parameters)) / variable.slope(mean)
        if np.isfinite(spread).all():
            return mean, np.minimum(spread, 1) / 2
    low, median, high = (family.quantile(q, *parameters) for q in (0.31, 0.5, 0.69))
    middle = variable.of(median)
    width = np.fmin(middle - variable.of(low), variable.of(high) - middle)
    if family.values.is_real:
        return median, width
    return np.where(median > 0, median, 1), np.where(width > 0, np.minimum(width, 0.5), 0.5)


def _outwards(
    integrand: Callable[[np.ndarray], np.ndarray], width: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """Integrate a function of the distance from the centre, up to a length."""
    total: np.ndarray = np.zeros(())
    near: np.ndarray = np.zeros(())
    for panel in range(_MOST_PANELS):
        far = np.minimum(width * (2.0 ** (panel + 1) - 1), length)
        heights = (
            weight * integrand(near + node * (far - near))
            for node, weight in zip(_NODES, _WEIGHTS, strict=True)
        )
        area = (far - near) * sum(heights)
        total = total + area
        goes_on = (area > _NEGLIGIBLE * total) & (far < length) & np.isfinite(total)
        if not goes_on.any():
            return total
        near = far
    return np.where(goes_on, np.inf, total)


def _of_density(family: Family, t: np.ndarray, parameters: Sequence[np.ndarray]) -> np.ndarray:
    support = family.values
    variable = _PLAIN if support.is_real else _LOG_ODDS if support.high == 1 else _LOGARITHM
    t = np.clip(t, np.nextafter(support.low, 1), np.nextafter(support.high, 0))
    centre, width = _centre_and_width(family, variable, parameters)
    centre = np.minimum(centre, t)
    middle = variable.of(centre)

    def tail(log_tail: Callable[..., np.ndarray], v: np.ndarray) -> np.ndarray:
        y = variable.value(v)
        return np.exp(log_tail(y, *parameters)) * variable.slope(y)

    below = _outwards(lambda far: tail(family.logcdf, middle - far), width, np.asarray(np.inf))
    above = _outwards(lambda far: tail(family.logsf, middle + far), width, variable.of(t) - middle)
    return centre - below + above


def restricted_mean(family: Family, t: np.ndarray, parameters: Sequence[np.ndarray]) -> np.ndarray:
    """Return E min(Y, t), for arrays that broadcast together."""
    lowest = family.values.low
    inside = np.maximum(t, lowest)
    with np.errstate(all="ignore"):
        if family.restricted_mean is not None:
            mean = family.restricted_mean(inside, *parameters)
        else:
            mean = (_of_counts if family.values.step else _of_density)(family, inside, parameters)
    return np.where(t <= lowest, t, mean)
