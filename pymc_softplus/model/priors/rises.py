"""The latent values behind a monotone smooth: each curve's total rise, and how it is shared out.

With the term's ``contrasts``, and in the predictor's unit,

    rises = total · weights / mean of the curve's weights
    √weights - 1 / √weights = values @ contrasts.

Each weight counts in that mean by its span, so the total is the rise from end to end.
A weight is about exp(v) for a small v, v² for a large one, and 1 / v² for a very negative one.
Under exp itself, a sampler would meet walls too steep to follow.

At a scale of zero all weights are equal, and the curve is a straight line. The total's prior is a
Gamma with the shape 1/2, whose density is high near zero, so that an effect which is not there is
not made up.

The data say little of the outermost rises, so the total that suits them changes with the shape.
That is a curved ridge, on which a sampler diverges. What they do fix is the slope of the line
nearest the curve, so that is the free variable. With the term's ``slope_shares``,

    slope = rises @ slope_shares = total · steepness
    steepness = weights @ slope_shares / mean of the curve's weights.

Given the shape, the slope is thus a Gamma too, whose scale is the total's times the steepness.
"""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm

from pymc_softplus._kernel import Expr, apply, dense_product, sqrt, where
from pymc_softplus._types import Arrays, Numeric
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.scales import HalfT
from pymc_softplus.model.priors.setting import PRIOR_SD, Setting
from pymc_softplus.model.priors.shrinkage import Shrinkage
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.terms.base import Penalised, Penalty

_TOTAL_SHAPE = 0.5
# The scale's prior is all but half normal. Far larger scales give staircases, which sample badly.
_SCALE_DF = 30
# In units, where the search for a mode starts
_FIRST_SLOPE = 0.3
# As a share of the total: a smaller rise is lost in the rounding of the recorded coefficients.
_LEAST_SHARE = 1e-15
_NEVER_NORMAL = "a monotone smooth's scale has a long tail that it cuts short"


def _weight(v: Expr) -> Expr:
    root = sqrt(v * v + 4)
    return where(v > 0, (root + v) / 2, 2 / (root - v)) ** 2  # two forms, so that neither cancels


class Rises(Shrinkage):
    """Normal values for the shape, and in the variable ``slopes`` one slope for each curve."""

    is_straight = False

    def __init__(self, setting: Setting, term: Penalised, penalty: Penalty) -> None:
        super().__init__(setting, term, penalty)
        assert penalty.contrasts is not None and penalty.slope_shares is not None
        assert penalty.spans is not None
        self.size, rise_count = penalty.contrasts.shape
        self._curve_count = rise_count - self.size
        self.slopes = f"{self.raw}_slope"
        self._contrasts = Input(f"{self.raw}_contrasts", penalty.contrasts)
        members = np.repeat(np.eye(self._curve_count), rise_count // self._curve_count, axis=1)
        self._members = Input(f"{self.raw}_members", members)  # (curve, rise)
        spans = members * penalty.spans
        means = np.ascontiguousarray(spans.T / spans.sum(axis=1))
        self._means = Input(f"{self.raw}_means", means)
        slope_shares = np.ascontiguousarray((members * penalty.slope_shares).T)  # (rise, curve)
        self._slope_shares = Input(f"{self.raw}_slope_shares", slope_shares)

    def _scale_prior(self) -> HalfT:
        return HalfT(_SCALE_DF, Input(f"{self.raw}_scale_sd", PRIOR_SD))

    def _scale_units(self) -> np.ndarray:
        """Return ones, since the scale of a shape has no unit."""
        return np.ones_like(super()._scale_units())

    @property
    def inputs(self) -> list[Input]:
        return [*super().inputs, self._contrasts, self._members, self._means, self._slope_shares]

    @property
    def structure(self) -> Hashable:
        return super().structure, "rises"

    def _shape(self, xp: ModuleType) -> Numeric:
        return self._contrasts.as_for(xp).shape[:1]

    def latents(self) -> Iterator[Latent]:
        yield from super().latents()
        count = self._curve_count
        start = np.full(count, np.log(_FIRST_SLOPE))
        labels = [self.term.label] * count
        yield Latent(
            self.slopes,
            self.setting.name,
            start,
            np.ones(count),
            labels,
            never_normal=_NEVER_NORMAL,
            has_hidden_tail=True,
        )

    def _weights(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        return apply(_weight, dense_product(variables[self.raw], self._contrasts.as_for(xp)))

    def _steepness(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return each curve's slope for a total of 1."""
        weights = self._weights(variables, xp)
        slopes = dense_product(weights, self._slope_shares.as_for(xp))
        return slopes / dense_product(weights, self._means.as_for(xp))

    def totals(self, variables: Arrays) -> np.ndarray:
        """Return each curve's total."""
        return variables[self.slopes] / self._steepness(variables, np)

    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        xp = source.xp
        shape = self._members.as_for(xp).shape[:1]
        variables = super().variables(source, earlier)
        rate = 1 / (self.setting.prior_sd.as_for(xp) * self._steepness(variables, xp))
        variables[self.slopes] = source.variable(self.slopes, pm.Gamma, shape, _TOTAL_SHAPE, rate)
        return variables

    def constrain(self, latents: Mapping[str, Numeric], xp: ModuleType = np) -> dict[str, Numeric]:
        return super().constrain(latents, xp) | {self.slopes: xp.exp(latents[self.slopes])}

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        return super().unconstrain(variables) | {self.slopes: np.log(variables[self.slopes])}

    def log_prior(self, variables: Arrays) -> dict[str, np.ndarray]:
        """Give under the slopes' name the density of the totals, whose prior is the top-level one.

        The slopes' own density also depends on the shape.
        """
        logs = super().log_prior(variables)
        log_jacobian = np.log(self._steepness(variables, np)).sum(axis=-1)
        return logs | {self.slopes: logs[self.slopes] + log_jacobian}

    def _mapped(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        weights = self._weights(variables, xp)
        factors = variables[self.slopes] / dense_product(weights, self._slope_shares.as_for(xp))
        return weights * dense_product(factors, self._members.as_for(xp))

    def _unmapped(self, mapped: np.ndarray) -> dict[str, np.ndarray]:
        totals = np.abs(mapped) @ self._means.value
        shares = np.maximum(mapped / (totals @ self._members.value), _LEAST_SHARE)
        # The contrasts add up to zero, which fixes the factor between shares and weights.
        roots = np.sqrt(shares)
        factors = (1 / roots) @ self._members.value.T / (roots @ self._members.value.T)
        roots = roots * np.sqrt(factors @ self._members.value)
        values = (roots - 1 / roots) @ np.linalg.pinv(self._contrasts.value)
        return {self.raw: values, self.slopes: np.abs(mapped) @ self._slope_shares.value}

    def conflicts(self, variables: Arrays) -> list[str]:
        """Return none: a large scale only says that the curve has corners."""
        return []

    def to_coefficients(self) -> np.ndarray:
        """Return that matrix to first order, for a straight line of one unit."""
        return self.term.expand(self._contrasts.value, self.form.value)
