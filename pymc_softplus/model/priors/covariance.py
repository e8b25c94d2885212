"""The latent values behind a term that has several effects for each level, and their covariance.

Correlations are sampled as partial correlations, whose beta priors make the whole matrix uniform:
LKJ with a shape of 1 (Lewandowski, Kurowicka and Joe 2009).
"""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.scales import Scales
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.shrinkage import Shrinkage
from pymc_softplus.terms.base import Penalty
from pymc_softplus.terms.slopes import Slopes


def _transposed(matrix: Numeric) -> Numeric:
    return matrix.swapaxes(-1, -2)


class Covariance(Shrinkage):
    """Each level's values are ``factor @ z``, for standard normal z."""

    term: Slopes

    def __init__(self, setting: Setting, term: Slopes, penalty: Penalty) -> None:
        super().__init__(setting, term, penalty)
        form = self.form.value
        self.width = len(penalty.form)
        units = np.linalg.norm(form, axis=0)
        self.scales = Scales(setting, term, units)
        self.size = penalty.levels * self.width
        if self.scales.own:  # whose priors are for the columns as they stand
            self.form = Input(self.form.name, np.diag(units))
        self.is_centred = not setting.is_held
        self.partial = f"{self.raw}_partial"
        self.zeros = Input(f"{self.raw}_zeros", np.zeros(self.size))
        self.below = np.tril_indices(self.width, -1)
        self.shapes = Input(f"{self.partial}_shapes", (self.width - self.below[1]) / 2)
        places = np.full((self.width, self.width), penalty.pairs)
        places[self.below] = np.arange(len(self.below[0]))
        self.places = Input(f"{self.partial}_places", places)

    @property
    def inputs(self) -> list[Input]:
        return [*super().inputs, self.zeros, *[self.shapes, self.places] * bool(self.penalty.pairs)]

    @property
    def structure(self) -> Hashable:
        return super().structure, self.width

    def latents(self) -> Iterator[Latent]:
        hyper = list(self.scales.latents())
        if count := self.penalty.pairs:
            labels = [entry.label for entry in self.term.entries[self.width :]]
            hyper.append(
                Latent(self.partial, self.setting.name, np.zeros(count), np.ones(count), labels)
            )
        yield from hyper
        yield self._values_latent(hyper, None)

    def _factor(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        scales = self.scales.values(variables, xp)[..., None]
        identity = np.eye(self.width)
        if not self.penalty.pairs:
            return scales * identity
        shares = variables[self.partial]
        partial = xp.concatenate([2 * shares - 1, 0 * shares[..., :1]], axis=-1)[
            ..., self.places.as_for(xp)
        ]
        # What the partial correlations to its left have not explained of a row
        left = xp.exp((xp.log1p(-(partial**2))[..., None] * np.triu(1 - identity)).sum(axis=-2) / 2)
        return scales * (partial + identity) * left

    def _logp(self, value: Tensor, zeros: Tensor, factor: Tensor) -> Tensor:
        """Solve by rows, which for so few columns is quicker than a call of LAPACK."""
        columns = value.reshape((-1, self.width))
        z: list[Tensor] = []
        for i in range(self.width):
            explained = sum(factor[i, j] * z[j] for j in range(i if self.penalty.pairs else 0))
            z.append((columns[:, i] - explained) / factor[i, i])
        squares = sum((x**2).sum() for x in z)
        log_size = sum(pt.log(factor[i, i]) for i in range(self.width))
        return -(squares + value.shape[0] * np.log(2 * np.pi)) / 2 - columns.shape[0] * log_size

    def _times(self, matrix: Numeric, values: Numeric) -> Numeric:
        """Multiply each level's values by a matrix."""
        leading = [values.shape[axis] for axis in range(values.ndim - 1)]
        return (values.reshape((*leading, -1, self.width)) @ _transposed(matrix)).reshape(
            (*leading, -1)
        )

    def add_variables(self, level: Tensor | None) -> dict[str, Tensor]:
        found = self.scales.add_variables()
        if self.penalty.pairs:
            found[self.partial] = pm.Beta(self.partial, self.shapes.tensor, self.shapes.tensor)
        factor = self._factor(found, pt)
        zeros = self.zeros.tensor
        if not self.is_centred:
            return found | {self.raw: self._times(factor, pm.Normal(self.raw, zeros))}
        values = pm.CustomDist(self.raw, zeros, factor, logp=self._logp, signature="(n),(d,d)->(n)")
        return found | {self.raw: values}

    def as_sampled(self, variables: Arrays, level: np.ndarray | None) -> dict[str, np.ndarray]:
        inverse = np.linalg.inv(self._factor(variables, np))
        return {self.raw: self._times(inverse, variables[self.raw])}

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        found = self.scales.draw(rng, count)
        shapes = self.shapes.value
        found[self.partial] = rng.beta(shapes, shapes, (count, len(shapes)))
        z = rng.standard_normal((count, self.size))
        return found | {self.raw: self._times(self._factor(found, np), z)}

    def log_prior(self, variables: Arrays) -> dict[str, np.ndarray]:
        found = super().log_prior(variables)
        shapes = self.shapes.value
        if self.penalty.pairs:
            found[self.partial] = stats.beta.logpdf(variables[self.partial], shapes, shapes).sum(
                axis=-1
            )
        return found

    def constrain(self, draws: Arrays) -> dict[str, np.ndarray]:
        partial = {self.partial: special.expit(draws[self.partial])} if self.penalty.pairs else {}
        return super().constrain(draws) | partial

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Undo `constrain`."""
        names = [self.partial] if self.penalty.pairs else []
        return super().unconstrain(variables) | {x: special.logit(variables[x]) for x in names}

    def report(
        self, variables: Mapping[str, Numeric], trend: Numeric, xp: ModuleType
    ) -> dict[str, Numeric]:
        term = self.term
        factor = _transposed(_transposed(self._factor(variables, xp)) @ self.form.value)
        sd = xp.sqrt((factor**2).sum(axis=-1))
        found = {term.name: term.expand(variables[self.raw], self.form.value), term.scale: sd}
        if self.penalty.pairs:
            directions = factor / sd[..., None]
            rows, columns = self.below
            found[term.correlation] = (directions[..., rows, :] * directions[..., columns, :]).sum(
                axis=-1
            )
        return found

    def unreport(self, reported: Arrays) -> tuple[dict[str, np.ndarray], np.ndarray]:
        inverse = np.linalg.inv(self.form.value)
        upper = np.linalg.qr(_transposed(self.term.covariance_factor(reported)) @ inverse, mode="r")
        factor = _transposed(upper * np.sign(np.diagonal(upper, 0, -2, -1))[..., None])
        left = np.sqrt(np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1])
        values = reported[self.term.name] @ inverse
        found = self.scales.variables(left[..., 0])
        found[self.raw] = values.reshape(*values.shape[:-2], -1)
        if self.penalty.pairs:
            found[self.partial] = (1 + factor[(..., *self.below)] / left[(..., *self.below)]) / 2
        return found, found[self.raw][..., :0]
