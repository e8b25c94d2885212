"""The latent values behind a term that has several effects for each level, and their covariance.

Each level has ``width`` values. They are ``factor @ z`` for standard normal z, and the level's
effects are ``values @ form``. The lower triangular ``factor`` is made from the scales and from the
partial correlations r[i, j], for j < i:

    factor[i, j]      = scales[i] · r[i, j] · unexplained[i, j],    with r[i, i] = 1
    unexplained[i, j] = Π over k < j of sqrt(1 - r[i, k]²)

Row i of ``factor`` thus has the length scales[i]. The free variables are (1 + r) / 2. In column j,
counted from 0, they have beta priors with both shapes (width - j) / 2. That makes the correlation
matrix uniform: LKJ with a shape of 1 (Lewandowski, Kurowicka and Joe 2009).

The values of all levels are held as one vector, level after level.
"""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse, special

from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.base import Report, Rerun
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.shrinkage import Shrinkage
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.terms.base import Penalty
from pymc_softplus.terms.slopes import Slopes


def _transposed(matrix: Numeric) -> Numeric:
    return matrix.swapaxes(-1, -2)


class Covariance(Shrinkage):
    """A `Slopes` term's scales, any correlations, and the values of all its levels.

    ``partial`` names the vector of (1 + r) / 2, which runs over the lower triangle row by row.
    """

    term: Slopes

    def __init__(self, setting: Setting, term: Slopes, penalty: Penalty) -> None:
        super().__init__(setting, term, penalty)
        self.width = len(penalty.form)
        self.size = penalty.levels * self.width
        self.is_centred = not setting.is_held
        if self.scales.own_priors:  # which are for the columns as they stand
            self.form = Input(self.form.name, np.diag(self.scales.units))
        self._zeros = Input(f"{self.raw}_zeros", np.zeros(self.size))

        self._standard = f"{self.raw}_standard"  # z, among the variables of a held model
        self.partial = f"{self.raw}_partial"
        self._is_correlated = penalty.pairs > 0
        self._rows, self._columns = np.tril_indices(self.width, -1)
        self._shapes = Input(f"{self.partial}_shapes", (self.width - self._columns) / 2)
        # Where each entry of the matrix r stands in a vector that ends with a zero for the others
        places = np.full((self.width, self.width), penalty.pairs)
        places[self._rows, self._columns] = np.arange(len(self._rows))
        self._places = Input(f"{self.partial}_places", places)

    def _scale_units(self) -> np.ndarray:
        """Return the sd that each effect has if the values are standard normal."""
        return np.linalg.norm(self.form.value, axis=0)

    @property
    def inputs(self) -> list[Input]:
        inputs = [*super().inputs, self._zeros]
        if self._is_correlated:
            inputs += [self._shapes, self._places]
        return inputs

    @property
    def structure(self) -> Hashable:
        return super().structure, self.width

    def latents(self) -> Iterator[Latent]:
        hyperparameters = list(self.scales.latents())
        if self._is_correlated:
            pairs = self.penalty.pairs
            labels = [entry.label for entry in self.term.entries[self.width :]]
            hyperparameters.append(
                Latent(self.partial, self.setting.name, np.zeros(pairs), np.ones(pairs), labels)
            )
        yield from hyperparameters
        yield self._values_latent(hyperparameters, loadings=None)

    def to_coefficients(self) -> sparse.csr_array:
        return sparse.kron(sparse.eye_array(self.penalty.levels), self.form.value, "csr")

    def _factor(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return the (..., width, width) Cholesky factor of one level's covariance."""
        scales = self.scales.values(variables, xp)[..., None]
        identity = np.eye(self.width)
        if not self._is_correlated:
            return scales * identity
        in_unit_interval = variables[self.partial]
        zero = 0 * in_unit_interval[..., :1]
        padded = xp.concatenate([2 * in_unit_interval - 1, zero], axis=-1)
        partial = padded[..., self._places.as_for(xp)]
        is_left_of = np.triu(1 - identity)  # [k, j] is 1 if k < j
        log_terms = xp.log1p(-(partial**2))[..., None] * is_left_of
        unexplained = xp.exp(log_terms.sum(axis=-2) / 2)
        return scales * (partial + identity) * unexplained

    def _times(self, matrix: Numeric, values: Numeric) -> Numeric:
        """Multiply each level's values by a matrix."""
        leading = [values.shape[axis] for axis in range(values.ndim - 1)]
        by_level = values.reshape((*leading, -1, self.width))
        return (by_level @ _transposed(matrix)).reshape((*leading, -1))

    def _standardised(self, values: Tensor, factor: Tensor) -> list[Tensor]:
        """Return each column of the levels' z.

        It is found by forward substitution, which for so few columns is quicker than LAPACK.
        """
        by_level = values.reshape((-1, self.width))
        z: list[Tensor] = []
        for i in range(self.width):
            explained = sum(factor[i, j] * z[j] for j in range(i)) if self._is_correlated else 0
            z.append((by_level[:, i] - explained) / factor[i, i])
        return z

    def _log_determinant(self, factor: Tensor) -> Tensor:
        return sum(pt.log(factor[i, i]) for i in range(self.width))

    def _logp(self, value: Tensor, zeros: Tensor, factor: Tensor) -> Tensor:
        """Return the log-density of all levels' values. ``zeros`` only gives PyMC their shape."""
        z = self._standardised(value, factor)
        squares = sum((column**2).sum() for column in z)
        standard = -(squares + value.shape[0] * np.log(2 * np.pi)) / 2
        return standard - z[0].shape[0] * self._log_determinant(factor)

    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        xp = source.xp
        variables = self.scales.variables(source)
        if self._is_correlated:
            shapes = self._shapes.as_for(xp)
            variables[self.partial] = source.variable(
                self.partial, pm.Beta, shapes.shape, shapes, shapes
            )
        factor = self._factor(variables, xp)
        zeros = self._zeros.as_for(xp)
        if self.is_centred and xp is pt:  # a density alone, from which nothing can be drawn
            variables[self.raw] = pm.CustomDist(
                self.raw, zeros, factor, logp=self._logp, signature="(n),(d,d)->(n)"
            )
        else:
            z = source.variable(self.raw, pm.Normal, zeros.shape, zeros)
            variables[self._standard] = z
            variables[self.raw] = self._times(factor, z)
        return variables

    def free_values(self, variables: Mapping[str, Numeric], xp: ModuleType = np) -> Numeric:
        factor = self._factor(variables, xp)
        if xp is np:
            return self._times(np.linalg.inv(factor), variables[self.raw])
        return pt.stack(self._standardised(variables[self.raw], factor), axis=1).ravel()

    def log_slope_of_free(self, variables: Mapping[str, Tensor]) -> Tensor:
        return -self.penalty.levels * self._log_determinant(self._factor(variables, pt))

    def _root(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return form' factor, which takes a level's z to its effects."""
        return _transposed(_transposed(self._factor(variables, xp)) @ self.form.value)

    def effects_of(self, z: Tensor, run: Rerun) -> Tensor:
        """Take the root from the recorded sds and correlations only if the user has fixed those.

        Where a correlation is near 1 they have lost digits. PyTensor drops the unused branch.
        """
        term = self.term
        root = run.gain * self._root(run.variables, pt)
        if self._is_correlated:
            correlations = run.recorded[term.correlation]
            lower = pt.zeros((self.width, self.width))[self._rows, self._columns].set(correlations)
            fixed_root = pt.linalg.cholesky(lower + lower.T + np.eye(self.width))
            is_untouched = pt.eq(correlations, run.own[term.correlation]).all()
            root = pt.switch(is_untouched, root, run.own[term.scale][:, None] * fixed_root)
        change = run.recorded[term.scale] / run.own[term.scale]
        return pt.dot(z, root.T) * change

    def rerun(self, run: Rerun) -> Tensor:
        z = run.variables[self._standard].reshape((self.penalty.levels, self.width))
        return self.effects_of(z, run)

    def constrain(self, latents: Mapping[str, Numeric], xp: ModuleType = np) -> dict[str, Numeric]:
        variables = super().constrain(latents, xp)
        if self._is_correlated:
            expit = special.expit if xp is np else pt.sigmoid
            variables[self.partial] = expit(latents[self.partial])
        return variables

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        latents = super().unconstrain(variables)
        if self._is_correlated:
            latents[self.partial] = special.logit(variables[self.partial])
        return latents

    def report(self, variables: Mapping[str, Numeric], report: Report, xp: ModuleType) -> None:
        term = self.term
        # The lengths of the root's rows are the effects' sds, and the cosines between its rows are
        # their correlations.
        root = self._root(variables, xp)
        sd = xp.sqrt((root**2).sum(axis=-1))
        report.recorded[term.name] = term.expand(variables[self.raw], self.form.value)
        report.recorded[term.scale] = sd
        if self._is_correlated:
            directions = root / sd[..., None]
            products = directions[..., self._rows, :] * directions[..., self._columns, :]
            report.recorded[term.correlation] = products.sum(axis=-1)

    def unreport(self, report: Report) -> dict[str, np.ndarray]:
        to_values = np.linalg.inv(self.form.value)
        # If CC' is the effects' covariance and C' to_values = QR, then R'R is the values'.
        effects_factor = self.term.covariance_factor(report.recorded)
        upper = np.linalg.qr(_transposed(effects_factor) @ to_values, mode="r")
        signs = np.sign(np.diagonal(upper, axis1=-2, axis2=-1))
        factor = _transposed(upper * signs[..., None])
        # The length of row i from column j on, which is scales[i] · unexplained[i, j]
        remaining = np.sqrt(np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1])

        variables = self.scales.behind(remaining[..., 0])
        by_level = report.recorded[self.term.name] @ to_values
        variables[self.raw] = by_level.reshape(*by_level.shape[:-2], -1)
        if self._is_correlated:
            below = (..., self._rows, self._columns)
            variables[self.partial] = (1 + factor[below] / remaining[below]) / 2
        report.trends[self.term.name] = variables[self.raw][..., :0]  # it has none
        return variables
