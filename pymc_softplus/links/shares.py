"""The softclip, probit and complementary log-log links, which give a probability."""

from dataclasses import dataclass

from pymc_softplus._kernel import Expr, exp, log, on_arrays
from pymc_softplus.errors import is_number
from pymc_softplus.links.base import Link, Sharpness
from pymc_softplus.links.softplus import AUTO_SHARPNESS, UNIT_WIDENING
from pymc_softplus.ops import shares

# A probit of this size changes a probability about as much as a log odds of 1 does.
_PROBIT_UNIT = 0.6


def distance_from_ends(share: float) -> float:
    """Return how far a probability lies from the nearer of 0 and 1."""
    return min(share, 1 - share)


@dataclass(frozen=True)
class SoftClip(Link):
    """The response ``softplus(eta, a) - softplus(eta - 1, a)``: effects are risk differences.

    Parameters
    ----------
    a : float, "auto" or tensor, default "auto"
        The sharpness. ``"auto"`` is 10 over the typical probability's distance from the nearer of
        0 and 1; a fit may raise it for rows near an end. A tensor serves in blocks.

    Examples
    --------
    >>> round(float(SoftClip(50).response(0.3).eval()), 6)
    0.3
    """

    a: Sharpness = "auto"
    name = "softclip"
    image = "unit"
    is_additive = True
    sharpness_name = "a"
    response_function = shares.softclip
    link_function = staticmethod(shares.softclip_inverse)

    def __post_init__(self) -> None:
        self._check_sharpness("auto")

    def log_root_information(self, eta: Expr, a: Expr) -> Expr:
        return self._from_slope(shares.log_softclip_slope(eta, a), shares.softclip(eta, a))

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        distance = distance_from_ends(value)
        if not is_number(self.a):  # as for an infinitely sharp one, which is the identity
            return value, UNIT_WIDENING * distance
        eta = float(on_arrays(shares.softclip_inverse, value, self.a))
        slope = float(on_arrays(lambda x, a: exp(shares.log_softclip_slope(x, a)), eta, self.a))
        return eta, UNIT_WIDENING * distance / slope

    def resolved(self, typical: float) -> Link:
        return SoftClip(AUTO_SHARPNESS / distance_from_ends(typical)) if self.is_auto else self


@dataclass(frozen=True)
class Probit(Link):
    """The response that is the standard normal cdf. Users name it ``"probit"``."""

    name = "probit"
    image = "unit"
    response_function = shares.ndtr
    link_function = shares.ndtri

    def log_root_information(self, eta: Expr, a: Expr) -> Expr:
        return self._from_slope(shares.log_bell(eta), shares.ndtr(eta))

    def natural_unit(self, value: float, spread: float) -> tuple[float, float]:
        eta, _ = super().natural_unit(value, spread)
        return eta, _PROBIT_UNIT


@dataclass(frozen=True)
class Cloglog(Link):
    """The response ``1 - exp(-exp(eta))``. Users name it ``"cloglog"``."""

    name = "cloglog"
    image = "unit"
    response_function = shares.gompertz
    link_function = staticmethod(shares.cloglog)

    def log_root_information(self, eta: Expr, a: Expr) -> Expr:
        # The slope is exp(eta) (1 - p), and log(1 - p) is -exp(eta).
        return eta - (exp(eta) + log(shares.gompertz(eta))) / 2
