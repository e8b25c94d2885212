"""A quantity's mean or sum over rows."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus.errors import check_fraction
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import captions, reach
from pymc_softplus.results.questions.answers import Answer, LabelledDraws
from pymc_softplus.results.questions.predictions import warn_if_not_finite
from pymc_softplus.results.questions.scenario import Question, Scenario, scenario


def _combined(rows: Scenario, total: bool) -> np.ndarray:
    """Return the (draw, cell) sums or means. A cell is a subgroup under a setting."""
    combine = rows.totals if total else rows.averages
    values = np.stack([combine(setting) for setting in rows.settings], axis=-1)
    return values.reshape(len(values), -1)


def _draws(
    posterior: Posterior, question: Question, is_summarised: bool
) -> tuple[LabelledDraws, tuple[str, ...]]:
    """Return the draws for each subgroup and setting, and the words that explain them."""
    rows = scenario(posterior, question)
    total = question.total
    answer = partial(_combined, total=total)
    values = rows.for_summary(answer) if is_summarised else answer(rows)
    warn_if_not_finite(rows.quantity.label, np.isinf(values).mean(), np.isnan(values).mean())
    how = "Sum" if total else "Average"
    notes = (
        f"{how} of {captions.quantity_name(rows)}, over {captions.over_rows(rows)}.",
        *reach.range_notes(rows, rows.settings, "at"),
        *reach.follow_up_notes(rows),
    )
    return LabelledDraws(values, rows.index), notes


def average(posterior: Posterior, question: Question, level: float) -> pd.DataFrame:
    """Return the median and interval of the mean, or of the sum."""
    check_fraction("level", level)
    draws, notes = _draws(posterior, question, is_summarised=True)
    return Answer.of(draws.summary(level), notes)


def average_draws(posterior: Posterior, question: Question) -> xr.DataArray:
    """Return the draws of the mean, or of the sum."""
    draws, _ = _draws(posterior, question, is_summarised=False)
    return draws.as_array(posterior.shape, "total" if question.total else "average")
