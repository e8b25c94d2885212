"""The values that are integrated out, and the curvature of the log-density in them.

The model's vector is cut in two. The *outer* values are the hyperparameters, and the linear terms
of each parameter after the first, since a dispersion sets how much the rest is shrunk.
The *inner* values are all others: first the large groups, from the largest down, and then the dense
values.

Minus the Hessian in the inner values is H = A + Ω. The prior precision Ω of smooths and groups is
known for any scales. The rest, A, is measured in three parts:

- Each dense value's column is a product of `hessian`.
- No two levels of a group share a row, so one product gives a column of every level's block.
  That holds for a Markov chain too, whose values only its prior ties together.
- Between two large groups, the target adds up the rows that their levels share.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_softplus.inference.cholesky import (
    BlockRoot,
    BorderedRoot,
    ChainRoot,
    DenseRoot,
    Root,
    SparseRoot,
    block_diagonal,
)
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.hessian import Differences, between_groups, quickest
from pymc_softplus.inference.modes.hyper import Hyper
from pymc_softplus.inference.modes.quadratic import Quadratic

# With more outer values, only the later parameters' levels are among them. Each costs nodes.
_MOST_OUTER = 8
# With more rows for each value, the scales move the mode too little to change the rows' curvature.
_AMPLE_ROWS_A_VALUE = 50
# The step of a one-sided difference, in sds. It is short because the curvature of an intercept
# beside its groups is a small difference of large ones.
_STEP = 1e-6


class Curvature(NamedTuple):
    """The three parts of A."""

    columns: np.ndarray  # (inner value, dense value)
    blocks: list[np.ndarray]  # for each large group, (level, value, value)
    between: sparse.csr_array | None  # among all large values, and zero within each group


def _dispersions(density: Density, pilot: Quadratic) -> np.ndarray:
    """Return the places of the later parameters' linear terms; of just their levels, if many."""
    shrunk = {latent.name for latent in density.latents if latent.precision}
    by_parameter: dict[str, list[int]] = {}
    for latent in density.latents:
        places = density.places[latent.name]
        if latent.name not in shrunk and places[0] not in pilot.fixed:
            by_parameter.setdefault(latent.parameter, []).extend(places)
    by_parameter.pop(density.latents[0].parameter, None)
    linear = [place for places in by_parameter.values() for place in places]
    if len(linear) + len(pilot.fixed) > _MOST_OUTER:
        linear = [places[0] for places in by_parameter.values()]
    return np.array(linear, dtype=int)


class Inner:
    """The cut of one model's vector, given the approximation that the search has found.

    Attributes
    ----------
    outer, places : numpy.ndarray
        The places of the outer values and of the inner ones.
    sds : numpy.ndarray
        A rough sd for each place.
    is_steady : bool
        Whether one measurement of A serves for all scales. That holds for a few values in many
        rows, whose dispersions are then inner values too.
    """

    def __init__(self, density: Density, pilot: Quadratic) -> None:
        self.density = density
        self.sds = pilot.sds
        hypers = {x.name: Hyper.of(density, x) for x in density.latents if x.precision}
        large = [name for name, hyper in hypers.items() if hyper.is_large_group]
        large.sort(key=lambda name: -hypers[name].cells.size)
        self._large = [hypers[name] for name in large]
        self._small = [hyper for name, hyper in hypers.items() if name not in large]
        self._large_latents = large

        is_plain = not (large or pilot.groups or any(x.never_normal for x in density.latents))
        has_ample_rows = density.rows > _AMPLE_ROWS_A_VALUE * len(pilot.x)
        self.is_steady = pilot.is_costly and is_plain and has_ample_rows
        dispersions = np.empty(0, int) if self.is_steady else _dispersions(density, pilot)
        self.outer = np.union1d(pilot.fixed, dispersions)
        of_groups = [hyper.cells.ravel() for hyper in self._large]
        self._dense = np.setdiff1d(
            np.arange(len(pilot.x)), np.concatenate([self.outer, *of_groups])
        )
        self.places = np.concatenate([*of_groups, self._dense])

    @property
    def dense_count(self) -> int:
        return len(self._dense)

    def _moves(self, place_sets: np.ndarray) -> np.ndarray:
        """Return for each of some (set, member) places the move that raises them by their sds."""
        moves = np.zeros((len(place_sets), len(self.sds)))
        np.put_along_axis(moves, place_sets, self.sds[place_sets], axis=1)
        return moves

    def _dense_prior(self, x: np.ndarray) -> np.ndarray:
        """Return Ω among the dense values."""
        prior = np.zeros((len(self._dense), len(self._dense)))
        for hyper in self._small:
            cells = np.searchsorted(self._dense, hyper.cells)
            prior[cells[:, :, None], cells[:, None, :]] = hyper.precision(x[hyper.places])
        return prior

    def measure(self, x: np.ndarray, gradient: np.ndarray) -> Curvature:
        """Return A at a point where the log-density has the given gradient."""
        # Other models are measured at many nodes, and it is those that are shared among threads.
        differences = Differences(self.density, x, gradient, _STEP, is_threaded=self.is_steady)
        hessian = quickest(differences, self.places, self.sds, self.dense_count)

        products = hessian.products(self._moves(self._dense[:, None]))
        columns = products[:, self.places].T / self.sds[self._dense]
        corner = columns[len(columns) - len(self._dense) :]
        corner[:] = (corner + corner.T) / 2 - self._dense_prior(x)

        blocks = []
        for hyper in self._large:
            products = hessian.products(self._moves(hyper.cells.T))
            by_level = np.stack([product[hyper.cells] for product in products], axis=2)
            sds = self.sds[hyper.cells][:, None, :]
            if hyper.gaps is not None:
                blocks.append((by_level - (hyper.of_chain(x) @ sds.ravel())[:, None, None]) / sds)
                continue
            whole = by_level / sds
            blocks.append((whole + whole.mT) / 2 - hyper.precision(x[hyper.places]))

        has_several = len(self._large) > 1
        between = between_groups(self.density, x, self._large_latents) if has_several else None
        return Curvature(columns, blocks, between)

    def root(self, curvature: Curvature, x: np.ndarray) -> Root:
        """Return the root of H⁻¹, with the scales of x."""
        large_count = len(self.places) - len(self._dense)
        border, corner = np.split(curvature.columns, [large_count])
        corner = corner + self._dense_prior(x)
        if not self._large:
            return DenseRoot(corner)
        if self.density.has_chains:
            return BorderedRoot(self._with_chains(curvature, x), border, corner)

        first, *others = (
            blocks + hyper.precision(x[hyper.places])
            for hyper, blocks in zip(self._large, curvature.blocks, strict=True)
        )
        if curvature.between is None:
            return BorderedRoot(
                BlockRoot(first), sparse.csr_array(border), sparse.csr_array(corner)
            )

        # The other large groups join the dense values.
        split = self._large[0].cells.size
        among_others = curvature.between[split:, split:]
        among_others += sparse.block_diag([block_diagonal(blocks) for blocks in others])
        wide_border = sparse.hstack([curvature.between[:split, split:], border[:split]], "csr")
        wide_corner = sparse.block_array(
            [[among_others, border[split:]], [border[split:].T, corner]], format="csr"
        )
        return BorderedRoot(BlockRoot(first), wide_border, wide_corner)

    def _with_chains(self, curvature: Curvature, x: np.ndarray) -> Root:
        """Return the root among the large groups, of which some are Markov chains."""
        if curvature.between is None:
            diagonal, below = self._large[0].bands(x)
            return ChainRoot(diagonal + curvature.blocks[0].ravel(), below)
        parts = []
        for hyper, blocks in zip(self._large, curvature.blocks, strict=True):
            if hyper.gaps is None:
                parts.append(block_diagonal(blocks + hyper.precision(x[hyper.places])))
            else:
                parts.append(block_diagonal(blocks) + hyper.of_chain(x))
        return SparseRoot(sparse.block_diag(parts) + curvature.between)
