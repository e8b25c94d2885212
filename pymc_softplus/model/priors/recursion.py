"""The coefficients b of a predictor's feedback, and the recursion that gives its path.

Each b is uniform between -1 and 1 by default, beyond which a recursion of order 1 never forgets its
start. With v0 the typical v, the recursion is *sampled* as

    η[t] = other terms + Σ_k b[k] (v[t - k] - v0).

The level of the other terms is then the predictor's whatever b is, so its prior means what it does
without feedback. What is recorded has -v0 Σ b in its intercept. Without a level, v0 is 0.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from pymc_softplus._kernel import Expr, recurrence
from pymc_softplus._types import Arrays, Numeric
from pymc_softplus.links import Link
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.base import PriorPart, Report
from pymc_softplus.model.priors.own_prior import OwnPrior
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.model.priors.user import Prior
from pymc_softplus.terms.feedback import Feedback
from pymc_softplus.terms.in_time import Placed

# A sizeable change in b
_STEP = 0.3


@dataclass(frozen=True)
class FedBack:
    """v as a function of η and a sharpness: the parameter, or under exp its logarithm."""

    link: Link

    def __call__(self, eta: Expr, a: Expr) -> Expr:
        if not self.link.is_soft:
            return eta
        return self.link.response_function(eta, a)


def as_fed_back(link: Link, values: Numeric) -> np.ndarray:
    """Return the v of some values of the parameter."""
    return np.asarray(values, dtype=float) if link.is_additive else np.log(values)


class Recursion(PriorPart):
    """``order`` lists the fitted rows as the path does, and ``sources`` is as in `recurrence`."""

    def __init__(self, setting: Setting, term: Feedback, rows: Placed, has_level: bool) -> None:
        assert term.moments is not None and setting.typical is not None
        self.setting = setting
        self.term = term
        self.name = name = f"{term.coefficients}_raw"
        default = Prior("Flat") if setting.is_flat else Prior("Uniform", lower=-1, upper=1)
        self._priors = [
            OwnPrior(f"{name}_{k}", setting.own_priors.get(label, default))
            for k, label in enumerate(term.labels)
        ]
        self.order = np.argsort(rows.codes)
        self.sources = Input(f"{name}_sources", term.sources(term.moments))
        self._starts = Input(f"{name}_starts", as_fed_back(setting.link, term.starts))
        typical = as_fed_back(setting.link, setting.typical.value)
        self._centre = Input(f"{name}_centre", typical * has_level)
        self._sharpness = Input(f"{name}_sharpness", (*setting.link.arguments, 1.0)[0])

    @property
    def inputs(self) -> list[Input]:
        of_priors = [x for prior in self._priors for x in prior.inputs]
        return [self.sources, self._starts, self._centre, self._sharpness, *of_priors]

    @property
    def structure(self) -> Hashable:
        return tuple(own.prior.distribution for own in self._priors)

    def latents(self) -> Iterator[Latent]:
        for prior, label in zip(self._priors, self.term.labels, strict=True):
            on_numbers = prior.on_numbers
            start = on_numbers.forward(np.array([on_numbers.typical]))
            step = np.array([_STEP if on_numbers.is_identity else 1.0])
            yield Latent(prior.name, self.setting.name, start, step, [label], prior.is_flat)

    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        return {prior.name: prior.variable(source) for prior in self._priors}

    def constrain(self, latents: Arrays) -> dict[str, np.ndarray]:
        return {x.name: x.on_numbers.backward(latents[x.name][..., 0]) for x in self._priors}

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        return {x.name: x.on_numbers.forward(variables[x.name])[..., None] for x in self._priors}

    def coefficients(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return the (..., order) b."""
        return xp.stack([variables[prior.name] for prior in self._priors], axis=-1)

    def shift(self, coefficients: Numeric, xp: ModuleType) -> Numeric:
        """Return the (..., 1) value of -v0 Σ b."""
        return -self._centre.as_for(xp) * coefficients.sum(axis=-1, keepdims=True)

    def path(self, others: Numeric, coefficients: Numeric, xp: ModuleType) -> Numeric:
        """Return Σ b v, given the recorded sum of the other terms in the rows of ``order``."""
        sources, starts, a = (x.as_for(xp) for x in (self.sources, self._starts, self._sharpness))
        values = recurrence(FedBack(self.setting.link), others, coefficients, sources, starts, a)
        by_order = [
            coefficients[..., k, None] * values[..., sources[:, k]]
            for k in range(len(self._priors))
        ]
        return sum(by_order[1:], by_order[0])

    def _moved_intercept(self, report: Report, shift: Numeric) -> None:
        linear = self.setting.design.linear
        report.recorded[linear.name] = (
            report.recorded[linear.name] + shift * np.eye(linear.width)[0]
        )

    def report(self, variables: Mapping[str, Numeric], report: Report, xp: ModuleType) -> None:
        """Enter b. The path needs the rows, and is left to the predictor."""
        coefficients = self.coefficients(variables, xp)
        report.recorded[self.term.coefficients] = coefficients
        self._moved_intercept(report, self.shift(coefficients, xp))

    def unreport(self, report: Report) -> dict[str, np.ndarray]:
        coefficients = report.recorded[self.term.coefficients]
        self._moved_intercept(report, -self.shift(coefficients, np))
        return {prior.name: coefficients[..., k] for k, prior in enumerate(self._priors)}
