"""What a family is: one record of parameters, log-density, start values and summaries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_softplus._kernel import ScalarFunction, on_arrays
from pymc_softplus._types import ArrayFunction
from pymc_softplus.errors import SpecificationError, check_choice, listing
from pymc_softplus.families.integration import numerical_tails
from pymc_softplus.families.probability import Probabilities, TailFunction, log_difference
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.families.support import SUPPORTS, Support
from pymc_softplus.links import Link, LinkLike, as_link
from pymc_softplus.links.base import BOUNDS

# From the widest to the narrowest, so that each holds all later ones
DOMAINS = tuple(BOUNDS)
# A parameter's name is a keyword of `Regression` and a value of ``what``, as these are.
RESERVED = frozenset(
    "mean variance formula family self links priors weights missing exposure threshold "
    "threshold_quantile".split()
)


@dataclass(frozen=True)
class Parameter:
    """One parameter of a `Family`.

    Parameters
    ----------
    name : str
        Also the keyword that gives the parameter its formula.
    link : str or link
        The default link.
    domain : {"positive", "real", "unit"}, default "positive"
        The values that the parameter may take.
    plateaus : tuple of float, optional
        Ends of the domain, such as ``math.inf``, towards which the likelihood levels off.
        A fit with flat priors warns if it comes near one.
    """

    name: str
    link: str | Link
    domain: str = "positive"
    plateaus: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        check_choice("domain", self.domain, DOMAINS)
        self.checked_link(self.link)

    def checked_link(self, link: LinkLike) -> Link:
        """Return a link, unless it can give values outside the domain."""
        link = as_link(link)
        if DOMAINS.index(link.image) < DOMAINS.index(self.domain):
            if self.domain == "unit":
                rule = "between 0 and 1"
                fix = "softclip" if link.is_additive else "logistic"
            else:
                rule = "positive"
                fix = "softplus"
            raise SpecificationError(
                f"{self.name} must stay {rule}, which the {link.name} link does not ensure. "
                f"Use links={{{self.name!r}: {fix!r}}}."
            )
        return link


class Wall(NamedTuple):
    """Below ``at``, the default prior of η falls off as a normal with the sd ``softness``.

    If the likelihood runs away by a little in each row, the wall ``is_per_row`` too.
    """

    at: float
    softness: float
    reason: str  # what is wrong with the data if they press against it, and what to do
    is_per_row: bool = False


@dataclass(frozen=True)
class Walled(Parameter):
    """A shape whose likelihood is unbounded at low values, for the responses that get a wall."""

    wall: Callable[[np.ndarray, np.ndarray], Wall | None] = lambda y, weights: None


@dataclass(frozen=True)
class Forgiving(Parameter):
    """A parameter that can explain odd rows away, so that the posterior may have several modes."""


@dataclass(frozen=True)
class TailIndex(Walled, Forgiving):
    """The xi of a distribution of extremes."""


@dataclass(frozen=True)
class Bounded(Walled):
    """A parameter that lies between two numbers."""

    bounds: tuple[float, float] = (0, 1)

    def checked_link(self, link: LinkLike) -> Link:
        link = as_link(link)
        low, high = self.bounds
        if link.bounds[0] < low or link.bounds[1] > high:
            raise SpecificationError(
                f"{self.name} must stay between {low} and {high}, which the {link.label} link does "
                f"not ensure. Use links={{{self.name!r}: pms.Logistic({low}, {high})}}."
            )
        return link


@dataclass(frozen=True)
class Scale(Parameter):
    """A scale at which the likelihood needs care.

    ``of_deviations`` marks the scale of deviations from the first parameter, where the
    likelihood may be unbounded at zero; it ``is_relative`` if it is a share of that parameter.
    Its default prior is flat below ``flat_below`` times its typical value.
    ``least(y, *other parameters)`` is the scale below which a row lies outside the support.
    """

    of_deviations: bool = False
    least: ScalarFunction | None = None
    is_relative: bool = False
    flat_below: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Family:
    """A response distribution, for ``Regression(formula, family=...)``.

    Every function takes the parameters positionally, in order, after its own first argument.
    All but ``logp``, ``tails`` and ``start`` work on NumPy arrays that broadcast together.

    Parameters
    ----------
    name : str
        Stored with a saved fit.
    parameters : sequence of Parameter
        The main formula belongs to the first.
    support : {"real", "positive", "nonnegative", "unit", "count", "excess"}
        The values of the response. A nonnegative one has a probability at zero and a density
        above it. An excess is measured from a threshold.
    logp : callable
        ``logp(y, *parameters)``, written with `pymc_softplus.math`.
    start : callable
        Takes a `Sample` and gives each parameter's `Estimate`, by name.
    mean, variance : callable
        ``mean(*parameters)``; infinite or NaN where the moment is.
    logcdf, logsf : callable
        ``logcdf(y, *parameters)`` is log P(Y <= y), and ``logsf`` is log P(Y > y).
    quantile : callable
        ``quantile(q, *parameters)``.
    draw : callable, optional
        ``draw(generator, *parameters)``, for arrays of one shape. By default, through `quantile`.
    shortfall : callable, optional
        ``shortfall(y, *parameters)`` is E[Y | Y > y], for excesses.
    takes_exposure : bool, default False
        Whether an exposure may multiply the first parameter.
    tails : callable, optional
        ``tails(y, *parameters)`` gives ``logcdf`` (without any probability at zero beside a
        density) and ``logsf`` inside the support, written with `pymc_softplus.math`. Without it,
        censored and truncated rows integrate ``logp``, which is slower.
    restricted_mean : callable, optional
        ``restricted_mean(t, *parameters)`` is E min(Y, t), for t above the least value. Without it,
        `RestrictedMean` integrates the tails, which is slower.
    """

    name: str
    parameters: Sequence[Parameter]
    support: str
    logp: ScalarFunction
    start: Callable[[Sample], Mapping[str, Estimate]]
    mean: ArrayFunction
    variance: ArrayFunction
    logcdf: ArrayFunction
    logsf: ArrayFunction
    quantile: ArrayFunction
    draw: ArrayFunction | None = None
    shortfall: ArrayFunction | None = None
    takes_exposure: bool = False
    tails: TailFunction | None = None
    restricted_mean: ArrayFunction | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", tuple(self.parameters))
        check_choice("support", self.support, SUPPORTS)
        names = self.parameter_names
        identifiers = {name for name in names if name.isidentifier()}
        if not names or len(identifiers) < len(names):
            raise SpecificationError(
                f"a family needs parameters whose names are distinct identifiers, but has {names}."
            )
        reserved = RESERVED.intersection(names)
        if reserved:
            name = next(iter(reserved))
            raise SpecificationError(
                f"a parameter may not be named after an option ({listing(sorted(RESERVED), 30)}), "
                f"but one is named {name!r}. Rename it, as in pms.Parameter('{name}_', ...)."
            )

    @property
    def values(self) -> Support:
        """The values that the response may take."""
        return SUPPORTS[self.support]

    @property
    def probabilities(self) -> Probabilities:
        """The log probabilities of tails and intervals, for the compiled likelihood."""
        tails = self.tails or partial(numerical_tails, self.values, self.logp)
        return Probabilities(self.values, self.logp, tails)

    @property
    def parameter_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def log_between(self, low: np.ndarray, high: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
        """Return log P(low < Y <= high), from whichever tail has kept its digits."""
        at_low = self.logcdf(low, *parameters), self.logsf(low, *parameters)
        at_high = self.logcdf(high, *parameters), self.logsf(high, *parameters)
        return on_arrays(log_difference, *at_low, *at_high)

    def sample(self, generator: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Draw one response for each cell of the broadcast parameters."""
        arrays = np.broadcast_arrays(*parameters)
        if self.draw is not None:
            return self.draw(generator, *arrays)
        draws = self.quantile(generator.random(arrays[0].shape), *arrays)
        return np.asarray(draws, dtype=self.values.dtype)
