"""The terms ``feedback(k)``, taken together: the parameter's own earlier values.

With v the parameter, or under exp its logarithm, row t adds to its predictor the *path*

    Σ_k b[k] v[t - k].

That follows from all other terms by a recursion, which `model.priors.recursion` runs. The path is
recorded with the draws, so a fitted row looks its share up, as it does a group's effect.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus._types import Json
from pymc_softplus.errors import DataError
from pymc_softplus.formula.parser import FEEDBACK, Special
from pymc_softplus.formula.timeline import NO_STEP, Moments
from pymc_softplus.terms.base import Entry, Unseen, Variable
from pymc_softplus.terms.in_time import InTime, Placed


def _order_of(special: Special) -> int:
    order = special.options.get("k", 1)
    is_whole = isinstance(order, int) and not isinstance(order, bool) and order >= 1
    if special.arguments or set(special.options) - {"k"} or not is_whole:
        raise special.refuse(
            "must give feedback only a number of steps from 1 up, as in feedback() or feedback(12)."
        )
    return order


@dataclass(frozen=True, kw_only=True)
class Feedback(InTime):
    """Its ``name`` is that of the path, whose levels are the fitted ``moments`` in their order.

    ``starts`` holds the parameter's value in each series before its first fitted row.
    """

    orders: tuple[int, ...]
    starts: tuple[float, ...] = ()

    @classmethod
    def read(cls, specials: list[Special], parameter: str) -> Self:
        orders = tuple(sorted(set(map(_order_of, specials))))
        return cls(name=f"{parameter}_{FEEDBACK}_path", orders=orders)

    @property
    def coefficients(self) -> str:
        """Return the name under which b is recorded."""
        return self.name.removesuffix("_path")

    @property
    def labels(self) -> list[str]:
        return [f"{FEEDBACK}({order if order > 1 else ''})" for order in self.orders]

    @property
    def structure(self) -> Hashable:
        return len(self.orders)

    @property
    def variables(self) -> list[Variable]:
        of_coefficients = {f"{self.coefficients}_steps": self.orders}
        return [
            Variable(self.name, {f"{self.name}_level": self.fitted}),
            Variable(self.coefficients, of_coefficients, has_unit=False),
        ]

    @property
    def entries(self) -> list[Entry]:
        return [Entry(label, self.coefficients, (k,)) for k, label in enumerate(self.labels)]

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        assert self.timeline is not None
        timeline = self.timeline.learn(frame)
        timeline.check_one_row_each(frame, "feedback()")
        ordered = frame.iloc[timeline.moments(frame).order]
        moments = timeline.moments(ordered)
        is_gap = (np.diff(moments.series) == 0) & (np.diff(moments.steps) > 1)
        if is_gap.any():
            raise DataError(
                f"feedback() needs a fitted row at every step of a series, but there are "
                f"{is_gap.sum()} gap(s), the first after "
                f"{timeline.where(ordered, int(is_gap.argmax()))}. Add the missing rows, give each "
                "unbroken stretch its own label in series=, or use ar(), which allows gaps."
            )
        return replace(self, timeline=timeline, moments=moments, fitted=timeline.names(ordered))

    def sources(self, moments: Moments) -> np.ndarray:
        """Return the (row, order) places of v[t - k], in a vector that ends with the starts."""
        places = [moments.earlier(order).places_in(moments) for order in self.orders]
        of_starts = len(moments.steps) + moments.series
        return np.column_stack([np.where(each < 0, of_starts, each) for each in places])

    def predict(self, draws: Mapping[str, np.ndarray], rows: Placed, unseen: Unseen) -> np.ndarray:
        """Return the path. A row without a time, as in a plot, has its mean."""
        path = draws[self.name]
        is_timeless = (rows.steps == NO_STEP) | unseen.all_zero
        if np.any((rows.codes < 0) & ~is_timeless):
            raise DataError(
                "under feedback() this question can only be asked of times that were fitted, but "
                f"{np.sum(rows.codes < 0)} row(s) lie at others. Use forecast or predict for those."
            )
        shares = self.eta(path, rows)
        if is_timeless.any():
            shares[:, is_timeless] = path.mean(axis=1, keepdims=True)
        return shares

    def check_can_be_set(self, rows: Placed) -> None:
        raise DataError(
            "under feedback() each row follows from those before it, so a built model cannot be "
            "given new rows. Use fit.forecast or fit.predict."
        )

    def state(self) -> Json:
        return super().state() | {"starts": self.starts}

    def restore(self, state: Json) -> Self:
        return replace(super().restore(state), starts=tuple(state["starts"]))
