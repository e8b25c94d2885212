"""Draws applied to rows, one chunk at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from pymc_softplus._kernel import Expr, compiled
from pymc_softplus._types import Part
from pymc_softplus.families.base import Family
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.priors.sharpness import link_arguments
from pymc_softplus.model.rows import Rows
from pymc_softplus.response.censoring import RESPONSE
from pymc_softplus.results.chunks import for_each_chunk, kinds_of_rows, slices
from pymc_softplus.terms.base import Unseen

# For each parameter, what `Evaluation.ingredients` returns
Ingredients = Mapping[str, list[np.ndarray]]


@dataclass(frozen=True)
class Evaluation:
    """Results are (draw, row) arrays, or (draw, 1) if no row differs.

    A row's draws lie side by side in memory, where they take the same path through a loop.
    """

    binding: Binding
    rows: Rows
    values: Mapping[str, np.ndarray]
    unseen: Unseen
    is_rounded: bool = False  # whether a row is scored by the unit interval around its response
    cores: int | None = None
    # The loops that were traced, by what they work out and from which marks and parameters
    _traced: dict[tuple[str, ...], Callable[..., np.ndarray]] = field(default_factory=dict)

    @property
    def family(self) -> Family:
        return self.binding.family

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    def with_unseen(self, unseen: Unseen) -> "Evaluation":
        return replace(self, unseen=unseen)

    def with_values(self, values: Mapping[str, np.ndarray]) -> "Evaluation":
        """Return the same rows under other draws."""
        return replace(self, values=values)

    def columns(self, is_observed: bool = False) -> Iterator[np.ndarray]:
        """Yield all that tells its rows apart, with or without their response."""
        rows = self.rows
        for name, own in rows.terms.items():
            for term in self.binding.designs[name].terms:
                for array in own[term.name]:
                    yield from np.moveaxis(array, term.row_axis, -1).reshape(-1, len(rows))
        yield rows.exposure
        yield from (x for k, x in rows.marks.items() if x.ndim and (is_observed or k != RESPONSE))

    def _distinct(
        self, is_observed: bool, also: Iterable[np.ndarray]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return chunks that hold one row of each kind, and every row's kind."""
        kinds = kinds_of_rows(chain(also, self.columns(is_observed)), len(self.rows))
        rows = np.unique(kinds, return_index=True)[1]
        if is_observed:
            rows = rows[self.binding.response.order(self.rows.marks_in(rows))]
        return [rows[x] for x in slices(len(rows), self.size)], kinds

    def by_row(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        label: str,
        is_observed: bool = False,
        also: Iterable[np.ndarray] = (),
    ) -> np.ndarray:
        """Return a (row, ...) result, worked out once for rows that are equal.

        If ``function`` reads the response, or columns of its own, they must be equal too.
        """
        chunks, kinds = self._distinct(is_observed, also)
        found = []

        def collect(rows: np.ndarray, values: np.ndarray) -> None:
            found.append(np.broadcast_to(values, (len(rows), *values.shape[1:])))

        for_each_chunk(function, chunks, collect, label, self.cores)
        return np.concatenate(found)[np.argsort(kinds[np.concatenate(chunks)])[kinds]]

    def total(
        self,
        function: Callable[[Part], np.ndarray],
        weights: np.ndarray,
        label: str,
        is_observed: bool = False,
    ) -> np.ndarray:
        """Return each draw's weighted sum of (draw, row) values, in the same way."""
        chunks, kinds = self._distinct(is_observed, ())
        sums = [np.zeros(self.size)]
        weights = np.bincount(kinds, weights)

        def work(rows: np.ndarray) -> np.ndarray:
            values = function(rows)
            own = weights[kinds[rows]]
            return values @ (own if values.shape[-1] > 1 else own.sum(keepdims=True))

        def add(_: np.ndarray, found: np.ndarray) -> None:
            sums[0] = sums[0] + found

        with np.errstate(invalid="ignore"):
            for_each_chunk(work, chunks, add, label, self.cores)
        return sums[0]

    def origin(self, part: Part) -> np.ndarray | int:
        """Return the value from which the family measures the response."""
        return self.binding.response.origin(self.rows.marks_in(part))

    def from_origin(self, values: np.ndarray, part: Part) -> np.ndarray:
        """Put the family's values on the response's own scale."""
        return values + origin if np.any(origin := self.origin(part)) else values

    def predictor(self, name: str, part: Part) -> np.ndarray:
        """Return a parameter's linear predictor."""
        design = self.binding.designs[name]
        return design.predict(self.values, self.rows.terms[name], part, self.unseen)

    def ingredients(self, name: str, part: Part) -> list[np.ndarray]:
        """Return a parameter's predictor, then any sharpness, then any exposure."""
        link = self.binding.links[name]
        exposed = self.binding.specification.exposure and name == self.family.parameter_names[0]
        exposure = [self.rows.exposure[part]] if exposed else []
        return [self.predictor(name, part), *link_arguments(name, link, self.values), *exposure]

    def _through_links(
        self,
        key: tuple[str, ...],
        function: Callable[..., Expr],
        ingredients: Ingredients,
        *first: np.ndarray,
    ) -> np.ndarray:
        """Run ``function(*first, *parameters)`` in one loop with the parameters' links."""

        def whole(*given: Expr) -> Expr:
            arguments = list(given[: len(first)])
            rest = list(given[len(first) :])
            for name, arrays in ingredients.items():
                link = self.binding.links[name]
                own = rest[: len(arrays)]
                rest = rest[len(arrays) :]
                count = 1 + bool(link.sharpness_name)
                value = link.response_function(*own[:count])
                arguments.append(value * own[count] if own[count:] else value)
            return function(*arguments)

        given = [*first, *(x for arrays in ingredients.values() for x in arrays)]
        if key not in self._traced:
            self._traced[key] = compiled(whole, len(given))
        return self._traced[key](*given)

    def parameter(self, name: str, part: Part) -> np.ndarray:
        """Return one parameter, with any exposure applied."""
        ingredients = {name: self.ingredients(name, part)}
        return self._through_links(("parameter", name), lambda value: value, ingredients)

    def parameters(self, part: Part) -> list[np.ndarray]:
        return [self.parameter(name, part) for name in self.family.parameter_names]

    def call(
        self, function: Callable[..., np.ndarray], part: Part, *first: np.ndarray | float
    ) -> np.ndarray:
        """Call one of the family's functions, with all parameters after ``first``."""
        parameters = self.binding.response.arguments(
            self.rows.marks_in(part), self.parameters(part)
        )
        with np.errstate(all="ignore"):
            return np.asarray(function(*first, *parameters))

    def quantity(self, what: str, part: Part) -> np.ndarray:
        """Return the mean, the variance or a parameter."""
        if what == "mean":
            return self.from_origin(self.call(self.family.mean, part), part)
        if what == "variance":
            return self.call(self.family.variance, part)
        return self.parameter(what, part)

    def total_log_likelihood(self) -> np.ndarray:
        """Return each draw's log-likelihood of all rows, with their weights."""
        return self.total(self.log_likelihood, self.rows.weights, "Log-likelihood", True)

    def log_likelihood(self, part: Part) -> np.ndarray:
        """Return each row's log-likelihood, by the function that the sampler used."""
        if self.is_rounded:
            marks = self.rows.marks_in(part)
            with np.errstate(all="ignore"):
                return self.binding.response.log_rounded(marks, self.parameters(part))
        names = self.family.parameter_names
        return self.log_likelihood_given(part, {x: self.ingredients(x, part) for x in names})

    def log_likelihood_given(self, part: Part, ingredients: Ingredients) -> np.ndarray:
        """Return the same from other `ingredients`, without any rounding."""
        marks = self.rows.marks_in(part)
        logp = self.binding.response.positional_logp(list(marks))
        return self._through_links(("logp", *marks), logp, ingredients, *marks.values())
