"""Where the softplus is close enough to the identity for an additive reading.

The softplus has the slope sigmoid(a x), so of a step in x it fails to pass on the mean of
sigmoid(-a x). In units of 1 / a, for a ``step`` from ``low`` to ``high``, that relative error is

    log((1 + exp(-low)) / (1 + exp(-high))) / step.

Setting it to a ``tolerance`` gives an equation that is linear in exp(-low), with the solution

    low = log1mexp((1 - tolerance) step) - log1mexp(tolerance step) - tolerance step,

where log1mexp(t) = log(1 - exp(-t)). A step of zero takes the limit of each formula.
"""

import numpy as np
from numpy.typing import ArrayLike

from pymc_softplus._kernel import Expr, log, on_arrays, where
from pymc_softplus.errors import check_fraction
from pymc_softplus.ops.softplus import checked_sharpness
from pymc_softplus.ops.special import log1mexp, sigmoid, softplus


def _relative_error(x1: Expr, x2: Expr, a: Expr) -> Expr:
    low = a * where(x1 < x2, x1, x2)
    step = a * abs(x2 - x1)
    high = low + step
    # The ratio less 1 is (1 - exp(-step)) sigmoid(high) exp(-low), in which nothing cancels.
    log_excess = log1mexp(step) + log(sigmoid(high)) - low
    error = softplus(log_excess, 1) / step
    return where(step == 0, sigmoid(-low), error)


def _threshold(change: Expr, a: Expr, tolerance: Expr) -> Expr:
    step = a * abs(change)
    low = log1mexp((1 - tolerance) * step) - log1mexp(tolerance * step) - tolerance * step
    lower_end = where(step == 0, log((1 - tolerance) / tolerance), low) / a
    # A step downwards starts from its upper end.
    return lower_end + where(change < 0, -change, 0)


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
    return _float_if_scalar(on_arrays(_relative_error, x1, x2, checked_sharpness("a", a)))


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
    return _float_if_scalar(on_arrays(_threshold, change, checked_sharpness("a", a), tolerance))


def _float_if_scalar(result: np.ndarray) -> float | np.ndarray:
    return result if result.ndim else float(result)
