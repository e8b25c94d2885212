"""The latent values behind a map's effects u, which add up to zero in each connected part.

With K the precision of `terms.neighbours`, u has the log-density -u'Ku / (2 scale²). There is one
latent value for each region, less one for each part that is centred. Two forms give the same
prior:

- For a small map, the values are independent, and weight K's eigenvectors. That samples best, but
  costs the square of the regions.
- For a large one, they are nearly the effects themselves. A part of m regions leaves out its
  *last*. With S the sum of its values z, a reflection that keeps all lengths gives

      u = [z, -S / (√m + 1)] - S / (m + √m).

  The density depends on differences alone, and so needs only the values in brackets.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_softplus._kernel import Expr, dense_product, on_tensors
from pymc_softplus._types import Numeric, Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.shrinkage import Shrinkage
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.terms.base import Penalised, Penalty
from pymc_softplus.terms.neighbours import Neighbours

# Up to so many regions, a map is small.
_MOST_SMALL = 400


class _Field(Shrinkage):
    """What both forms share."""

    def __init__(self, setting: Setting, term: Penalised, penalty: Penalty) -> None:
        super().__init__(setting, term, penalty)
        assert penalty.graph is not None
        self.graph = penalty.graph
        self._centred_parts = self.graph.centred_parts
        self.size = len(self.graph) - len(self._centred_parts)
        self.is_centred = not setting.is_held
        self._zeros = Input(f"{self.raw}_zeros", np.zeros(self.size))

    @property
    def structure(self) -> Hashable:
        return super().structure, type(self).__name__

    def _shape(self, xp: ModuleType) -> Numeric:
        return self._zeros.as_for(xp).shape

    def _values_latent(self, hyperparameters: list[Latent], loadings: np.ndarray | None) -> Latent:
        # A row bears on one region, but through the centring on all values.
        return replace(super()._values_latent(hyperparameters, loadings), is_grouped=False)


class SmallField(_Field):
    """Independent values."""

    def __init__(self, setting: Setting, term: Penalised, penalty: Penalty) -> None:
        super().__init__(setting, term, penalty)
        eigenvalues, eigenvectors = np.linalg.eigh(self.graph.precision.toarray())
        kept = slice(len(self._centred_parts), None)  # each part's level has the eigenvalue zero
        basis = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
        self._basis = Input(f"{self.raw}_basis", np.ascontiguousarray(basis.T))

    @property
    def inputs(self) -> list[Input]:
        return [*super().inputs, self._zeros, self._basis]

    def _mapped(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        return dense_product(variables[self.raw], self._basis.as_for(xp))

    def to_coefficients(self) -> np.ndarray:
        return self.term.expand(self._basis.value, self.form.value)

    def _unmapped(self, mapped: np.ndarray) -> dict[str, np.ndarray]:
        return {self.raw: mapped @ np.linalg.pinv(self._basis.value)}


def _extended(values: Numeric, to_lasts: Numeric, xp: ModuleType) -> tuple[Numeric, Numeric]:
    """Return the values followed by those of the last regions and a zero, and the lasts' alone."""
    lasts = dense_product(values, to_lasts)
    return xp.concatenate([values, lasts, 0 * lasts[..., :1]], axis=-1), lasts


def _logp(value: Tensor, _zeros: Tensor, sd: Tensor, to_lasts: Tensor, *pairs: Tensor) -> Tensor:
    """Return the log-density, up to a constant. An island's pair is with the zero."""
    ones, others, weights = pairs
    extended, _ = _extended(value, to_lasts, pt)
    squares = on_tensors(_weighted_square, extended[ones], extended[others], weights).sum()
    return -squares / (2 * sd**2) - value.shape[0] * pt.log(sd)


def _weighted_square(one: Expr, other: Expr, weight: Expr) -> Expr:
    return weight * (one - other) ** 2


class LargeField(_Field):
    """Values that depend on their neighbours, at a cost that grows with the regions alone."""

    is_straight = False  # its map is linear, but the centring would fill the matrix

    def __init__(self, setting: Setting, term: Penalised, penalty: Penalty) -> None:
        super().__init__(setting, term, penalty)
        graph = self.graph
        members = graph.members(self._centred_parts)  # (part, region)
        # A part's last region has the fewest neighbours, so that it bears least on the rest.
        self._lasts = np.where(members, graph.laplacian.diagonal(), np.inf).argmin(axis=1)
        self._kept = np.setdiff1d(np.arange(len(graph)), self._lasts)
        places = np.argsort(np.append(self._kept, self._lasts))
        self._places = Input(f"{self.raw}_places", places)
        self._roots = np.sqrt(members.sum(axis=1))
        to_lasts = np.ascontiguousarray(-members[:, self._kept].T / (self._roots + 1))
        self._to_lasts = Input(f"{self.raw}_to_lasts", to_lasts)
        self._shifts = Input(f"{self.raw}_shifts", members / self._roots[:, None])

        precision = graph.precision[self._kept][:, self._kept]
        self._given_neighbours = precision.diagonal()
        sds = sparse.diags_array(self._given_neighbours**-0.5)
        between = precision - sparse.diags_array(self._given_neighbours)
        self._ties = sparse.csr_array(sds @ between @ sds)

        islands = np.flatnonzero(graph.is_loose)
        ones = np.append(graph.pairs[:, 0], islands)
        others = np.append(places[graph.pairs[:, 1]], np.full(len(islands), len(graph)))
        self._pairs = [
            Input(f"{self.raw}_ones", places[ones]),
            Input(f"{self.raw}_others", others),
            Input(f"{self.raw}_weights", graph.scaling[ones]),
        ]

    @property
    def inputs(self) -> list[Input]:
        reflection = [self._places, self._to_lasts, self._shifts]
        return [*super().inputs, self._zeros, *reflection, *self._pairs]

    def latents(self) -> Iterator[Latent]:
        scales = list(self.scales.latents())
        yield from scales
        values = self._values_latent(scales, loadings=self._given_neighbours[:, None])
        yield replace(values, ties=self._ties, sums=self._to_lasts.value != 0)

    def to_coefficients(self) -> sparse.csr_array:
        """Return the part of that matrix that does not pass through the sums."""
        diagonal = self.term.expand(np.ones(len(self.graph)), self.form.value)
        return sparse.diags_array(diagonal, format="csr")[self._kept]

    def _mapped(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        extended, lasts = _extended(variables[self.raw], self._to_lasts.as_for(xp), xp)
        shifts = dense_product(lasts, self._shifts.as_for(xp))
        return extended[..., self._places.as_for(xp)] + shifts

    def _unmapped(self, mapped: np.ndarray) -> dict[str, np.ndarray]:
        lasts = mapped[..., self._lasts] * self._roots / (self._roots + 1)
        return {self.raw: (mapped - lasts @ self._shifts.value)[..., self._kept]}

    def _random(self, *_: np.ndarray, rng: np.random.Generator, size: tuple | None) -> np.ndarray:
        """Draw values that have a scale of 1."""
        shape = tuple(size or ())
        effects = self.graph.draw(rng, int(np.prod(shape)))
        return self._unmapped(effects)[self.raw].reshape(*shape, self.size)

    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        xp = source.xp
        variables = self.scales.variables(source)
        sd = self.prior_sd(variables, xp)
        is_centred = self.is_centred and xp is pt  # as `_random` cannot be
        free = source.variable(
            self.raw,
            pm.CustomDist,
            self._shape(xp),
            self._zeros.as_for(xp),
            sd if is_centred else 1.0,
            *(array.as_for(xp) for array in (self._to_lasts, *self._pairs)),
            logp=_logp,
            random=self._random,
            signature="(v),(),(v,p),(e),(e),(e)->(v)",
        )
        variables[self.raw] = free if is_centred else sd * free
        return variables


def field(setting: Setting, term: Penalised, penalty: Penalty, graph: Neighbours) -> Shrinkage:
    """Return the form that suits a map's size."""
    kind = SmallField if len(graph) <= _MOST_SMALL else LargeField
    return kind(setting, term, penalty)
