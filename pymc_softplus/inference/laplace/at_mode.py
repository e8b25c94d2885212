"""Draws from the normal approximation at the mode, and a check of it by importance sampling.

A draw is x = mode + triangle @ z, for standard normal z. Its importance weight is the ratio of the
posterior to the approximation, scaled to 1 at the mode:

    log weight = logp(x) - logp(mode) + |z|² / 2.

If a few far draws all have weights near 1, the approximation passes at once. Otherwise many draws
are weighted, which estimates the posterior's means, variances and 95% intervals. Those are compared
with the approximation's, in its sds, with an allowance for the error of the estimates.
"""

import numpy as np

from pymc_softplus._threads import mapped
from pymc_softplus.errors import DataError
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.laplace.reweighting import effective
from pymc_softplus.inference.modes.hyper import hypers_of
from pymc_softplus.inference.modes.quadratic import Quadratic

# The quick check takes so many draws, each of which costs an evaluation of the density.
_SCREENED_DRAWS = 12
# They lie at least so many sds from the mode, since nearby any smooth posterior looks normal.
_SCREENING_DISTANCE = 2.5
# It passes if no log weight is as large as this. A normal posterior's are zero.
_HARMLESS_LOG_WEIGHT = 0.3
# The full check takes so many draws, in antithetic pairs, which trades its precision for time.
_CHECKED_DRAWS = 2000

# The limits below trade missed faults for needless warnings.
# The share of draws that may lie outside the support
_MOST_IMPOSSIBLE = 0.01
# The share of draws that the weights must leave effective
_LEAST_EFFECTIVE = 0.01
# How far a mean may be off, in sds
_MOST_SHIFT = 0.5
# By what factor a variance may be off
_MOST_VARIANCE_RATIO = 2.0
# How far an end of an interval may be off, in sds
_MOST_END_SHIFT = 0.7
# The last three are each widened by so many standard errors of a weighted mean.
_STANDARD_ERRORS = 2

# The ends of a 95% interval, as probabilities and as a column of a standard normal's quantiles
_END_PROBABILITIES = [0.025, 0.975]
_NORMAL_ENDS = np.array([[-1.96], [1.96]])


def draw(
    density: Density, mode: Quadratic, rng: np.random.Generator, chains: int, draws: int
) -> np.ndarray:
    """Return (chain, draw, coordinate) draws. Any scales are drawn roughly, apart from the rest."""
    if not mode.converged:
        raise DataError(
            "method='laplace' needs a smooth mode, and the search found none: the posterior may "
            "peak at a kink of a prior or at the edge of the support. Use method='nuts'."
        )
    z = rng.standard_normal((chains, draws, len(mode.x)))
    if not density.has_scales:
        return _to_model(mode, z)
    x = mode.x + z[..., mode.dense] @ mode.axis_moves()
    for group, spreads in zip(mode.groups, mode.spreads, strict=True):
        x[..., group] += (spreads @ z[..., group, None])[..., 0]
    for hyper in hypers_of(density):
        x[..., hyper.places] += z[..., hyper.places] / np.sqrt(hyper.rough_precision(mode))
    return x


def _to_model(mode: Quadratic, z: np.ndarray) -> np.ndarray:
    """Return the model's x at (..., coordinate) z. Without smooths or groups, all of x is dense."""
    x = np.empty(z.shape)
    x[..., mode.dense] = mode.x[mode.dense] + z @ mode.triangle().T
    return x


def _log_weights(density: Density, mode: Quadratic, z: np.ndarray) -> np.ndarray:
    logp = np.array(mapped(lambda x: density(x)[0], _to_model(mode, z), mode.is_costly))
    return logp - mode.logp + (z**2).sum(axis=1) / 2


def fault(density: Density, mode: Quadratic) -> str | None:
    """Describe how weighting its draws by the posterior changes them, if that is material."""
    z = np.random.default_rng(0).standard_normal((_CHECKED_DRAWS // 2, len(mode.x)))
    if _looks_normal(density, mode, z[:_SCREENED_DRAWS]):
        return None
    return _weighted_fault(density, mode, np.concatenate([z, -z]))


def _looks_normal(density: Density, mode: Quadratic, z: np.ndarray) -> bool:
    """Tell whether some draws have harmless weights, after the near ones are moved further out."""
    stretch = np.maximum(1, _SCREENING_DISTANCE / np.linalg.norm(z, axis=1))
    log_weights = _log_weights(density, mode, z * stretch[:, None])
    return bool(np.abs(log_weights).max() < _HARMLESS_LOG_WEIGHT)


def _weighted_fault(density: Density, mode: Quadratic, z: np.ndarray) -> str | None:
    """Describe the first fault that the weights of (draw, coordinate) z show, if they show one."""
    log_weights = _log_weights(density, mode, z)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    impossible = np.mean(~np.isfinite(log_weights))
    counting = effective(weights)
    allowance = _STANDARD_ERRORS / np.sqrt(counting)

    x = _to_model(mode, z)
    standardised = (x - mode.x) / x.std(axis=0)
    means = weights @ standardised
    variances = weights @ (standardised - means) ** 2
    ends = np.quantile(
        standardised, _END_PROBABILITIES, axis=0, weights=weights, method="inverted_cdf"
    )
    shifts = np.abs(means)
    log_variance_ratios = np.abs(np.log(variances))
    end_shifts = np.abs(ends - _NORMAL_ENDS).max(axis=0)

    def worst_term(errors: np.ndarray) -> str:
        return density.term_at(int(errors.argmax()))

    if impossible > _MOST_IMPOSSIBLE:
        term = worst_term(np.abs(standardised[~np.isfinite(log_weights)].mean(axis=0)))
        return f"{impossible:.0%} of its draws make some row impossible, chiefly through {term}"
    if counting < _LEAST_EFFECTIVE * _CHECKED_DRAWS:
        return (
            f"only {counting:.0f} of {_CHECKED_DRAWS:,} of its draws count under the posterior, "
            f"which differs most in {worst_term(shifts)}"
        )
    if shifts.max() > _MOST_SHIFT + allowance:
        return f"it misplaces {worst_term(shifts)} by {shifts.max():.1f} sd"
    if log_variance_ratios.max() > np.log(_MOST_VARIANCE_RATIO) + allowance:
        name = worst_term(log_variance_ratios)
        sd_ratio = np.exp(log_variance_ratios.max() / 2)
        return f"it misjudges the sd of {name} by a factor of {sd_ratio:.1f}"
    if end_shifts.max() > _MOST_END_SHIFT + allowance:
        name = worst_term(end_shifts)
        return f"it misplaces an end of the 95% interval of {name} by {end_shifts.max():.1f} sd"
    return None
