"""Draws from the normal approximation at the mode, and a check of it by importance sampling."""

import numpy as np

from pymc_softplus._threads import mapped
from pymc_softplus.errors import DataError
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.newton import Quadratic

_SCREENING, _CHECKED = 12, 2000
# In sds of the approximation: how far a mean or an interval's end may be off; and by what factor a
# variance
_SHIFT, _END, _VARIANCE = 0.5, 0.7, 2.0


def _at(fit: Quadratic, z: np.ndarray) -> np.ndarray:
    x = np.empty(z.shape)
    x[..., fit.dense] = fit.x[fit.dense] + z @ fit.triangle().T
    return x


def draw(fit: Quadratic, rng: np.random.Generator, chains: int, draws: int) -> np.ndarray:
    """Return (chain, draw, coordinate) draws."""
    if not fit.converged:
        raise DataError(
            "method='laplace' needs a smooth mode, and the search found none: the posterior may "
            "peak at a kink of a prior or at the edge of the support. Use method='nuts'."
        )
    return _at(fit, rng.standard_normal((chains, draws, len(fit.x))))


def _log_weights(density: Density, fit: Quadratic, z: np.ndarray) -> np.ndarray:
    return (
        np.array(mapped(lambda x: density(x)[0], _at(fit, z), fit.is_costly))
        - fit.logp
        + (z**2).sum(axis=1) / 2
    )


def cautions(density: Density, fit: Quadratic) -> list[str]:
    """Say if weighting draws of the approximation by the posterior changes them materially."""
    z = np.random.default_rng(0).standard_normal((_CHECKED // 2, len(fit.x)))
    # Draws further out than usual, at which a normal posterior has nothing to show
    far = z[:_SCREENING] * np.maximum(1, 2.5 / np.linalg.norm(z[:_SCREENING], axis=1))[:, None]
    if np.abs(_log_weights(density, fit, far)).max() < 0.3:
        return []
    z = np.concatenate([z, -z])
    logs = _log_weights(density, fit, z)
    weights = np.exp(logs - logs.max())
    outside = np.mean(~np.isfinite(logs))
    weights /= weights.sum()
    x = _at(fit, z)
    effective = 1 / np.sum(weights**2)
    x = (x - fit.x) / x.std(axis=0)
    shift = weights @ x
    stretch = np.abs(np.log(weights @ (x - shift) ** 2))
    ends = np.quantile(x, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
    slips = np.abs(ends - np.array([[-1.96], [1.96]])).max(axis=0)
    if outside > 0.01:
        reason = f"{outside:.0%} of its draws make some row impossible"
    elif effective < 0.01 * _CHECKED:
        reason = f"only {effective:.0f} of {_CHECKED:,} of its draws count under the posterior"
    elif np.abs(shift).max() > _SHIFT + 2 / np.sqrt(effective):
        name = density.parameter_at(int(np.abs(shift).argmax()))
        reason = f"it misplaces {name} by {np.abs(shift).max():.1f} sd"
    elif stretch.max() > np.log(_VARIANCE) + 2 / np.sqrt(effective):
        name = density.parameter_at(int(stretch.argmax()))
        reason = f"it misjudges the sd of {name} by a factor of {np.exp(stretch.max() / 2):.1f}"
    elif slips.max() > _END + 2 / np.sqrt(effective):
        name = density.parameter_at(int(slips.argmax()))
        reason = f"it misplaces an end of the 95% interval of {name} by {slips.max():.1f} sd"
    else:
        return []
    return [
        f"importance sampling shows the Laplace approximation to be poor: {reason}. "
        "Use method='nuts'"
    ]
