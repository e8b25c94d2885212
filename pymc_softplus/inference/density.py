"""A model's log-density and gradient as one C function.

The target gives its graph as a `Plan`, and its data in chunks of rows. Together they give the
function, a `Stage`.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_softplus.inference.target import Target
from pymc_softplus.model.latent import places_of

# Temporaries of this length stay in the processor's cache.
_CHUNK_ROWS = 16_384
# Every chunk pays for all the coefficients, so a wide model's chunks hold so many rows for each.
_ROWS_A_COEFFICIENT = 16
# In rows' likelihoods, a gradient costs this however small the model is,
_FIXED_COST = 400
# and this for each coordinate.
_COORDINATE_COST = 2

# Gives a log-density and its gradient
LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]


def gradient_cost(rows: int, coordinates: int) -> int:
    """Return about how many rows' likelihoods take as long as one gradient."""
    return rows + _COORDINATE_COST * coordinates + _FIXED_COST


class Density:
    """A target's log-density as a function of one unconstrained vector.

    With ``gap``, it is instead the gap that the target's fence closes. With ``rows``, only those
    enter it.
    """

    def __init__(self, target: Target, gap: bool = False, rows: np.ndarray | None = None) -> None:
        self._plan = target.plan(gap)
        self.target = target
        self._is_gap = gap
        self._chosen_rows = rows
        self.rows = len(target) if rows is None else len(rows)
        self.latents = target.latents
        self.places = places_of(self.latents)
        # The constant model, and a sizeable change in each coordinate
        self.start = np.concatenate([latent.start for latent in self.latents])
        self.step = np.concatenate([latent.step for latent in self.latents])
        self.reload()

    @property
    def has_scales(self) -> bool:
        """Tell whether some latent's prior has hyperparameters, as a smooth's or a group's has."""
        return any(latent.precision for latent in self.latents)

    @property
    def has_chains(self) -> bool:
        """Tell whether some latent is a Markov chain."""
        return any(latent.gaps is not None for latent in self.latents)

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
        chunks = self.target.chunks(self._chunk_count(), self._chosen_rows)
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

    def term_at(self, place: int) -> str:
        """Return what a message calls the term to which a coordinate belongs."""
        labels = [label for latent in self.latents for label in latent.labels]
        return f"{labels[place]!r} of {self.parameter_at(place)}"

    def split(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the last axis into the latent variables, as views."""
        return {name: x[..., places[0] : places[-1] + 1] for name, places in self.places.items()}
