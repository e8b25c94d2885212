"""The values that are integrated out, and the curvature of the log-density in them.

The model's vector is cut in two. The *outer* values are the hyperparameters, and the linear terms
of each parameter after the first, since a dispersion sets how much the rest is shrunk.
The *inner* values are all others: first the *large* latents, from the largest down, and then the
dense values. A large latent is a group with many levels, a Markov chain or a large field. Without
any, the largest group counts as one, so that its levels can be integrated out.

Minus the Hessian in the inner values is H = A + Ω. The prior precision Ω of smooths and groups is
known for any scales. The rest, A, is measured in four parts:

- Each dense value's column is a product of `hessian`.
- No two levels of a group share a row, so one product gives a column of every level's block.
  That holds for a Markov chain too, whose values only its prior ties together.
- Between two large latents, and within a field, the target adds up the rows that levels share.
- A field is centred, so the density also depends on some sums E'x, where E has orthonormal columns.
  What that adds to H has the form V E' + E V'. It follows from its product Y with E, as

      Y E' + E Y' - E (E'Y) E'.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymc_softplus.inference.cholesky import (
    BlockRoot,
    BorderedRoot,
    ChainRoot,
    DenseRoot,
    DiagonalRoot,
    Root,
    SeparateRoots,
    SparseRoot,
    UpdatedRoot,
    block_diagonal,
)
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.hessian import (
    Differences,
    Hessian,
    between_groups,
    is_diagonal,
    quickest,
)
from pymc_softplus.inference.laplace import schur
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
    """The four parts of A."""

    columns: np.ndarray  # (inner value, dense value)
    blocks: list[np.ndarray]  # for each large latent, (level, value, value)
    between: sparse.csr_array | None  # among all large values, and zero within each latent
    of_sums: np.ndarray | None = None  # the (large value, sum) Y


def _own_matrix(hyper: Hyper, blocks: np.ndarray, x: np.ndarray) -> sparse.sparray:
    """Return Ω within a large latent, plus some blocks."""
    if hyper.gaps is not None:
        return block_diagonal(blocks) + hyper.of_chain(x)
    if hyper.ties is not None:
        return block_diagonal(blocks) + hyper.of_field(x)
    return block_diagonal(blocks + hyper.precision(x[hyper.places]))


def _group_root(hyper: Hyper, blocks: np.ndarray, x: np.ndarray) -> BlockRoot | DiagonalRoot:
    whole = blocks + hyper.precision(x[hyper.places])
    return DiagonalRoot(whole.ravel()) if whole.shape[1] == 1 else BlockRoot(whole)


def _own_root(hyper: Hyper, blocks: np.ndarray, x: np.ndarray) -> Root:
    """Return the root of that matrix."""
    if hyper.gaps is not None:
        diagonal, below = hyper.bands(x)
        return ChainRoot(diagonal + blocks.ravel(), below)
    if hyper.ties is not None:
        return SparseRoot(_own_matrix(hyper, blocks, x))
    return _group_root(hyper, blocks, x)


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


def _has_independent_levels(density: Density, pilot: Quadratic, hyper: Hyper) -> bool:
    """Tell whether a latent is a group of single levels that nothing ties, as feedback would."""
    return hyper.has_single_levels and is_diagonal(density, pilot.x, hyper.cells.ravel())


class Inner:
    """The cut of one model's vector, given the approximation that the search has found.

    Attributes
    ----------
    outer, places : numpy.ndarray
        The places of the outer values and of the inner ones.
    sds : numpy.ndarray
        A rough sd for each place.
    tied_count : int
        How many values belong to chains and fields.
    level_count : int
        How many of the first inner values are single levels of one group, which for given others
        are independent. Each moves with one coordinate of a root, and the first with the first.
    is_steady : bool
        Whether one measurement of A serves for all scales. That holds for a few values in many
        rows, whose dispersions are then inner values too.
    """

    def __init__(self, density: Density, pilot: Quadratic) -> None:
        self.density = density
        self.sds = pilot.sds
        hypers = {x.name: Hyper.of(density, x) for x in density.latents if x.precision}
        large = [name for name, x in hypers.items() if x.is_large_group or x.ties is not None]
        large.sort(key=lambda name: -hypers[name].cells.size)
        is_plain = not (large or pilot.groups or any(x.never_normal for x in density.latents))
        has_ample_rows = density.rows > _AMPLE_ROWS_A_VALUE * len(pilot.x)
        self.is_steady = pilot.is_costly and is_plain and has_ample_rows
        if is_plain and not self.is_steady:
            groups = [k for k, x in hypers.items() if _has_independent_levels(density, pilot, x)]
            large = sorted(groups, key=lambda name: hypers[name].cells.size)[-1:]

        self._large = [hypers[name] for name in large]
        self._small = [hyper for name, hyper in hypers.items() if name not in large]
        self._large_latents = large
        self.tied_count = sum(len(hyper.cells) for hyper in self._large if hyper.is_tied)
        has_fields = any(hyper.ties is not None for hyper in self._large)
        self.level_count = 0
        if large and not has_fields and _has_independent_levels(density, pilot, self._large[0]):
            self.level_count = len(self._large[0].cells)

        dispersions = np.empty(0, int) if self.is_steady else _dispersions(density, pilot)
        self.outer = np.union1d(pilot.fixed, dispersions)
        of_groups = [hyper.cells.ravel() for hyper in self._large]
        self._dense = np.setdiff1d(
            np.arange(len(pilot.x)), np.concatenate([self.outer, *of_groups])
        )
        self.places = np.concatenate([*of_groups, self._dense])
        self._large_places = self.places[: len(self.places) - len(self._dense)]
        self._sums = self._sum_columns()

    def _sum_columns(self) -> np.ndarray:
        """Return the (large value, sum) E."""
        latents = {latent.name: latent for latent in self.density.latents}
        members = [np.empty((0, 0))]
        for name in self._large_latents:
            sums = latents[name].sums
            members.append(np.empty((len(latents[name].start), 0)) if sums is None else sums)
        columns = linalg.block_diag(*members)
        columns = columns[:, columns.any(axis=0)]
        return columns / np.linalg.norm(columns, axis=0)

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

        blocks = [self._blocks(hessian, name, x) for name in self._large_latents]
        has_several = len(self._large) > 1
        between = between_groups(self.density, x, self._large_latents) if has_several else None
        curvature = Curvature(columns, blocks, between)
        if self._sums.size:
            return curvature._replace(of_sums=self._of_sums(hessian, curvature, x))
        return curvature

    def _blocks(self, hessian: Hessian, name: str, x: np.ndarray) -> np.ndarray:
        hyper = self._large[self._large_latents.index(name)]
        if hyper.ties is not None:
            of_rows = self.density.target.row_curvature(self.density.split(x[None]), [(name, name)])
            return of_rows[name, name].diagonal()[:, None, None]
        products = hessian.products(self._moves(hyper.cells.T))
        by_level = np.stack([product[hyper.cells] for product in products], axis=2)
        sds = self.sds[hyper.cells][:, None, :]
        if hyper.gaps is not None:
            return (by_level - (hyper.of_chain(x) @ sds.ravel())[:, None, None]) / sds
        whole = by_level / sds
        return (whole + whole.mT) / 2 - hyper.precision(x[hyper.places])

    def _of_sums(self, hessian: Hessian, curvature: Curvature, x: np.ndarray) -> np.ndarray:
        """Return Y: what the sparse parts leave of H E."""
        lengths = self.sds[self._large_places] @ self._sums  # which move each member by an sd
        moves = np.zeros((len(lengths), len(x)))
        moves[:, self._large_places] = (self._sums * lengths).T
        products = hessian.products(moves)[:, self._large_places].T / lengths
        return products - self._sparse_part(curvature, x) @ self._sums

    def _sparse_part(self, curvature: Curvature, x: np.ndarray, first: int = 0) -> sparse.csr_array:
        """Return H among the large latents from some one on, without the part of the sums."""
        pairs = list(zip(self._large, curvature.blocks, strict=True))[first:]
        own = sparse.block_diag([_own_matrix(*pair, x) for pair in pairs], format="csr")
        if curvature.between is None:
            return own
        start = len(self._large_places) - own.shape[0]
        return sparse.csr_array(own + curvature.between[start:, start:])

    def root(self, curvature: Curvature, x: np.ndarray) -> Root:
        """Return the root of H⁻¹, with the scales of x."""
        cross, corner = np.split(curvature.columns, [len(self._large_places)])
        corner = corner + self._dense_prior(x)
        if not self._large:
            return DenseRoot(corner)

        of_large = self._sparse_root(curvature, x)
        if curvature.of_sums is not None:
            identity = np.eye(self._sums.shape[1])
            overlap = self._sums.T @ curvature.of_sums
            core = np.block([[-(overlap + overlap.T) / 2, identity], [identity, 0 * identity]])
            of_large = UpdatedRoot(of_large, np.hstack([self._sums, curvature.of_sums]), core)
        border = of_large.transposed_times(cross)
        return BorderedRoot(of_large, border, DenseRoot(corner - border.T @ border))

    def _sparse_root(self, curvature: Curvature, x: np.ndarray) -> Root:
        """Return the root of the sparse part. If the largest latent is a group, it goes first."""
        largest = self._large[0]
        if curvature.between is None:
            return _own_root(largest, curvature.blocks[0], x)

        first = 0 if largest.is_tied else 1
        corner = self._sparse_part(curvature, x, first)

        def preconditioner() -> Root:
            others = self._large[first:]
            pairs = zip(others, curvature.blocks[first:], strict=True)
            roots = [_own_root(hyper, blocks, x) for hyper, blocks in pairs]
            return SeparateRoots(roots, [hyper.cells.size for hyper in others])

        if largest.is_tied:
            return schur.root(corner, sparse.csr_array((0, corner.shape[0])), preconditioner)
        of_group = _group_root(largest, curvature.blocks[0], x)
        split = largest.cells.size
        border = sparse.csr_array(of_group.matrix.T @ curvature.between[:split, split:])
        return BorderedRoot(of_group, border, schur.root(corner, border, preconditioner))
