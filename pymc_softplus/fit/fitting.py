"""From a specification and a table to a `Fit`."""

from pymc_softplus._types import Table
from pymc_softplus.fit.front import Fit
from pymc_softplus.inference.options import Options
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.specification import Specification
from pymc_softplus.results.convergence import warn_if_unconverged
from pymc_softplus.results.inferring import posterior_of
from pymc_softplus.results.sensitivity import warn_of_conflicts


def fit_table(specification: Specification, data: Table, options: Options) -> Fit:
    """Fit one table, and warn if the result cannot be trusted."""
    posterior = posterior_of(Problem.of(specification, data), options)
    warn_if_unconverged(posterior)
    warn_of_conflicts(posterior)
    return Fit(posterior)
