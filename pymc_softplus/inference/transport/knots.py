"""Control points of the splines that carry a standard normal to another density on the line.

If s is standard normal, with the cdf Φ, then t(s) = F⁻¹(Φ(s)) has the cdf F. The values of t at
`KNOTS` serve as control points. A B-spline passes near those and not through them, but it rises
wherever they do, so it is a valid change of variables.
"""

import numpy as np
from scipy import integrate, interpolate, special

from pymc_softplus.inference.transport.layers.spline import KNOT_SPACING

# The knots reach so many sds to each side. Beyond that lies under a ten-thousandth of the mass.
_REACH = 4
KNOTS = np.arange(-_REACH, _REACH + KNOT_SPACING / 2, KNOT_SPACING)
# A density is followed until its logarithm has fallen by this, which is about 4.7 sds of a normal.
DEPTH = 11.0
# A piece of a cubic spline has four control points. So many more at each end settle its last piece.
_EXTRA_CONTROLS = 3
# A cdf is added up over so many points, which are far finer than the knots.
_FINE_POINTS = 4000


def normal_quantiles(locations: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return t at each knot, given the log-density's heights at some rising locations."""
    # Each gap gets equally many points, so they too lie closer where the density changes fast.
    indices = np.arange(len(locations))
    fine = np.interp(np.linspace(0, len(locations) - 1, _FINE_POINTS), indices, locations)
    log_density = interpolate.PchipInterpolator(locations, heights - heights.max())
    cdf = integrate.cumulative_trapezoid(np.exp(log_density(fine)), fine, initial=0)
    return np.interp(special.ndtr(KNOTS), cdf / cdf[-1], fine)


def continued_straight(controls: np.ndarray) -> np.ndarray:
    """Add to (..., control point) values at each end, so that a cubic spline goes on straight."""
    beyond = np.arange(1, _EXTRA_CONTROLS + 1)
    steps = np.diff(controls)
    before = controls[..., :1] - steps[..., :1] * beyond[::-1]
    after = controls[..., -1:] + steps[..., -1:] * beyond
    return np.concatenate([before, controls, after], axis=-1)


def continued_level(controls: np.ndarray) -> np.ndarray:
    """Repeat each end of (control point, ...) values, so that a cubic spline goes on level."""
    before = controls[[0] * _EXTRA_CONTROLS]
    after = controls[[-1] * _EXTRA_CONTROLS]
    return np.concatenate([before, controls, after])
