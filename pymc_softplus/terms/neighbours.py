"""Which regions border on which, and the Markov random field on that graph.

Besag's field has the log-density -Σ (u_a - u_b)² / 2 over all pairs of neighbours, which is -u'Qu /
2 for the graph's Laplacian Q. That leaves the level of each connected *part* free, so each part is
made to add up to zero, and `mrf` gives it a level of its own. An *island*, which has no neighbour,
is standard normal unless it has such a level.

How much such a field varies depends on the graph. Each part's Q is therefore multiplied by the
geometric mean of its variances (Sørbye and Rue 2014; Freni-Sterrantino, Ventrucci and Rue 2018),
which gives a typical region the variance 1.

Those variances, and draws, come from the field with one region of each part *pinned* at zero, whose
Q is not singular. Taking each part's mean out of that gives the centred field.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from pymc_softplus._kernel import band_matrix
from pymc_softplus._types import Level
from pymc_softplus.errors import SpecificationError, listing, suggest
from pymc_softplus.formula.levels import codes_in, label
from pymc_softplus.terms.inverse_diagonal import inverse_diagonal

_EXAMPLE = "{'north': ['south'], 'south': ['north'], 'isle': []}"


def _uncut(graph: Any, region: Any, others: Iterable) -> list:
    """Return a region's neighbours, but for those with a weight of zero.

    That is how libpysal marks a border that was cut, and an island.
    """
    if isinstance(getattr(graph, "weights", None), Mapping):
        return [x for x, weight in zip(others, graph.weights[region], strict=True) if weight != 0]
    if not isinstance(others, Mapping):
        return list(others)
    weights = {x: of.get("weight") if isinstance(of, Mapping) else of for x, of in others.items()}
    return [other for other, weight in weights.items() if weight != 0]


def _with_regions_as_named(
    column: str, neighbours: dict[Level, list[Level]]
) -> dict[Level, list[Level]]:
    """Write each neighbour as its own entry has it. JSON, for one, turns only keys into text."""
    regions = list(neighbours)
    strays = list(
        {x: None for others in neighbours.values() for x in others if x not in neighbours}
    )
    codes = codes_in(pd.Series(strays, dtype=object, name=column), regions)
    named = {stray: regions[code] for stray, code in zip(strays, codes, strict=True) if code >= 0}
    return {region: [named.get(x, x) for x in others] for region, others in neighbours.items()}


def _as_mapping(column: str, graph: Any) -> dict[Level, list[Level]]:
    """Return each label's neighbours, from a dict, or a graph of libpysal or of networkx."""
    candidates = [graph, getattr(graph, "neighbors", None), getattr(graph, "adj", None)]
    mapping = next((each for each in candidates if isinstance(each, Mapping)), None)
    if mapping is None:
        raise SpecificationError(
            f"the graph of {column!r} must be a dict such as {_EXAMPLE}, or a graph of libpysal or "
            f"networkx, but is {graph!r:.80}."
        )
    neighbours: dict[Level, list[Level]] = {}
    for region, others in mapping.items():
        if isinstance(others, str | bytes) or not isinstance(others, Iterable):
            raise SpecificationError(
                f"each region needs a list of its neighbours, but in the graph of {column!r} "
                f"{region!r} has {others!r}. Write {region!r}: [{others!r}], or [] for none."
            )
        if label(region) in neighbours:
            raise SpecificationError(
                f"the graph of {column!r} names the region {label(region)!r} twice. Keep one."
            )
        neighbours[label(region)] = [label(other) for other in _uncut(graph, region, others)]
    return _with_regions_as_named(column, neighbours)


def _check_borders(column: str, neighbours: Mapping[Level, list[Level]]) -> None:
    for region, others in neighbours.items():
        for other in others:
            if other not in neighbours:
                raise SpecificationError(
                    f"every neighbour must be a region of the graph of {column!r}, but {region!r} "
                    f"names {other!r}, which is not. {suggest(other, list(neighbours))} Correct "
                    "it, or give it an entry of its own."
                )
            if other == region:
                raise SpecificationError(
                    f"a region is not its own neighbour, but in the graph of {column!r} {region!r} "
                    "names itself. Remove it from its own list."
                )
            if region not in neighbours[other]:
                raise SpecificationError(
                    f"neighbours must be mutual, but in the graph of {column!r} {region!r} names "
                    f"{other!r}, which does not name it. To make every one-way neighbour mutual "
                    "(from libpysal, with graph = w.neighbors), "
                    "pass {a: [b for b in graph if b in graph[a] or a in graph[b]] for a in graph}."
                )
    if not any(neighbours.values()):
        raise SpecificationError(
            f"a map needs some neighbours, but no region of {column!r} has any: "
            f"{listing(list(neighbours), 5)}. For independent regions, write (1 | {column})."
        )


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The ``regions``' labels, and the (pair, 2) positions of each two that share a border.

    ``levelled`` numbers the parts that have a level of their own, once that has been learnt.
    """

    regions: tuple[Level, ...]
    pairs: np.ndarray
    levelled: tuple[int, ...] | None = None

    @classmethod
    def of(cls, column: str, graph: Any) -> Self:
        """Check the user's graph. Its regions are sorted, so that their order changes nothing."""
        if isinstance(graph, cls):
            return graph
        neighbours = _as_mapping(column, graph)
        _check_borders(column, neighbours)
        regions = sorted(neighbours, key=lambda region: (isinstance(region, str), region))
        position = {region: k for k, region in enumerate(regions)}
        pairs = {(position[a], position[b]) for a in regions for b in neighbours[a]}
        return cls(tuple(regions), np.array(sorted((a, b) for a, b in pairs if a < b)))

    def __len__(self) -> int:
        return len(self.regions)

    @cached_property
    def _differences(self) -> sparse.csr_array:
        """Return the (pair, region) matrix D, for which Q = D'D."""
        signs = np.tile([1.0, -1.0], (len(self.pairs), 1))
        return band_matrix(signs, self.pairs, len(self))

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        return sparse.csr_array(self._differences.T @ self._differences)

    @cached_property
    def parts(self) -> np.ndarray:
        """Return the number of each region's part."""
        _, parts = csgraph.connected_components(self.laplacian, directed=False)
        return parts

    @property
    def is_island(self) -> np.ndarray:
        return self.laplacian.diagonal() == 0

    @property
    def is_loose(self) -> np.ndarray:
        """Tell which regions are standard normal: the islands without a level of their own."""
        return self.is_island & ~np.isin(self.parts, self.levelled or ())

    @property
    def centred_parts(self) -> np.ndarray:
        """Return the parts in which the field adds up to zero."""
        return np.unique(self.parts[~self.is_loose])

    def members(self, parts: Iterable[int]) -> np.ndarray:
        """Return the (part, region) indicators of some parts."""
        return 1.0 * (self.parts == np.fromiter(parts, int)[:, None])

    def _pinned(self) -> SuperLU:
        """Factor Q with 1 added for each part's first region, which after centring is as a pin."""
        pins = np.zeros(len(self))
        pins[np.unique(self.parts, return_index=True)[1]] = 1
        matrix = sparse.csc_array(self.laplacian + sparse.diags_array(pins))
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        """Take each part's mean out of (region, column) values."""
        members = sparse.csr_array((np.ones(len(self)), (self.parts, np.arange(len(self)))))
        means = members @ columns / np.bincount(self.parts)[:, None]
        return columns - means[self.parts]

    @cached_property
    def scaling(self) -> np.ndarray:
        """Return what multiplies Q in each region's part; for an island, 1."""
        pinned = self._pinned()
        shares = 1 / np.bincount(self.parts)[self.parts]
        with_mean = pinned.solve(shares)  # each region's covariance with its part's mean
        of_mean = np.bincount(self.parts, shares * with_mean)[self.parts]
        variances = inverse_diagonal(pinned) - 2 * with_mean + of_mean
        logs = np.log(np.where(self.is_island, 1, variances))
        return np.exp(np.bincount(self.parts, logs) / np.bincount(self.parts))[self.parts]

    @property
    def precision(self) -> sparse.csr_array:
        """Return the scaled Q, with 1 for each loose island."""
        scaled = sparse.diags_array(self.scaling) @ self.laplacian
        return sparse.csr_array(scaled + sparse.diags_array(1.0 * self.is_loose))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return (draw, region) values of the scaled field. D'e has the covariance Q."""
        noise = self._differences.T @ rng.standard_normal((len(self.pairs), count))
        field = self._centred(self._pinned().solve(noise)) / np.sqrt(self.scaling)[:, None]
        field[self.is_loose] = rng.standard_normal((self.is_loose.sum(), count))
        return field.T


def checked_graphs(option: object) -> dict[str, Neighbours]:
    """Return the graphs in ``neighbours=``, by their columns."""
    if not isinstance(option, Mapping) or any(
        isinstance(graph, list | tuple | set) for graph in option.values()
    ):
        raise SpecificationError(
            f"neighbours must give a graph for each column in an mrf term, but is {option!r:.80}. "
            "Write neighbours={'region': graph}."
        )
    return {column: Neighbours.of(column, graph) for column, graph in option.items()}
