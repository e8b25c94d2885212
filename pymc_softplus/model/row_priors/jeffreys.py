"""Jeffreys' factor, which makes a default prior sensible on the parameter and not only on η.

Below zero a softplus falls exponentially, so a prior that is wide on η has much of its mass on
values like 1e-50. Far above zero it is flat on the parameter, which is too heavy a tail for the
mean of an amount. Jeffreys' prior, det(X'WX)^(1/2), has neither fault. X is the design, and W holds
each row's information on η. Its logarithm is replaced by its tangent in log W at a pilot estimate,

    Σ_i (h_i / 2) · log w_i,

where the h_i are the rows' leverages there. That is exact for a lone factor, does not depend on how
the formula is spelt, and is one more term in the loop over the rows. For a positive parameter θ,

    w = J(θ) · (d log θ / dη)²,  with  J(θ) ∝ (θ / (θ + c))^(2k)

as in `families.information`; k is the ``power`` and c the ``corner``. For a share p, w = p (1 - p).

Two things differ from Jeffreys' rule:

- J levels off where the data fix θ to about a fifth, if it has not before. A count's mean thus gets
  half an event while it has few, and is flat in its logarithm once it has many. Otherwise the
  factor would grow without bound under the exp link, and take the prior with it.
- Groups have no leverage of their own, since their distribution is a part of the model. Beside
  them, θ is the softplus averaged over that distribution, which is close to a softer softplus.

In a long table the sum runs over a few rows that stand for the rest, so that it costs no time.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_softplus._kernel import Expr, derivative_in, exp, log, on_arrays, sqrt
from pymc_softplus._types import Arrays, Numeric, Part, Tensor
from pymc_softplus.families.information import Information
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.predictor import Graph, Predictor
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sharpness import Linked
from pymc_softplus.model.row_priors.base import RowPrior
from pymc_softplus.model.row_priors.leverage import Leverages, representatives
from pymc_softplus.ops.special import sigmoid, softplus

# The information on log θ, from all rows that bear on it, at which J levels off: 25 events
_AMPLE = 25.0
# Rows with a lower log information, against the best row's, count as having this. A level whose
# pilot estimate is all but zero then keeps its leverage.
_LEAST_LOG_INFORMATION = -18.0
# c stays within this many log units of the typical value, where no sum overflows.
_LOG_RANGE = 60.0
# In posterior sds: a smaller move of the mode is not worth new leverages, or a new search.
_NEGLIGIBLE_SHIFT, _SMALL_SHIFT = 0.03, 0.15
# Leverages and mode approach each other geometrically, and the prior need not be their limit.
_MOST_ADAPTATIONS = 6
# The rows that stand for a long table: for each coefficient, and at least. They are used if the
# table has several times as many.
_ROWS_A_COEFFICIENT, _FEWEST_ROWS, _WORTH_THINNING = 16, 128, 4


def log_root_information(setting: Setting, eta: Expr, a: Expr, power: Expr, corner: Expr) -> Expr:
    """Return (log w) / 2 up to a constant, given a softplus's ``a``, and k and c."""
    if setting.is_bounded:
        return (log(sigmoid(eta)) + log(sigmoid(-eta))) / 2
    if setting.is_softplus:
        value = softplus(eta, a)
        log_slope = a * (eta - value)
    else:
        value = exp(eta)
        log_slope = eta
    return log_slope + (power - 1) * log(value) - power * log(value + corner)


def is_needed(predictor: Predictor, information: Information) -> bool:
    """Tell whether a predictor has default priors, and information that changes with η."""
    setting = predictor.setting
    if not (setting.has_jeffreys and predictor.linear.has_default_prior):
        return False
    if setting.is_bounded or setting.is_softplus:
        return True
    return setting.link.image == "positive" and not information.is_scale


class _Pilot(NamedTuple):
    """What the factor takes from a pilot estimate: h and c in some ``rows``, and the groups' sd."""

    rows: np.ndarray
    leverage: np.ndarray
    corner: np.ndarray
    group_sd: float


@dataclass(eq=False)
class JeffreysFactor(RowPrior):
    """``sizes`` are the rows' exposures or trials, or 1."""

    predictor: Predictor
    information: Information
    sizes: np.ndarray

    def __post_init__(self) -> None:
        predictor = self.predictor
        self.setting = predictor.setting
        self.parameter = self.setting.name
        self.name = f"{self.parameter}_jeffreys"
        self._is_softened = self.setting.is_softplus and any(x.is_grouped for x in predictor.shrunk)
        self._adaptations = 0
        count = max(_ROWS_A_COEFFICIENT * predictor.population_size, _FEWEST_ROWS)
        # By its weights, so that it has the same prior as the rows that those stand for
        is_long = self.setting.weights.sum() > _WORTH_THINNING * count
        self._stand_ins = count if is_long and not predictor.is_scalar else 0

    @cached_property
    def _pilot(self) -> _Pilot:
        """Start from the constant model."""
        start = {x.name: x.start[None] for x in self.predictor.latents()}
        return self._learn(start)[0]

    @property
    def adapted(self) -> dict[str, np.ndarray]:
        return {f"{self.name}_{key}": np.asarray(x) for key, x in self._pilot._asdict().items()}

    def restore(self, adapted: Arrays) -> None:
        rows, leverage, corner, group_sd = (adapted[f"{self.name}_{key}"] for key in _Pilot._fields)
        self._pilot = _Pilot(rows, leverage, corner, float(group_sd))
        is_whole = self.predictor.is_scalar or np.array_equal(rows, np.arange(len(self.sizes)))
        self._stand_ins = 0 if is_whole else len(rows)

    def keep_only(self, shares: np.ndarray) -> None:
        """Let each row keep only a share of its leverage, as a refit keeps only a share of it."""
        if not self.predictor.is_scalar:
            pilot = self._pilot
            self._pilot = pilot._replace(leverage=pilot.leverage * shares[pilot.rows])

    @property
    def structure(self) -> Hashable:
        return self.name, self._is_softened, self._stand_ins > 0

    @property
    def rows(self) -> np.ndarray | None:
        return self._pilot.rows if self._stand_ins or self.predictor.is_scalar else None

    @property
    def numbers(self) -> list[Input]:
        pilot = self._pilot
        by_row = {"leverage": pilot.leverage, "corner": pilot.corner}
        shared = {"group_sd": pilot.group_sd, "power": self.information.power}
        if self.predictor.is_scalar:
            by_row = {key: values[0] for key, values in by_row.items()}
        axis = 0 if self.rows is None else None
        inputs = [Input(f"{self.name}_{key}", values, axis) for key, values in by_row.items()]
        return inputs + [Input(f"{self.name}_{key}", value) for key, value in shared.items()]

    def _stand_in_inputs(self) -> dict[str, list[Input]]:
        return self.predictor.inputs_in(self._pilot.rows, self.name) if self._stand_ins else {}

    @property
    def inputs(self) -> list[Input]:
        return [*self.numbers, *(x for each in self._stand_in_inputs().values() for x in each)]

    def in_graph(self, graph: Graph) -> Tensor:
        if not self._stand_ins:
            return super().in_graph(graph)
        return self._in_graph(graph.in_rows(self._stand_in_inputs())).sum()

    def arguments(self, linked: Linked) -> Sequence[Numeric]:
        return linked.eta, linked.a, linked.gain

    def _sharpness(self, a: Expr, gain: Expr, group_sd: Expr) -> Expr:
        # A logistic curve averaged over a normal is nearly a flatter one (MacKay 1992).
        return a / sqrt(1 + np.pi / 8 * (a * gain * group_sd) ** 2) if self._is_softened else a

    def log_density(self, *given: Expr) -> Expr:
        eta, a, gain, leverage, corner, group_sd, power = given
        a = self._sharpness(a, gain, group_sd)
        root = log_root_information(self.setting, eta, a, power, corner)
        # An estimated sharpness rescales η, so its gain belongs to the slope.
        return leverage * (root + log(gain) if self.setting.link.is_estimated else root)

    @property
    def _multipliers(self) -> np.ndarray:
        """Return what multiplies θ in each row, as far as that changes its information."""
        return np.ones(len(self.sizes)) if self.information.is_scale else self.sizes

    def _corners(self, most: np.ndarray | float) -> np.ndarray:
        """Return each row's c, if its information on log θ levels off at ``most``."""
        power = self.information.power
        near_zero = self.information.near_zero
        assert self.setting.typical is not None
        log_corner = (np.log(most) - np.log(near_zero)) / (2 * power) - np.log(self._multipliers)
        middle = np.log(self.setting.typical.value)
        return np.exp(np.clip(log_corner, middle - _LOG_RANGE, middle + _LOG_RANGE))

    def _row_information(self, linked: Linked, group_sd: float) -> np.ndarray:
        """Return each row's information on the sampled η, with its weight."""
        power = self.information.power

        def log_information(eta: Expr, a: Expr, gain: Expr, *numbers: Expr) -> Expr:
            a = self._sharpness(a, gain, numbers[0])
            return 2 * (log_root_information(self.setting, eta, a, *numbers[1:]) + log(gain))

        if self.setting.is_bounded:
            corner = np.ones(1)
            constant = self.sizes
        else:
            corner = self._corners(self.information.limit)
            constant = self.information.near_zero * (corner * self._multipliers) ** (2 * power)
        logs = on_arrays(log_information, *self.arguments(linked), group_sd, power, corner)[0]
        least = logs.max() + _LEAST_LOG_INFORMATION
        return self.setting.weights * constant * np.exp(np.maximum(logs, least))

    def _learn(self, mode: Arrays) -> tuple[_Pilot, Leverages, Linked]:
        """Return the numbers at one estimate, the leverages behind them, and the rows' η."""
        predictor = self.predictor
        weights = self.setting.weights
        variables = predictor.constrain(mode)
        linked = predictor.linked(predictor.report(variables))
        group_sd = predictor.group_sd(variables) if self._is_softened else 0.0
        information = self._row_information(linked, group_sd)
        precision = predictor.wiggle_precision(variables)
        leverages = Leverages(predictor.population_columns, information, precision)

        rows = np.arange(len(weights))
        leverage = leverages.values
        corner = np.ones(len(weights))
        if self.information.is_scale:
            corner = self._corners(self.information.limit)
        elif not self.setting.is_bounded:
            # One row has the share leverage / weight of all the information on its own θ.
            with np.errstate(divide="ignore"):
                most = 1 / (1 / self.information.limit + weights / (_AMPLE * leverage))
                corner = self._corners(most)
        if count := 1 if predictor.is_scalar else self._stand_ins:
            rows = representatives(
                leverage, np.broadcast_to(linked.eta[0], len(rows)), count, weights
            )
            leverage = np.full(count, leverage.sum() / count)
        return _Pilot(rows, leverage, corner[rows], group_sd), leverages, linked

    def _slopes(self, linked: Linked, pilot: _Pilot) -> np.ndarray:
        """Return the slope of the log factor in each row's sampled η."""

        def slope(eta: Expr, a: Expr, gain: Expr, *numbers: Expr) -> Expr:
            return gain * derivative_in(self.log_density, eta, a, gain, *numbers)

        part: Part = pilot.rows
        numbers = pilot.leverage, pilot.corner, pilot.group_sd, self.information.power
        slopes = on_arrays(slope, linked.eta[:, part], linked.a, linked.gain, *numbers)[0]
        return np.bincount(pilot.rows, slopes, len(self.sizes))

    def adapt(self, mode: Arrays) -> bool:
        """Take the leverages of a pilot estimate; say whether the mode will move."""
        if self.predictor.is_scalar or self._adaptations == _MOST_ADAPTATIONS:
            return False
        pilot, leverages, linked = self._learn(mode)
        shift = leverages.shift(self._slopes(linked, pilot) - self._slopes(linked, self._pilot))
        if shift > _NEGLIGIBLE_SHIFT or self._is_softened:
            self._pilot = pilot
        self._adaptations += shift > _SMALL_SHIFT
        return shift > _SMALL_SHIFT
