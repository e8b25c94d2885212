"""Score a row from a refit without it, by bridge sampling.

The mean of the row's likelihood L over the refit's draws is far too low for a gross outlier, since
none of them reaches the values that explain it. But the score is also the log of the ratio of the
integrals of f L and of f, the posteriors with and without the row, and there are draws of both.

An affine map T carries the first onto the second (Meng and Schilling 2002). The *log ratio*

    r(x) = log f(x) L(x) - log f(T x) - log |T|

is taken at the fit's draws (r₁) and at T⁻¹ of the refit's (r₀). The score s then solves

    mean expit(s - r₁) = mean expit(r₀ - s)

(Bennett 1976). Either side is the overlap o of the two, ½ if they are equal, and the variance of s
is (1 / o - 2) / n for n independent draws of each.

Up to four maps are tried, and the one with the least error wins: the identity, for which r is just
log L, and maps that match the draws' means, their sds too, and their whole covariance. T is learnt
from the first half of each chain, and r is taken in the second, so that T cannot flatter the
overlap. Points x are unconstrained values, in (draw, coordinate) arrays.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_softplus.inference.density import Density
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.scoring.repair.quadrature import nan_as_impossible
from pymc_softplus.scoring.repair.whole_posterior import WholePosterior, without

# A covariance matrix is estimated from at least this many draws for each coordinate.
_DRAWS_A_COORDINATE = 5
# Draws of a chain are worth about this share of independent ones.
_EFFICIENCY = 0.25
# So many log units past the last log ratio, no draw can tip the balance any more.
_BRACKET_MARGIN = 40
# Log ratios can be huge, and SciPy's default of 100 steps may not close so wide a bracket.
_MOST_ROOT_STEPS = 2000


class Bridged(NamedTuple):
    """A row's score, and its Monte Carlo standard error."""

    score: float
    error: float


_FAILED = Bridged(score=np.nan, error=np.inf)


class _Frame(NamedTuple):
    """The map x = centre + z @ root, from standardised values z to those of one posterior.

    ``root`` is upper triangular, or a vector that stands for a diagonal matrix.
    """

    centre: np.ndarray
    root: np.ndarray

    @property
    def is_diagonal(self) -> bool:
        return self.root.ndim == 1

    @property
    def log_determinant(self) -> float:
        diagonal = self.root if self.is_diagonal else np.diag(self.root)
        return float(np.log(diagonal).sum())

    def carry(self, x: np.ndarray, target: "_Frame") -> np.ndarray:
        """Return the points that have the same z in another frame as x has in this one."""
        if self.is_diagonal:
            return target.centre + (x - self.centre) / self.root * target.root
        return target.centre + (x - self.centre) @ np.linalg.solve(self.root, target.root)


def _frames(x: np.ndarray, most_coordinates: int) -> Iterator[_Frame]:
    """Yield frames with the draws' mean, then their sds too, and then their whole covariance.

    The last is left out if there are more than ``most_coordinates``.
    """
    draws, coordinates = x.shape
    centre = x.mean(axis=0)
    yield _Frame(centre, np.ones(coordinates))
    yield _Frame(centre, x.std(axis=0))
    if coordinates <= most_coordinates:
        # R'R is the covariance. With a positive diagonal R is unique, so two frames' axes match.
        upper = np.linalg.qr((x - centre) / np.sqrt(draws), mode="r")
        yield _Frame(centre, upper * np.sign(np.diag(upper))[:, None])


def _log_mean_expit(values: np.ndarray) -> float:
    return special.logsumexp(special.log_expit(values)) - np.log(len(values))


def bridged(with_row: np.ndarray, without_row: np.ndarray) -> Bridged:
    """Solve for the score, given the log ratios r₁ in the fit and r₀ in the refit."""
    log_ratios = np.concatenate([with_row, without_row])
    finite = log_ratios[np.isfinite(log_ratios)]
    if np.isnan(log_ratios).any() or not len(finite):
        return _FAILED

    def imbalance(score: float) -> float:
        """Return the log of the equation's left side over its right. It rises with the score."""
        return _log_mean_expit(score - with_row) - _log_mean_expit(without_row - score)

    low = finite.min() - _BRACKET_MARGIN
    high = finite.max() + _BRACKET_MARGIN
    if not -np.inf < imbalance(low) < 0 < imbalance(high) < np.inf:
        return _FAILED
    score = optimize.brentq(imbalance, low, high, maxiter=_MOST_ROOT_STEPS)

    effective_draws = _EFFICIENCY * min(len(with_row), len(without_row))
    with np.errstate(over="ignore"):
        log_overlap = _log_mean_expit(score - with_row)
        variance = max(np.exp(-log_overlap) - 2, 0) / effective_draws
    return Bridged(score, float(np.sqrt(variance)))


def _halves(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pool the first halves of (chain, draw, coordinate) values, and pool the second halves."""
    coordinates = chains.shape[2]
    first, second = np.array_split(chains, 2, axis=1)
    return first.reshape(-1, coordinates), second.reshape(-1, coordinates)


def _through_maps(fit: Posterior, refit: Posterior, row: int) -> Iterator[Bridged]:
    """Yield a row's score under each kind of map that is learnt from the draws."""
    whole = WholePosterior(fit)
    refit_chains = whole.flattened(whole.problem.unconstrained(refit.draws.values))
    fit_chains = whole.x.reshape(*fit.shape, refit_chains.shape[2])
    fit_training, fit_x = _halves(fit_chains)
    refit_training, refit_x = _halves(refit_chains)

    density = Density(without(whole.problem, row))
    log_without_row = density.values

    def log_with_row(x: np.ndarray) -> np.ndarray:
        return nan_as_impossible(whole.heights(row, density, x).with_row)

    log_at_fit = log_with_row(fit_x)
    log_at_refit = log_without_row(refit_x)
    most_coordinates = min(len(fit_training), len(refit_training)) // _DRAWS_A_COORDINATE
    fit_frames = _frames(fit_training, most_coordinates)
    refit_frames = _frames(refit_training, most_coordinates)
    for fit_frame, refit_frame in zip(fit_frames, refit_frames, strict=True):
        log_jacobian = refit_frame.log_determinant - fit_frame.log_determinant
        carried_forward = fit_frame.carry(fit_x, refit_frame)  # T x
        carried_back = refit_frame.carry(refit_x, fit_frame)  # T⁻¹ x
        ratios_in_fit = log_at_fit - log_without_row(carried_forward) - log_jacobian
        ratios_in_refit = log_with_row(carried_back) - log_at_refit - log_jacobian
        yield bridged(ratios_in_fit, ratios_in_refit)


def best_score(fit: Posterior, refit: Posterior, row: int) -> Bridged:
    """Return a row's score under the map with the least error, given a refit without the row."""

    def log_likelihood(posterior: Posterior) -> np.ndarray:
        return posterior.on().log_likelihood(np.array([row]))[:, 0]

    under_identity = bridged(log_likelihood(fit), log_likelihood(refit))
    candidates = [under_identity, *_through_maps(fit, refit, row)]
    return min(candidates, key=lambda candidate: candidate.error)
