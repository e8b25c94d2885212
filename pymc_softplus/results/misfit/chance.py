"""How far chance alone moves a coefficient's sandwich variance, if the model is right.

With a the move in the coefficient that a unit of a row's scores s causes, the row adds

    d = (a's)² - a'Wa

to the excess of the sandwich over the fit. Under the model d has the mean 0 (White 1982). Its
second and third moments come from responses that are simulated at the posterior mean, and add up
over the rows. The sum is taken to be a shifted gamma with those moments.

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
    shape = int(np.clip(_RESPONSES // len(rows), 2, _MOST_A_ROW)), len(rows)
    parameters = [np.broadcast_to(x, shape) for x in posterior.at_plug_in().parameters(slice(None))]
    rng = np.random.default_rng(0)
    y = posterior.binding.response.simulate(rng, rows.marks, parameters, as_seen=True)
    rows = replace(rows, marks={**rows.marks, RESPONSE: y.astype(float)})
    return RowChanges(
        Likelihood(posterior.binding, rows), expansion.problem.predictors, expansion.point
    )


def p_values(sandwich: Sandwich, coefficients: np.ndarray, excesses: np.ndarray) -> np.ndarray:
    """Return the chance of so large an excess in each of some coefficients.

    The sandwich is by row, and the response is not censored.
    """
    expansion = sandwich.expansion
    weights = expansion.weights
    changes = _simulated(sandwich)
    scores = {name: changes.slopes(name) for name in expansion.blocks}
    curvatures = changes.curvatures(list(expansion.blocks), priors=[])
    variances = []
    third_moments = []
    for move in sandwich.to_coefficients.T[coefficients]:
        a = {name: x @ move[expansion.places[name]] for name, x in sandwich.designs.items()}
        d = np.square(sum(a[name] * scores[name] for name in a))
        for (first, second), weighted in curvatures.items():
            d -= a[first] * a[second] * weighted / weights
        squares = d * d
        variances.append(squares.mean(axis=0) @ weights)
        third_moments.append((squares * d).mean(axis=0) @ weights)
    sds = np.sqrt(variances)
    with np.errstate(all="ignore"):  # a result of NaN is not a small one
        skews = np.clip(third_moments / sds**3, 0, None)
        return stats.pearson3.sf(excesses / sds, skews)
