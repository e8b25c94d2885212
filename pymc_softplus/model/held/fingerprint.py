"""Refuse draws that were made for other rows.

A model learns knots, levels, a sharpness and the meaning of its free variables from its rows, so
its draws mean something else in a model of other rows. PyMC passes only free variables from draws
to a model. One of them therefore lies in a unit interval that is chosen by all that was learnt:

    fingerprint ~ Uniform(start, start + 1),    start = 2 · (hash of what was learnt mod 2¹⁶)

Every parameter passes through a guard, which raises an error if the variable's value lies
elsewhere. Only even numbers are starts, so the guard can allow half a unit of rounding either way.
"""

import json
from hashlib import sha256

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import config
from pytensor.raise_op import CheckAndRaise

from pymc_softplus._compat.pytensor import register_jax_form
from pymc_softplus._types import Numeric, Tensor
from pymc_softplus.errors import SpecificationError

FINGERPRINT = "fingerprint"
# Small enough for float32 to tell the intervals apart
_INTERVALS = 2**16
# What is hashed: decimals of an array over its largest size, and significant digits of a number.
# More would tell more models apart, but could take one model on two machines for two.
_ARRAY_DECIMALS = 4
_NUMBER_DIGITS = 5
# Stands for the size of a column of zeros
_TINY = 1e-300
_MESSAGE = (
    "these draws come from a model that was built on other rows, where its variables mean "
    "something else. Keep the model that was sampled, and call pms.set_data(new_rows) inside it."
)


class _SameRows(CheckAndRaise):
    def __init__(self) -> None:
        super().__init__(SpecificationError, _MESSAGE)


# JAX cannot raise, and would say so. It only samples, and no sampler leaves the interval.
register_jax_form(_SameRows, lambda op, **_: lambda value, *_: value)


def _rounded(value: object) -> object:
    """Drop the digits that depend on the machine, or on the order of the rows."""
    if isinstance(value, np.ndarray):
        size = np.abs(value).max(axis=0, initial=_TINY)
        relative = np.round(value / size, _ARRAY_DECIMALS) + 0.0  # which turns -0.0 into 0.0
        return [_rounded(size.tolist()), relative.tolist()]
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(each) for each in value]
    return f"{value:.{_NUMBER_DIGITS}g}" if isinstance(value, float) else value


def fingerprint(learnt: object) -> int:
    """Return the start of the interval for what a model learnt."""
    digest = sha256(json.dumps(_rounded(learnt)).encode()).digest()
    return 2 * (int.from_bytes(digest[:4]) % _INTERVALS)


def _distance_from_middle(value: Numeric, start: int) -> Numeric:
    """Return what is below 1 in and near the interval, and above 1 in any other model's."""
    return abs(value - (start + 0.5))


def fingerprint_draws(
    learnt: object, shape: tuple[int, ...], seed: int | np.random.Generator = 0
) -> np.ndarray:
    """Return draws of the variable, to go with draws that were made without it."""
    return fingerprint(learnt) + np.random.default_rng(seed).random(shape)


def check_fingerprint(draws: np.ndarray, learnt: object) -> None:
    """Refuse draws of the variable that are another model's."""
    if np.any(_distance_from_middle(draws, fingerprint(learnt)) >= 1):
        raise SpecificationError(_MESSAGE)


class Fingerprint:
    """Adds the ``variable`` to the current model."""

    def __init__(self, name: str, learnt: object) -> None:
        self._start = fingerprint(learnt)
        low = pt.constant(self._start, dtype=config.floatX)
        high = pt.constant(self._start + 1, dtype=config.floatX)
        self.variable = pm.Uniform(name, low, high)
        self.uniform = self.variable - low  # from 0 to 1

    def guard(self, tensor: Tensor) -> Tensor:
        """Return a tensor as it is, but fail on draws from a model of other rows."""
        return _SameRows()(tensor, _distance_from_middle(self.variable, self._start) < 1)
