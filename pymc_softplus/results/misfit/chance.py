"""How far chance alone moves a coefficient's sandwich variance, if the model is right.

With a the move in the coefficient that a unit of a row's scores s causes, the row adds

    d = (a's)² - a'Wa

to the excess of the sandwich over the fit. Under the model d has about the mean 0 (White 1982). Its
first three cumulants come from responses that are simulated from the draws, and add up over the
rows. The sum is taken to be a shifted gamma with those cumulants. The responses are not censored,
which errs towards a wider distribution.

A standard error from the rows themselves would not do: the long tail that makes the excess large
makes that error large too.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from pymc_softplus.model.hints.row_changes import RowChanges
from pymc_softplus.model.likelihood import Likelihood
from pymc_softplus.response.censoring import RESPONSE
from pymc_softplus.results.misfit.sandwich import Sandwich

# So many responses are simulated in all, but at least two and at most so many for each row.
_RESPONSES = 40_000
_MOST_A_ROW = 1000


def _simulated(sandwich: Sandwich) -> RowChanges:
    """Return the (repeat, row) derivatives for responses from the fit, the same at every call."""
    expansion = sandwich.expansion
    posterior = expansion.posterior
    rows = posterior.rows
    at = posterior.on(most_draws=int(np.clip(_RESPONSES // len(rows), 2, _MOST_A_ROW)))
    parameters = [np.broadcast_to(x, (at.size, len(rows))) for x in at.parameters(slice(None))]
    response = posterior.binding.response
    response = replace(response, view=replace(response.view, censoring=None))
    y = response.simulate(np.random.default_rng(0), rows.marks, parameters, as_seen=True)
    likelihood = Likelihood(
        binding=replace(posterior.binding, response=response),
        rows=replace(rows, marks={**rows.marks, RESPONSE: y.astype(float)}),
    )
    return RowChanges(likelihood, expansion.problem.predictors, expansion.point)


def p_values(sandwich: Sandwich, coefficients: np.ndarray, excesses: np.ndarray) -> np.ndarray:
    """Return the chance of so large an excess in some coefficients, for a sandwich by row."""
    expansion = sandwich.expansion
    weights = expansion.weights
    changes = _simulated(sandwich)
    scores = changes.slopes(list(expansion.blocks))
    curvatures = changes.curvatures(list(expansion.blocks), priors=[])
    cumulants = []
    for move in sandwich.to_coefficients.T[coefficients]:
        a = {name: x @ move[expansion.places[name]] for name, x in sandwich.designs.items()}
        d = np.square(sum(a[name] * scores[name] for name in a))
        for (first, second), weighted in curvatures.items():
            d -= a[first] * a[second] * weighted / weights
        # A row's mean is small beside its sd, so its higher moments serve as cumulants.
        cumulants.append([power.mean(axis=0) @ weights for power in (d, d * d, d * d * d)])
    means, variances, thirds = np.transpose(cumulants)
    with np.errstate(all="ignore"):  # a result of NaN is not a small one
        skews = (thirds / variances**1.5).clip(0)
        return stats.pearson3.sf((excesses - means.clip(0)) / np.sqrt(variances), skews)
