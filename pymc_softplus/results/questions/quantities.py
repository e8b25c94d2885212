"""The values of ``what=``: each is a property of one row's distribution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from pymc_softplus._types import Part
from pymc_softplus.errors import SpecificationError, check_fraction, is_number, suggest
from pymc_softplus.families.restricted import restricted_mean
from pymc_softplus.formula.headers import has_columns
from pymc_softplus.results.evaluation import ByChunk, Evaluation
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.distribution import Conditional, Distribution
from pymc_softplus.results.questions.inversion import quantile_of


class Quantity(ABC):
    """Something that a fit gives for each draw and row."""

    # Whether it is a value of the response, so that its zero is the response's
    is_location: ClassVar[bool] = False

    @property
    def parameter(self) -> str | None:
        """Return the one parameter that it needs, if it does not need them all."""
        return None

    @property
    @abstractmethod
    def label(self) -> str:
        """Name it in a few words."""

    def needs_precision(self, posterior: Posterior) -> bool:
        """Tell whether it changes with a row's precision."""
        return self.parameter is None

    def completed(self, posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
        """Return a caller's table with any column that it can do without."""
        return table

    def described(self, response: str) -> str:
        """Name it, with the response that it belongs to."""
        return f"{self.label} of {response}"

    @abstractmethod
    def of(self, rows: Distribution) -> np.ndarray:
        """Return its (draw, row) values."""

    def on(self, at: Evaluation) -> ByChunk:
        """Return what gives its values in some of an evaluation's rows."""

        def values(part: Part) -> np.ndarray:
            return self.of(Distribution(at, part))

        return values


def _mean(given: Conditional) -> np.ndarray:
    return given.call(given.family.mean)


class Mean(Quantity):
    """The mean of the response."""

    is_location = True
    label = "mean"

    def needs_precision(self, posterior: Posterior) -> bool:
        return posterior.binding.response.known.precision_moves_mean

    def of(self, rows: Distribution) -> np.ndarray:
        return rows.on_response_scale(rows.mean_of(_mean))


class Rate(Mean):
    """The mean for one unit of exposure."""

    label = "rate"

    def completed(self, posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
        specification = posterior.binding.specification
        name = str(specification.exposure)
        is_covariate = any(name in design.columns for design in specification.designs.values())
        return table if is_covariate or has_columns(table, [name]) else table.assign(**{name: 1.0})

    def of(self, rows: Distribution) -> np.ndarray:
        exposure = rows.typical.at.rows.exposure
        if not exposure.all():  # such a row has the rate of one unit, and counts for nothing
            exposure = np.where(exposure == 0, 1.0, exposure)
            at = rows.typical.at
            rows = Distribution(
                at.with_rows(replace(at.rows, exposure=exposure)), rows.typical.part
            )
        return super().of(rows) / exposure[rows.typical.part]


class Variance(Quantity):
    """The variance of the response: within groups, and between any that are averaged over."""

    label = "variance"

    def of(self, rows: Distribution) -> np.ndarray:
        within = rows.mean_of(lambda given: given.call(given.family.variance))
        if not rows.is_mixed:
            return within
        mean = rows.mean_of(_mean)
        between = rows.mean_of(lambda given: np.square(_mean(given) - given.own(mean)))
        return np.where(np.isinf(within), within, within + between)


@dataclass(frozen=True)
class ParameterValue(Quantity):
    """One parameter of the family."""

    name: str

    @property
    def parameter(self) -> str:
        return self.name

    @property
    def label(self) -> str:
        return self.name

    def of(self, rows: Distribution) -> np.ndarray:
        return rows.mean_of(lambda given: given.parameter(self.name))


@dataclass(frozen=True)
class Quantile(Quantity):
    """For ``what=``: the value that a row's response stays at or below with the probability q.

    Parameters
    ----------
    q : float
        Strictly between 0 and 1.

    Examples
    --------
    >>> Quantile(0.5)
    Quantile(q=0.5)
    """

    q: float
    is_location = True

    def __post_init__(self) -> None:
        check_fraction("q", self.q)

    @property
    def label(self) -> str:
        return "median" if self.q == 0.5 else f"{100 * self.q:.10g}% quantile"

    def of(self, rows: Distribution) -> np.ndarray:
        return rows.on_response_scale(quantile_of(rows, self.q))


@dataclass(frozen=True)
class AtValue(Quantity):
    """A quantity that is taken at one value of the response, such as a time."""

    t: float

    def __post_init__(self) -> None:
        if not is_number(self.t):
            name = type(self).__name__
            raise SpecificationError(
                f"{name} needs one finite number on the scale of the response, but has "
                f"{self.t!r:.60}. Write pms.{name}(365), and call again for each further value."
            )

    def excess(self, rows: Distribution) -> np.ndarray:
        """Return t as the family measures it."""
        return np.asarray(float(self.t) - rows.typical.origin)


class Survival(AtValue):
    """For ``what=``: P(y > t), the probability to outlive a time or to exceed an amount.

    Parameters
    ----------
    t : float
        On the scale of the response.
    """

    @property
    def label(self) -> str:
        return f"probability above {self.t:g}"

    def described(self, response: str) -> str:
        return f"P({response} > {self.t:g})"

    def of(self, rows: Distribution) -> np.ndarray:
        return np.exp(rows.logsf(self.excess(rows)))


class Hazard(AtValue):
    """For ``what=``: the density at t over P(y > t), which is the rate of events among survivors.

    Where t has a probability of its own, as a count has, it is P(y = t) / P(y >= t).

    Parameters
    ----------
    t : float
        On the scale of the response. Past the end of the support the hazard is undefined.
    """

    @property
    def label(self) -> str:
        return f"hazard at {self.t:g}"

    def described(self, response: str) -> str:
        return f"hazard of {response} at {self.t:g}"

    def of(self, rows: Distribution) -> np.ndarray:
        support = rows.family.values
        excess = self.excess(rows)
        is_possible = support.holds(excess) & (excess >= support.low)

        def log_density(given: Conditional) -> np.ndarray:
            log_densities = given.at.log_density(given.own(excess), given.arguments)
            return np.where(given.own(is_possible), log_densities, -np.inf)

        at_risk = rows.logsf(np.asarray(support.just_below(excess)))
        with np.errstate(all="ignore"):
            return np.exp(rows.mean_of(log_density, in_logs=True, near=excess) - at_risk)


class RestrictedMean(AtValue):
    """For ``what=``: the mean of min(y, t), such as days lived within follow-up or a capped claim.

    Parameters
    ----------
    t : float
        On the scale of the response.
    """

    is_location = True

    @property
    def label(self) -> str:
        return f"mean restricted to {self.t:g}"

    def described(self, response: str) -> str:
        return f"mean of min({response}, {self.t:g})"

    def of(self, rows: Distribution) -> np.ndarray:
        excess = self.excess(rows)

        def conditional_mean(given: Conditional) -> np.ndarray:
            return restricted_mean(rows.family, given.own(excess), given.arguments)

        return rows.on_response_scale(rows.mean_of(conditional_mean, near=excess))


What = str | Quantity


def as_quantity(posterior: Posterior, what: What) -> Quantity:
    """Check a caller's ``what``."""
    if isinstance(what, Quantity):
        return what
    named: dict[str, Quantity] = {"mean": Mean(), "variance": Variance()}
    if posterior.binding.specification.exposure:
        named["rate"] = Rate()
    named |= {name: ParameterValue(name) for name in posterior.parameters}
    if isinstance(what, str) and what in named:
        return named[what]
    fixed = posterior.binding.response.known.fixed
    if isinstance(what, str) and what in fixed:
        raise SpecificationError(
            f"what= needs a parameter that was estimated, but {what} is fixed at {fixed[what]:g}. "
            f"Fit without {what}= to estimate it."
        )
    if isinstance(what, str) and what == "rate":
        raise SpecificationError(
            "what='rate' is the mean for one unit of exposure, but this model has no exposure=. "
            "Ask for what='mean'."
        )
    raise SpecificationError(
        f"unknown quantity {what!r:.80}. {suggest(what, named)} For the median, write "
        "pms.Quantile(0.5); there are also pms.Survival(t), pms.Hazard(t) and "
        "pms.RestrictedMean(t)."
    )
