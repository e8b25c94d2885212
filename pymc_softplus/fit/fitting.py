"""From a specification and a table to a `Fit`."""

from pymc_softplus._types import Table
from pymc_softplus.fit.front import Fit
from pymc_softplus.inference.options import Options
from pymc_softplus.inference.run import infer
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.specification import Specification
from pymc_softplus.results import (
    summary,
)
from pymc_softplus.results.draws import Draws
from pymc_softplus.results.posterior import Posterior


def fit_table(specification: Specification, data: Table, options: Options) -> Fit:
    """Fit one table, and warn if the result cannot be trusted."""
    problem = Problem(specification, data, always_centred=True)
    posterior = Posterior(
        problem.binding, problem.rows, Draws.of(problem, options.method, infer(problem, options))
    )
    summary.warn_if_unconverged(posterior)
    return Fit(posterior)
