"""The effective degrees of freedom of smooths and surfaces, from the draws alone.

Given its scales, a smooth's latent values u have independent normal priors with the sds s. With P
their prior precision and V their posterior covariance, the effective degrees of freedom are
tr(I - P V) (Wood 2017, section 6.1), which is

    Σ_j (1 - Var(u_j / s_j | scales)),

plus one for each unpenalised trend. The variance given the scales is that of what a regression on
the scales leaves of u_j / s_j. The result is its mean over the scales' posterior.

A monotone smooth is not linear in its latent values, and most of those are held by its shape and
not by the data. For it the trace is taken from the data's side, as tr(V J) over its coefficients,
with their information J. That cannot exceed the number of distinct values.
"""

import numpy as np

from pymc_softplus.errors import hold_warnings
from pymc_softplus.model.priors.shrinkage import Shrinkage
from pymc_softplus.model.problem import Problem
from pymc_softplus.results.misfit.expansion import Expansion
from pymc_softplus.results.posterior import Posterior

# With fewer draws for each column of that regression, the result would be mostly noise.
_DRAWS_A_COLUMN = 20


def _regressors(scales: np.ndarray) -> np.ndarray:
    """Return functions of (draw, scale) values that follow the mean of u / s.

    That mean rises as s while the prior dominates, and falls as 1 / s once the data do.
    """
    relative = scales / np.median(scales, axis=0)
    bumps = [relative / (relative**2 + knee**2) for knee in (0.25, 0.5, 1, 2)]
    return np.column_stack([np.ones(len(scales)), *bumps])


def _from_information(posterior: Posterior, parameter: str, smooth: Shrinkage) -> float:
    """Return the share of tr(V J) that falls to one smooth's coefficients."""
    expansion = Expansion(posterior)
    place = expansion.places[parameter]
    influence = (expansion.bread @ expansion.convex_information)[place, place]
    block = expansion.blocks[parameter]
    is_own = np.array(block.labels) == smooth.term.label
    to_coordinates = np.linalg.pinv(block.to_coefficients)[:, is_own]
    return float(np.trace(block.to_coefficients[is_own] @ influence @ to_coordinates))


def degrees_of_freedom(posterior: Posterior) -> dict[tuple[str, str], float]:
    """Return those of each smooth or surface, by parameter and term."""
    designs = posterior.binding.designs.values()
    if not any(term.width for design in designs for term in design.penalised):
        return {}
    with hold_warnings():  # the fit has given them
        problem = Problem(posterior.binding, posterior.rows, is_held=True)
    result = {}
    for name, predictor in problem.predictors.items():
        variables = predictor.unreport(posterior.pooled)
        for smooth in predictor.smooths:
            if not smooth.is_straight:
                result[name, smooth.term.label] = _from_information(posterior, name, smooth)
                continue
            standardised = variables[smooth.raw] / smooth.prior_sd(variables, np)
            regressors = _regressors(smooth.scales.values(variables, np))
            draws, columns = regressors.shape
            if draws < _DRAWS_A_COLUMN * columns:
                continue
            residuals = standardised - regressors @ np.linalg.lstsq(regressors, standardised)[0]
            variances = np.square(residuals).sum(axis=0) / (draws - columns)
            penalised = max(np.sum(1 - variances), 0)
            result[name, smooth.term.label] = penalised + smooth.free_count
    return result
