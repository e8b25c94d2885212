"""The latent values behind ``ar()``: a Markov chain, with its scale and its correlation c.

With r the share that each value carries of the one before, as in `distributions.markov`,

    values[i] = r[i] · values[i - 1] + scale · sqrt(1 - r[i]²) · z[i],    z ~ N(0, 1).

The free variable of the correlation is (1 + c) / 2, which is uniform. A compiled model has the
values themselves as its other free variable, and a held model has z.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.distributions.markov import carried
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.base import Report, Rerun
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.shrinkage import Shrinkage
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.terms.ar import Ar
from pymc_softplus.terms.base import Penalty

# The log odds of (1 + c) / 2 from which the search for a mode starts: c is about a half
_START = 1.0


def _logp(value: Tensor, sd: Tensor, shares: Tensor, previous: Tensor) -> Tensor:
    """Return the values' log-density. ``shares`` is r."""
    variances = sd**2 * (1 - shares**2)
    innovations = value - shares * value[previous]
    return -(innovations**2 / variances + pt.log(2 * np.pi * variances)).sum() / 2


class Chain(Shrinkage):
    """``partial`` names the variable (1 + c) / 2."""

    term: Ar

    def __init__(self, setting: Setting, term: Ar, penalty: Penalty) -> None:
        super().__init__(setting, term, penalty)
        assert penalty.gaps is not None
        self.gaps = penalty.gaps
        self.is_centred = not setting.is_held
        self.partial = f"{self.raw}_partial"
        self._standard = f"{self.raw}_standard"  # z, among the variables of a held model
        # A power is dear, so it is taken once for each distinct gap.
        distinct, kinds = np.unique(self.gaps, return_inverse=True)
        self._distinct_gaps = Input(f"{self.raw}_gaps", distinct.astype(float))
        self._kinds = Input(f"{self.raw}_kinds", kinds)
        self._previous = Input(f"{self.raw}_previous", np.maximum(np.arange(self.size) - 1, 0))

    @property
    def inputs(self) -> list[Input]:
        return [*super().inputs, self._distinct_gaps, self._kinds, self._previous]

    def latents(self) -> Iterator[Latent]:
        (_, entry) = self.term.entries
        partial = Latent(
            self.partial, self.setting.name, np.full(1, _START), np.ones(1), [entry.label]
        )
        hyperparameters = [*self.scales.latents(), partial]
        yield from hyperparameters
        values = self._values_latent(hyperparameters, loadings=np.ones((self.size, 1)))
        yield replace(values, gaps=self.gaps)

    def _correlation(self, variables: Mapping[str, Numeric]) -> Numeric:
        return 2 * variables[self.partial] - 1

    def _shares(self, correlation: Numeric, xp: ModuleType) -> Numeric:
        """Return the (..., value) r."""
        by_gap = carried(correlation[..., None], self._distinct_gaps.as_for(xp))
        return by_gap[..., self._kinds.as_for(xp)]

    def _coloured(self, z: Numeric, correlation: Numeric, xp: ModuleType) -> Numeric:
        """Return the values for a scale of 1.

        Each pass doubles the number of innovations that a value has taken in (Hillis and Steele
        1986). That needs no loop over the values, which a graph would run slowly.
        """
        shares = self._shares(correlation, xp)
        values = xp.sqrt(1 - shares**2) * z
        longest = np.diff(np.flatnonzero(np.append(self.gaps == 0, True))).max()
        for reach in 2 ** np.arange(np.ceil(np.log2(longest)), dtype=int):
            earlier = np.maximum(np.arange(self.size) - reach, 0)
            values = values + shares * values[..., earlier]
            shares = shares * shares[..., earlier]
        return values

    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        xp = source.xp
        variables = self.scales.variables(source)
        variables[self.partial] = source.variable(self.partial, pm.Beta, (), 1.0, 1.0)
        sd = self.prior_sd(variables, xp)
        correlation = self._correlation(variables)
        if self.is_centred and xp is pt:  # a density alone, from which nothing can be drawn
            parameters = sd, self._shares(correlation, xp), self._previous.tensor
            variables[self.raw] = pm.CustomDist(
                self.raw, *parameters, logp=_logp, signature="(),(n),(n)->(n)"
            )
        else:
            z = source.variable(self.raw, pm.Normal, self._shape(xp))
            variables[self._standard] = z
            variables[self.raw] = sd * self._coloured(z, correlation, xp)
        return variables

    def _innovation_sds(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        shares = self._shares(self._correlation(variables), xp)
        return self.prior_sd(variables, xp) * xp.sqrt(1 - shares**2)

    def free_values(self, variables: Mapping[str, Numeric], xp: ModuleType = np) -> Numeric:
        values = variables[self.raw]
        shares = self._shares(self._correlation(variables), xp)
        innovations = values - shares * values[..., self._previous.value]
        return innovations / self._innovation_sds(variables, xp)

    def log_slope_of_free(self, variables: Mapping[str, Tensor]) -> Tensor:
        return -pt.log(self._innovation_sds(variables, pt)).sum()

    def rerun(self, run: Rerun) -> Tensor:
        correlation = run.recorded[self.term.correlation]
        standard = self._coloured(run.variables[self._standard], correlation, pt)
        return run.recorded[self.term.scale] * standard

    def constrain(self, latents: Mapping[str, Numeric], xp: ModuleType = np) -> dict[str, Numeric]:
        expit = special.expit if xp is np else pt.sigmoid
        return super().constrain(latents, xp) | {self.partial: expit(latents[self.partial][..., 0])}

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        log_odds = special.logit(variables[self.partial])[..., None]
        return super().unconstrain(variables) | {self.partial: log_odds}

    def report(self, variables: Mapping[str, Numeric], report: Report, xp: ModuleType) -> None:
        super().report(variables, report, xp)
        report.recorded[self.term.correlation] = self._correlation(variables)

    def unreport(self, report: Report) -> dict[str, np.ndarray]:
        partial = (1 + report.recorded[self.term.correlation]) / 2
        return super().unreport(report) | {self.partial: partial}
