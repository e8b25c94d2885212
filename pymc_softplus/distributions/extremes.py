"""What the two distributions of extremes share: a location, a scale and a shape xi.

Each is a standard variable t, exponential or Gumbel, that the shape stretches:

    y = mu + sigma (exp(xi t) - 1) / xi,    t = log(1 + xi z) / xi,    z = (y - mu) / sigma.

At xi = 0 these are 0 / 0 with the limit t = z, so both are computed by series near there.
"""

import math

from pymc_softplus._kernel import Expr, expm1, polynomial, where

# Below this |xi t|, seven terms of a series are exact to rounding, and their slope does not cancel.
_SERIES_RADIUS = 0.01
# The series of (exp(u) - 1) / u
_EXPREL_SERIES = [1 / math.factorial(k) for k in range(1, 8)]


def stretched(t: Expr, sigma: Expr, xi: Expr) -> Expr:
    """Return sigma (exp(xi t) - 1) / xi, the distance at which xi = 0 would give ``t``."""
    u = xi * t
    by_series = t * polynomial(u, _EXPREL_SERIES)
    # An infinite t at xi = 0 makes u NaN, which comes this way.
    direct = where(xi == 0, t, expm1(u) / xi)
    return sigma * where(abs(u) < _SERIES_RADIUS, by_series, direct)
