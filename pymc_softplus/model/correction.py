"""Correct a family's typical values for censoring and truncation, which its start cannot see.

A constant model is fitted twice by maximum likelihood: once ``aware`` of how the rows were
observed, and once ``blind`` to that, as the family's start is. Each fit is a vector of steps from
the family's estimates, on scales without bounds:

    real         value + spread · step
    positive     value · exp(step)
    unit         sigmoid(logit(value) + step)

The estimates then move by ``aware - blind``. The difference keeps what the family's start knows and
a constant model does not, such as a scale that was measured around the main formula.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_softplus._kernel import Expr, ScalarFunction, exp, log, on_arrays, where
from pymc_softplus.families.base import Bounded, Parameter, Scale
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.special import log1m, sigmoid
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import Marks
from pymc_softplus.response.view import View


def _moved(parameter: Parameter, value: Expr, spread: Expr, step: Expr) -> Expr:
    """Return a parameter a step away from its estimate. One between two bounds stays put."""
    if isinstance(parameter, Bounded):
        return value
    if parameter.domain == "unit":
        return sigmoid(log(value) - log1m(value) + step)
    if parameter.domain == "real":
        return value + spread * step
    return value * exp(step)


def _constant_model(response: Response, mark_names: Sequence[str]) -> ScalarFunction:
    """Return one row's log-density in a constant model, with its ``share`` of a prior.

    After the share and the exposure, it takes the row's marks. Then come all the parameters'
    values, all their spreads, and all their steps.
    """
    parameters = response.known.estimated
    count = len(parameters)
    shapes = [k for k in range(1, count) if parameters[k].domain == "positive"]

    def logp(share: Expr, exposure: Expr, *arguments: Expr) -> Expr:
        marks = dict(zip(mark_names, arguments, strict=False))
        numbers = arguments[len(marks) :]
        values = numbers[:count]
        spreads = numbers[count : 2 * count]
        steps = numbers[2 * count :]
        moved = list(map(_moved, parameters, values, spreads, steps))
        if response.family.takes_exposure:
            moved[0] = moved[0] * exposure
        log_likelihood = response.logp(marks, moved)
        # One late event among censored rows lets a shape run away, so each has a prior.
        log_prior = -sum(steps[k] ** 2 / 2 for k in shapes)
        is_defined = log_likelihood == log_likelihood  # false for NaN
        return where(is_defined, log_likelihood + log_prior * share, -math.inf)

    return logp


def _spread_factor(parameters: Sequence[Parameter], steps: np.ndarray) -> float:
    """Return how much wider the response is than it looked. It never counts as narrower."""
    for parameter, step in zip(parameters, steps, strict=True):
        if isinstance(parameter, Scale) and parameter.of_deviations:
            return np.exp(max(step, 0))
    if parameters[0].domain == "real":
        return 1.0
    return np.exp(max(steps[0], 0))  # without a scale, it is taken to grow with its mean


def corrected(
    response: Response, marks: Marks, sample: Sample, estimates: Mapping[str, Estimate]
) -> dict[str, Estimate]:
    """Move each estimate by as much as the constant model moves when it takes the view in."""
    parameters = response.known.estimated
    in_order = [estimates[parameter.name] for parameter in parameters]
    values = [estimate.value for estimate in in_order]
    spreads = [estimate.spread or abs(estimate.value) or 1 for estimate in in_order]
    share = 1 / sample.weights.sum()
    columns: list[Any] = [share, sample.exposure, *marks.values(), *values, *spreads]

    aware_logp = _constant_model(response, list(marks))
    blind_logp = _constant_model(replace(response, view=View(response.family)), list(marks))
    no_steps = [0.0] * len(parameters)
    aware = sample.maximise(aware_logp, no_steps, *columns)
    blind = sample.maximise(blind_logp, no_steps, *columns)
    steps = aware - blind
    if not np.isfinite(on_arrays(aware_logp, *columns, *steps)).all():
        steps = aware  # since the difference would make some row impossible

    moved = {}
    for k, parameter in enumerate(parameters):
        value = float(on_arrays(partial(_moved, parameter), values[k], spreads[k], steps[k]))
        spread = in_order[k].spread
        if k == 0:
            spread = spread * _spread_factor(parameters, steps)
        moved[parameter.name] = Estimate(value, spread)
    return moved
