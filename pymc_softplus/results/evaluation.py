"""Draws applied to rows, one chunk at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pymc_softplus._kernel import Expr, on_arrays
from pymc_softplus.families.base import Family
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.sharpness import link_arguments
from pymc_softplus.terms.base import Unseen


@dataclass(frozen=True)
class Evaluation:
    """Results are (draw, row) arrays, or (draw, 1) if no row differs."""

    binding: Binding
    rows: Rows
    values: Mapping[str, np.ndarray]
    chunk_cells: int
    unseen: Unseen
    is_rounded: bool = False  # whether a row is scored by the unit interval around its response

    @property
    def family(self) -> Family:
        return self.binding.family

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    def with_unseen(self, unseen: Unseen) -> "Evaluation":
        return replace(self, unseen=unseen)

    def chunks(self) -> Iterator[slice]:
        """Yield slices of the rows that keep memory bounded."""
        step, count = max(self.chunk_cells // self.size, 1), len(self.rows)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def origin(self, part: slice) -> np.ndarray | int:
        """Return the value from which the family measures the response."""
        return self.binding.response.origin(self.rows.marks_in(part))

    def predictor(self, name: str, part: slice) -> np.ndarray:
        """Return a parameter's linear predictor."""
        design = self.binding.designs[name]
        return design.predict(self.values, self.rows.terms[name], part, self.unseen)

    def _ingredients(self, name: str, part: slice) -> list[np.ndarray]:
        """Return a parameter's predictor, then any sharpness, then any exposure."""
        link = self.binding.links[name]
        exposed = self.binding.specification.exposure and name == self.family.parameter_names[0]
        exposure = [self.rows.exposure[part]] if exposed else []
        return [self.predictor(name, part), *link_arguments(name, link, self.values), *exposure]

    def _through_links(
        self, function: Callable[..., Expr], names: list[str], part: slice, *first: np.ndarray
    ) -> np.ndarray:
        """Run ``function(*first, *parameters)`` in one loop with the parameters' links."""
        ingredients = {name: self._ingredients(name, part) for name in names}

        def whole(*given: Expr) -> Expr:
            arguments, rest = list(given[: len(first)]), list(given[len(first) :])
            for name, arrays in ingredients.items():
                link = self.binding.links[name]
                own, rest, count = (
                    rest[: len(arrays)],
                    rest[len(arrays) :],
                    1 + bool(link.sharpness_name),
                )
                value = link.response_function(*own[:count])
                arguments.append(value * own[count] if own[count:] else value)
            return function(*arguments)

        return on_arrays(whole, *first, *(x for arrays in ingredients.values() for x in arrays))

    def parameter(self, name: str, part: slice) -> np.ndarray:
        """Return one parameter, with any exposure applied."""
        return self._through_links(lambda value: value, [name], part)

    def parameters(self, part: slice) -> list[np.ndarray]:
        return [self.parameter(name, part) for name in self.family.parameter_names]

    def call(
        self, function: Callable[..., np.ndarray], part: slice, *first: np.ndarray | float
    ) -> np.ndarray:
        """Call one of the family's functions, with all parameters after ``first``."""
        parameters = self.binding.response.arguments(
            self.rows.marks_in(part), self.parameters(part)
        )
        with np.errstate(all="ignore"):
            return np.asarray(function(*first, *parameters))

    def quantity(self, what: str, part: slice) -> np.ndarray:
        """Return the mean, the variance or a parameter."""
        if what == "mean":
            return self.call(self.family.mean, part) + self.origin(part)
        if what == "variance":
            return self.call(self.family.variance, part)
        return self.parameter(what, part)

    def total_log_likelihood(self) -> np.ndarray:
        """Return each draw's log-likelihood of all rows, with their weights."""
        sums = (self.log_likelihood(part) @ self.rows.weights[part] for part in self.chunks())
        return sum(sums, np.zeros(self.size))

    def log_likelihood(self, part: slice) -> np.ndarray:
        """Return each row's log-likelihood, by the function that the sampler used."""
        marks = self.rows.marks_in(part)
        if self.is_rounded:
            with np.errstate(all="ignore"):
                return self.binding.response.log_rounded(marks, self.parameters(part))

        def logp(*given: Expr) -> Expr:
            known = dict(zip(marks, given, strict=False))
            return self.binding.response.logp(known, given[len(marks) :])

        return self._through_links(logp, self.family.parameter_names, part, *marks.values())
