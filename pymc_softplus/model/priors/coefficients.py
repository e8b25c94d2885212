"""The latent values behind a predictor's linear terms and the trends of its smooths.

Their default prior is spherical on orthonormalised columns. It is then a prior on the predictor
itself, whichever columns span it.
"""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm
from scipy import linalg, stats

from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.distributions.spherical_t import spherical_t
from pymc_softplus.model.inputs import Input, Recoded
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.own_prior import OwnPrior
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sparse import Sparse
from pymc_softplus.model.priors.user import Prior
from pymc_softplus.terms.scaling import check_identified, orthonormaliser, sizes, standardise

# A default prior conflicts with data that put a coefficient this many of its sds away.
_FAR = 3.0
# The log odds vary as much as so many columns can make them, however many there are. With the same
# variance for each of many, nearly all prior mass would be on probabilities of 0 and 1.
_FULL_WIDTH = 4


class Coefficients:
    """Values under the default prior come first, as one vector; then those with their own.

    The predictor is ``values @ matrix``, and the coefficients are ``values @ to_coefficients``.
    """

    def __init__(self, setting: Setting, labels: list[str], columns: np.ndarray) -> None:
        self.setting = setting
        name = setting.name
        shares = setting.weights / setting.weights.sum()
        own = np.array([label in setting.own for label in labels])
        has_intercept = setting.design.linear.has_intercept
        plain = standardise(columns, shares, has_intercept)
        flat = [setting.is_flat or setting.own.get(label) == Prior("Flat") for label in labels]
        check_identified(name, plain.matrix, labels, np.array(flat))
        self.all_labels = labels
        self.mean = np.append(1, plain.mean[1:])
        self.has_level = has_intercept and not own[0]
        self.labels = [labels[k] for k in np.argsort(own, kind="stable")]
        self.defaults = int(np.sum(~own))

        # Each row of `basis` holds the standardised coefficients of one latent value.
        basis = np.eye(len(labels))
        if not setting.is_flat:
            rest = slice(int(has_intercept), None)
            basis[rest, rest] = orthonormaliser(plain.matrix[rest], shares)
            if setting.is_bounded and setting.has_jeffreys:
                basis[rest, rest] *= np.sqrt(min(_FULL_WIDTH / max(len(basis[rest]), 1), 1))
        constant = np.eye(len(labels))[0]
        if not has_intercept:
            root = np.sqrt(shares)
            constant = np.linalg.lstsq((basis @ plain.matrix * root).T, root, rcond=1e-9)[0]
        to_data = plain.to_data
        constant = constant @ basis
        basis = setting.unit * basis
        if own.any():
            basis = self._with_own(basis, to_data, own)
        self.matrix = Recoded(f"{name}_design", columns, plain.recoding(basis))
        self.to_coefficients = basis @ to_data
        self.sparse = None if setting.is_held else Sparse.of(name, columns, plain, basis)
        # The values that come nearest to a predictor of 1 in every row
        self.constant = np.linalg.solve(basis.T, constant)
        self.start = setting.origin * self.constant
        size = sizes(basis, plain.matrix, shares)
        self.steps = setting.unit / np.where(
            size > 1e-6 * setting.unit * ~np.sort(own), size, setting.unit
        )
        self.raw, self.origin = f"{name}_raw", Input(f"{name}_origin", self.start[: self.defaults])
        self.own = [
            OwnPrior(f"{name}_own_{k}", setting.own[label])
            for k, label in enumerate(self.labels[self.defaults :])
        ]

    def _with_own(self, basis: np.ndarray, to_data: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return a basis in which the other coefficients keep their joint default prior."""
        frame = to_data.copy()
        if self.has_level:  # which stands for the intercept, at the mean of the columns
            frame[1:, 0] = 0
        kept = np.linalg.qr((basis @ frame)[:, ~own], mode="r")
        kept *= np.sign(np.diag(kept))[:, None]
        values = linalg.block_diag(kept, np.eye(own.sum()))
        in_order = values[:, np.argsort(np.argsort(own, kind="stable"))]
        return linalg.solve_triangular(frame.T, in_order.T).T

    @property
    def inputs(self) -> list[Input]:
        return [self.origin, *(each for own in self.own for each in own.inputs.values())]

    @property
    def structure(self) -> Hashable:
        return self.defaults > 0, tuple(own.prior.distribution for own in self.own)

    @property
    def has_default_prior(self) -> bool:
        return self.defaults > 0 and not self.setting.is_flat

    def latents(self) -> Iterator[Latent]:
        """Yield its free variables, with where a search for the mode should start."""
        name = self.setting.name
        is_flat = self.setting.is_flat
        if count := self.defaults:
            labels = self.labels[:count]
            yield Latent(self.raw, name, np.zeros(count), self.steps[:count], labels, is_flat)
        for k, own in enumerate(self.own, self.defaults):
            step = self.steps[k]
            tries = [*(self.start[k] + step * np.array([0, 0.01, -0.01])), own.numbers.typical]
            with np.errstate(all="ignore"):
                starts = own.numbers.forward(np.array(tries))
            steps = np.array([step if own.numbers.is_identity else 1.0])
            start = starts[np.isfinite(starts)][:1]
            yield Latent(own.name, name, start, steps, [self.labels[k]], own.is_flat)

    def add_variables(self) -> dict[str, Tensor]:
        """Add its free variables to the current model."""
        values = {own.name: own.add() for own in self.own}
        setting = self.setting
        shape = self.origin.tensor.shape
        sd = setting.prior_sd.tensor
        if self.defaults and setting.is_flat:
            values[self.raw] = pm.Flat(self.raw, shape=shape)
        elif self.defaults and setting.is_block and setting.is_additive:
            # With no response to take a range from, the tails must reach what the scale does not.
            values[self.raw] = spherical_t(self.raw, sd, self.defaults)
        elif self.defaults:
            values[self.raw] = pm.Normal(self.raw, 0, sd, shape=shape)
        return values

    def constrain(self, draws: Arrays) -> dict[str, np.ndarray]:
        """Return the variables whose values differ from their unconstrained draws."""
        return {own.name: own.numbers.backward(draws[own.name][..., 0]) for own in self.own}

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Undo `constrain`."""
        return {x.name: x.numbers.forward(variables[x.name])[..., None] for x in self.own}

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        raw = self.setting.prior_sd.value * rng.standard_normal((count, self.defaults))
        return {self.raw: raw} | {own.name: own.draw(rng, count) for own in self.own}

    def log_prior(self, variables: Arrays) -> dict[str, np.ndarray]:
        found = {own.name: own.numbers.logp(variables[own.name]) for own in self.own}
        if self.has_default_prior:
            sd = self.setting.prior_sd.value
            found[self.raw] = stats.norm.logpdf(variables[self.raw], 0, sd).sum(axis=-1)
        return found

    def conflicts(self, variables: Arrays) -> list[str]:
        """Return the terms that lie far out in the default prior, and that it holds back."""
        if not self.has_default_prior:
            return []
        z = variables[self.raw].reshape(-1, self.defaults) / self.setting.prior_sd.value
        to_terms = self.to_coefficients[: self.defaults]
        terms = z @ to_terms
        middle = z.mean(axis=0)
        far = np.abs(middle @ to_terms) > _FAR * np.linalg.norm(to_terms, axis=0)
        far |= middle @ middle > stats.chi2.isf(2 * stats.norm.sf(_FAR), self.defaults)
        # Without a normal prior, a mean would move by about this.
        shift = (z - middle) @ middle @ (terms - terms.mean(axis=0)) / len(z)
        moved = far & (np.abs(shift) > terms.std(axis=0) / 3)
        return [
            x
            for x, flag in zip(self.all_labels, moved, strict=True)
            if flag and x not in self.setting.own
        ]

    def values(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return what multiplies `matrix`."""
        parts = [variables[self.raw] + self.origin.as_for(xp)] if self.defaults else []
        parts += [variables[own.name][..., None] for own in self.own]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def unreport(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Return the variables that give these coefficients."""
        flat = coefficients.reshape(-1, len(self.labels))
        values = np.linalg.solve(self.to_coefficients.T, flat.T).T.reshape(coefficients.shape)
        found = (
            {self.raw: values[..., : self.defaults] - self.origin.value} if self.defaults else {}
        )
        for own, label in zip(self.own, self.labels[self.defaults :], strict=True):
            found[own.name] = coefficients[..., self.all_labels.index(label)]
        return found
