"""A model's log-density and gradient as one C function.

The rows are cut into chunks, and one graph serves for them all:

    log-density = Σ_chunks (prior_share · terms without rows + Σ_rows terms of the row),

where prior_share is one over the number of chunks. That graph is compiled once for each structure
of model, as a `Plan`. The plan and a target's data together give the function, a `Stage`.
"""

import math
from collections.abc import Callable, Hashable
from functools import cached_property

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
from pymc_softplus.model.latent import Latent
from pymc_softplus.ops.lifting import SCALAR_OPS, through_links

# Temporaries of this length stay in the processor's cache.
_CHUNK_ROWS = 16_384
# Every chunk pays for all the coefficients, so a wide model's chunks hold so many rows for each.
_ROWS_A_COEFFICIENT = 16
# In rows' likelihoods, a gradient costs this however small the model is,
_FIXED_COST = 400
# and this for each coordinate.
_COORDINATE_COST = 2
_PRIOR_SHARE = "prior_share"

# Gives a log-density and its gradient
LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_plans: dict[Hashable, Plan] = {}


def gradient_cost(rows: int, coordinates: int) -> int:
    """Return about how many rows' likelihoods take as long as one gradient."""
    return rows + _COORDINATE_COST * coordinates + _FIXED_COST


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


def _total(*terms: Expr) -> Expr:
    return sum(terms[1:], terms[0])


def _plan(target: Target, is_gap: bool) -> Plan:
    """Compile the log-density or the gap, and its gradients, as a function of latents and data."""
    model, gap = target.graphs()
    values = [model.rvs_to_values[model[latent.name]] for latent in target.latents]
    prior_share = pt.dscalar(_PRIOR_SHARE)
    if is_gap:
        (output,) = model.replace_rvs_by_values([gap])
    else:
        output = _chunk_log_density(model, prior_share)

    # The model holds its data as shared variables, and the plan takes them as inputs.
    used = set(ancestors([output]))
    shared = [variable for variable in model.data_vars if variable in used]
    inputs = [variable.type(name=variable.name) for variable in shared]
    output = graph_replace(output, dict(zip(shared, inputs, strict=True)))
    gradients = pt.grad(output, values, disconnected_inputs="ignore")
    return Plan(values, [*inputs, prior_share], [output, *gradients], SCALAR_OPS)


def _places(latents: list[Latent]) -> dict[str, np.ndarray]:
    """Return each latent's indices in the vector that holds them all in turn."""
    places = {}
    start = 0
    for latent in latents:
        end = start + len(latent.start)
        places[latent.name] = np.arange(start, end)
        start = end
    return places


class Density:
    """A target's log-density as a function of one unconstrained vector.

    With ``gap``, it is instead the gap that the target's fence closes. With ``rows``, only those
    enter it.
    """

    def __init__(self, target: Target, gap: bool = False, rows: np.ndarray | None = None) -> None:
        key = target.structure, gap
        with pytensor_alone(), collector_paused():
            if key not in _plans:
                _plans[key] = _plan(target, gap)
        self._plan = _plans[key]
        self.target = target
        self._is_gap = gap
        self._chosen_rows = rows
        self.rows = len(target) if rows is None else len(rows)
        self.latents = target.latents
        self.places = _places(self.latents)
        # The constant model, and a sizeable change in each coordinate
        self.start = np.concatenate([latent.start for latent in self.latents])
        self.step = np.concatenate([latent.step for latent in self.latents])
        self.reload()

    @property
    def has_scales(self) -> bool:
        """Tell whether some latent's prior has hyperparameters, as a smooth's or a group's has."""
        return any(latent.precision for latent in self.latents)

    @property
    def cost(self) -> int:
        """Return that of one gradient."""
        return gradient_cost(self.rows, len(self.start))

    @property
    def has_all_rows(self) -> bool:
        return self._chosen_rows is None

    @cached_property
    def without_rows(self) -> "Density":
        """Return the sum of the terms that belong to no row."""
        return Density(self.target, rows=np.empty(0, int))

    def _chunk_count(self) -> int:
        if self._is_gap:  # a maximum over the rows, which chunks cannot add up
            return 1
        most_rows = max(_CHUNK_ROWS, _ROWS_A_COEFFICIENT * len(self.start))
        return max(math.ceil(self.rows / most_rows), 1)

    def reload(self) -> None:
        """Take the target's inputs as they now are."""
        count = self._chunk_count()
        chunks = (
            inputs | {_PRIOR_SHARE: 1 / count}
            for inputs in self.target.chunks(count, self._chosen_rows)
        )
        sizes = [len(places) for places in self.places.values()]
        vars(self).pop("without_rows", None)
        vars(self).pop("stage", None)  # so that the rows are never held twice
        self.stage = self._plan.record(sizes, chunks)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density and its gradient. The first is -inf if either is not finite."""
        value, gradient = self.stage(x)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, gradient
        return value, gradient

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the log-density at (point, coordinate) values; -inf where it is not finite."""
        values = self.stage.values(points)
        return np.where(np.isfinite(values), values, -np.inf)

    def parameter_at(self, place: int) -> str:
        """Return the parameter to which a coordinate belongs."""
        return next(each.parameter for each in self.latents if place in self.places[each.name])

    def split(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the last axis into the latent variables, as views."""
        return {name: x[..., places[0] : places[-1] + 1] for name, places in self.places.items()}
