"""What a variable does to a quantity, on average over the rows.

In each draw the quantity is averaged or summed over the rows twice, before and after the change.
The effect is the difference of the two averages, or their ratio.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus._progress import progress
from pymc_softplus.errors import (
    DataError,
    SpecificationError,
    check_fraction,
    hold_warnings,
    warn,
)
from pymc_softplus.formula.table import numbers
from pymc_softplus.results.intervals import median_and_interval
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import captions, reach
from pymc_softplus.results.questions.answers import Answer, LabelledDraws, crossed
from pymc_softplus.results.questions.contrasts import Change, Contrast, Variables, contrasts
from pymc_softplus.results.questions.scenario import Changes, Question, Scenario, scenario


class _Effects(NamedTuple):
    """Draws for each contrast, subgroup and setting, and the words that explain them."""

    difference: LabelledDraws
    ratio: LabelledDraws
    notes: tuple[str, ...]


def _response_has_natural_zero(posterior: Posterior) -> bool:
    """Tell whether a change of the columns' unit only rescales the response, unlike log y."""
    feature = posterior.binding.response.feature
    frame = posterior.rows.frame[list(feature.columns)]
    try:
        with hold_warnings():
            plain = feature.numbers(frame)
            doubled = feature.numbers(frame.assign(**{x: 2 * numbers(frame[x]) for x in frame}))
    except (DataError, SpecificationError):
        return False
    is_nonzero = plain != 0
    factors = doubled[is_nonzero] / plain[is_nonzero]
    return bool(np.allclose(factors, factors[0], rtol=1e-9))


def _has_ratio(rows: Scenario) -> bool:
    """Tell whether the quantity has a zero that means something, without which a ratio does not."""
    posterior = rows.posterior
    support = posterior.family.values
    if support.step or not posterior.rows.marks:  # counts, or a block
        return True
    main = posterior.family.parameters[0]
    is_main = rows.quantity.parameter == main.name
    if is_main and main.domain == "real" and not support.is_real:  # the mean of log y
        return False
    return not (is_main or rows.quantity.is_location) or _response_has_natural_zero(posterior)


def _before_and_after(rows: Scenario, chosen: list[Contrast], total: bool) -> np.ndarray:
    """Return (before and after, draw, contrast, subgroup, setting) averages or totals."""
    sizes = rows.evaluation.size, len(chosen), len(rows.subgroups.index), len(rows.settings)
    combine = rows.totals if total else rows.averages
    averages = np.full((2, *sizes), np.nan)
    with progress("Effects", len(chosen) * len(rows.settings)) as advance:
        for setting_number, setting in enumerate(rows.settings):
            # Steps share the rows as they are, and a factor's levels their reference.
            baselines: dict[tuple, np.ndarray] = {}
            for number, contrast in enumerate(chosen):
                before, after = contrast.before_and_after(rows, setting)
                key = tuple(before.items())
                if key not in baselines:
                    baselines[key] = combine(before)
                averages[0, :, number, :, setting_number] = baselines[key]
                averages[1, :, number, :, setting_number] = _after(combine, contrast, after)
                advance()
    return averages


def _after(
    combine: Callable[[Changes], np.ndarray], contrast: Contrast, changes: Changes
) -> np.ndarray | float:
    try:
        return combine(changes)
    except (DataError, SpecificationError) as error:
        if contrast.ends is not None:
            raise
        name = contrast.variable
        warn(f"the effect of {name!r} is NaN; give it another step with change=. {error}")
        return np.nan


def _described(chosen: list[Contrast]) -> str:
    """Word the changes, those of a factor with many levels as one."""
    by_variable: dict[str, list[Contrast]] = {}
    for contrast in chosen:
        by_variable.setdefault(contrast.variable, []).append(contrast)
    words = [
        f"{name} from {first.ends[0]} to each other level" if others and first.ends else first.words
        for name, (first, *others) in by_variable.items()
    ]
    return "; ".join(words) or "none"


def _differences_and_ratios(
    rows: Scenario, chosen: list[Contrast], total: bool, has_ratio: bool
) -> np.ndarray:
    """Return the (draw, cell) differences, and after them any ratios."""
    before, after = _before_and_after(rows, chosen, total).reshape(2, rows.evaluation.size, -1)
    if np.isinf(after).any() or not np.isfinite(before).all():
        parameter = rows.posterior.parameters[0]
        warn(
            f"the {rows.quantity.label} is infinite or undefined in some draws, so effects on it "
            f"are NaN. Ask for a parameter instead, such as what={parameter!r}, or "
            "for what=pms.Quantile(0.5)."
        )
    with np.errstate(all="ignore"):
        is_known = np.isfinite(before + after)
        difference = np.where(is_known, after - before, np.nan)
        keeps_sign = np.sign(before) * np.sign(after) > 0
        ratio = np.where(is_known & keeps_sign, after / before, np.nan)
    return np.hstack([difference, ratio]) if has_ratio else difference


def _effects(
    posterior: Posterior,
    question: Question,
    change: Change,
    variables: Variables,
    is_summarised: bool,
) -> _Effects:
    rows = scenario(posterior, question)
    chosen = contrasts(rows, change, variables)
    has_ratio = _has_ratio(rows)
    answer = partial(
        _differences_and_ratios, chosen=chosen, total=question.total, has_ratio=has_ratio
    )
    values = rows.for_summary(answer) if is_summarised else answer(rows)
    difference, ratio = (
        np.hsplit(values, 2) if has_ratio else (values, np.full_like(values, np.nan))
    )

    name = captions.quantity_name(rows)
    how = "summed" if question.total else "averaged"
    notes = [
        f"Effects on {name}, {how} over {captions.over_rows(rows)}.",
        f"Changes: {_described(chosen)}.",
    ]
    spec = posterior.binding.specification
    if spec.lags or spec.is_recursive:
        notes.append(
            "These are effects at once, with the past as it was. For those in the long run, "
            "forecast the rows with and without the change."
        )
    if not has_ratio:
        notes.append(f"There is no ratio, since {name} has no natural zero.")
    changes = [
        end
        for contrast in chosen
        for setting in rows.settings
        for end in contrast.before_and_after(rows, setting)
    ]
    notes += reach.range_notes(rows, changes, "change")
    notes += reach.follow_up_notes(rows)
    index = crossed(pd.Index([x.label for x in chosen], name="variable"), rows.index)
    return _Effects(LabelledDraws(difference, index), LabelledDraws(ratio, index), tuple(notes))


def effects(
    posterior: Posterior, question: Question, change: Change, variables: Variables, level: float
) -> pd.DataFrame:
    """Return each variable's average effect as a difference and as a ratio."""
    check_fraction("level", level)
    difference, ratio, notes = _effects(posterior, question, change, variables, is_summarised=True)
    median, lower, upper = median_and_interval(ratio.values, level).T
    table = difference.summary(level).assign(
        ratio=median,
        ratio_lower=lower,
        ratio_upper=upper,
        probability=difference.share_above_zero,
    )
    return Answer.of(table, notes)


def effect_draws(
    posterior: Posterior, question: Question, change: Change, variables: Variables, ratio: bool
) -> xr.DataArray:
    """Return the draws of the differences, or of the ratios."""
    if not isinstance(ratio, bool | np.bool_):
        raise SpecificationError(f"ratio must be True or False, but is {ratio!r:.60}.")
    draws = _effects(posterior, question, change, variables, is_summarised=False)
    if ratio:
        return draws.ratio.as_array(posterior.shape, "ratio")
    return draws.difference.as_array(posterior.shape, "difference")
