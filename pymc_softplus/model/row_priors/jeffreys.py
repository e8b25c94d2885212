"""Jeffreys' factor, which makes a default prior sensible on the parameter and not only on η.

Below zero a softplus falls exponentially, so a prior that is wide on η has much of its mass on
values like 1e-50. Far above zero it is flat on the parameter, which is too heavy a tail for the
mean of an amount. Jeffreys' prior, det(X'WX)^(1/2), has neither fault. X is the design, and W holds
each row's information on η. Its logarithm is replaced by its tangent in log W at a pilot estimate,

    Σ_i (h_i / 2) · log w_i,

where the h_i are the rows' leverages there. That is exact for a lone factor, does not depend on how
the formula is spelt, and is one more term in the loop over the rows. For a positive parameter θ,

    w = J(θ) · (d log θ / dη)²,  with  J(θ) ∝ (θ / (θ + c))^(2k)

as in `families.information`; k is the ``power`` and c the ``corner``. For a share p,
w = (dp/dη)² / (p (1 - p)).

Three things differ from Jeffreys' rule:

- J levels off where the data fix θ to about a fifth, if it has not before. A count's mean thus gets
  half an event while it has few, and is flat in its logarithm once it has many. Otherwise the
  factor would grow without bound under the exp link, and take the prior with it.
- Half an event for each of many coefficients would swamp a small total. Where they add up to more
  than a fifth of its sd, each row's term gains -h · pull · log(1 + θ / m), with m the typical
  value. The ``pull`` takes the surplus back, mostly from levels near m, and at most 1.5 events
  from any.
- Groups have no leverage of their own, since their distribution is a part of the model. Beside
  them, θ is the softplus averaged over that distribution, which is close to a softer softplus.

In a long table the sum runs over a few rows that stand for the rest, so that it costs no time. A
constant parameter has the same term in every row, so one row carries all of its leverage.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_softplus._kernel import Expr, derivative_in, exp, log, log1p, on_arrays, sqrt, where
from pymc_softplus._types import Arrays, Numeric
from pymc_softplus.families.information import Information
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sharpness import Linked
from pymc_softplus.model.row_priors import population
from pymc_softplus.model.row_priors.base import RowPrior
from pymc_softplus.model.row_priors.leverage import Leverages, representatives
from pymc_softplus.ops.special import softplus

# The information on log θ, from all rows that bear on it, at which J levels off: 25 events
_AMPLE_INFORMATION = 25.0
# The events that the factor may add to the total beyond one half, in sds of that total
_SURPLUS_IN_SDS = 0.2
# With this pull a level's prior falls as 1 / θ², which a level far above m still overcomes.
_LARGEST_PULL = 1.5
# Rows with a lower log information, against the best row's, count as having this. A level whose
# pilot estimate is all but zero then keeps its leverage.
_LEAST_LOG_INFORMATION = -18.0
# c stays within this many log units of the typical value, where no sum overflows.
_LOG_RANGE = 60.0
# In posterior sds: a smaller move of the mode is not worth new leverages.
_SHIFT_FOR_NEW_LEVERAGES = 0.03
# In posterior sds: a smaller move of the mode is not worth a new search.
_SHIFT_FOR_NEW_SEARCH = 0.15
# Leverages and mode approach each other geometrically, and the prior need not be their limit.
_MOST_SEARCHES = 6
# The rows that stand for a long table, for each coefficient. More are truer to it, but slower.
_ROWS_A_COEFFICIENT = 16
# So many stand for it at least, however few the coefficients.
_FEWEST_ROWS = 128
# Those rows need an η of their own, which pays only if the table has so many times as many.
_WORTH_THINNING = 4


def log_root_information(setting: Setting, eta: Expr, a: Expr, power: Expr, corner: Expr) -> Expr:
    """Return (log w) / 2 up to a constant, given a softplus's ``a``, and k and c."""
    if setting.is_bounded:
        return setting.link.log_root_information(eta, a)
    if setting.is_softplus:
        value = softplus(eta, a)
        log_slope = a * (eta - value)  # dθ/dη = sigmoid(a η) = exp(a (η - θ))
    else:
        value = exp(eta)
        log_slope = eta
    return log_slope + (power - 1) * log(value) - power * log(value + corner)


def softened(a: Expr, sd: Expr) -> Expr:
    """Return the sharpness of a softplus once it is averaged over a normal with some sd."""
    # A logistic curve averaged over a normal is nearly a flatter one (MacKay 1992).
    return a / sqrt(1 + np.pi / 8 * (a * sd) ** 2)


def is_needed(predictor: Predictor, information: Information) -> bool:
    """Tell whether a predictor has default priors, and information that changes with η."""
    setting = predictor.setting
    if not predictor.linear.has_default_prior:
        return False
    if setting.is_bounded or setting.is_softplus:
        return True
    return setting.link.image == "positive" and not information.is_scale


def _stand_in_count(predictor: Predictor) -> int:
    """Return how many rows should stand for the table, or 0 if it is too short to need any."""
    if predictor.is_scalar:
        return 0
    count = max(_ROWS_A_COEFFICIENT * population.width(predictor), _FEWEST_ROWS)
    # By its weights, so that it has the same prior as the rows that those stand for
    is_long = predictor.setting.weights.sum() > _WORTH_THINNING * count
    return count if is_long else 0


class _Pilot(NamedTuple):
    """What a pilot estimate gives: h and c in some ``rows``, the groups' sd, and the pull.

    A fit is saved with the names of these fields.
    """

    rows: np.ndarray
    leverage: np.ndarray
    corner: np.ndarray
    group_sd: float
    pull: float


class JeffreysFactor(RowPrior):
    """The factor for one parameter.

    ``sizes`` are the rows' exposures or trials, and ``precisions`` multiply their information.
    """

    def __init__(
        self,
        predictor: Predictor,
        information: Information,
        sizes: np.ndarray,
        precisions: np.ndarray,
    ) -> None:
        super().__init__(predictor, "jeffreys")
        self.information = information
        self.sizes = sizes
        self._precisions = precisions
        self._is_softened = self.setting.link.is_soft and bool(predictor.groups)
        self._stand_in_count = _stand_in_count(predictor)
        self._searches = 0
        assert self.setting.typical is not None
        self._typical = self.setting.typical.value
        # Whether the factor acts as half an event a coefficient, and there are several
        is_count = not information.is_scale and information.power < 1
        is_share = self.setting.link.image == "unit"
        self._counts_events = (is_count or is_share) and not predictor.is_scalar

    # The factor, given a pilot estimate

    def _softened(self, a: Expr, gain: Expr, group_sd: Expr) -> Expr:
        """Return the sharpness of the softplus once it is averaged over the groups."""
        return softened(a, gain * group_sd) if self._is_softened else a

    def log_density(self, *arguments: Expr) -> Expr:
        eta, a, gain, leverage, corner, group_sd, power, pull, typical = arguments
        a = self._softened(a, gain, group_sd)
        log_root = log_root_information(self.setting, eta, a, power, corner)
        if self.setting.link.is_estimated:  # which rescales η, so its gain belongs to the slope
            log_root = log_root + log(gain)
        if self._counts_events:
            log_root = log_root - pull * log1p(self._rate(eta, a, typical) / self._size_of(typical))
        return leverage * log_root

    def _size_of(self, typical: Expr) -> Expr:
        """Return m, which for a share is that of the rarer outcome."""
        return where(typical > 0.5, 1 - typical, typical) if self.setting.is_bounded else typical

    def _rate(self, eta: Expr, a: Expr, typical: Expr) -> Expr:
        """Return θ, which for a share is that of the rarer outcome."""
        link = self.setting.link
        if not self.setting.is_bounded:
            return softplus(eta, a) if self.setting.is_softplus else exp(eta)
        share = link.response_function(eta, a) if link.is_soft else link.response_function(eta)
        return where(typical > 0.5, 1 - share, share)

    def arguments(self, linked: Linked) -> Sequence[Numeric]:
        return linked.eta, linked.a, linked.gain

    @property
    def inputs(self) -> list[Input]:
        pilot = self._pilot
        leverage, corner = pilot.leverage, pilot.corner
        if self.predictor.is_scalar:
            leverage, corner = leverage[0], corner[0]
        row_axis = 0 if self._uses_all_rows else None
        return [
            Input(f"{self.name}_leverage", leverage, row_axis),
            Input(f"{self.name}_corner", corner, row_axis),
            Input(f"{self.name}_group_sd", pilot.group_sd),
            Input(f"{self.name}_power", self.information.power),
            Input(f"{self.name}_pull", pilot.pull),
            Input(f"{self.name}_typical", self._typical),
        ]

    @property
    def _uses_all_rows(self) -> bool:
        return not (self._stand_in_count or self.predictor.is_scalar)

    @property
    def rows(self) -> np.ndarray:
        return self._pilot.rows

    @property
    def stand_ins(self) -> np.ndarray | None:
        return self._pilot.rows if self._stand_in_count else None

    @property
    def structure(self) -> Hashable:
        return self.name, self._is_softened, self._stand_in_count > 0, self._counts_events

    # What it takes from a pilot estimate

    @cached_property
    def _pilot(self) -> _Pilot:
        """Return that of the constant model, which serves until another is assigned."""
        start = {latent.name: latent.start[None] for latent in self.predictor.latents()}
        pilot, _, _ = self._learn(start)
        return pilot

    def _learn(self, mode: Arrays) -> tuple[_Pilot, Leverages, Linked]:
        """Return the numbers at one point's latents, the leverages behind them, and the rows' η."""
        predictor = self.predictor
        variables = predictor.constrain(mode)
        linked = predictor.linked(predictor.report(variables))
        group_sd = population.group_sd(predictor, variables) if self._is_softened else 0.0
        leverages = Leverages(
            population.products(predictor),
            self._row_information(linked, group_sd),
            population.prior_precision(predictor, variables),
        )
        corner = self._prior_corners(leverages.values)
        rows, leverage = self._thinned(leverages.values, linked)
        pull = self._pull(linked, group_sd, leverages.values, corner) if self._counts_events else 0
        return _Pilot(rows, leverage, corner[rows], group_sd, pull), leverages, linked

    def _pull(
        self, linked: Linked, group_sd: float, leverage: np.ndarray, corner: np.ndarray
    ) -> float:
        """Return the pull that leaves the total no more than its allowed surplus.

        A term's slope in log θ is the number of events that it adds. That of the pull, θ / (θ + m),
        is averaged over the posterior of θ to second order, as a gamma of the level's events.
        """

        def rate(eta: Expr, a: Expr, gain: Expr, group_sd: Expr, typical: Expr) -> Expr:
            return self._rate(eta, self._softened(a, gain, group_sd), typical)

        rates = on_arrays(rate, *self.arguments(linked), group_sd, self._typical)[0]
        typical = on_arrays(self._size_of, self._typical)
        events_a_unit = self.setting.weights * self._precisions * self.sizes
        if not self.setting.is_bounded:
            events_a_unit = events_a_unit * self.information.near_zero
        if self.setting.link.is_soft:
            # Where the link is straight, the mode in η lies an event below the mean of θ, less
            # what a pull of about 1 takes from that.
            shortfall = 1 - 1 / special.exprel(np.ravel(linked.a) * rates)
            rates = rates + leverage * shortfall / (events_a_unit + leverage / (rates + typical))
        events = events_a_unit * rates
        if self.setting.is_bounded:
            added = 0.5 - rates
        else:
            added = self.information.power * corner / (rates + corner)
        surplus = leverage @ added - 0.5 - _SURPLUS_IN_SDS * np.sqrt(events.sum())
        if not surplus > 0:
            return 0.0
        shapes = np.maximum(events / np.maximum(leverage, np.finfo(float).eps), 0.5)
        both = rates + typical
        taken = rates / (both + rates * typical / (shapes * both))
        return float(min(surplus / (leverage @ taken), _LARGEST_PULL))

    @property
    def _multipliers(self) -> np.ndarray:
        """Return what multiplies θ in each row, as far as that changes its information."""
        return np.ones(len(self.sizes)) if self.information.is_scale else self.sizes

    def _corners(self, limit: np.ndarray | float) -> np.ndarray:
        """Return each row's c, if its information on log θ levels off at ``limit``.

        That solves near_zero · (multiplier · c)^(2k) = limit.
        """
        assert self.setting.typical is not None
        log_ratio = np.log(limit) - np.log(self.information.near_zero)
        log_corner = log_ratio / (2 * self.information.power) - np.log(self._multipliers)
        log_typical = np.log(self.setting.typical.value)
        return np.exp(np.clip(log_corner, log_typical - _LOG_RANGE, log_typical + _LOG_RANGE))

    def _row_information(self, linked: Linked, group_sd: float) -> np.ndarray:
        """Return W: each row's information on the sampled η, times its weight."""

        def log_information(
            eta: Expr, a: Expr, gain: Expr, group_sd: Expr, power: Expr, corner: Expr
        ) -> Expr:
            a = self._softened(a, gain, group_sd)
            return 2 * (log_root_information(self.setting, eta, a, power, corner) + log(gain))

        power = self.information.power
        # ``constant`` is the factor of w that `log_root_information` leaves out.
        if self.setting.is_bounded:
            corner = np.ones(1)  # not used
            constant = self.sizes
        else:
            corner = self._corners(self.information.limit)
            constant = self.information.near_zero * (corner * self._multipliers) ** (2 * power)
        logs = on_arrays(log_information, *self.arguments(linked), group_sd, power, corner)[0]
        least = logs.max() + _LEAST_LOG_INFORMATION
        return self.setting.weights * self._precisions * constant * np.exp(np.maximum(logs, least))

    def _prior_corners(self, leverage: np.ndarray) -> np.ndarray:
        """Return each row's c in the prior, where J also levels off once the data are ample."""
        if self.information.is_scale:
            return self._corners(self.information.limit)
        if self.setting.is_bounded:
            return np.ones(len(leverage))  # not used
        # One row has the share leverage / weight of all the information on its own θ. Its limit is
        # a little below the smaller of the family's, and of that share of an ample amount.
        with np.errstate(divide="ignore"):
            inverse_of_ample = (
                self.setting.weights * self._precisions / (_AMPLE_INFORMATION * leverage)
            )
            return self._corners(1 / (1 / self.information.limit + inverse_of_ample))

    def _thinned(self, leverage: np.ndarray, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows that the sum runs over, and the leverage that each of them carries."""
        if self._uses_all_rows:
            return np.arange(len(leverage)), leverage
        count = 1 if self.predictor.is_scalar else self._stand_in_count
        eta = np.broadcast_to(linked.eta[0], len(leverage))
        rows = representatives(leverage, eta, count, self.setting.weights)
        return rows, np.full(count, leverage.sum() / count)

    def _slopes(self, linked: Linked, pilot: _Pilot) -> np.ndarray:
        """Return the slope of the log factor in each row's sampled η."""

        def slope(eta: Expr, a: Expr, gain: Expr, *inputs: Expr) -> Expr:
            return gain * derivative_in(self.log_density, eta, a, gain, *inputs)

        inputs: list[Numeric] = [
            pilot.leverage,
            pilot.corner,
            pilot.group_sd,
            self.information.power,
        ]
        inputs += [pilot.pull, self._typical]
        slopes = on_arrays(slope, linked.eta[:, pilot.rows], linked.a, linked.gain, *inputs)[0]
        return np.bincount(pilot.rows, weights=slopes, minlength=len(self.sizes))

    def adapt(self, mode: Arrays, axes: Arrays) -> bool:
        """Take the leverages at the mode; say whether it will move."""
        if self.predictor.is_scalar or self._searches == _MOST_SEARCHES:
            return False
        pilot, leverages, linked = self._learn(mode)
        change = self._slopes(linked, pilot) - self._slopes(linked, self._pilot)
        shift = leverages.shift(change)
        if shift > _SHIFT_FOR_NEW_LEVERAGES or self._is_softened:
            self._pilot = pilot
        will_move = shift > _SHIFT_FOR_NEW_SEARCH
        if will_move:
            self._searches += 1
        return will_move

    @property
    def adapted(self) -> dict[str, np.ndarray]:
        fields = self._pilot._asdict()
        return {f"{self.name}_{field}": np.asarray(value) for field, value in fields.items()}

    def restore(self, adapted: Arrays) -> None:
        rows, leverage, corner, group_sd, pull = (
            adapted[f"{self.name}_{field}"] for field in _Pilot._fields
        )
        self._pilot = _Pilot(rows, leverage, corner, float(group_sd), float(pull))
        has_all_rows = np.array_equal(rows, np.arange(len(self.sizes)))
        self._stand_in_count = 0 if self.predictor.is_scalar or has_all_rows else len(rows)

    def keep_only(self, shares: np.ndarray) -> None:
        """Let each row keep only a share of its leverage, as a refit keeps only a share of it.

        A level without rows would otherwise be left with a thin wall across a very wide normal.
        """
        if not self.predictor.is_scalar:
            pilot = self._pilot
            self._pilot = pilot._replace(leverage=pilot.leverage * shares[pilot.rows])
