"""The Bernoulli regression for lying above a Pareto fit's threshold.

A Pareto fit describes only the rows above its threshold u. A risk over all rows needs both factors
of P(y > level) = P(y > u) P(y > level | y > u). The first is fitted here, to the whole table.
"""

import re
from dataclasses import replace

import pandas as pd

from pymc_softplus.errors import DataError, SpecificationError, generator, hold_warnings, warn
from pymc_softplus.families import BERNOULLI
from pymc_softplus.fitting.inferring import posterior_of
from pymc_softplus.formula.table import POSITION
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.binding import Binding, usable_rows
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.specification import specify
from pymc_softplus.response.excess import Excess
from pymc_softplus.results.posterior import Posterior

# That a scale only rises along a covariate says nothing of the chance of exceeding.
_SHAPE_OPTION = re.compile(r""",\s*shape\s*=\s*(["'])(in|de)creasing\1""")


def _in_time(binding: Binding) -> dict[str, str | None]:
    timeline = binding.specification.timeline
    return {"time": timeline.time, "series": timeline.series} if timeline else {}


def _default_terms(binding: Binding, name: str) -> str:
    """Join the parameters' terms, leaving out those that would model something twice."""
    terms: list[str] = []
    for design in binding.designs.values():
        own = _SHAPE_OPTION.sub("", design.formula.right)
        candidates = [*terms, own] if design.columns else terms
        right_side = " + ".join([*candidates, "1"])
        try:
            specify(BERNOULLI, f"{name} ~ {right_side}", _in_time(binding)).check_feedback()
        except SpecificationError:
            continue
        terms = list(dict.fromkeys(candidates))
    has_intercepts = all(design.linear.has_intercept for design in binding.designs.values())
    if not terms or not has_intercepts:
        terms.append("1")
    return " + ".join(terms)


def exceedance_of(binding: Binding, table: pd.DataFrame, options: Options) -> Posterior | None:
    """Fit the chance of exceeding the threshold; None unless some rows do not exceed one."""
    response = binding.response
    spec = binding.specification
    if not isinstance(response, Excess):
        return None
    if response.rate == 1:
        if response.exceedance:
            raise DataError(
                "exceedance= needs rows at or below the threshold, but all lie above it. Pass the "
                "whole table, or leave exceedance= out and give value_at_risk an exceedance_rate."
            )
        return None
    with hold_warnings():  # the Pareto fit has given them
        frame = usable_rows(spec, table)[0]
    positions = frame.pop(POSITION).to_numpy()
    name = "exceeds"
    while name in frame:
        name += "_"
    frame[name] = response.covers(response.observe(frame))
    # Draws of the two fits are paired, so they must not share their random numbers.
    options = replace(options, random_seed=generator(options.random_seed).spawn(1)[0])

    def fitted(terms: str) -> Posterior:
        shared = {"weights": spec.weights, "missing": spec.missing, "neighbours": spec.neighbours}
        bernoulli = specify(BERNOULLI, f"{name} ~ {terms}", shared | _in_time(binding))
        bernoulli.check_feedback()
        learnt, rows = Binding.learn(bernoulli, frame)
        # Averages of the Pareto fit need its columns in all rows, and their places in the table.
        lags = {lag.name: rows.frame[lag.name].array for lag in bernoulli.lags}
        whole = frame.iloc[rows.positions].assign(**lags)
        rows = replace(rows, frame=whole, positions=positions[rows.positions])
        return posterior_of(Problem(learnt, rows), options)

    if response.exceedance:
        return fitted(response.exceedance.formula.right)
    try:
        with hold_warnings():
            return fitted(_default_terms(binding, name))
    except DataError as error:
        warn(
            "the rows at or below the threshold cannot be used with these terms, so the rate of "
            f"exceedance is pooled. Choose its terms with exceedance='~ x'. The reason: {error}"
        )
        return fitted("1")
