"""A model's log-density and gradient as one C function."""

from collections.abc import Hashable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_softplus._compat.pytensor import merged, pytensor_alone
from pymc_softplus._garbage import collector_paused
from pymc_softplus._kernel import Expr, Plan
from pymc_softplus._types import Tensor
from pymc_softplus.inference.target import Target
from pymc_softplus.ops.lifting import SCALAR_OPS, through_links

# Temporaries of this length stay in the processor's cache.
_CHUNK_ROWS = 16_384
_PRIOR_SHARE = "prior_share"

_plans: dict[Hashable, Plan] = {}


def _log_density(model: pm.Model, share: Tensor) -> Tensor:
    """Add up the terms of one chunk of rows, and its ``share`` of those that have no rows."""
    others = model.observed_RVs + model.potentials
    terms = merged(model.logp(others, sum=False)) if others else []
    by_row = [term for term in terms if term.ndim]
    once = sum((term for term in terms if not term.ndim), model.logp(model.free_RVs))
    # As one op, the likelihood and the priors on each row share their exponentials and logarithms.
    return share * once + (through_links(_total, *by_row).sum() if by_row else 0)


def _total(*terms: Expr) -> Expr:
    return sum(terms[1:], terms[0])


def _plan(target: Target, of_gap: bool) -> Plan:
    model, gap = target.graphs()
    values = [model.rvs_to_values[model[latent.name]] for latent in target.latents]
    # Each chunk of rows carries an equal share of the prior.
    share = pt.dscalar(_PRIOR_SHARE)
    if of_gap:
        (logp,) = model.replace_rvs_by_values([gap])
    else:
        logp = _log_density(model, share)
    used = set(ancestors([logp]))
    shared = [variable for variable in model.data_vars if variable in used]
    inputs = [variable.type(name=variable.name) for variable in shared]
    logp = graph_replace(logp, dict(zip(shared, inputs, strict=True)))
    outputs = [logp, *pt.grad(logp, values, disconnected_inputs="ignore")]
    return Plan(values, [*inputs, share], outputs, SCALAR_OPS)


class Density:
    """A target's log-density, or its ``gap``, as a function of one unconstrained vector.

    With ``rows``, only those enter it.
    """

    def __init__(self, target: Target, gap: bool = False, rows: np.ndarray | None = None) -> None:
        key = target.structure, gap
        with pytensor_alone(), collector_paused():
            if key not in _plans:
                _plans[key] = _plan(target, gap)
        self._plan = _plans[key]
        self._is_gap = gap
        self._chosen = rows
        self.rows = len(target if rows is None else rows)
        self.latents = target.latents
        ends = np.cumsum([len(latent.start) for latent in self.latents])
        self.places = {
            latent.name: np.arange(end - len(latent.start), end)
            for latent, end in zip(self.latents, ends, strict=True)
        }
        self.start = np.concatenate([latent.start for latent in self.latents])
        self.step = np.concatenate([latent.step for latent in self.latents])
        self.reload(target)

    def reload(self, target: Target) -> None:
        """Take the target's inputs as they now are."""
        # Every chunk pays for all the coefficients, so it must have many more rows than that.
        count = 1 if self._is_gap else -(-self.rows // max(_CHUNK_ROWS, 16 * len(self.start)))
        chunks = (x | {_PRIOR_SHARE: 1 / count} for x in target.chunks(count, self._chosen))
        vars(self).pop("stage", None)  # so that the rows are never held twice
        self.stage = self._plan.record([len(x) for x in self.places.values()], chunks)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density and its gradient; -inf if either is not finite."""
        value, gradient = self.stage(x)
        return (value if np.isfinite(value) and np.isfinite(gradient).all() else -np.inf), gradient

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the log-density at (point, coordinate) values; -inf where it is not finite."""
        values = self.stage.values(points)
        return np.where(np.isfinite(values), values, -np.inf)

    def parameter_at(self, place: int) -> str:
        """Return the parameter to which a coordinate belongs."""
        return next(x.parameter for x in self.latents if place in self.places[x.name])

    def split(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the last axis into the latent variables."""
        return {name: x[..., place[0] : place[-1] + 1] for name, place in self.places.items()}
