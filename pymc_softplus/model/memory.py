"""What ``lag()`` and ``feedback()`` take from the response and the link."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_softplus.families.sample import Estimate
from pymc_softplus.formula.factors import Factor
from pymc_softplus.links import Exp
from pymc_softplus.model.specification import Specification
from pymc_softplus.response.base import Response
from pymc_softplus.response.columns import exposure_in
from pymc_softplus.terms.design import Design


def under_its_link(spec: Specification, parameter: str) -> Design:
    """Return a design in which, under exp, a positive response's lags enter by their logarithm.

    As they stand, a large value would raise the next exponentially, and the series would explode.
    A response that may be zero enters as log(1 + y) (Fokianos and Tjøstheim 2011).
    """
    design = spec.designs[parameter]
    values = spec.family.values
    if not isinstance(spec.links[parameter], Exp) or values.is_real:
        return design
    shift = 1.0 if values.step or values.has_atom else 0.0

    def logged(factor: Factor) -> Factor:
        if factor.feature.plain_lag not in spec.response_lags:
            return factor
        return replace(factor, feature=replace(factor.feature, log_shift=shift))

    linear = replace(design.linear, factors=tuple(map(logged, design.linear.factors)))
    return replace(design, linear=linear)


def is_mean(response: Response, parameter: str, typical: Mapping[str, Estimate]) -> bool:
    """Tell whether a parameter is the mean of the response."""
    if parameter != response.family.parameter_names[0] or response.condition_columns:
        return False
    if response.options.get("trials") or response.family.mean is None:
        return False
    values = [np.array(each.value) for each in typical.values()]
    mean = response.family.mean(*response.arguments({}, values))
    return bool(np.isclose(mean, values[0], rtol=1e-9, atol=0))


def with_starts(
    spec: Specification,
    response: Response,
    designs: Mapping[str, Design],
    typical: Mapping[str, Estimate],
    all_rows: pd.DataFrame,
) -> dict[str, Design]:
    """Give each feedback the parameter's typical value in each series: for a mean, its rows'."""
    designs = dict(designs)
    for name, design in designs.items():
        term = design.feedback
        if term is None or term.timeline is None:
            continue
        count = term.timeline.series_count
        starts = np.full(count, typical[name].value)
        if is_mean(response, name, typical) and not response.feature.lags:
            series = term.timeline.moments(all_rows).series
            totals = np.bincount(series, response.numbers(all_rows), count)
            sizes = np.bincount(series, exposure_in(all_rows, spec.exposure), count)
            if isinstance(spec.links[name], Exp):  # for which a series of zeros gets half an event
                totals = np.where(totals > 0, totals, 0.5)
            starts = totals / sizes
        designs[name] = replace(design, feedback=replace(term, starts=tuple(starts.tolist())))
    return designs
