"""The terms ``s(x, shape="increasing")`` and ``"decreasing"``, also with ``by``.

A B-spline curve rises wherever its coefficients do, and beyond its ends it goes on along its
tangent. So the coefficients are built up from positive *rises*, one between each two neighbours:

    coefficients = rises @ steps.

Each row of ``steps`` is a step of the coefficients, centred over the rows. They are scaled so that
rises of 1 give a line with a root mean square of 1, and are negative for a falling curve.

How the rises differ from one another follows ``values @ contrasts``: a random walk less its mean,
as the slope of ``s(x)`` is. `model.priors.rises` turns that into positive rises.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from pymc_softplus._kernel import band_matrix
from pymc_softplus.errors import check_choice
from pymc_softplus.formula.parser import Special
from pymc_softplus.terms.base import Penalty, Variable
from pymc_softplus.terms.knots import Band, Knots
from pymc_softplus.terms.smooth import Smooth
from pymc_softplus.terms.smooth_by import SmoothBy

_SIGNS = {"increasing": 1.0, "decreasing": -1.0}
# The walk's sd from one end of the range to the other, at a scale of 1. A stretch is all but flat
# once the walk lies 5 below its mean.
_WALK_SD = 3.5


def _unit_steps(count: int) -> np.ndarray:
    """Return the (step, place) values that go from 0 to 1 between each two of some places."""
    return np.triu(np.ones((count, count)))[1:]


def _contrasts(count: int) -> np.ndarray:
    """Return the (value, rise) matrix of a random walk, with its mean taken out."""
    walk = _unit_steps(count) * _WALK_SD / np.sqrt(count - 1)
    return walk - walk.mean(axis=1, keepdims=True)


def _steps(knots: Knots, band: Band, weights: np.ndarray) -> np.ndarray:
    """Return the (rise, coefficient) steps of one rising curve."""
    basis = band_matrix(*band, knots.size)
    shares = weights / weights.sum()
    steps = _unit_steps(knots.size) * np.diff(knots.centres)[:, None]
    steps -= (steps @ (shares @ basis))[:, None]
    size_of_line = np.sqrt(shares @ (basis @ steps.sum(axis=0)) ** 2)
    return steps / size_of_line


def _slope_shares(steps: np.ndarray, band: Band, weights: np.ndarray) -> np.ndarray:
    """Return the least-squares slope of each of one curve's `_steps` on the line that they sum to.

    The outermost count for little, since they hardly reach the rows.
    """
    basis = band_matrix(*band, steps.shape[1])
    line = basis @ steps.sum(axis=0)
    products = steps @ ((weights * line) @ basis)
    return products / products.sum()


@dataclass(frozen=True, kw_only=True)
class Monotone(Smooth):
    """A smooth that only rises if its ``sign`` is 1, and only falls if that is -1."""

    sign: float = 1.0

    @classmethod
    def takes(cls, special: Special) -> bool:
        has_by = "by" in special.options
        is_shaped = special.function == cls.function and "shape" in special.options
        return is_shaped and has_by == issubclass(cls, SmoothBy)

    @classmethod
    def read(cls, special: Special) -> Self:
        options = dict(special.options)
        shape = options.pop("shape")
        if not isinstance(shape, str):
            raise special.refuse("must give shape in quotes, as in s(x, shape='increasing').")
        check_choice("shape of a smooth", shape, _SIGNS)
        if "cyclic" in options:
            raise special.refuse(
                f"has a smooth that is both cyclic and {shape}, which only a constant is. Remove "
                "cyclic= or shape=."
            )
        smooth = super().read(replace(special, options=options))
        if special.has_main_effect(smooth.x):
            raise special.refuse(
                f"has {smooth.x.label} as a linear term too, so its effect need not be {shape}. "
                "Remove that term, since the smooth has a slope of its own."
            )
        return replace(smooth, sign=_SIGNS[shape])

    @property
    def variables(self) -> list[Variable]:
        coefficients, scale = super().variables
        return [coefficients, scale._replace(has_unit=False)]

    def penalty(self, rows: Band, weights: np.ndarray) -> Penalty:
        free = super().penalty(rows, weights)
        steps, slope_shares = [], []
        for curve in self._by_curve(rows, weights):
            steps.append(_steps(self.knots, *curve))
            slope_shares.append(_slope_shares(steps[-1], *curve))
        return free._replace(
            form=self.sign * free.unit * linalg.block_diag(*steps),
            trends=free.trends[: -len(steps)],  # all but the lines
            contrasts=np.kron(np.eye(len(steps)), _contrasts(self.knots.size - 1)),
            slope_shares=np.concatenate(slope_shares),
            spans=np.tile(np.diff(self.knots.centres), len(steps)),
        )


@dataclass(frozen=True, kw_only=True)
class MonotoneBy(Monotone, SmoothBy):
    """One monotone curve for each level of ``by``, or one that multiplies it."""
