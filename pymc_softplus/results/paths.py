"""Rows that follow from those before them, worked out one time after another.

A row takes each earlier value from its own table if that has the row, and else from the fit. Under
``feedback()`` the value is a parameter. Under a lag of the response it is either known, or *drawn*:
then it differs from draw to draw, and so do the columns of each term that reads it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pymc_softplus._kernel import on_arrays
from pymc_softplus._types import Part
from pymc_softplus.errors import DataError, hold_warnings
from pymc_softplus.formula.timeline import NO_STEP, Moments
from pymc_softplus.model.priors.recursion import FedBack, as_fed_back
from pymc_softplus.model.rows import Rows
from pymc_softplus.results.chunks import slices
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.terms.base import Penalised, Term
from pymc_softplus.terms.in_time import Placed

# A path that has exploded goes on from this size, at which its terms stay finite.
_HUGE = 1e100

# Gives the (draw, row) response of some rows
Drawer = Callable[[Evaluation, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Given(Evaluation):
    """An evaluation of just some rows, whose predictors are known."""

    predictors: Mapping[str, np.ndarray] = field(default_factory=dict)

    def predictor(self, name: str, part: Part) -> np.ndarray:
        return self.predictors[name]


class _Memory:
    """One parameter's v in some rows, then in the fitted rows that they need, then its starts."""

    def __init__(self, at: Evaluation, fitted: Rows, name: str, moments: Moments) -> None:
        term = at.binding.designs[name].feedback
        assert term is not None and term.timeline is not None and term.moments is not None
        link = at.binding.links[name]
        self._value_of = FedBack(link)
        self._sharpness = (*link.arguments, 1.0)[0]
        self._coefficients = at.values[term.coefficients]
        self.path = np.empty((at.size, len(at.rows)), order="F")

        earlier = [moments.earlier(order) for order in term.orders]
        fitted_moments = term.timeline.moments(fitted.frame)
        in_table = np.column_stack([each.places_in(moments) for each in earlier])
        in_fit = np.column_stack([each.places_in(fitted_moments) for each in earlier])
        firsts = term.moments.steps[np.searchsorted(term.moments.series, moments.series), None]
        is_start = np.column_stack([each.steps for each in earlier]) < firsts
        is_lacking = ((in_table < 0) & (in_fit < 0) & ~is_start) | (moments.steps[:, None] < firsts)
        if is_lacking.any():
            where = term.timeline.where(at.rows.frame, int(is_lacking.any(axis=1).argmax()))
            raise DataError(
                f"under feedback() each row follows from those before it, but the row at {where} "
                "follows none of this table or of the fitted one. Add a row for every step from "
                "the end of the fitted series on."
            )

        needed = np.unique(in_fit[(in_table < 0) & (in_fit >= 0)])
        of_fitted = len(at.rows) + np.searchsorted(needed, in_fit)
        of_starts = len(at.rows) + len(needed) + moments.series[:, None]
        self._sources = np.select([in_table >= 0, in_fit >= 0], [in_table, of_fitted], of_starts)
        starts = np.tile(as_fed_back(link, term.starts), (at.size, 1))
        known = self._from(at.with_rows(fitted).predictor(name, needed))
        self._values = np.asfortranarray(np.hstack([self.path, known, starts]))

    def _from(self, eta: np.ndarray) -> np.ndarray:
        return on_arrays(self._value_of, eta, self._sharpness)

    def added_to(self, others: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return some rows' predictor, given the sum of their other terms, and remember them."""
        earlier = self._values[:, self._sources[rows]]
        self.path[:, rows] = np.einsum("drk,dk->dr", earlier, self._coefficients)
        eta = others + self.path[:, rows]
        self._values[:, rows] = self._from(eta).clip(-_HUGE, _HUGE)
        return eta


def _in_own_draw(term: Term, coefficients: np.ndarray, tiled: pd.DataFrame) -> np.ndarray:
    """Return a term's (draw, row) share, for a table that has all the rows once for each draw."""
    with hold_warnings():  # a drawn value may lie beyond the fitted ones
        rows = term.rows(tiled)
    draws = len(coefficients)
    coefficients = coefficients.reshape(draws, -1)
    if not isinstance(term, Penalised):
        return np.einsum(
            "drc,dc->dr", term.dense(rows).reshape(draws, -1, term.width), coefficients
        )
    entries = term.matrix(rows, coefficients.shape[1]).tocoo()
    products = entries.data * coefficients[entries.row // (len(tiled) // draws), entries.col]
    return np.bincount(entries.row, products, len(tiled)).reshape(draws, -1)


class Paths:
    """Some rows in the order of time. With a ``drawer``, their responses are drawn as they go."""

    def __init__(self, at: Evaluation, fitted: Rows, drawer: Drawer | None = None) -> None:
        history = at.binding.history
        assert history is not None
        history.timeline.check_one_row_each(at.rows.frame, "feedback()")
        self._at = at
        self._drawer = drawer
        self._moments = history.timeline.moments(at.rows.frame)
        designs = {name: at.binding.designs[name] for name in at.rows.terms}
        self.memories = {
            name: _Memory(at, fitted, name, self._moments)
            for name, design in designs.items()
            if design.feedback
        }
        drawn = at.binding.specification.response_lags if drawer else []
        self._sources = {
            x.name: self._moments.earlier(x.steps).places_in(self._moments) for x in drawn
        }
        self.responses = np.zeros((at.size, len(at.rows) if drawer else 0), order="F")

    def _tiled(self, rows: np.ndarray) -> pd.DataFrame | None:
        """Return some rows once for each draw, with that draw's lags; None if none is drawn."""
        sources = {name: each[rows] for name, each in self._sources.items()}
        if all((each < 0).all() for each in sources.values()):
            return None
        frame = self._at.rows.frame.iloc[rows]
        lags = {}
        for name, each in sources.items():
            drawn = np.nan_to_num(self.responses[:, each], nan=_HUGE).clip(-_HUGE, _HUGE)
            lags[name] = np.where(each < 0, frame[name].to_numpy(float), drawn).ravel()
        return frame.iloc[np.tile(np.arange(len(rows)), self._at.size)].assign(**lags)

    def _predictor(self, name: str, rows: np.ndarray, tiled: pd.DataFrame | None) -> np.ndarray:
        at = self._at
        design = at.binding.designs[name]
        eta = np.zeros((at.size, 1))
        for term in (design.linear, *design.penalised):
            if tiled is not None and not self._sources.keys().isdisjoint(term.columns):
                eta = eta + _in_own_draw(term, at.values[term.name], tiled)
            else:
                term_rows = term.take(at.rows.terms[name][term.name], rows)
                eta = eta + term.predict(at.values, term_rows, at.unseen)
        return self.memories[name].added_to(eta, rows) if design.feedback else eta

    def __iter__(self) -> Iterator[tuple[Given, np.ndarray]]:
        """Yield rows of one time after another, each set with its evaluation."""
        at = self._at
        order = np.lexsort(self._moments)  # by step, and then by series
        for wave in np.split(order, np.flatnonzero(np.diff(self._moments.steps[order])) + 1):
            for part in slices(len(wave), at.size):
                rows = wave[part]
                tiled = self._tiled(rows)
                with np.errstate(all="ignore"):
                    predictors = {
                        name: self._predictor(name, rows, tiled) for name in at.rows.terms
                    }
                given = Given(**vars(at), predictors=predictors)
                if self._drawer:
                    self.responses[:, rows] = self._drawer(given, rows)
                yield given, rows

    def run(self) -> "Paths":
        for _ in self:
            pass
        return self


def with_feedback(at: Evaluation, fitted: Rows) -> Evaluation:
    """Return an evaluation of new rows in which any feedback has run through them."""
    feedbacks = {name: x for name in at.rows.terms if (x := at.binding.designs[name].feedback)}
    placed = [Placed(*at.rows.terms[name][term.name]) for name, term in feedbacks.items()]
    if not placed or np.all(placed[0].steps == NO_STEP):
        return at
    memories = Paths(at, fitted).run().memories
    values = dict(at.values)
    terms = dict(at.rows.terms)
    for (name, term), rows in zip(feedbacks.items(), placed, strict=True):
        values[term.name] = memories[name].path
        in_own_order = rows._replace(codes=np.arange(len(at.rows)))
        terms[name] = {**terms[name], term.name: in_own_order}
    return replace(at, values=values, rows=replace(at.rows, terms=terms))
