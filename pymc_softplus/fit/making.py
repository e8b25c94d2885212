"""From a specification and a table to a `Fit`."""

import pandas as pd

from pymc_softplus._types import Table
from pymc_softplus.errors import hold_warnings, warn
from pymc_softplus.fit.front import Fit
from pymc_softplus.fitting.exceedance import exceedance_of
from pymc_softplus.fitting.inferring import posterior_of
from pymc_softplus.formula.table import as_frame
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.specification import Specification
from pymc_softplus.results.misfit.findings import warn_of_misfits
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.convergence import has_failed, warn_if_unconverged
from pymc_softplus.results.reporting.sensitivity import warn_of_conflicts


def fit_table(specification: Specification, data: Table, options: Options) -> Fit:
    """Fit one table, and warn if the result cannot be trusted."""
    table = as_frame(data)
    posterior = posterior_of(Problem.of(specification, table), options)
    return finished(posterior, table, exceedance_of(posterior.binding, table, options))


def _raise_warnings(posterior: Posterior) -> None:
    warn_if_unconverged(posterior)
    warn_of_conflicts(posterior)
    if posterior.draws.method != "prior" and not has_failed(posterior):
        warn_of_misfits(posterior)


def finished(posterior: Posterior, table: pd.DataFrame, exceedance: Posterior | None) -> Fit:
    """Give a posterior its table and any regression for exceedance, and raise their warnings."""
    # From pandas 3 on, a shallow copy is safe from changes to the caller's table.
    posterior.table = table.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    posterior.exceedance = exceedance
    _raise_warnings(posterior)
    if exceedance:
        exceedance.table = posterior.table
        with hold_warnings() as notices:
            _raise_warnings(exceedance)
        for message, category in notices:
            warn(f"fit.exceedance, whose terms exceedance='~ ...' sets: {message}", category)
    return Fit(posterior)
