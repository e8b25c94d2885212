"""Draws applied to rows, one chunk at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice

import numpy as np
from scipy import sparse

from pymc_softplus._kernel import Expr, compiled
from pymc_softplus._types import ArrayFunction, Arrays, Part
from pymc_softplus.families.base import Family
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.priors.sharpness import link_arguments
from pymc_softplus.model.rows import Rows
from pymc_softplus.response.censoring import RESPONSE
from pymc_softplus.results.anchors import DEGREES, Anchors, anchors_of, may_pay
from pymc_softplus.results.chunks import for_each_chunk, kinds_of_rows, slices
from pymc_softplus.results.importance import exp_of_difference, log_mean_exp
from pymc_softplus.terms.base import Unseen

# For each parameter, what `Evaluation.ingredients` returns
Ingredients = Mapping[str, list[np.ndarray]]
# Gives the (draw, row) values of some rows
ByChunk = Callable[[Part], np.ndarray]


@dataclass(frozen=True)
class Evaluation:
    """Results are (draw, row) arrays, or (draw, 1) if no row differs.

    A row's draws lie side by side in memory, where they take the same path through a loop.
    """

    binding: Binding
    rows: Rows
    values: Arrays
    unseen: Unseen
    is_rounded: bool = False  # whether a row is scored by the unit interval around its response
    cores: int | None = None
    averages_groups: bool = False  # whether questions integrate over the effects of unseen groups
    anchors: Anchors | None = None  # if its draws stand for more, in `log_mean`
    # The loops that were traced, by what they work out and from which marks and parameters
    _traced: dict[tuple[str, ...], ArrayFunction] = field(default_factory=dict)

    @property
    def family(self) -> Family:
        return self.binding.family

    @property
    def size(self) -> int:
        """Return the number of draws."""
        return len(next(iter(self.values.values())))

    def with_unseen(self, unseen: Unseen) -> "Evaluation":
        return replace(self, unseen=unseen)

    def with_values(self, values: Arrays) -> "Evaluation":
        """Return the same rows under other draws."""
        return replace(self, values=values)

    def at_draws(self, places: np.ndarray) -> "Evaluation":
        """Return the same rows under some of the draws."""
        return self.with_values({k: np.asfortranarray(x[places]) for k, x in self.values.items()})

    def with_rows(self, rows: Rows) -> "Evaluation":
        """Return other rows under the same draws."""
        return replace(self, rows=rows)

    def columns(self, is_observed: bool = False) -> Iterator[np.ndarray]:
        """Yield all that tells its rows apart, with or without their response."""
        rows = self.rows
        for name, term_rows in rows.terms.items():
            for term in self.binding.designs[name].terms:
                for array in term_rows[term.name]:
                    yield from np.moveaxis(array, term.row_axis, -1).reshape(-1, len(rows))
        yield rows.exposure
        for name, mark in rows.marks.items():
            if mark.ndim and (is_observed or name != RESPONSE):
                yield mark

    def _distinct(
        self, is_observed: bool, also: Iterable[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return one row of each kind, and every row's kind."""
        kinds = kinds_of_rows(chain(also, self.columns(is_observed)), len(self.rows))
        rows = np.unique(kinds, return_index=True)[1]
        if is_observed:
            rows = rows[self.binding.response.order(self.rows.marks_in(rows))]
        return rows, kinds

    def _chunks(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[part] for part in slices(len(rows), self.size)]

    def _in_chunks(
        self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, label: str
    ) -> np.ndarray:
        """Return a (row, ...) result for some rows, in their order."""
        results = []

        def collect(chunk: np.ndarray, values: np.ndarray) -> None:
            results.append(np.broadcast_to(values, (len(chunk), *values.shape[1:])))

        for_each_chunk(function, self._chunks(rows), collect, label, self.cores)
        return np.concatenate(results)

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
        distinct, kinds = self._distinct(is_observed, also)
        place_of_kind = np.argsort(kinds[distinct])
        return self._in_chunks(function, distinct, label)[place_of_kind[kinds]]

    def means_by_row(
        self, function: Callable[["Evaluation", np.ndarray], np.ndarray], label: str
    ) -> np.ndarray:
        """Return `by_row` of observed rows, for a function that sums up draws only by `log_mean`.

        Many rows are first tried at anchors. A row with NaN in its result goes on to more draws.
        """
        left, kinds = self._distinct(is_observed=True, also=())
        done = []
        results = []
        for degree in DEGREES if may_pay(self.size, len(left)) else ():
            anchors = anchors_of(self.values.values(), degree) if len(left) else None
            if anchors is None:
                break
            at = replace(self.at_draws(anchors.places), anchors=anchors)
            found = at._in_chunks(partial(function, at), left, label)
            has_failed = np.isnan(found).reshape(len(left), -1).any(axis=1)
            done.append(left[~has_failed])
            results.append(found[~has_failed])
            left = left[has_failed]
        if len(left):
            done.append(left)
            results.append(self._in_chunks(partial(function, self), left, label))
        place_of_kind = np.argsort(kinds[np.concatenate(done)])
        return np.concatenate(results)[place_of_kind[kinds]]

    def log_mean(self, logs: np.ndarray, may_vanish: np.ndarray | bool = False) -> np.ndarray:
        """Return the log of the mean of exp(logs) over all draws; NaN if anchors cannot give it.

        In the rows that ``may_vanish``, a value that is zero at every anchor is taken to be zero.
        """
        if self.anchors is None:
            return log_mean_exp(logs)
        logs = np.broadcast_to(logs, (self.size, logs.shape[1]))
        largest = logs.max(axis=0)
        with np.errstate(all="ignore"):
            log_means = largest + np.log(self.anchors.mean(exp_of_difference(logs, largest)))
        return np.where(may_vanish & np.isneginf(largest), -np.inf, log_means)

    def totals(
        self,
        function: ByChunk,
        weights: np.ndarray,
        subgroups: np.ndarray,
        label: str,
        is_observed: bool = False,
        also: Iterable[np.ndarray] = (),
        lines: int | None = None,
    ) -> np.ndarray:
        """Return (draw, subgroup) weighted sums of (draw, row) values, in one pass over the rows.

        ``subgroups`` numbers each row's subgroup from 0. Equal rows are worked out once. ``lines``
        is the length of the first axis, if that is not the draws'.
        """
        distinct, kinds = self._distinct(is_observed, also)
        weight_of_kind = sparse.csr_array((weights, (kinds, subgroups)))
        weight_of_kind.eliminate_zeros()  # so that a row which does not count cannot spoil a sum
        sums = np.zeros((lines or self.size, weight_of_kind.shape[1]))

        def work(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = function(rows)
            chunk_weights = weight_of_kind[kinds[rows]]
            present = np.unique(chunk_weights.indices)
            chunk_weights = chunk_weights[:, present]
            is_idle = np.diff(chunk_weights.indptr) == 0
            if is_idle.any() and values.shape[-1] > 1:
                values = np.where(is_idle, 0, values)
            if values.shape[-1] == 1:
                return present, values * chunk_weights.sum(axis=0)
            if len(present) == 1:
                return present, (values @ chunk_weights.toarray()[:, 0])[:, None]
            # A sparse product keeps one subgroup's infinite values out of the others' sums.
            return present, (chunk_weights.T @ values.T).T

        def add(_: np.ndarray, result: tuple[np.ndarray, np.ndarray]) -> None:
            present, chunk_sums = result
            sums[:, present] += chunk_sums

        with np.errstate(invalid="ignore"):
            for_each_chunk(work, self._chunks(distinct), add, label, self.cores)
        return sums

    def origin(self, part: Part) -> np.ndarray | int:
        """Return the value from which the family measures the response."""
        return self.binding.response.origin(self.rows.marks_in(part))

    def predictor(self, name: str, part: Part) -> np.ndarray:
        """Return a parameter's linear predictor."""
        design = self.binding.designs[name]
        return design.predict(self.values, self.rows.terms[name], part, self.unseen)

    def ingredients(self, name: str, part: Part) -> list[np.ndarray]:
        """Return a parameter's predictor, then any sharpness, then any exposure."""
        link = self.binding.links[name]
        ingredients = [self.predictor(name, part), *link_arguments(name, link, self.values)]
        if self.binding.specification.exposure and name == self.family.parameter_names[0]:
            ingredients.append(self.rows.exposure[part])
        return ingredients

    def _through_links(
        self,
        key: tuple[str, ...],
        function: Callable[..., Expr],
        ingredients: Ingredients,
        *first: np.ndarray,
    ) -> np.ndarray:
        """Run ``function(*first, *parameters)`` in one loop with the parameters' links."""

        def with_links(*inputs: Expr) -> Expr:
            remaining = iter(inputs)
            arguments = list(islice(remaining, len(first)))
            for name, arrays in ingredients.items():
                link = self.binding.links[name]
                link_inputs = 2 if link.sharpness_name else 1
                value = link.response_function(*islice(remaining, link_inputs))
                has_exposure = len(arrays) > link_inputs
                arguments.append(value * next(remaining) if has_exposure else value)
            return function(*arguments)

        inputs = [*first, *chain.from_iterable(ingredients.values())]
        if key not in self._traced:
            self._traced[key] = compiled(with_links, len(inputs))
        return self._traced[key](*inputs)

    def parameter_given(self, name: str, ingredients: list[np.ndarray]) -> np.ndarray:
        """Return one parameter from its `ingredients`."""
        return self._through_links(("parameter", name), lambda value: value, {name: ingredients})

    def parameter(self, name: str, part: Part) -> np.ndarray:
        """Return one parameter, with any exposure applied."""
        return self.parameter_given(name, self.ingredients(name, part))

    def parameters(self, part: Part) -> list[np.ndarray]:
        return [self.parameter(name, part) for name in self.binding.designs]

    def log_density(self, y: np.ndarray, arguments: list[np.ndarray]) -> np.ndarray:
        """Return the family's own log-density, which knows no censoring or truncation."""
        return self._through_links(("density",), self.family.logp, {}, y, *arguments)

    def total_log_likelihood(self) -> np.ndarray:
        """Return each draw's log-likelihood of all rows, with their weights."""
        together = np.zeros(len(self.rows), dtype=int)
        return self.totals(
            self.log_likelihood, self.rows.weights, together, "Log-likelihood", is_observed=True
        )[:, 0]

    def log_likelihood(self, part: Part) -> np.ndarray:
        """Return each row's log-likelihood, by the function that the sampler used."""
        ingredients = {name: self.ingredients(name, part) for name in self.binding.designs}
        return self.score_given(part, ingredients)

    def score_given(self, part: Part, ingredients: Ingredients) -> np.ndarray:
        """Return each row's log-likelihood from other `ingredients`, with any rounding."""
        if not self.is_rounded:
            return self.log_likelihood_given(part, ingredients)
        parameters = [self.parameter_given(name, each) for name, each in ingredients.items()]
        with np.errstate(all="ignore"):
            return self.binding.response.log_rounded(self.rows.marks_in(part), parameters)

    def log_likelihood_given(self, part: Part, ingredients: Ingredients) -> np.ndarray:
        """Return each row's log-likelihood from other `ingredients`, without any rounding."""
        marks = self.rows.marks_in(part)
        logp = self.binding.response.positional_logp(list(marks))
        return self._through_links(("logp", *marks), logp, ingredients, *marks.values())
