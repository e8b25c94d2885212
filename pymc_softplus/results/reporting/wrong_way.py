"""Say if the data go against a monotone smooth.

Each rise of the smooth adds a centred step c_i to row i's predictor. With s_i the slope of the
row's log-likelihood at the posterior mean, and w_i its weight, the score test for that rise is

    z = Σ w_i c_i s_i / sqrt(Σ w_i c_i² s_i²).

A rise that is free to follow the data has a z near zero. One that is held at zero by a flat truth
has about a standard normal one, and one that the data want to be negative has a z far below that.
"""

from collections.abc import Iterator

import numpy as np

from pymc_softplus._types import Arrays
from pymc_softplus.model.priors.rises import Rises
from pymc_softplus.model.problem import Problem

# The least z of a flat truth falls below this in well under one table of a hundred.
_CONFLICTING_Z = -3.5


def conflicts(problem: Problem, estimate: Arrays) -> Iterator[str]:
    """Word a conflict for each such smooth, given one draw of the recorded values."""
    for name, predictor in problem.predictors.items():
        for part in predictor.smooths:
            if not isinstance(part, Rises):
                continue
            changes = problem.row_changes(estimate)
            term = part.term
            scores = (
                term.eta(part.form.value, predictor.rows[term.name]) * changes.slopes([name])[name]
            )
            with np.errstate(invalid="ignore"):  # a step on which no row bears
                z = scores @ changes.weights / np.sqrt(scores**2 @ changes.weights)
            if np.nanmin(z) < _CONFLICTING_Z:
                yield (
                    f"the data go against the shape of {term.label} in {name} (z = "
                    f"{np.nanmin(z):.1f}). See where with plot_residuals({term.covariates[0]!r}), "
                    "and remove shape= unless it is certain"
                )
