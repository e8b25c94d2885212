"""Correct a family's typical values for censoring and truncation, which its start cannot see."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_softplus._kernel import Expr, exp, log, on_arrays, where
from pymc_softplus.errors import SpecificationError
from pymc_softplus.families.base import Bounded, Family, Parameter, Scale
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.ops.special import log1m, sigmoid
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import Marks
from pymc_softplus.response.view import View


def _moved(parameter: Parameter, value: Expr, spread: Expr, step: Expr) -> Expr:
    if isinstance(parameter, Bounded):
        return value
    if parameter.domain == "unit":
        return sigmoid(log(value) - log1m(value) + step)
    return value + spread * step if parameter.domain == "real" else value * exp(step)


def corrected(
    response: Response, marks: Marks, sample: Sample, estimates: Mapping[str, Estimate]
) -> dict[str, Estimate]:
    """Move each estimate by as much as the constant model moves when it takes the view in."""
    parameters = response.family.parameters
    count = len(response.family.parameters)
    values = [estimates[x.name].value for x in parameters]
    spreads = [estimates[x.name].spread or abs(estimates[x.name].value) or 1 for x in parameters]
    shapes = [k for k, x in enumerate(parameters) if k and x.domain == "positive"]

    def likelihood(seen: Response) -> tuple:
        def logp(share: Expr, exposure: Expr, *given: Expr) -> Expr:
            numbers = given[len(marks) :]
            known = dict(zip(marks, given, strict=False))
            first, *rest = (_moved(x, *numbers[k::count]) for k, x in enumerate(parameters))
            value = seen.logp(
                known, [first * exposure if response.family.takes_exposure else first, *rest]
            )
            # One late event among censored rows lets a shape run away, so each has a prior.
            log_prior = -sum(numbers[2 * count + k] ** 2 / 2 for k in shapes)
            return where(value == value, value + log_prior * share, -math.inf)

        return logp, 1 / sample.weights.sum(), sample.exposure, *marks.values(), *values, *spreads

    ours = likelihood(response)
    naive = likelihood(replace(response, view=View(response.family)))
    best, blind = (sample.maximise(x[0], [0.0] * count, *x[1:]) for x in (ours, naive))
    steps = best - blind if np.isfinite(on_arrays(*ours, *(best - blind))).all() else best
    scales = [k for k, x in enumerate(parameters) if isinstance(x, Scale) and x.of_deviations]
    wider = np.exp(
        max(steps[scales[0]] if scales else steps[0] * (parameters[0].domain != "real"), 0)
    )
    return {
        x.name: Estimate(
            float(
                on_arrays(lambda *given, x=x: _moved(x, *given), values[k], spreads[k], steps[k])
            ),  # type: ignore[misc]
            estimates[x.name].spread * (wider if k == 0 else 1),
        )
        for k, x in enumerate(parameters)
    }


def check_tails(family: Family, estimates: Mapping[str, Estimate]) -> None:
    """Refuse a family of the user's whose compiled tails are not those that it states."""
    parameters = [np.array([estimates[name].value]) for name in family.parameter_names]
    with np.errstate(all="ignore"):
        y = family.quantile(np.array([1e-4, 0.05, 0.3, 0.7, 0.95, 1 - 1e-4]), *parameters)
        for name in ("logcdf", "logsf"):
            stated = getattr(family, name)(y, *parameters)
            found = on_arrays(getattr(family.probabilities, name), y, *parameters)
            if (wrong := ~np.isclose(found, stated, rtol=1e-7, atol=1e-9)).any():
                source = "its tails= give" if family.tails else "integrating its logp gives"
                raise SpecificationError(
                    f"censoring and truncation need the tails of {family.name}, but {source} "
                    f"{found[wrong][0]:.9g} at y = {y[wrong][0]:.6g}, where its {name} is "
                    f"{stated[wrong][0]:.9g}. Check that logp has all its constants. If it has a "
                    "kink or an edge, give the family tails=lambda y, *parameters: (logcdf, logsf)."
                )
