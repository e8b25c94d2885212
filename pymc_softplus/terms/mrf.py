"""The term ``mrf(region)``: an effect for each region of a map, close to those of its neighbours.

It is a `Group` whose levels are all the graph's regions, with or without rows, and whose prior is
the field of `neighbours` times the term's scale. Where a label that is not on the map is allowed at
all, it counts as one more island.

Nothing ties one connected part of the map to another. So each part with rows, islands included, has
a level of its own: a trend, which the scale does not shrink. The largest part has the intercept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pymc_softplus._types import Json, Level
from pymc_softplus.errors import DataError, listing, suggest
from pymc_softplus.formula.levels import levels_of
from pymc_softplus.formula.parser import Special
from pymc_softplus.terms.base import Penalty, Population
from pymc_softplus.terms.group import Codes, Group
from pymc_softplus.terms.neighbours import Neighbours

# A part whose indicator keeps less than this share beside other columns has a level through them.
_SPANNED = 1e-8


def _unspanned(parts: np.ndarray, candidates: np.ndarray, linear: np.ndarray) -> list[int]:
    """Return those parts, taken in turn, whose indicators add to the span of the linear columns.

    ``parts`` holds each row's. This is a Cholesky factorisation that skips vanishing pivots.
    """
    counts = np.bincount(parts)[candidates]
    centred = linear - linear.mean(axis=1, keepdims=True)
    columns = np.vstack([np.ones(len(parts)), centred[centred.any(axis=1)]])
    span = linalg.orth(columns.T / np.linalg.norm(columns, axis=1))
    explained = np.array([np.bincount(parts, column)[candidates] for column in span.T])
    left = np.diag(counts) - explained.T @ explained
    chosen = []
    for place, part in enumerate(candidates):
        if left[place, place] > _SPANNED * counts[place]:
            chosen.append(int(part))
            left = left - np.outer(left[place], left[place]) / left[place, place]
    return chosen


@dataclass(frozen=True, kw_only=True)
class Mrf(Group):
    """The formula names its column, and `with_graphs` gives it its ``graph``."""

    graph: Neighbours | None = None
    function = "mrf"
    kind = "mrf"

    @classmethod
    def takes(cls, special: Special) -> bool:
        return special.function == cls.function

    @classmethod
    def read(cls, special: Special) -> Self:
        columns = [column for feature in special.arguments for column in feature.columns]
        labels = [feature.label.strip("`") for feature in special.arguments]
        if len(columns) != 1 or labels != columns or special.options:
            raise special.refuse(
                "must give mrf one column and nothing else, as in mrf(region). The graph goes in "
                "neighbours={'region': graph}."
            )
        return cls(label=f"mrf({columns[0]})", grouping=(columns[0],))

    @property
    def mapped_columns(self) -> list[str]:
        return [self.column]

    def regions(self, column: str) -> Sequence[Level]:
        return self.fitted if column == self.column else ()

    def with_graphs(self, graphs: Mapping[str, Neighbours]) -> Self:
        graph = graphs.get(self.column)
        return self if graph is None else replace(self, graph=graph, fitted=graph.regions)

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        return self

    def beside(self, linear: np.ndarray, rows: Codes) -> Self:
        graph = self.graph
        assert graph is not None
        parts = graph.parts[rows.codes]
        present = np.unique(parts)
        by_size = present[np.argsort(np.bincount(graph.parts)[present], kind="stable")]
        levelled = _unspanned(parts, by_size, linear) if len(present) > 1 else []
        return replace(self, graph=replace(graph, levelled=tuple(sorted(levelled))))

    def _unseen(self, labels: pd.Series) -> DataError:
        new = levels_of(labels)
        return DataError(
            f"every label in {self.column!r} must be a region of its graph, but {listing(new, 5)} "
            f"is not. {suggest(new[0], self.fitted)} Correct the labels, or fit with them in "
            "neighbours=, where a region without any neighbour has an empty list."
        )

    def effects(self, draws: Mapping[str, np.ndarray]) -> tuple[list[tuple], np.ndarray]:
        return [(self.label, region, "Intercept") for region in self.fitted], draws[self.name]

    def population(self, draws: Mapping[str, np.ndarray], rows: Codes) -> Population:
        return super().population(draws, rows)._replace(is_independent=False)

    def between_levels(self, point: Mapping[str, np.ndarray]) -> sparse.sparray:
        assert self.graph is not None
        return self.graph.precision

    def penalty(self, rows: Codes, weights: np.ndarray) -> Penalty:
        counts = np.bincount(rows.codes, weights)
        rows_each = float(np.median(counts[counts > 0]))
        assert self.graph is not None
        members = self.graph.members(self.graph.levelled or ())
        shares = np.bincount(rows.codes, weights, len(self.graph)) / weights.sum()
        trends = members - (members @ shares)[:, None]  # centred over the rows
        penalty = super().penalty(rows, weights)
        return penalty._replace(trends=trends, rows_each=rows_each, graph=self.graph)

    def latent_values(self, coefficients: np.ndarray, penalty: Penalty) -> np.ndarray:
        assert self.graph is not None
        if len(penalty.trends) == 0:
            return coefficients
        # The field adds up to zero in each centred part, so those sums are the trends' alone.
        sums = self.graph.members(self.graph.centred_parts).T
        trend = coefficients @ sums @ np.linalg.pinv(penalty.trends @ sums)
        return np.concatenate([coefficients - trend @ penalty.trends, trend], axis=-1)

    def given_the_others(self, draws: Mapping[str, np.ndarray], rows: Codes) -> Population | None:
        """Return each region's departure from its neighbours, in units of its sd given them."""
        graph = self.graph
        assert graph is not None
        if graph.levelled is None and graph.parts.any():  # so one region cannot move alone
            return None
        precision = graph.precision
        diagonal = precision.diagonal()
        sds = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(graph)), where=diagonal > 0)
        effects = draws[self.name] @ precision * sds
        factor = draws[self.scale][:, None, None]
        return Population(rows.codes, sds[rows.codes, None], effects[..., None], factor)

    def mean_row(self, rows: Codes, weights: np.ndarray) -> None:  # type: ignore[override]
        """Return nothing, since the field is centred."""

    def state(self) -> Json:
        assert self.graph is not None
        state = super().state() | {"pairs": self.graph.pairs.tolist()}
        return state | {"levelled": self.graph.levelled} if self.graph.parts.any() else state

    def restore(self, state: Json) -> Self:
        graph = Neighbours(tuple(state["levels"]), np.array(state["pairs"]))
        if state.get("levelled") is not None:
            graph = replace(graph, levelled=tuple(state["levelled"]))
        return self.with_graphs({self.column: graph})
