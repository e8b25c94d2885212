"""Quick ways to many values of a function, which leave the hard cases to its exact form.

Work after a fit needs tails and quantiles on (draw, row) arrays, for which SciPy is slow.

- A `Shortcut` runs a compiled form that holds for usual arguments, and fills its gaps exactly.
- A tail is written once, for the likelihood. Only where its series would be long does SciPy's
  function stand in, through `log_of_tail`.
- `along_a_curve` interpolates a function f of one variable. With t = (log x - middle) / radius
  running from -1 to 1 over the values, log f(x) = sum_k c_k T_k(t) in Chebyshev's polynomials T_k.
  The coefficients c_k come from the exact f at the Chebyshev nodes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from pymc_softplus._kernel import Expr, ScalarFunction, as_expr, compiled, exp, log, on_arrays

# A series in a shape parameter above this has too many terms to be quick.
LARGEST_SHAPE = 1000.0
# Below this shape the quick forms are not used, and the exact ones take over.
SMALLEST_SHAPE = 0.01
# A tail probability below this has lost digits.
UNDERFLOW = 1e-280

# SciPy is done with fewer values than this before a native loop has been compiled.
_FEWEST_TO_COMPILE = 20_000
# A higher degree covers a wider range in one piece, but costs more for each value.
_DEGREE = 23
# The nodes need the exact function too, so they pay only for many times as many values.
_FEWEST_TO_INTERPOLATE = 10 * _DEGREE
# A series has converged if this many of its last coefficients...
_JUDGED_COEFFICIENTS = 4
# ...are at most this share of its size, which is a few dozen roundings.
_TOLERANCE = 5e-15
# A range of log x with this radius or less is not halved again, which ends the recursion.
_SMALLEST_RADIUS = 0.5

_NODES = chebyshev.chebpts1(_DEGREE + 1)
_VALUES_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


@dataclass(frozen=True)
class Shortcut:
    """A function of ``count`` arrays. ``quick`` gives NaN wherever ``exact`` has to take over.

    ``exact`` may be another shortcut, which makes a chain from the quickest form to the safest.
    """

    quick: ScalarFunction
    exact: Callable[..., np.ndarray]
    count: int

    @cached_property
    def _compiled(self) -> Callable[..., np.ndarray]:
        return compiled(self.quick, self.count)

    def __call__(self, *arguments: ArrayLike) -> np.ndarray:
        if np.broadcast(*arguments).size < _FEWEST_TO_COMPILE:
            return self.exact(*arguments)
        result = self._compiled(*arguments)
        is_gap = np.isnan(result)
        if is_gap.all():
            return self.exact(*arguments)
        if is_gap.any():
            # The gaps are sought in the order of memory, which spares a copy.
            order: Any = "F" if result.flags.f_contiguous else "C"
            gaps = np.unravel_index(np.flatnonzero(is_gap.ravel(order)), result.shape, order)
            at_gaps = [np.broadcast_to(argument, result.shape)[gaps] for argument in arguments]
            result[gaps] = self.exact(*at_gaps)
        return result


def log_of_tail(tail: np.ndarray, log_tail: ScalarFunction, *arguments: np.ndarray) -> np.ndarray:
    """Return the logarithm of SciPy's tails, or the likelihood's own where those have underflowed.

    All arrays have one shape. So far out, the series of ``log_tail`` are short at any size.
    """
    logs = np.array(np.log(tail))
    is_lost = tail < UNDERFLOW
    if is_lost.any():
        found = on_arrays(log_tail, *(argument[is_lost] for argument in arguments))
        # At an end of the support the series has no value, and the tail is indeed zero.
        logs[is_lost] = np.where(np.isnan(found), logs[is_lost], found)
    return logs


def chebyshev_sum(t: Expr, coefficients: Sequence[Expr]) -> Expr:
    """Return sum_k c_k T_k(t), by Clenshaw's recurrence from the last coefficient down."""
    current = as_expr(0)
    previous = as_expr(0)
    for coefficient in reversed(coefficients[1:]):
        following = 2 * t * current + (coefficient - previous)
        previous = current
        current = following
    return t * current + (coefficients[0] - previous)


def _exp_of_series(x: Expr, middle: Expr, radius: Expr, *coefficients: Expr) -> Expr:
    return exp(chebyshev_sum((log(x) - middle) / radius, coefficients))


_interpolated = compiled(_exp_of_series, 3 + len(_NODES))


def _has_converged(coefficients: np.ndarray) -> bool:
    sizes = np.abs(coefficients)
    allowed = _TOLERANCE * max(1, sizes.max())
    # An infinite coefficient would allow anything, hence the second comparison.
    return sizes[-_JUDGED_COEFFICIENTS:].max() <= allowed < 1


def along_a_curve(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Return a positive, analytic function of positive values, through its Chebyshev series.

    Where one series does not converge over the range of ``x``, each half gets its own.
    """
    if np.size(x) < _FEWEST_TO_INTERPOLATE:
        return function(x)
    low = x.min()
    high = x.max()
    if not 0 < low < high < np.inf:
        return function(x)

    middle = np.log(low) / 2 + np.log(high) / 2
    radius = (np.log(high) - np.log(low)) / 2
    with np.errstate(all="ignore"):
        at_nodes = function(np.exp(middle + radius * _NODES))
        coefficients = _VALUES_TO_COEFFICIENTS @ np.log(at_nodes)
    if radius > 0 and _has_converged(coefficients):
        return _interpolated(x, middle, radius, *coefficients)
    if radius <= _SMALLEST_RADIUS:
        return function(x)

    result = np.empty_like(x, dtype=float)
    is_low = x < np.exp(middle)
    for half in (is_low, ~is_low):
        result[half] = along_a_curve(function, x[half])
    return result
