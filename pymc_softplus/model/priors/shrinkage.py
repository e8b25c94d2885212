"""The latent values behind a penalised term, when they are independent given its scales.

With the term's `Penalty`, and ``form`` in the predictor's unit,

    coefficients = expand(values, form) + trend @ trends
    values[j]    ~ Normal(0, sd[j]),    sd**-2 = loadings @ scales**-2

Without loadings there is one scale, which is every value's sd. The trend is sampled by
`Coefficients`. `rises` and `field` map the values to others before they are expanded.

The free variable is either the values themselves, which is called centred, or ``values / sd``.
The first samples better where the data determine the values, and the second where the prior does.
`model.forms` says which a model uses. Outside `variables` and `free_values`, ``raw`` always
names the values themselves.
"""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_softplus._types import Arrays, Matrix, Numeric, Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent, Precision
from pymc_softplus.model.priors.base import PriorPart, Report, Rerun
from pymc_softplus.model.priors.scales import SCALE_DF, HalfT, Scales
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.terms.base import Penalised, Penalty

# From this many rows for the median value, the centred form samples better.
_ROWS_TO_CENTRE = 30


class Shrinkage(PriorPart):
    """One penalised term's scales, and its ``size`` normal values.

    If ``level_variable`` is set, it names a vector whose first entry is the predictor's level, and
    a centred free variable is that level plus the values.
    """

    # Whether `to_coefficients` is all that carries its values to the term's coefficients
    is_straight = True

    def __init__(self, setting: Setting, term: Penalised, penalty: Penalty) -> None:
        self.setting = setting
        self.term = term
        self.penalty = penalty
        self.raw = f"{term.name}_raw"
        self.size = len(penalty.form)
        self.form = Input(f"{self.raw}_form", setting.unit * penalty.form)
        self.loadings: Input | None = None
        if penalty.loadings is not None:
            self.loadings = Input(f"{self.raw}_loadings", penalty.loadings)
        self.scales = Scales(setting, term, self._scale_units(), self._scale_prior())
        self.is_centred = not setting.is_held or penalty.rows_each >= _ROWS_TO_CENTRE
        self.level_variable: str | None = None

    def _scale_prior(self) -> HalfT:
        return HalfT(SCALE_DF, self.setting.prior_sd)

    def _scale_units(self) -> np.ndarray:
        """Return what turns each scale from the predictor's unit into the data's."""
        count = 1 if self.loadings is None else self.loadings.value.shape[1]
        return np.full(count, self.setting.unit * self.penalty.unit)

    @property
    def is_grouped(self) -> bool:
        """Tell whether each row bears on the values of just one level."""
        return self.penalty.rows_each > 0

    @property
    def free_count(self) -> int:
        """Return how many directions of the term its scales do not shrink."""
        return len(self.penalty.trends)

    @property
    def inputs(self) -> list[Input]:
        inputs = [self.form, *self.scales.inputs]
        if self.loadings is not None:
            inputs.append(self.loadings)
        return inputs

    @property
    def structure(self) -> Hashable:
        return self.scales.structure

    def latents(self) -> Iterator[Latent]:
        scales = list(self.scales.latents())
        yield from scales
        loadings = np.ones((self.size, 1)) if self.loadings is None else self.loadings.value
        yield self._values_latent(scales, loadings)

    def _values_latent(self, hyperparameters: list[Latent], loadings: np.ndarray | None) -> Latent:
        """Describe the values, and how their prior depends on other latents."""
        precision = Precision(
            latents=tuple(latent.name for latent in hyperparameters),
            order=self.scales.order.value,
            offsets=np.log(self.scales.factors.value),
            loadings=loadings,
        )
        return Latent(
            self.raw,
            self.setting.name,
            start=np.zeros(self.size),
            step=np.ones(self.size),
            labels=[self.term.label] * self.size,
            precision=precision,
            is_grouped=self.is_grouped,
        )

    def prior_sd(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return the values' prior sds, in a shape that broadcasts against them."""
        return self._sd_at(self.scales.values(variables, xp), xp)

    def _sd_at(self, scales: Numeric, xp: ModuleType) -> Numeric:
        if self.loadings is None:
            # A tensor of symbolic length does not broadcast, even if that length is 1.
            return scales[0] if xp is pt else scales
        precision = (scales[..., None, :] ** -2 * self.loadings.as_for(xp)).sum(axis=-1)
        return precision**-0.5

    def precision(self, variables: Arrays) -> np.ndarray:
        """Return each latent value's prior precision, given one draw of the scales."""
        return np.broadcast_to(self.prior_sd(variables, np)[0] ** -2.0, self.size)

    def to_coefficients(self) -> Matrix:
        """Return the (value, coefficient) matrix by which the term expands its values."""
        if self.is_grouped:
            diagonal = self.term.expand(np.ones(self.size), self.form.value)
            return sparse.diags_array(diagonal, format="csr")
        return self.term.expand(np.eye(self.size), self.form.value)

    def _shape(self, xp: ModuleType) -> Numeric:
        """Return the values' shape, which in a graph is not a constant."""
        return self.form.as_for(xp).shape[:1]

    def _mapped(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return what the term expands into coefficients."""
        return variables[self.raw]

    def _unmapped(self, mapped: np.ndarray) -> dict[str, np.ndarray]:
        """Return the variables behind that."""
        return {self.raw: mapped}

    def coefficients(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return the term's coefficients, without its trend."""
        return self.term.expand(self._mapped(variables, xp), self.form.as_for(xp))

    def _level(self, variables: Mapping[str, Numeric]) -> Numeric:
        """Return the predictor's (..., 1) level."""
        assert self.level_variable is not None
        return variables[self.level_variable][..., :1]

    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        variables = self.scales.variables(source)
        shape = self._shape(source.xp)
        sd = self.prior_sd(variables, source.xp)
        if self.is_centred:
            level = 0.0 if self.level_variable is None else self._level(earlier)[0]
            variables[self.raw] = source.variable(self.raw, pm.Normal, shape, level, sd) - level
        else:
            variables[self.raw] = sd * source.variable(self.raw, pm.Normal, shape)
        return variables

    def free_values(self, variables: Mapping[str, Numeric], xp: ModuleType = np) -> Numeric:
        """Return the held model's free variable, from which `variables` gives these values."""
        if not self.is_centred:
            return variables[self.raw] / self.prior_sd(variables, xp)
        if self.level_variable is None:
            return variables[self.raw]
        level = self._level(variables)
        return variables[self.raw] + (level[0] if xp is pt else level)

    def log_slope_of_free(self, variables: Mapping[str, Tensor]) -> Tensor:
        """Return the log determinant of the slope of `free_values` in the values."""
        if self.is_centred:
            return pt.constant(0.0)
        return -self.size * pt.log(self.prior_sd(variables, pt)).mean()

    def rerun(self, run: Rerun) -> Tensor:
        """Return the term's recorded coefficients, with the same standard values at its scales."""
        name = self.term.scale
        change = run.recorded[name] / run.own[name]
        if self.loadings is not None:
            scales = self.scales.values(run.variables, pt)
            change = self._sd_at(scales * change, pt) / self._sd_at(scales, pt)
        variables = {**run.variables, self.raw: change * run.variables[self.raw]}
        return run.gain * self._with_trend(variables, run.trends, pt)

    def effects_of(self, z: Tensor, run: Rerun) -> Tensor:
        """Return the recorded effects of some levels that have standard normal values z."""
        return run.recorded[self.term.scale] * z

    def _with_trend(
        self, variables: Mapping[str, Numeric], trends: Mapping[str, Numeric], xp: ModuleType
    ) -> Numeric:
        coefficients = self.coefficients(variables, xp)
        if not len(self.penalty.trends):
            return coefficients
        return coefficients + trends[self.term.name] @ self.penalty.trends

    def constrain(self, latents: Mapping[str, Numeric], xp: ModuleType = np) -> dict[str, Numeric]:
        return self.scales.constrain(latents, xp)

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        return self.scales.unconstrain(variables)

    def report(self, variables: Mapping[str, Numeric], report: Report, xp: ModuleType) -> None:
        term = self.term
        scales = self.scales.values(variables, xp) * self.scales.units
        report.recorded[term.name] = self._with_trend(variables, report.trends, xp)
        report.recorded[term.scale] = scales[..., 0] if self.loadings is None else scales

    def unreport(self, report: Report) -> dict[str, np.ndarray]:
        term = self.term
        scales = report.recorded[term.scale]
        if self.loadings is None:
            scales = scales[..., None]
        variables = self.scales.behind(scales / self.scales.units)
        mapped_and_trend = term.latent_values(report.recorded[term.name], self.penalty)
        mapped, trend = np.split(mapped_and_trend, [len(self.penalty.form)], axis=-1)
        variables |= self._unmapped(mapped / self.setting.unit)
        report.trends[term.name] = trend
        return variables

    def conflicts(self, variables: Arrays) -> list[str]:
        return self.scales.conflicts(variables, is_smooth=not self.is_grouped)
