"""What a normal approximation leaves out: a shift of the mean, and a correction of the mass.

In its standard normal coordinates z, let the log-density be -|z|² / 2 + e(z). The error e is mostly
cubic, which is skewness. Its gradient r(z) is known at any z.

The normal is moved by the ``shift`` s that maximises a lower bound on the log of the true mass over
Laplace's,

    bound(s) = E[e(z + s)] - |s|² / 2,    whose Newton step is    E[r(z + s)] - s.

To the next order, that log is the bound plus Var[e] / 2. The variance follows from the gradient
too: for the cubic part of e it is Var[r] / 3, summed over the coordinates. Such a sum is the more
exact the more coordinates there are, whereas weighting draws by exp(e) fails for any large model.
Each Var[r] enters as log(1 + Var[r]), so that a wall, where the expansion fails, cannot earn a
reward.

The means are taken over a few *probes* z and their opposites. The same probes serve all outer
values, so that their noise hardly affects how those are weighted. Fitted to k pairs of
probes, the shift raises the bound by Var[r] / 2k through their noise alone, which is taken off.

Where `levels` has integrated a group out, all this is done for the density that it leaves, in the
other z. The curvature of that is no longer exactly 1, so the normal is also *stretched* to the
curvature that the probes find, within the space that they span.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_softplus.inference.laplace import levels
from pymc_softplus.inference.laplace.conditional import Conditional
from pymc_softplus.inference.laplace.inner import Inner

# A step of the shift that moves no z by more than this is taken on trust, and is the last.
_SETTLED_STEP = 0.15
# Longer ones are tried so often. One that lowers the bound is cut by this factor.
_MOST_TRIALS = 6
_CUT = 4
# Probes are scaled for at most so many large values.
_MOST_SCALED = 1000
# A stretch takes a curvature to be at least this.
_LEAST_CURVATURE = 0.25

# Gives e at each of (coordinate, probe) z, and the (coordinate, probe) r
Errors = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class NextOrder(NamedTuple):
    """The terms for one approximation. They are not finite if a probe leaves the support."""

    shift: np.ndarray  # of the mean, in z
    log_factor: float  # on the mass
    roughness: np.ndarray  # for each z, the mean square of r around its mean
    stretch: tuple[np.ndarray, np.ndarray] | None = None  # orthonormal axes, and the sds along them

    def moved(self, z: np.ndarray) -> np.ndarray:
        """Return (coordinate, draw) z after the stretch and the shift, which work in place."""
        if self.stretch:
            axes, sds = self.stretch
            others = z[len(z) - len(axes) :]
            others += axes * (sds - 1) @ (axes.T @ others)
        z += self.shift[:, None]
        return z


def probes(inner: Inner, count: int) -> np.ndarray:
    """Return (coordinate, probe) values.

    Scaling each coordinate to a mean square of exactly 1 takes much noise out of the shift. But it
    also shortens the tails, which biases the mass a little for each coordinate, and over thousands
    that adds up. So many large values are left as they are, unless quadrature can take them over.
    """
    z = np.random.default_rng(0).standard_normal((len(inner.places), count))
    sizes = np.sqrt(np.mean(z**2, axis=1, keepdims=True))
    of_large = sizes[inner.level_count : len(z) - inner.dense_count]
    if len(of_large) > _MOST_SCALED:
        of_large[:] = 1
    return z / sizes


def _errors(inner: Inner, normal: Conditional, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points = np.tile(normal.mode.x, (z.shape[1], 1))
    points[:, inner.places] += normal.root.times(z).T
    logps, gradients = inner.density.stage.at_each(points)
    errors = logps - normal.mode.logp + np.square(z).sum(axis=0) / 2
    return errors, normal.root.transposed_times(gradients[:, inner.places].T) + z


def _errors_without_levels(
    inner: Inner, normal: Conditional, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    assert normal.levels is not None
    falls, slopes = levels.around(inner, normal.mode, normal.root, normal.levels, z)
    return falls + np.square(z).sum(axis=0) / 2, slopes + z


def _even_part(slopes: np.ndarray) -> np.ndarray:
    """Return the mean of r at each probe and at its opposite."""
    ahead, behind = np.split(slopes, 2, axis=1)
    return (ahead + behind) / 2


def _shifted(errors_at: Errors, z: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the shift, the bound there, and the last r, for probes in opposite pairs."""
    shift = np.zeros(len(z))
    errors, slopes = errors_at(z)
    bound = float(errors.mean())
    length = 1.0
    for _ in range(_MOST_TRIALS):
        step = slopes.mean(axis=1) - shift
        if np.abs(step).max() < _SETTLED_STEP:
            return shift + step, bound + float(step @ step) / 2, slopes
        trial = shift + length * step
        trial_errors, trial_slopes = errors_at(z + trial[:, None])
        trial_bound = float(trial_errors.mean() - trial @ trial / 2)
        if trial_bound > bound:
            shift = trial
            slopes = trial_slopes
            bound = trial_bound
        else:
            length /= _CUT
    return shift, bound, slopes


def _stretch(z: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return axes that span the probes, and the sds along them, given r there and opposite."""
    ahead, behind = np.split(np.where(np.isfinite(slopes), slopes, 0), 2, axis=1)
    basis, lengths, weights = np.linalg.svd(z, full_matrices=False)
    # Along the probes, the odd part of r is (I - curvature) @ z.
    shortfall = basis.T @ (ahead - behind) / 2 @ weights.T / lengths
    shortfalls, axes = np.linalg.eigh((shortfall + shortfall.T) / 2)
    return basis @ axes, np.maximum(1 - shortfalls, _LEAST_CURVATURE) ** -0.5


def _terms(errors_at: Errors, z: np.ndarray) -> tuple[NextOrder, np.ndarray]:
    """Return the terms without a stretch, and the last r."""
    shift, bound, slopes = _shifted(errors_at, np.hstack([z, -z]))
    cubic = np.log1p(_even_part(slopes).var(axis=1, ddof=1)).sum()
    noise = cubic / z.shape[1]  # what the shift has gained by fitting these very probes
    return NextOrder(shift, float(bound + (cubic / 3 - noise) / 2), slopes.var(axis=1)), slopes


def of(inner: Inner, normal: Conditional, z: np.ndarray) -> NextOrder:
    """Work out the terms from (coordinate, probe) values."""
    if normal.levels is None:
        return _terms(partial(_errors, inner, normal), z)[0]
    # Nearly parallel probes would say little of the curvature between them.
    others = z[inner.level_count :]
    left, _, right = np.linalg.svd(others, full_matrices=False)
    others = np.sqrt(max(others.shape)) * left @ right
    terms, slopes = _terms(partial(_errors_without_levels, inner, normal), others)
    shift = np.pad(terms.shift, (inner.level_count, 0))
    roughness = np.pad(terms.roughness, (inner.level_count, 0))
    return NextOrder(shift, terms.log_factor, roughness, _stretch(others, slopes))
