"""A normal approximation whose cost grows only linearly with the levels of large groups.

A *place* is an index into the model's unconstrained vector. Each is of one of three kinds:

- The ``dense`` places have a full covariance.
- The ``large`` places are those of the ``groups``, each an array of (level, value) places. Given
  the dense ones, the levels are taken to be independent.
- All others, such as hyperparameters, are held fixed.

With standard normal z, and standard normal e for each level, a draw has the values

    x[dense] + axes @ z
    x[large] - coupling @ z + spread @ e,   level by level.

``axes`` is (dense, dense), ``coupling`` is (large, dense), and ``spreads`` holds a (level, value,
value) array for each group. A *move* is a change of the whole vector.

The levels of a Markov chain are not independent. Its spreads are each level's sd given all others,
and its draws take the root in ``chains`` instead.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_softplus.inference.cholesky import ChainRoot

# Before any curvature is measured, an sd is taken to be this share of a sizeable change. It is
# small so that the first differences stay near the point.
GUESSED_SD = 0.03


@dataclass
class Quadratic:
    """A normal approximation around ``x``. The search for a mode changes it in place."""

    x: np.ndarray
    dense: np.ndarray
    groups: Sequence[np.ndarray]
    axes: np.ndarray
    spreads: list[np.ndarray]
    coupling: np.ndarray
    logp: float = -np.inf  # the log-density at x
    converged: bool = False  # whether x is a maximum at which the curvature has settled
    # If gradients take long, differences are one-sided, and a curvature serves for several steps.
    is_costly: bool = False
    chains: dict[int, ChainRoot] = field(default_factory=dict)  # by their index among the groups
    held_axes: np.ndarray | None = None  # a root of the held values' covariance, if that is known

    @classmethod
    def guess(
        cls,
        x: np.ndarray,
        step: np.ndarray,
        dense: np.ndarray,
        groups: Sequence[np.ndarray],
        chains: Collection[int] = (),
        share: float = GUESSED_SD,
    ) -> "Quadratic":
        """Return one with independent coordinates, whose sds are a share of a sizeable ``step``."""
        axes = np.diag(share * step[dense])
        spreads = [share * step[group][:, None] * np.eye(group.shape[1]) for group in groups]
        coupling = np.zeros((sum(group.size for group in groups), len(dense)))
        precisions = {index: spreads[index].ravel() ** -2 for index in chains}
        roots = {index: ChainRoot(each, 0 * each[1:]) for index, each in precisions.items()}
        return cls(x.copy(), dense, groups, axes, spreads, coupling, chains=roots)

    @property
    def held_sds(self) -> np.ndarray:
        """Return an sd for each place, which is 1 unless `held_axes` has it."""
        sds = np.ones(len(self.x))
        if self.held_axes is not None:
            sds[self.fixed] = np.linalg.norm(self.held_axes, axis=1)
        return sds

    @property
    def large(self) -> np.ndarray:
        """Return the places of all groups, one after another."""
        return np.concatenate([np.empty(0, dtype=int), *map(np.ravel, self.groups)])

    @property
    def fixed(self) -> np.ndarray:
        """Return the places that are held fixed."""
        return np.setdiff1d(np.arange(len(self.x)), np.concatenate([self.dense, self.large]))

    @property
    def dense_sds(self) -> np.ndarray:
        return np.linalg.norm(self.axes, axis=1)

    @property
    def sds(self) -> np.ndarray:
        """Return one for each place: given the dense values in a group, and 1 if it is fixed."""
        sds = np.ones(len(self.x))
        sds[self.dense] = self.dense_sds
        for group, spreads in zip(self.groups, self.spreads, strict=True):
            sds[group] = np.linalg.norm(spreads, axis=2)
        return sds

    @property
    def log_mass(self) -> float:
        """Return the log of its integral, up to a constant."""
        factors = [self.axes, *(x for k, x in enumerate(self.spreads) if k not in self.chains)]
        log_volumes = [np.linalg.slogdet(factor).logabsdet.sum() for factor in factors]
        log_volumes += [root.log_determinant for root in self.chains.values()]
        return float(self.logp + sum(log_volumes))

    def triangle(self) -> np.ndarray:
        """Return the Cholesky factor of the dense covariance, which unlike the axes is unique."""
        factor = np.linalg.qr(self.axes.T, mode="r").T
        return factor * np.sign(np.diag(factor))

    def covariances(self, cells: np.ndarray) -> np.ndarray:
        """Return the (cell, value, value) covariances of (cell, value) places.

        These must be all dense, or else make up one or more of the groups.
        """
        effects_of_z = np.zeros((len(self.x), len(self.dense)))
        effects_of_z[self.dense] = self.axes
        effects_of_z[self.large] = -self.coupling
        covariances = effects_of_z[cells] @ effects_of_z[cells].mT
        for group, spreads in zip(self.groups, self.spreads, strict=True):
            is_member = np.isin(cells[:, 0], group[:, 0])
            if is_member.any():
                covariances[is_member] += spreads @ spreads.mT
        return covariances

    def times_spreads(self, columns: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Multiply (large place, column) values by the spreads, level by level."""
        products = []
        start = 0
        for index, (group, spreads) in enumerate(zip(self.groups, self.spreads, strict=True)):
            part = columns[start : start + group.size]
            start += group.size
            if root := self.chains.get(index):
                products.append(root.transposed_times(part) if transposed else root.times(part))
                continue
            by_level = part.reshape(*group.shape, -1)
            matrices = spreads.mT if transposed else spreads
            products.append((matrices @ by_level).reshape(part.shape))
        no_rows = columns[start:]  # gives the result its shape if there is no group
        return np.concatenate([*products, no_rows])

    def slopes_along_axes(self, gradient: np.ndarray) -> np.ndarray:
        """Return the gradient in z, with the large groups moving along."""
        return self.axes.T @ gradient[self.dense] - self.coupling.T @ gradient[self.large]

    def move(self, dense: np.ndarray | float, large: np.ndarray | float) -> np.ndarray:
        """Assemble a move from its dense and its large part."""
        move = np.zeros_like(self.x)
        move[self.dense] = dense
        move[self.large] = large
        return move

    def dense_moves(self) -> np.ndarray:
        """Return the (axis, place) moves along the axes, with the large groups standing still."""
        return np.array([self.move(axis, 0) for axis in self.axes.T])

    def axis_moves(self) -> np.ndarray:
        """Return the (axis, place) moves along the axes, with the large groups moving along."""
        moves = np.zeros((len(self.dense), len(self.x)))
        moves[:, self.dense] = self.axes.T
        moves[:, self.large] = -self.coupling.T
        return moves

    def level_moves(self, group_index: int) -> np.ndarray:
        """Return (value, place) moves, each along one column of all spreads of a group at once."""
        group = self.groups[group_index]
        moves = np.zeros((group.shape[1], len(self.x)))
        moves[:, group] = np.moveaxis(self.spreads[group_index], 2, 0)
        return moves

    def all_moves(self) -> np.ndarray:
        """Return (move, place) moves whose squared effects on a row's η sum to its variance."""
        level_moves = [self.level_moves(index) for index in range(len(self.groups))]
        return np.concatenate([self.axis_moves(), *level_moves])
