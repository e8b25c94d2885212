"""Control points of the splines that carry a standard normal to another density on the line."""

import numpy as np
from scipy import integrate, interpolate, special

from pymc_softplus.inference.whitening.wrappers import KNOT_SPACING

# A density is followed until its logarithm has fallen by this, which is about 4.7 sds of a normal.
DEPTH = 11.0
KNOTS = np.arange(-4, 4 + KNOT_SPACING / 2, KNOT_SPACING)


def normal_quantiles(places: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return where the cdf is that of a normal at each knot, given the log-density at places."""
    # An even grid between the places, which lie closer where the density changes fast
    fine = np.interp(np.linspace(0, len(places) - 1, 4000), np.arange(len(places)), places)
    density = np.exp(interpolate.PchipInterpolator(places, heights - heights.max())(fine))
    cdf = integrate.cumulative_trapezoid(density, fine, initial=0)
    return np.interp(special.ndtr(KNOTS), cdf / cdf[-1], fine)


def continued(controls: np.ndarray) -> np.ndarray:
    """Add three points in line at each end, so that a cubic spline goes on straight."""
    beyond = np.arange(1, 4)
    before = controls[0] - (controls[1] - controls[0]) * beyond[::-1]
    after = controls[-1] + (controls[-1] - controls[-2]) * beyond
    return np.concatenate([before, controls, after])
