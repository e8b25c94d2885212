"""The term ``ar()``: an effect for each time of each series, close to that of the time before.

The effects u are a stationary autoregression of order 1, with the sd s and the correlation c. Only
times that have rows get an effect, so across a gap of g steps

    u[i] = c^g u[i - 1] + s sqrt(1 - c^(2g)) e[i],    e ~ N(0, 1).

Its levels are those moments, series by series and in the order of time. Effects at any other
time are drawn given the fitted ones, by `ar_paths`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_softplus._kernel import band_matrix
from pymc_softplus._types import Numeric
from pymc_softplus.distributions.markov import precision_bands, tridiagonal
from pymc_softplus.errors import DataError
from pymc_softplus.formula.parser import Special
from pymc_softplus.formula.timeline import NO_STEP, Moments
from pymc_softplus.terms.ar_paths import Process, effects_at
from pymc_softplus.terms.base import Entry, Penalised, Penalty, Population, Unseen, Variable
from pymc_softplus.terms.group import shrunk_means
from pymc_softplus.terms.in_time import InTime, Placed


@dataclass(frozen=True, kw_only=True)
class Ar(InTime, Penalised[Placed]):
    """Its values are the effects u."""

    function = "ar"
    kind = "ar"

    @classmethod
    def read(cls, special: Special) -> Self:
        return cls(label="ar()")

    @property
    def stem(self) -> str:
        return ""

    @property
    def correlation(self) -> str:
        return f"{self.name}_cor"

    @property
    def variables(self) -> list[Variable]:
        return [
            Variable(self.name, {f"{self.name}_level": self.fitted}),
            Variable(self.scale),
            Variable(self.correlation, has_unit=False),
        ]

    @property
    def entries(self) -> list[Entry]:
        return [Entry("sd(ar)", self.scale), Entry("cor(ar)", self.correlation)]

    @property
    def gaps(self) -> np.ndarray:
        """Return each level's steps since the level before, and 0 for the first of a series."""
        assert self.moments is not None
        is_continued = np.diff(self.moments.series, prepend=-1) == 0
        return np.diff(self.moments.steps, prepend=0) * is_continued

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        assert self.timeline is not None
        timeline = self.timeline.learn(frame)
        moments = timeline.moments(frame)
        order = moments.order
        firsts = order[~moments.take(order).index.duplicated()]
        names = timeline.names(frame.iloc[firsts])
        learnt = replace(self, timeline=timeline, moments=moments.take(firsts), fitted=names)
        if not learnt.gaps.any():
            raise DataError(
                f"ar() needs a series with several times, but each has just one {timeline.time!r}. "
                "Check time= and series=."
            )
        return learnt

    def matrix(self, rows: Placed, count: int) -> sparse.csr_array:
        return band_matrix(np.ones((len(rows.codes), 1)), rows.codes, count)

    def rough_fit(self, values: np.ndarray, rows: Placed, weights: np.ndarray) -> np.ndarray:
        return shrunk_means(values, rows.codes, weights)

    def process(self, draws: Mapping[str, np.ndarray]) -> Process:
        assert self.moments is not None
        return Process(self.moments, draws[self.name], draws[self.scale], draws[self.correlation])

    def _is_unrelated(self, rows: Placed) -> np.ndarray:
        """Tell which rows the fitted effects say nothing of."""
        assert self.moments is not None
        return (rows.steps == NO_STEP) | ~np.isin(rows.series, self.moments.series)

    def predict(self, draws: Mapping[str, np.ndarray], rows: Placed, unseen: Unseen) -> np.ndarray:
        fitted = draws[self.name]
        if unseen.all_zero:
            return np.zeros((len(fitted), 1))
        effects = fitted[:, rows.codes]
        is_new = rows.codes < 0
        effects[:, is_new] = 0
        is_drawn = is_new & ~(unseen.is_zero & self._is_unrelated(rows))
        if is_drawn.any():
            wanted = Moments(rows.series, rows.steps).take(is_drawn)
            seed = [unseen.seed, *self.name.encode()]
            effects[:, is_drawn] = effects_at(self.process(draws), wanted, seed)
        return effects

    def effects(self, draws: Mapping[str, np.ndarray]) -> tuple[list[tuple], np.ndarray]:
        return [(self.label, moment, "Intercept") for moment in self.fitted], draws[self.name]

    def population(self, draws: Mapping[str, np.ndarray], rows: Placed) -> Population:
        codes = np.where(self._is_unrelated(rows), len(self.fitted), rows.codes)
        effects = draws[self.name][..., None]
        factor = draws[self.scale][:, None, None]
        return Population(codes, np.ones((len(codes), 1)), effects, factor, is_independent=False)

    def between_levels(self, point: Mapping[str, np.ndarray]) -> sparse.sparray:
        return tridiagonal(*precision_bands(point[self.correlation].item(), self.gaps))

    def check_can_be_set(self, rows: Placed) -> None:
        if np.any(rows.codes < 0):
            raise DataError(
                f"a model with ar() has effects only at the times that it was built on, but "
                f"{np.sum(rows.codes < 0)} row(s) lie at others. Use fit.forecast; for a block, "
                "pms.fitted(...).predict, or build it on those rows too and observe only the "
                "others."
            )

    def penalty(self, rows: Placed, weights: np.ndarray) -> Penalty:
        size = len(self.fitted)
        rows_each = float(np.median(np.bincount(rows.codes, weights)))
        return Penalty(np.ones(size), np.empty((0, size)), rows_each, gaps=self.gaps)

    def expand(self, values: Numeric, form: Numeric) -> Numeric:
        return values * form

    def latent_values(self, coefficients: np.ndarray, penalty: Penalty) -> np.ndarray:
        return coefficients
