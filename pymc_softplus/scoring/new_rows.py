"""Score a fit on another table: row i scores log mean p(y_i | draw), over the fit's draws."""

import numpy as np

from pymc_softplus._types import Seed, Table
from pymc_softplus.errors import DataError, warn
from pymc_softplus.formula.table import as_frame, select
from pymc_softplus.response.columns import weights_in
from pymc_softplus.results import criteria
from pymc_softplus.results.posterior import Posterior


def score(posterior: Posterior, data: Table, new_groups: str, seed: Seed) -> criteria.Elpd:
    """Return the log predictive density of a table's rows, each as often as its weight says."""
    table = as_frame(data)
    at = posterior.on_table(table.reset_index(drop=True), new_groups, seed, observed=True)
    scored = table.iloc[at.rows.frame.index]
    name = posterior.binding.specification.weights
    weights = weights_in(select(scored, [name] if name else [], "keep rows"), name)
    if not weights.any():
        raise DataError("the table has no rows to score. Check the filter that produced it.")

    rows = criteria.observations_in(at).set_axis(scored.index)
    rows = rows.assign(weight=weights, elpd=criteria.log_mean_likelihood(at), p=0.0)[weights > 0]
    is_impossible = np.isinf(rows["elpd"].to_numpy())
    if is_impossible.any():
        warn(f"{is_impossible.sum()} row(s) are impossible in every draw, so the elpd is -inf.")
    with np.errstate(invalid="ignore"):
        return criteria.elpd_from(
            rows.assign(**{criteria.DOUBTFUL: is_impossible}), "score", at.size
        )
