"""Where the softplus is close enough to the identity for an additive reading."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_softplus._kernel import Expr, log, on_arrays, where
from pymc_softplus.errors import check_fraction
from pymc_softplus.ops.softplus import checked_sharpness
from pymc_softplus.ops.special import log1mexp, sigmoid, softplus


def _relative_error(x1: Expr, x2: Expr, a: Expr) -> Expr:
    # The mean of sigmoid(-a x) over the step, in a form that subtracts nothing.
    low = a * where(x1 < x2, x1, x2)
    step = a * abs(x2 - x1)
    high = low + step
    mean = softplus(log1mexp(step) + log(sigmoid(high)) - low, 1) / step
    return where(step == 0, sigmoid(-low), mean)


def _threshold(change: Expr, a: Expr, tolerance: Expr) -> Expr:
    # relative_error(T, T + change) = tolerance is linear in exp(a T).
    step = a * abs(change)
    upward = log1mexp((1 - tolerance) * step) - log1mexp(tolerance * step) - tolerance * step
    lowest = where(step == 0, log((1 - tolerance) / tolerance), upward) / a
    return lowest + where(change < 0, -change, 0)


def relative_error(x1: ArrayLike, x2: ArrayLike, a: ArrayLike) -> float | np.ndarray:
    """Give the share of a step in the predictor that the softplus does not pass on.

    Parameters
    ----------
    x1, x2 : float or array_like
        The predictor before and after the step.
    a : float or array_like
        Positive sharpness.

    Returns
    -------
    float or numpy.ndarray
        ``1 - (softplus(x2) - softplus(x1)) / (x2 - x1)``, or its limit if ``x1 == x2``.

    Examples
    --------
    >>> round(relative_error(0.42, 0.4201, a=10), 6)
    0.014767
    """
    return _plain(on_arrays(_relative_error, x1, x2, checked_sharpness("a", a)))


def linear_threshold(
    change: ArrayLike, a: ArrayLike, tolerance: float = 0.05
) -> float | np.ndarray:
    """Give the smallest predictor from which a step reads additively.

    Parameters
    ----------
    change : float or array_like
        The step in the predictor, such as a coefficient.
    a : float or array_like
        Positive sharpness.
    tolerance : float, default 0.05
        The largest acceptable `relative_error`.

    Returns
    -------
    float or numpy.ndarray

    Examples
    --------
    >>> round(linear_threshold(0.53, a=5), 5)
    0.37402
    """
    check_fraction("tolerance", tolerance)
    return _plain(on_arrays(_threshold, change, checked_sharpness("a", a), tolerance))


def _plain(result: np.ndarray) -> float | np.ndarray:
    return result if result.ndim else float(result)
