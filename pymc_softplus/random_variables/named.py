"""The public PyMC classes, and the class of any family."""

from functools import cache
from types import new_class

from pymc.distributions.distribution import Continuous, Discrete

from pymc_softplus import families
from pymc_softplus._types import Tensor, TensorLike
from pymc_softplus.families.base import Family
from pymc_softplus.random_variables.classes import FamilyDistribution
from pymc_softplus.random_variables.extremes import ExtremeValueLaw, ParetoLaw
from pymc_softplus.random_variables.of_family import FamilyLaw


class NegativeBinomial(FamilyDistribution, Discrete):
    """Negative binomial counts with mean ``mu`` and variance ``mu + mu**2 / alpha``.

    Parameters
    ----------
    mu : tensor_like
        Positive mean.
    alpha : tensor_like
        Positive shape. Infinity gives the Poisson distribution.

    Examples
    --------
    >>> import pymc as pm
    >>> round(float(pm.logp(NegativeBinomial.dist(mu=5, alpha=1e16), 3).eval()), 9)
    -1.963445732
    """

    law = FamilyLaw(families.NEGATIVE_BINOMIAL, "NegativeBinomial")


class HurdleNegativeBinomial(FamilyDistribution, Discrete):
    """Zero with probability ``1 - psi``, and otherwise a positive negative binomial count.

    Parameters
    ----------
    psi : tensor_like
        P(y > 0), from 0 to 1 inclusive.
    mu : tensor_like
        Positive mean of the negative binomial before its zeros are removed.
    alpha : tensor_like
        Positive shape. Infinity gives the hurdle Poisson distribution.

    Examples
    --------
    >>> import pymc as pm
    >>> hurdle = HurdleNegativeBinomial.dist(psi=0.7, mu=1, alpha=1)
    >>> round(float(pm.logp(hurdle, 3).eval()), 6)
    -2.436116
    """

    law = FamilyLaw(families.HURDLE_NEGATIVE_BINOMIAL, "HurdleNegativeBinomial")

    @classmethod
    def dist(  # type: ignore[override]
        cls, psi: TensorLike, mu: TensorLike, alpha: TensorLike, **kwargs: TensorLike
    ) -> Tensor:
        """Create the distribution outside a model."""
        return super().dist(mu, alpha, psi, **kwargs)


class COMPoisson(FamilyDistribution, Discrete):
    """Conway-Maxwell-Poisson counts with mean ``mu``, and a variance of about ``mu / nu``.

    Parameters
    ----------
    mu : tensor_like
        Positive mean.
    nu : tensor_like
        Positive. 1 gives the Poisson distribution, and a larger value less spread.
    """

    law = FamilyLaw(families.COM_POISSON, "COMPoisson")


class Tweedie(FamilyDistribution, Continuous):
    """Zero, or a positive amount, with mean ``mu`` and variance ``phi * mu**power``.

    Parameters
    ----------
    mu : tensor_like
        Positive mean.
    phi : tensor_like
        Positive dispersion.
    power : tensor_like
        Strictly between 1 and 2.

    Examples
    --------
    >>> import pymc as pm
    >>> round(float(pm.logp(Tweedie.dist(mu=4, phi=2, power=1.5), 0).eval()), 9)
    -2.0
    """

    law = FamilyLaw(families.TWEEDIE, "Tweedie")


class SinhArcsinh(FamilyDistribution, Continuous):
    """Values for which ``sinh(tau * arcsinh((y - mu) / sigma) - nu)`` is standard normal.

    Parameters
    ----------
    mu : tensor_like
        Location.
    sigma : tensor_like
        Positive scale.
    nu : tensor_like
        Skewness, to the right if it is positive.
    tau : tensor_like
        Positive. Below 1, the tails are heavier than a normal's.
    """

    law = FamilyLaw(families.SINH_ARCSINH, "SinhArcsinh")


class BoxCoxNormal(FamilyDistribution, Continuous):
    """Positive values that a power makes normal, as in the LMS method and gamlss's BCCG.

    Parameters
    ----------
    mu : tensor_like
        Positive, and about the median.
    sigma : tensor_like
        Positive, and about the coefficient of variation.
    nu : tensor_like
        The power. Zero gives the lognormal distribution.
    """

    law = FamilyLaw(families.BOX_COX_NORMAL, "BoxCoxNormal")


class BoxCoxT(FamilyDistribution, Continuous):
    """Positive values that a power makes Student-t, as in gamlss's BCT.

    Parameters
    ----------
    mu, sigma, nu : tensor_like
        As for `BoxCoxNormal`.
    tau : tensor_like
        Positive degrees of freedom.
    """

    law = FamilyLaw(families.BOX_COX_T, "BoxCoxT")


class GeneralizedPareto(FamilyDistribution, Continuous):
    """Values above ``mu`` with survival function ``(1 + xi (y - mu) / sigma)**(-1 / xi)``.

    Parameters
    ----------
    mu : tensor_like, default 0
        The lower end of the support.
    sigma : tensor_like
        Positive scale.
    xi : tensor_like
        Shape. Zero gives the exponential distribution, and a negative value a support that
        ends at ``mu - sigma / xi``.

    Examples
    --------
    >>> import pymc as pm
    >>> float(pm.logp(GeneralizedPareto.dist(sigma=1, xi=0), 3).eval())
    -3.0
    """

    law = ParetoLaw(families.GENERALIZED_PARETO, "GeneralizedPareto")

    @classmethod
    def dist(  # type: ignore[override]
        cls, mu: TensorLike = 0, *, sigma: TensorLike, xi: TensorLike, **kwargs: TensorLike
    ) -> Tensor:
        """Create the distribution outside a model."""
        return super().dist(mu, sigma, xi, **kwargs)


class GeneralizedExtremeValue(FamilyDistribution, Continuous):
    """Maxima, with cdf ``exp(-(1 + xi (y - mu) / sigma)**(-1 / xi))``.

    Parameters
    ----------
    mu : tensor_like, default 0
        Location.
    sigma : tensor_like
        Positive scale.
    xi : tensor_like
        Shape. A positive one is the heavy tail, zero gives the Gumbel distribution, and a negative
        one a support that ends at ``mu - sigma / xi``. SciPy's ``c`` is ``-xi``.

    Examples
    --------
    >>> import pymc as pm
    >>> float(pm.logp(GeneralizedExtremeValue.dist(sigma=1, xi=0), 0).eval())
    -1.0
    """

    law = ExtremeValueLaw(families.GENERALIZED_EXTREME_VALUE, "GeneralizedExtremeValue")

    @classmethod
    def dist(  # type: ignore[override]
        cls, mu: TensorLike = 0, *, sigma: TensorLike, xi: TensorLike, **kwargs: TensorLike
    ) -> Tensor:
        """Create the distribution outside a model."""
        return super().dist(mu, sigma, xi, **kwargs)


_NAMED = {each.law.family: each for each in FamilyDistribution.__subclasses__()}


@cache
def _made_for(family: Family) -> type[FamilyDistribution]:
    law = FamilyLaw(family, family.name.title().replace("_", ""))
    kind = Discrete if family.values.step else Continuous
    names = ", ".join(argument.name for argument in law.arguments)
    members = {
        "law": law,
        "__module__": __name__,
        "__doc__": f"The family {family.name!r}, which takes {names}.",
    }
    return new_class(law.name, (FamilyDistribution, kind), exec_body=lambda x: x.update(members))


def distribution(family: str | Family) -> type[FamilyDistribution]:
    """Give the PyMC distribution class of a family.

    Parameters
    ----------
    family : str or Family
        The name of a built-in family, or one of your own.

    Returns
    -------
    type
        It takes the family's parameters by their names, and a binomial's trials as ``n``.

    Examples
    --------
    >>> import pymc as pm
    >>> waiting = distribution("weibull").dist(mu=2, alpha=1)
    >>> round(float(pm.logccdf(waiting, 3).eval()), 9)
    -1.5
    """
    family = families.as_family(family)
    return _NAMED.get(family) or _made_for(family)
