"""The mean of a function of some independent standard normal values, for many cells at once.

A cell's mean is a sum over a grid, which has one of the `normal_rules` along each axis. To judge an
axis, the terms are first added up over the others. So what happens in a corner of little weight
asks for no more nodes. Each cell has its own level along each axis, which rises until the sum is
smooth there. That resolves the bend of a sharp softplus in those cells that reach it, and no cell's
result depends on another's.

Only the first axis may have a `Peak`, whose width may change along the others. On a grid, arrays
are (node of the first axis, point of the others, cell), or those with the first two as one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_softplus.results.importance import exp_of_difference
from pymc_softplus.results.questions.normal_rules import (
    GAUSS_LEVEL,
    Nodes,
    Peak,
    Span,
    gauss_nodes,
    node_count,
)

# The roughness, as a share of the sum, at which that has settled. Its error is about a sixth of
# this at a kink, and far less for a smooth function.
_SETTLED = 3e-3
# With so many nodes along an axis, even a step errs by under 0.002 of its height. A sum that has
# not settled by then, or on a grid of so many points, is returned as it is.
_MOST_NODES = 2000
_MOST_POINTS = 20_000
# A cell's first level suits its narrowest peak within so many sds along the other axes.
_LIKELY_SDS = 2.5
# Points times cells that are worked out at once. A few such arrays stay in the cache.
_VALUES_AT_ONCE = 2**17

# One level for each axis
_Levels = tuple[int, ...]


def _crossed(arrays: Sequence[np.ndarray], cell_count: int) -> list[np.ndarray]:
    """Turn a (node, cell) array for each axis into (point, cell) arrays over their whole grid."""
    places = [each.ravel() for each in np.indices([len(each) for each in arrays])]
    return [
        np.broadcast_to(each[own], (len(own), cell_count))
        for each, own in zip(arrays, places, strict=True)
    ]


def _is_rough(terms: np.ndarray, axis: int, nodes: Nodes, size: np.ndarray) -> np.ndarray:
    """Tell which cells need more nodes along an axis, given the sums of their terms' sizes."""
    along = terms.sum(axis=tuple(k for k in range(terms.ndim - 1) if k != axis))
    roughness = np.hypot(*(nodes.probes @ along))
    # An integrand that is cut off at an end has a jump there, which more nodes would not mend.
    cut_off = 2 * (np.abs(along[0]) + np.abs(along[-1])) if nodes.has_ends else 0
    # Gauss's few nodes may have missed all that there is.
    is_missed = (size == 0) & (not nodes.has_ends)
    return (roughness > _SETTLED * size + cut_off) | is_missed


@dataclass(frozen=True)
class Integral:
    """A function, and how far to follow it. With ``in_logs``, it and its mean are logarithms.

    ``function`` takes the numbers of some cells and a (point, cell) z for each axis. ``peak`` takes
    the same without the first axis. ``reaches`` are (axis, cell) distances from zero.
    """

    function: Callable[[np.ndarray, list[np.ndarray]], np.ndarray]
    reaches: np.ndarray
    in_logs: bool
    peak: Callable[[np.ndarray, list[np.ndarray]], Peak] | None = None

    def _first_span(self, cells: np.ndarray, others: list[np.ndarray]) -> Span:
        """Return the span of the first axis, for each point of the others and each cell."""
        shape = others[0].shape if others else (1, len(cells))
        reach = np.broadcast_to(self.reaches[0, cells], shape).ravel()
        if self.peak is None:
            return Span.of(reach)
        parts = (np.broadcast_to(each, shape).ravel() for each in self.peak(cells, others))
        return Span.of(reach, Peak(*parts))

    def _first_levels(self) -> np.ndarray:
        """Return the lowest (axis, cell) levels of trapezoid rules that are worth a try."""
        axes, cell_count = self.reaches.shape
        levels = Span.of(self.reaches).first_level
        likely = [np.array([[-_LIKELY_SDS], [_LIKELY_SDS]])] * (axes - 1)
        span = self._first_span(np.arange(cell_count), _crossed(likely, cell_count))
        levels[0] = span.first_level.reshape(-1, cell_count).max(axis=0)
        return levels

    def _on_grid(self, cells: np.ndarray, levels: _Levels) -> tuple[np.ndarray, np.ndarray]:
        """Return some cells' sums, and (axis, cell) flags of where they are rough."""
        others = [
            gauss_nodes() if level == GAUSS_LEVEL else Span.of(reach).nodes(level)
            for level, reach in zip(levels[1:], self.reaches[1:, cells], strict=True)
        ]
        other_zs = _crossed([nodes.z for nodes in others], len(cells))
        first = self._first_span(cells, other_zs).nodes(levels[0])
        zs = [first.z.reshape(-1, len(cells)), *(np.tile(z, (len(first.z), 1)) for z in other_zs)]
        values = np.broadcast_to(self.function(cells, zs), zs[0].shape).reshape(first.z.shape)

        log_weights = first.log_weights
        for each in _crossed([nodes.log_weights for nodes in others], len(cells)):
            log_weights = log_weights + each.ravel()
        if self.in_logs:
            log_terms = (values + log_weights).reshape(-1, len(cells))
            unit = np.nan_to_num(log_terms.max(axis=0), posinf=0, neginf=0)
            terms = exp_of_difference(log_terms, unit)
            size = terms.sum(axis=0)
            sums = unit + np.log(size)
        else:
            terms = (values * np.exp(log_weights)).reshape(-1, len(cells))
            size = np.abs(terms).sum(axis=0)
            sums = terms.sum(axis=0)

        terms = terms.reshape(*map(node_count, levels), len(cells))
        by_axis = [_is_rough(terms, k, nodes, size) for k, nodes in enumerate([first, *others])]
        return sums, np.array(by_axis)

    def means(self) -> np.ndarray:
        """Return each cell's mean."""
        first_levels = self._first_levels()
        levels = first_levels.copy()
        if self.in_logs:  # a probability has no pole far out, which Gauss's nodes would miss
            levels[1:] = GAUSS_LEVEL
        means = np.empty(levels.shape[1])
        is_open = np.ones(len(means), dtype=bool)
        while is_open.any():
            # The coarsest grid goes first, so that its rough cells join those of the finer ones.
            chosen = levels[:, np.argmin(np.where(is_open, levels.sum(axis=0), np.inf))].copy()
            (cells,) = np.nonzero(is_open & (levels == chosen[:, None]).all(axis=0))
            counts = np.array([node_count(level) for level in chosen])
            points = int(counts.prod())
            may_grow = (counts < _MOST_NODES) & (points < _MOST_POINTS)
            batch_count = min(math.ceil(len(cells) * points / _VALUES_AT_ONCE), len(cells))
            for batch in np.array_split(cells, batch_count):
                means[batch], is_rough = self._on_grid(batch, tuple(chosen))
                grows = is_rough & may_grow[:, None]
                next_levels = np.maximum(chosen[:, None] + 1, first_levels[:, batch])
                levels[:, batch] = np.where(grows, next_levels, chosen[:, None])
                is_open[batch] = grows.any(axis=0)
        return means
