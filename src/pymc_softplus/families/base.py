"""What a family is: one record of parameters, log-density, start values and summaries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from pymc_softplus.errors import DataError, SpecificationError, check_choice, listing
from pymc_softplus.links import Link, as_link
from pymc_softplus.ops.expression import argument
from pymc_softplus.ops.native import evaluate
from pymc_softplus.ops.tensor import Formula

# Each domain lies within those before it.
DOMAINS = ("real", "positive", "unit")
_SUPPORTS: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "real": ("finite", np.isfinite),
    "positive": ("above zero", lambda y: y > 0),
    "count": ("whole numbers from 0 to 2**53", lambda y: (y >= 0) & (y <= 2**53) & (y % 1 == 0)),
    "excess": ("finite", np.isfinite),
}
Arrays = Callable[..., np.ndarray]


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

    def checked_link(self, link: Any) -> Link:
        link = as_link(link)
        if DOMAINS.index(link.image) < DOMAINS.index(self.domain):
            rule, fix = ("positive", "softplus")
            if self.domain == "unit":
                rule, fix = "between 0 and 1", "logistic"
            raise SpecificationError(
                f"{self.name} must stay {rule}, which the {link.name} link does not ensure. "
                f"Use links={{{self.name!r}: {fix!r}}}."
            )
        return link


class Estimate(NamedTuple):
    """A parameter's value when held constant, and how far it might vary between rows.

    Parameters
    ----------
    value : float
        Centres the default prior, starts the search for the mode, and sets ``a="auto"``.
    spread : float, default 0
        Scales the default priors under identity and softplus links.
    """

    value: float
    spread: float = 0.0


@dataclass(frozen=True)
class Sample:
    """The response, as a family's ``start`` function sees it.

    Attributes
    ----------
    y, weights, exposure : numpy.ndarray
        One value for each row; weights and exposure are 1 where the model has none.
    fitted : callable
        Gives the least-squares fit of any values on the main formula.
    coefficients : int
        How many that fit uses.
    name : str
        The response as the formula writes it.
    """

    y: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray
    fitted: Callable[[np.ndarray], np.ndarray]
    coefficients: int
    name: str

    def mean(self, values: np.ndarray) -> float:
        """Give the weighted mean of one value per row."""
        return float(np.average(values, weights=self.weights))

    def sd(self, values: np.ndarray) -> float:
        """Give their weighted standard deviation."""
        return float(np.sqrt(self.mean((values - self.mean(values)) ** 2)))

    def residual_sd(self, values: np.ndarray) -> float:
        """Give their weighted standard deviation around the main formula's fit."""
        if self.sd(values) <= 1e-15 * np.abs(values).max():
            raise DataError(
                f"the response {self.name!r} has the same value in every row, so it has no "
                "scale to estimate. Check that it is the right column."
            )
        if self.coefficients >= len(values):  # any values are fitted exactly
            return self.sd(values)
        sd = float(np.sqrt(self.mean((values - self.fitted(values)) ** 2)))
        if sd <= 1e-12 * self.sd(values):
            raise DataError(
                f"the formula reproduces the response {self.name!r} exactly, so there is no "
                "scale to estimate. Remove the term that is derived from the response."
            )
        return sd

    def rate(self) -> Estimate:
        """Give the mean response per unit of exposure."""
        value = self.mean(self.y) / self.mean(self.exposure)
        return Estimate(value, self.sd(self.y) / self.mean(self.exposure))

    def maximise(self, logp: Formula, start: Sequence[float], *columns: np.ndarray) -> np.ndarray:
        """Maximise the summed ``logp(*columns, *values)`` over real values near ``start``."""
        formula = logp(*map(argument, range(len(columns) + len(start))))

        def loss(values: np.ndarray) -> float:
            # The faint pull towards the start keeps an estimate off a plateau.
            pull = 0.02 * np.sum((values - start) ** 2)
            return float(pull - (self.weights * evaluate(formula, *columns, *values)).sum())

        simplex = np.add(start, np.vstack([np.zeros(len(start)), 0.2 * np.eye(len(start))]))
        options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": np.inf}
        return optimize.minimize(loss, start, method="Nelder-Mead", options=options).x


@dataclass(frozen=True, kw_only=True)
class Family:
    """A response distribution, for ``Regression(formula, family=...)``.

    Every function takes the parameters positionally, in order, after its own first argument.
    All but ``logp`` and ``start`` work on NumPy arrays that broadcast together.

    Parameters
    ----------
    name : str
        Stored with a saved fit.
    parameters : sequence of Parameter
        The main formula belongs to the first.
    support : {"real", "positive", "count", "excess"}
        The values of the response. An excess is measured from a threshold.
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
    """

    name: str
    parameters: Sequence[Parameter]
    support: str
    logp: Formula
    start: Callable[[Sample], Mapping[str, Estimate]]
    mean: Arrays
    variance: Arrays
    logcdf: Arrays
    logsf: Arrays
    quantile: Arrays
    draw: Arrays | None = None
    shortfall: Arrays | None = None
    takes_exposure: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", tuple(self.parameters))
        check_choice("support", self.support, _SUPPORTS)
        names = self.parameter_names
        usable = {name for name in names if name.isidentifier()} - {"mean", "variance"}
        if not names or len(usable) < len(names):
            raise SpecificationError(
                "a family needs parameters whose names are distinct identifiers other than "
                f"'mean' and 'variance', but has {names}."
            )

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Send a built-in family to other processes by name, since it may hold lambdas."""
        from pymc_softplus.families import FAMILIES, as_family

        if FAMILIES.get(self.name) is self:
            return as_family, (self.name,)
        return super().__reduce_ex__(protocol)

    @property
    def parameter_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def check_response(self, y: np.ndarray, name: str) -> None:
        rule, holds = _SUPPORTS[self.support]
        wrong = y[~holds(y)]
        if wrong.size:
            raise DataError(
                f"a {self.name} response must be {rule}, but {name!r} has {wrong.size} other "
                f"value(s), such as {listing(np.unique(wrong)[:3].tolist())}. Correct those rows, "
                "or choose a family that allows them."
            )

    def sample(self, generator: np.random.Generator, *parameters: Any) -> np.ndarray:
        arrays = np.broadcast_arrays(*parameters)
        if self.draw is not None:
            return self.draw(generator, *arrays)
        draws = self.quantile(generator.random(arrays[0].shape), *arrays)
        return np.asarray(draws, dtype=np.int64 if self.support == "count" else np.float64)
