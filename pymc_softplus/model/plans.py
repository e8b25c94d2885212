"""The compiled form's log-density and gradient as a `Plan`, which serves any table.

The rows are cut into chunks, and one graph serves for them all:

    log-density = Σ_chunks (prior_share · terms without rows + Σ_rows terms of the row),

where prior_share is one over the number of chunks.
"""

from collections.abc import Iterable

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_softplus._compat.pytensor import merged
from pymc_softplus._kernel import Expr, Plan
from pymc_softplus._types import Tensor
from pymc_softplus.model.latent import Latent
from pymc_softplus.ops.lifting import SCALAR_OPS, through_links

PRIOR_SHARE = "prior_share"


def _total(*terms: Expr) -> Expr:
    return sum(terms[1:], terms[0])


def _chunk_log_density(model: pm.Model, prior_share: Tensor) -> Tensor:
    """Add up the terms of one chunk of rows, and its share of those that have no rows."""
    variables = model.observed_RVs + model.potentials
    terms = merged(model.logp(variables, sum=False)) if variables else []
    with_rows = [term for term in terms if term.ndim]
    without_rows = [term for term in terms if not term.ndim]
    shared_part = prior_share * sum(without_rows, model.logp(model.free_RVs))
    # As one op, the likelihood and the priors on each row share their exponentials and logarithms.
    rows_part = through_links(_total, *with_rows).sum() if with_rows else 0
    return shared_part + rows_part


def plan_of(model: pm.Model, latents: Iterable[Latent], gap: Tensor | None) -> Plan:
    """Compile the log-density, or else a gap, as a function of the latents and the data."""
    values = [model.rvs_to_values[model[latent.name]] for latent in latents]
    prior_share = pt.dscalar(PRIOR_SHARE)
    if gap is None:
        output = _chunk_log_density(model, prior_share)
    else:
        (output,) = model.replace_rvs_by_values([gap])

    # The model holds its data as shared variables, and the plan takes them as inputs.
    used = set(ancestors([output]))
    shared = [variable for variable in model.data_vars if variable in used]
    inputs = [variable.type(name=variable.name) for variable in shared]
    output = graph_replace(output, dict(zip(shared, inputs, strict=True)))
    gradients = pt.grad(output, values, disconnected_inputs="ignore")
    return Plan(values, [*inputs, prior_share], [output, *gradients], SCALAR_OPS)
