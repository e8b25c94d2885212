"""The exp, identity and logistic response functions."""

from dataclasses import dataclass

from pymc_softplus._kernel import (
    Expr,
    exp,
    log,
)
from pymc_softplus.links.base import Link
from pymc_softplus.ops import special


def _identity(x: Expr) -> Expr:
    return x


def _logit(p: Expr) -> Expr:
    return log(p) - special.log1m(p)


@dataclass(frozen=True)
class Exp(Link):
    """The response ``exp(eta)``, or log link: effects multiply."""

    name = "exp"
    response_function = exp
    link_function = log


@dataclass(frozen=True)
class Identity(Link):
    """The response ``eta``, for parameters that may be negative."""

    name = "identity"
    image = "real"
    is_additive = True
    response_function = _identity
    link_function = _identity

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        return value, spread or abs(value) or 1.0


@dataclass(frozen=True)
class Logistic(Link):
    """The response ``1 / (1 + exp(-eta))``, or logit link, for probabilities."""

    name = "logistic"
    image = "unit"
    response_function = special.sigmoid
    link_function = _logit
