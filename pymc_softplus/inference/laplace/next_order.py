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

Levels that are integrated out have no such terms. Each pair of probes then has its *anchor* at one
draw of them, and e is taken after the value and the gradient g there. Over the draws, g has the
mean zero, and its variance lowers the curvature in the other z, which adds Var[g] / 2 (Louis 1982).
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus.inference.laplace.conditional import Conditional
from pymc_softplus.inference.laplace.inner import Inner

# A step of the shift that moves no z by more than this is taken on trust, and is the last.
_SETTLED_STEP = 0.15
# Longer ones are tried so often. One that lowers the bound is cut by this factor.
_MOST_TRIALS = 6
_CUT = 4


class NextOrder(NamedTuple):
    """The terms for one approximation. They are not finite if a probe leaves the support."""

    shift: np.ndarray  # of the mean, in z
    log_factor: float  # on the mass
    roughness: np.ndarray  # for each z, the mean square of r around its mean


def probes(size: int, count: int) -> np.ndarray:
    """Return (coordinate, probe) values, whose mean square in each coordinate is exactly 1."""
    z = np.random.default_rng(0).standard_normal((size, count))
    return z / np.sqrt(np.mean(z**2, axis=1, keepdims=True))


class _Anchors(NamedTuple):
    """Where z = 0 lies for each probe and its opposite."""

    points: np.ndarray  # (probe, coordinate)
    logps: np.ndarray
    slopes: np.ndarray  # the (coordinate, probe) g
    is_free: np.ndarray  # (coordinate, 1): whether it is one of z, and not a level


def _evaluated(
    inner: Inner, normal: Conditional, starts: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some points after moves by z, and logp and its gradient in z there."""
    points = starts.copy()
    points[:, inner.places] += normal.root.times(z).T
    logps, gradients = inner.density.stage.at_each(points)
    return points, logps, normal.root.transposed_times(gradients[:, inner.places].T)


def _anchors(inner: Inner, normal: Conditional, z: np.ndarray) -> _Anchors:
    points = np.tile(normal.mode.x, (z.shape[1], 1))
    is_free = np.ones((len(z), 1), bool)
    if normal.levels is None:
        logps = np.full(z.shape[1], normal.mode.logp)
        slopes = np.zeros(z.shape)
    else:
        is_free[: inner.level_count] = False
        drawn = np.tile(normal.levels.shift[:, None], z.shape[1])
        drawn[: inner.level_count] = normal.levels.at(z[: inner.level_count])
        points, logps, slopes = _evaluated(inner, normal, points, drawn)
    return _Anchors(np.tile(points, (2, 1)), np.tile(logps, 2), np.tile(is_free * slopes, 2), is_free)


def _errors(
    inner: Inner, normal: Conditional, anchors: _Anchors, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return e at each of (coordinate, probe) z, and the (coordinate, probe) r."""
    _, logps, slopes = _evaluated(inner, normal, anchors.points, z)
    errors = logps - anchors.logps + np.sum(z * (z / 2 - anchors.slopes), axis=0)
    return errors, anchors.is_free * (slopes - anchors.slopes + z)


def _even_part(slopes: np.ndarray) -> np.ndarray:
    """Return the mean of r at each probe and at its opposite."""
    ahead, behind = np.split(slopes, 2, axis=1)
    return (ahead + behind) / 2


def _shifted(
    inner: Inner, normal: Conditional, anchors: _Anchors, z: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the shift, the bound there, and the last r, for probes in opposite pairs."""
    shift = np.zeros(len(z))
    errors, slopes = _errors(inner, normal, anchors, z)
    bound = errors.mean()
    length = 1.0
    for _ in range(_MOST_TRIALS):
        step = slopes.mean(axis=1) - shift
        if np.abs(step).max() < _SETTLED_STEP:
            return shift + step, bound + step @ step / 2, slopes
        trial = shift + length * step
        trial_errors, trial_slopes = _errors(inner, normal, anchors, z + trial[:, None])
        trial_bound = trial_errors.mean() - trial @ trial / 2
        if trial_bound > bound:
            shift = trial
            slopes = trial_slopes
            bound = trial_bound
        else:
            length /= _CUT
    return shift, bound, slopes


def of(inner: Inner, normal: Conditional, z: np.ndarray) -> NextOrder:
    """Work out the terms from (coordinate, probe) values."""
    anchors = _anchors(inner, normal, z)
    shift, bound, slopes = _shifted(inner, normal, anchors, anchors.is_free * np.hstack([z, -z]))
    cubic = np.log1p(_even_part(slopes).var(axis=1, ddof=1)).sum()
    noise = cubic / z.shape[1]  # what the shift has gained by fitting these very probes
    missing = np.mean(anchors.slopes**2, axis=1)  # Var[g]
    log_factor = bound + (cubic / 3 - noise + np.log1p(missing).sum()) / 2
    if normal.levels:
        shift = shift + normal.levels.shift
    return NextOrder(shift, float(log_factor), slopes.var(axis=1))
