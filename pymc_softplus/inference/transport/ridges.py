"""Learn a coupling layer from draws and their gradients, which straightens a ridge or a funnel.

Given the lead s, each other coordinate y is taken as normal, with the mean m(s) and the sd c(s).
Its gradient is then g = -(y - m) / c², so

    m = y + c² g,    c⁴ = Var(y | s) / Var(g | s).

Both hold in every single draw if y is indeed normal, and on average if it is not. So they need far
fewer draws than moments of y would. m and log c are broken lines in s, and are fitted in turn.
"""

import numpy as np
from scipy import interpolate

from pymc_softplus.inference.transport.knots import KNOTS, continued_level
from pymc_softplus.inference.transport.layers.coupling import Coupling

# The lines have their corners at these quantiles of the lead.
_CORNERS = [0.01, 0.1, 0.35, 0.65, 0.9, 0.99]
# So many turns settle both lines.
_TURNS = 3


def coupling(z: np.ndarray, gradients: np.ndarray) -> Coupling | None:
    """Return the layer for (draw, coordinate) values, unless the lead is alone or stands still."""
    lead = z[:, 0]
    y = z[:, 1:]
    g = gradients[:, 1:]
    corners = np.quantile(lead, _CORNERS)
    if not (y.size and np.all(np.diff(corners) > 0)):
        return None
    # How much each corner counts in a line. Beyond the last it goes on straight.
    line = interpolate.make_interp_spline(corners, np.eye(len(corners)), k=1)
    at_draws = line(lead)
    regression = np.linalg.pinv(at_draws)
    near = line(lead.clip(corners[0], corners[-1])).T

    log_sds = np.zeros((len(corners), y.shape[1]))
    for _ in range(_TURNS):
        means = regression @ (y + np.exp(2 * near.T @ log_sds) * g)
        deviations = y - at_draws @ means
        log_sds = np.log((near @ deviations**2) / (near @ g**2)) / 4

    at_knots = line(KNOTS)
    return Coupling(continued_level(at_knots @ means), continued_level(np.exp(at_knots @ log_sds)))


def largest_residual(residuals: np.ndarray) -> np.ndarray:
    """Return the direction in which (draw, coordinate) residuals are largest."""
    return np.linalg.eigh(residuals.T @ residuals).eigenvectors[:, -1]


def axes_for(lead: np.ndarray, z: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return orthonormal columns, a lead first, given whitened (draw, coordinate) values.

    The other axes are those whose sds follow the lead s each on its own: the eigenvectors of
    E[s r z'], which is minus the slope of the precision in s.
    """
    frame, _ = np.linalg.qr(lead[:, None], mode="complete")
    s = z @ frame[:, :1]
    across = frame[:, 1:]
    slope = (residuals @ across).T @ (s * (z @ across))
    _, axes = np.linalg.eigh(slope + slope.T)
    return np.column_stack([frame[:, 0], across @ axes])
