"""Score a row from a refit without it, by bridge sampling.

The mean of the row's likelihood L over the refit's draws is far too low for a gross outlier, since
none of them reaches the values that explain it. But the score is also the ratio Z₁ / Z₀ of the
integrals of f L and of f, the posteriors with and without the row, and there are draws of both.

An affine map T carries the first onto the second (Meng and Schilling 2002). With

    r(x) = log f(x) L(x) - log f(T x) - log |T|,

taken at the fit's draws (r₁) and at T⁻¹ of the refit's (r₀), the score s solves

    mean expit(s - r₁) = mean expit(r₀ - s)

(Bennett 1976). Either side is the overlap o of the two, ½ if they are equal, and the variance of s
is (1 / o - 2) / n for n independent draws of each. T is fitted to other draws than those summed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_softplus.inference.density import Density
from pymc_softplus.scoring.repair.whole_posterior import WholePosterior, without

# A covariance matrix is estimated from at least this many draws for each coordinate.
_DRAWS_A_COORDINATE = 5
# Draws of a chain are worth about this share of independent ones.
_EFFICIENCY = 0.25


class Bridged(NamedTuple):
    """A row's score, and its Monte Carlo standard error."""

    score: float
    error: float


class _Frame(NamedTuple):
    """The map x = centre + z @ root, with a vector for a diagonal root."""

    centre: np.ndarray
    root: np.ndarray

    @property
    def log_volume(self) -> float:
        return float(np.log(self.root if self.root.ndim == 1 else np.diag(self.root)).sum())

    def carry(self, x: np.ndarray, other: "_Frame") -> np.ndarray:
        """Return the points that have the same z in another frame."""
        if self.root.ndim == 1:
            return other.centre + (x - self.centre) / self.root * other.root
        return other.centre + (x - self.centre) @ np.linalg.solve(self.root, other.root)


def _frames(x: np.ndarray, wide: int) -> Iterator[_Frame]:
    """Yield frames that follow more and more of the draws' moments."""
    centre = x.mean(axis=0)
    yield _Frame(centre, np.ones(x.shape[1]))
    yield _Frame(centre, x.std(axis=0))
    if x.shape[1] <= wide:
        upper = np.linalg.qr((x - centre) / np.sqrt(len(x)), mode="r")
        yield _Frame(centre, upper * np.sign(np.diag(upper))[:, None])


def bridged(with_row: np.ndarray, without_row: np.ndarray) -> Bridged:
    """Return the score, given r₁ and r₀."""
    both = np.concatenate([with_row, without_row])
    finite = both[np.isfinite(both)]
    if np.isnan(both).any() or not len(finite):
        return Bridged(np.nan, np.inf)

    def log_overlaps(score: float) -> list[float]:
        gaps = score - with_row, without_row - score
        return [special.logsumexp(special.log_expit(x)) - np.log(len(x)) for x in gaps]

    def imbalance(score: float) -> float:
        of_fit, of_refit = log_overlaps(score)
        return of_fit - of_refit

    # Forty log units past the last value, no draw can tip the balance any more.
    low = finite.min() - 40
    high = finite.max() + 40
    if not -np.inf < imbalance(low) < 0 < imbalance(high) < np.inf:
        return Bridged(np.nan, np.inf)
    score = optimize.brentq(imbalance, low, high, maxiter=2000)
    effective = _EFFICIENCY * min(len(with_row), len(without_row))
    with np.errstate(over="ignore"):
        variance = max(np.exp(-log_overlaps(score)[0]) - 2, 0) / effective
    return Bridged(score, float(np.sqrt(variance)))


def through_maps(whole: WholePosterior, row: int, refitted: np.ndarray) -> Iterator[Bridged]:
    """Yield the score under each kind of map, given the refit's (chain, draw, coordinate) x."""
    density = Density(without(whole.problem, row))
    size = refitted.shape[2]
    fitted = whole.x.reshape(*whole.posterior.shape, size)
    learnt_1, summed_1 = (x.reshape(-1, size) for x in np.array_split(fitted, 2, axis=1))
    learnt_0, summed_0 = (x.reshape(-1, size) for x in np.array_split(refitted, 2, axis=1))

    def with_row(x: np.ndarray) -> np.ndarray:
        found = np.add(*whole.heights(row, density, x))
        return np.where(found < np.inf, found, -np.inf)

    at_1 = with_row(summed_1)
    at_0 = density.values(summed_0)
    wide = min(len(learnt_1), len(learnt_0)) // _DRAWS_A_COORDINATE
    for frame_1, frame_0 in zip(_frames(learnt_1, wide), _frames(learnt_0, wide), strict=True):
        log_jacobian = frame_0.log_volume - frame_1.log_volume
        r_1 = at_1 - density.values(frame_1.carry(summed_1, frame_0)) - log_jacobian
        r_0 = with_row(frame_0.carry(summed_0, frame_1)) - at_0 - log_jacobian
        yield bridged(r_1, r_0)
