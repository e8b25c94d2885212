"""Work out the numbers of the Laplace transport from a normal approximation.

The layers
----------
Two layers take z to the model's x. The first is `layers.conditional`, which takes the coordinates
in turn, each given the earlier ones. The second is affine:

    precision[i] = information[i] + the prior precision at the current scales
    net[i] = pull[i] - coupling[i] @ y[:dense_end] - between[i] @ y
    y[i] = net[i] / precision[i] + z[i] / sqrt(precision[i])

    x[places] = offset + [*(rotation @ y[:dense_end]), *y[dense_end:]]

A *place* is an index into x, and a *position* one into y and z. The positions run through

    | hyperparameters | smooths, small groups | linear terms | large groups | sloped groups |
    0             hyper_end              shrunk_end      dense_end     scalar_end        size

The values before ``dense_end`` are *dense*: the approximation has their full joint covariance. A
*large* group has too many levels for that, and a *sloped* one several values for each level. A
group's levels are independent given all earlier values, and the largest of the large comes last.
For a sloped level, the first three lines above hold with a small matrix in place of each number. A
Markov chain's values stand among the large groups, but pass through as they are, since a layer of
their own follows. A noise that the approximation holds fixed counts as a hyperparameter.

A shrunk value, whose prior has a scale, has no offset: that prior is centred on zero. Nor has a
hyperparameter, so that y holds the log scales themselves. A linear term's offset is its mode.
(`Hyper.offsets` are something else: the logs of the scales that a hyperparameter of 0 stands for.)

Their numbers
-------------
They are chosen so that, with the scales at their mode, a standard normal z gives the approximation.
Let T be the Cholesky factor of its dense covariance, and R = T⁻¹. Then R (x - mode) is standard
normal, and row i of R whitens dense value i given those before it. Below, ``precision`` is the one
at the mode, and ``coupling`` acts on x until it is multiplied by the rotation at the end.

- A hyperparameter is coupled to nothing. Its precision is 1, for its prior, plus the information
  that `Hyper.evidence` gives.
- A run r of dense values with one prior precision has the precision R[r, r]' R[r, r] = V Λ V'. A
  rotation leaves their prior as it is, so they get the rotation V, the precisions Λ, and the
  coupling V' R[r, r]' R[r, earlier].
- The linear terms l have no scale to follow. They get the "rotation" T[l, l], which whitens them
  outright, the precision 1, and the coupling R[l, earlier].
- Given the dense values, a level of a large or sloped group has the covariance spread spread', with
  the inverse P, and its mean falls by B times their change. It gets the coupling P B.
- Large groups that share rows get their P and their rows W of ``between`` from `crossing`. The
  earlier levels fall with the dense values too, which adds W B to the coupling.
- A large field's levels are shrunk towards their neighbours, and not towards zero as the first
  lines have it. So each is also coupled to its log scale, by as much as makes up the difference.

Lastly, ``information`` is the precision less that part of the prior's which follows the scales, so
a hyperparameter's keeps its prior's 1. It is at least zero, and where that clips it the layer
departs from the approximation. ``pull`` is such that z = 0 gives the mode. Without
hyperparameters y = z, and all that is left is x[places] = mode + T z.

A latent that can stand in for a held noise is first prepared by `noisy`. From it on,
``information`` and ``net`` are multiplied by the noise's gain.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.hessian import between_groups
from pymc_softplus.inference.modes import noise
from pymc_softplus.inference.modes.curvature import large_drift
from pymc_softplus.inference.modes.hyper import Hyper, hypers_of, positive_part
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.transport import noisy
from pymc_softplus.inference.transport.crossing import crossing
from pymc_softplus.inference.transport.layers.affine import Affine
from pymc_softplus.inference.transport.layers.base import Layer
from pymc_softplus.inference.transport.layers.conditional import (
    NO_SCALE,
    SCALES_A_VALUE,
    Conditional,
    Layout,
)
from pymc_softplus.inference.transport.layers.sloped import GroupTable, SlopedGroup
from pymc_softplus.inference.transport.untying import Tied


class Order(NamedTuple):
    """The order in which the layer takes the model's values, and where each kind of them ends."""

    places: np.ndarray  # of each position
    positions: np.ndarray  # of each place
    hyper_end: int
    shrunk_end: int
    dense_end: int
    scalar_end: int

    @classmethod
    def of(cls, hypers: list[Hyper], noises: np.ndarray, approximation: Quadratic) -> "Order":
        """Order the values. The approximation's dense places must begin with the shrunk ones."""
        hyper_places = [*(place for hyper in hypers for place in hyper.places), *noises]
        sloped = [place for hyper in hypers if hyper.is_sloped for place in hyper.cells.ravel()]
        by_size = [place for group in sorted(approximation.groups, key=len) for place in group.flat]
        large = np.setdiff1d(by_size, sloped, assume_unique=True)  # which keeps their order
        places = np.concatenate([hyper_places, approximation.dense, large, sloped]).astype(int)
        shrunk_and_dense = [
            hyper
            for hyper in hypers
            if not hyper.is_sloped and hyper.first_place in approximation.dense
        ]
        hyper_end = len(hyper_places)
        return cls(
            places=places,
            positions=np.argsort(places),
            hyper_end=hyper_end,
            shrunk_end=hyper_end + sum(hyper.cells.size for hyper in shrunk_and_dense),
            dense_end=hyper_end + len(approximation.dense),
            scalar_end=len(places) - len(sloped),
        )


class _Priors(NamedTuple):
    """The prior precision of each position, apart from those of sloped groups."""

    scale: np.ndarray  # as in `Layout`
    loading: np.ndarray  # as in `Layout`
    at_mode: np.ndarray  # zero for a value without a scale

    @classmethod
    def of(cls, hypers: list[Hyper], order: Order, mode: np.ndarray) -> "_Priors":
        scale = np.full((len(mode), SCALES_A_VALUE), NO_SCALE)
        loading = np.zeros((len(mode), SCALES_A_VALUE))
        at_mode = np.zeros(len(mode))
        for hyper in hypers:
            if hyper.loadings is None or hyper.gaps is not None:
                continue
            values = order.positions[hyper.cells.ravel()]
            scales = order.positions[hyper.places]
            # y holds the log scales without their offsets, so those move into the loadings.
            loadings = hyper.loadings * np.exp(-2 * hyper.offsets)
            # A term may have many scales, but each value loads on only a few of them.
            chosen = np.argsort(-loadings, axis=1, kind="stable")[:, :SCALES_A_VALUE]
            chosen_loadings = np.take_along_axis(loadings, chosen, axis=1)
            count = chosen.shape[1]
            scale[values, :count] = np.where(chosen_loadings > 0, scales[chosen], NO_SCALE)
            loading[values, :count] = chosen_loadings
            at_mode[values] = hyper.precision(mode[hyper.places]).ravel()
        return cls(scale, loading, at_mode)

    def runs(self, order: Order) -> list[slice]:
        """Cut the positions of the dense shrunk values into runs that have one prior precision."""
        kinds = np.column_stack([self.scale, self.loading])
        positions = np.arange(order.hyper_end, order.shrunk_end)
        is_new_kind = (kinds[positions] != kinds[positions - 1]).any(axis=1)
        bounds = [*positions[is_new_kind], order.shrunk_end]
        return [slice(start, end) for start, end in pairwise(bounds)]


class Arrangement:
    """The numbers of the layer, worked out for one kind of value after another."""

    def __init__(self, density: Density, mode: Quadratic) -> None:
        self._density = density
        self._mode = mode
        self._prepared = noisy.prepared(density, mode)
        self._hypers = self._prepared.hypers
        approximation = self._prepared.approximation
        self._approximation = approximation
        self.order = Order.of(self._hypers, noise.places(density), approximation)
        self._priors = _Priors.of(self._hypers, self.order, approximation.x)

        size = len(approximation.x)
        self._precision = np.ones(size)
        self._coupling = np.zeros((size, self.order.dense_end))
        self._between = sparse.csr_array((size, size))
        self._rotation = np.eye(self.order.dense_end)
        # The (level, value, value) precisions of each large or sloped group, by its first place
        self._level_precisions: dict[int, np.ndarray] = {}
        # The positions of each large group to which a later one is coupled
        self._crossed: list[np.ndarray] = []

        self._arrange_hyperparameters()
        self._arrange_dense()
        self._arrange_groups()
        self._follow_scales_of_fields()
        self._coupling = self._coupling @ self._rotation  # so that it acts on y

    def _arrange_hyperparameters(self) -> None:
        for hyper in hypers_of(self._density):
            positions = self.order.positions[hyper.places]
            self._precision[positions] = hyper.rough_precision(self._mode)
        noises = noise.places(self._density)
        sds = noise.released(self._density, self._mode).sds[noises]
        self._precision[self.order.positions[noises]] = sds**-2

    def _arrange_dense(self) -> None:
        order = self.order
        coupling = self._coupling
        # The rows of the coupling start as those of R, and each kind of value reworks its own.
        triangle = self._approximation.triangle()
        dense = slice(order.hyper_end, order.dense_end)
        coupling[dense, dense] = linalg.solve_triangular(
            triangle, np.eye(len(triangle)), lower=True
        )

        for run in self._priors.runs(order):
            root = coupling[run, run]
            eigenvalues, eigenvectors = np.linalg.eigh(root.T @ root)
            self._precision[run] = eigenvalues
            self._rotation[run, run] = eigenvectors
            coupling[run] = eigenvectors.T @ root.T @ coupling[run]
            coupling[run, run.start :] = 0

        linear = slice(order.shrunk_end, order.dense_end)
        shrunk_count = order.shrunk_end - order.hyper_end
        self._rotation[linear, linear] = triangle[shrunk_count:, shrunk_count:]
        coupling[linear, linear] = 0

    def _arrange_groups(self) -> None:
        approximation = self._approximation
        # B, by place. The approximation's own coupling is per unit of its axes.
        fall_per_unit = np.zeros((len(approximation.x), len(approximation.dense)))
        fall_per_unit[approximation.large] = np.linalg.solve(
            approximation.axes.T, approximation.coupling.T
        ).T
        for index, places in enumerate(approximation.groups):
            if index in approximation.chains:
                continue
            spreads = approximation.spreads[index]
            positions = self.order.positions[places]
            precisions = np.linalg.inv(spreads @ spreads.mT)
            self._coupling[positions, self.order.hyper_end :] = precisions @ fall_per_unit[places]
            self._precision[positions] = np.diagonal(precisions, axis1=1, axis2=2)
            self._level_precisions[places[0, 0]] = precisions
        self._untie_groups(fall_per_unit)

    def _untie_groups(self, fall_per_unit: np.ndarray) -> None:
        """Couple the large groups that have one value a level, if there are several."""
        density = self._density
        names = [latent.name for latent in density.latents if latent.precision]
        latents = [
            name
            for name, hyper in zip(names, self._hypers, strict=True)
            if hyper.first_place in self._level_precisions
            and not (hyper.is_sloped or hyper.ties is not None)
        ]
        if len(latents) < 2:
            return
        latents.sort(key=lambda name: self.order.positions[density.places[name][0]])
        places = np.concatenate([density.places[name] for name in latents])
        positions = self.order.positions[places]
        precisions, between = crossing(
            np.maximum(self._precision, self._priors.at_mode)[positions],
            between_groups(density, self._approximation.x, latents),
            [len(density.places[name]) for name in latents],
        )
        self._crossed = [self.order.positions[density.places[name]] for name in latents[:-1]]
        falls = fall_per_unit[places]
        self._precision[positions] = precisions
        self._coupling[positions, self.order.hyper_end :] = (
            precisions[:, None] * falls + between @ falls
        )
        to_positions = sparse.eye_array(len(self._precision), format="csr")[positions]
        self._between = sparse.csr_array(to_positions.T @ between @ to_positions)

    def _follow_scales_of_fields(self) -> None:
        approximation = self._approximation
        for hyper in self._hypers:
            if hyper.ties is None:
                continue
            (scale,) = hyper.places
            places = hyper.cells[:, 0]
            positions = self.order.positions[places]
            drift = large_drift(self._density, approximation, scale)[places]
            on_its_own = 2 * self._priors.at_mode[positions] * approximation.x[places]
            coupling = on_its_own - self._precision[positions] * drift
            self._coupling[positions, self.order.positions[scale]] = coupling

    def _offset(self) -> np.ndarray:
        offset = self._approximation.x[self.order.places]
        offset[: self.order.hyper_end] = 0
        for hyper in self._hypers:
            offset[self.order.positions[hyper.cells]] = 0
        return offset

    def _pull(self) -> np.ndarray:
        """Return precision · y + coupling @ y + between @ y, at the mode's y."""
        dense_end = self.order.dense_end
        y = self._approximation.x[self.order.places] - self._offset()
        y[: self.order.hyper_end] = self._mode.x[self.order.places[: self.order.hyper_end]]
        # The transpose undoes the shrunk values' rotation, and the linear terms' y are zero.
        y[:dense_end] = self._rotation.T @ y[:dense_end]
        for index in self._approximation.chains:
            y[self.order.positions[self._approximation.groups[index]]] = 0

        pull = self._precision * y
        for hyper in self._hypers:
            if hyper.is_sloped:
                positions = self.order.positions[hyper.cells]
                precisions = self._level_precisions[hyper.first_place]
                pull[positions] = (precisions @ y[positions][..., None])[..., 0]
        return pull + self._coupling @ y[:dense_end] + self._between @ y

    def _sloped_group(self, hyper: Hyper) -> SlopedGroup:
        prior = hyper.precision(self._approximation.x[hyper.places])
        return SlopedGroup(
            first=self.order.positions[hyper.first_place],
            information=positive_part(self._level_precisions[hyper.first_place] - prior),
            hyper_positions=self.order.positions[hyper.places],
            hyper_offsets=hyper.offsets,
        )

    def _tied(self, hyper: Hyper) -> Tied:
        positions = self.order.positions[hyper.cells[:, 0]]
        precision = np.maximum(self._precision, self._priors.at_mode)[positions]
        return Tied(positions, precision**-0.5, hyper.curvature_of_field(self._approximation))

    @property
    def tied(self) -> list[Tied]:
        """Return what is left to whiten in each large field."""
        return [self._tied(hyper) for hyper in self._hypers if hyper.ties is not None]

    @property
    def shifts(self) -> sparse.csr_array:
        """Return the (group, position) unit vectors in z that move all levels of a group alike."""
        shifts = np.zeros((len(self._crossed), len(self._precision)))
        for shift, positions in zip(shifts, self._crossed, strict=True):
            precisions = self._precision[positions]
            shift[positions] = np.sqrt(precisions / precisions.sum())
        return sparse.csr_array(shifts)

    def layers(self) -> list[Layer]:
        """Return the layer from y to x, and that from z to y if the two differ."""
        stretch = self._rotation.copy()
        if self._prepared.to_values is not None:
            field = self.order.positions[self._prepared.gained]
            stretch[field] = self._prepared.to_values @ stretch[field]
        affine = Affine(shift=self._offset(), stretch=stretch, places=self.order.places)
        is_affine = not (self.order.hyper_end or self._approximation.groups)
        return [affine] if is_affine else [affine, self._conditional()]

    def _conditional(self) -> Conditional:
        information = np.maximum(self._precision - self._priors.at_mode, 0)
        positions = self.order.positions
        gain, gained = self._prepared.gain, self._prepared.gained
        layout = Layout(
            information=information[: self.order.scalar_end],
            pull=self._pull(),
            scale=self._priors.scale,
            loading=self._priors.loading,
            coupling=np.tril(self._coupling, -1),
            between=self._between,
            gain=gain._replace(place=positions[gain.place]),
            first_gained=positions[gained].min(initial=self.order.scalar_end),
        )
        groups = [self._sloped_group(hyper) for hyper in self._hypers if hyper.is_sloped]
        return Conditional(layout, GroupTable.of(groups))
