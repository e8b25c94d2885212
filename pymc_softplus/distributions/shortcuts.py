"""Quick ways to many values of a function, which leave the hard cases to its exact form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from pymc_softplus._kernel import Expr, ScalarFunction, as_expr, compiled, exp, log

# SciPy is done with fewer values than this before a native loop has been compiled.
_MANY = 20_000
# A series in a shape parameter above this has too many terms to be quick.
LARGEST_SHAPE = 1000.0
# A tail probability below this has lost digits, and is worked out in logarithms instead.
UNDERFLOW = 1e-280
_DEGREE, _TOLERANCE = 23, 5e-15
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


@dataclass(frozen=True)
class Shortcut:
    """A function of ``count`` arrays. ``quick`` gives NaN wherever ``exact`` has to take over."""

    quick: ScalarFunction
    exact: Callable[..., np.ndarray]
    count: int

    @cached_property
    def _quick(self) -> Callable[..., np.ndarray]:
        return compiled(self.quick, self.count)

    def __call__(self, *values: ArrayLike) -> np.ndarray:
        if np.broadcast(*values).size < _MANY:
            return self.exact(*values)
        found = self._quick(*values)
        if (left := np.isnan(found)).all():
            return self.exact(*values)
        if left.any():
            order: Any = "F" if found.flags.f_contiguous else "C"
            cells = np.unravel_index(np.flatnonzero(left.ravel(order)), found.shape, order)
            found[cells] = self.exact(*(np.broadcast_to(x, found.shape)[cells] for x in values))
        return found


def _exp_of_series(x: Expr, middle: Expr, radius: Expr, *coefficients: Expr) -> Expr:
    # Clenshaw's recurrence
    t = (log(x) - middle) / radius
    last = as_expr(0)
    before = as_expr(0)
    for coefficient in coefficients[:0:-1]:
        last, before = 2 * t * last + (coefficient - before), last
    return exp(t * last + (coefficients[0] - before))


_interpolated = compiled(_exp_of_series, _DEGREE + 4)


def along_a_curve(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Return a positive, analytic function of positive values, through its Chebyshev series.

    That is taken between logarithms, over the range of ``x``, and only if it has converged.
    """
    if np.size(x) < 10 * _DEGREE or not 0 < (low := x.min()) < (high := x.max()) < np.inf:
        return function(x)
    middle = np.log(low) / 2 + np.log(high) / 2
    radius = (np.log(high) - np.log(low)) / 2
    with np.errstate(all="ignore"):
        series = _TO_SERIES @ np.log(function(np.exp(middle + radius * _NODES)))
    if radius > 0 and np.abs(series[-4:]).max() <= _TOLERANCE * max(1, np.abs(series).max()) < 1:
        return _interpolated(x, middle, radius, *series)
    if not radius > 0.5:
        return function(x)
    found = np.empty_like(x, dtype=float)
    for half in (is_low := x < np.exp(middle), ~is_low):
        found[half] = along_a_curve(function, x[half])
    return found
