"""Products with H, which is minus the Hessian of a log-density at one point.

The search for a mode and Laplace's method both get their curvature here, in one of two ways:

- `Differences`: a difference of the exact gradient along a move gives H @ move. That suits any
  density, but takes a pass over the rows for each move.
- `ByRows`: the target gives the rows' part of H, X'WX, in one pass. No product after that reads
  the rows. It takes longer to set up, and so suits many moves on a long table.

A *move* is a change of the whole vector, of about one posterior sd.
"""

from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import Protocol

import numpy as np
from scipy import sparse

from pymc_softplus._threads import mapped
from pymc_softplus.inference.density import Density, LogDensity

# The step of a central difference, in sds. Its error is of the order of the step squared,
_CENTRAL_STEP = 0.01
# which a one-sided difference matches with this step.
_ONE_SIDED_STEP = _CENTRAL_STEP**2
# If the support ends nearby, ever shorter steps are tried.
_CENTRAL_STEPS = _CENTRAL_STEP * 0.1 ** np.arange(8)
# A lone value moves by this share of its sd, since given all others its sd may be far smaller.
_LONE_SHARE = 0.01

# X'WX takes about as long as so many gradients,
_GRADIENTS_A_PASS = 16
# and its fixed cost is about that of a gradient of so many rows.
_SETUP_ROWS = 1_000_000


class Hessian(Protocol):
    """H at one point."""

    def product(self, move: np.ndarray) -> np.ndarray:
        """Return H @ move, precisely enough for an iterative solver."""

    def products(self, moves: np.ndarray) -> np.ndarray:
        """Return H @ move for each of some (move, place) moves."""


@dataclass(frozen=True)
class Differences:
    """H at ``x``. Given the ``gradient`` there, `products` are one-sided, with the ``step``."""

    log_density: LogDensity
    x: np.ndarray
    gradient: np.ndarray | None = None
    step: float = _ONE_SIDED_STEP
    is_threaded: bool = False

    def product(self, move: np.ndarray) -> np.ndarray:
        """Return a central difference, or zeros if even the shortest step leaves the support."""
        for step in _CENTRAL_STEPS:
            value_ahead, gradient_ahead = self.log_density(self.x + step * move)
            value_behind, gradient_behind = self.log_density(self.x - step * move)
            if np.isfinite(value_ahead + value_behind):
                return (gradient_behind - gradient_ahead) / (2 * step)
        return np.zeros_like(self.x)

    def _quick_product(self, move: np.ndarray) -> np.ndarray:
        if self.gradient is not None:
            value_ahead, gradient_ahead = self.log_density(self.x + self.step * move)
            if np.isfinite(value_ahead):
                return (self.gradient - gradient_ahead) / self.step
        return self.product(move)

    def products(self, moves: np.ndarray) -> np.ndarray:
        if self.gradient is None and not self.is_threaded and isinstance(self.log_density, Density):
            return self._central_products(self.log_density, moves)
        return np.reshape(mapped(self._quick_product, moves, self.is_threaded), moves.shape)

    def _central_products(self, density: Density, moves: np.ndarray) -> np.ndarray:
        """Take all points in one native call, since Python costs more than a small gradient."""
        value_ahead, ahead = density.stage.at_each(self.x + _CENTRAL_STEP * moves)
        value_behind, behind = density.stage.at_each(self.x - _CENTRAL_STEP * moves)
        products = (behind - ahead) / (2 * _CENTRAL_STEP)
        for k in np.flatnonzero(~np.isfinite(value_ahead + value_behind + products.sum(axis=1))):
            products[k] = self.product(moves[k])
        return products


class ByRows:
    """H at ``x``, among the values of the target's straight latents and some ``curved`` places.

    Among the straight values, H is X'WX plus the curvature of the density without its rows, whose
    differences cost little. The columns of the curved ones are differences of the whole gradient,
    for which ``sds`` holds a rough sd of each place. Products are wrong in any other place.
    """

    def __init__(
        self, density: Density, x: np.ndarray, curved: np.ndarray, sds: np.ndarray
    ) -> None:
        target = density.target
        pairs = list(combinations_with_replacement(target.straight_latents, 2))
        self._blocks = target.row_curvature(density.split(x[None]), pairs)
        self._density = density
        self._without_rows = Differences(density.without_rows, x)

        self._curved = curved
        lengths = _LONE_SHARE * sds[curved, None]
        moves = lengths * (np.arange(len(x)) == curved[:, None])
        self._curved_columns = Differences(density, x, is_threaded=True).products(moves) / lengths

    def product(self, move: np.ndarray) -> np.ndarray:
        return self.products(move[None])[0]

    def products(self, moves: np.ndarray) -> np.ndarray:
        straight_moves = moves.copy()
        straight_moves[:, self._curved] = 0
        products = self._without_rows.products(straight_moves)

        moves_of = self._density.split(straight_moves)
        products_of = self._density.split(products)  # views, through which the products grow
        for (first, second), block in self._blocks.items():
            products_of[first] += (block @ moves_of[second].T).T
            if first != second:
                products_of[second] += moves_of[first] @ block

        products[:, self._curved] = straight_moves @ self._curved_columns.T  # as H is symmetric
        return products + moves[:, self._curved] @ self._curved_columns


def quickest(
    differences: Differences, places: np.ndarray, sds: np.ndarray, gradient_count: int
) -> Hessian:
    """Return H among some places, for products that would take so many gradients as differences."""
    density = differences.log_density
    if not (isinstance(density, Density) and density.has_all_rows):
        return differences
    spare_gradients = gradient_count - _GRADIENTS_A_PASS - _SETUP_ROWS / density.rows
    if spare_gradients < 0:
        return differences

    is_straight = np.zeros(len(sds), bool)
    for name in density.target.straight_latents:
        is_straight[density.places[name]] = True
    curved = places[~is_straight[places]]
    if 2 * len(curved) > spare_gradients or len(curved) == len(places):
        return differences
    return ByRows(density, differences.x, curved, sds)


def is_diagonal(log_density: LogDensity, x: np.ndarray, places: np.ndarray) -> bool:
    """Tell whether H is diagonal among some places: two random moves then give the same ratios."""
    moves = np.zeros((2, len(x)))
    moves[:, places] = _LONE_SHARE * np.random.default_rng(0).choice([-1, 1], (2, len(places)))
    first, second = Differences(log_density, x).products(moves)[:, places] / moves[:, places]
    return bool(np.allclose(first, second, rtol=_LONE_SHARE, atol=0))


def between_groups(density: Density, x: np.ndarray, latents: list[str]) -> sparse.csr_array:
    """Return the rows' part of H among the values of some groups in turn, but zero within each."""
    pairs = list(combinations(latents, 2))
    blocks = {}
    for name in latents:
        size = len(density.places[name])
        blocks[name, name] = sparse.csr_array((size, size))
    between = density.target.row_curvature(density.split(x[None]), pairs)
    for (first, second), block in between.items():
        blocks[first, second] = sparse.csr_array(block)
        blocks[second, first] = sparse.csr_array(block.T)
    return sparse.block_array([[blocks[a, b] for b in latents] for a in latents], format="csr")
