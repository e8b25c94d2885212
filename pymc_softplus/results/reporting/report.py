"""A fit on one screen, as text and as HTML."""

import html
import textwrap

import numpy as np
import pandas as pd

from pymc_softplus._kernel import on_arrays
from pymc_softplus.formula import dates
from pymc_softplus.results.intervals import median_and_interval
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting import stationarity
from pymc_softplus.results.reporting.convergence import convergence
from pymc_softplus.results.reporting.linear_part import linear_part, sharpness_verdict
from pymc_softplus.results.reporting.smoothness import degrees_of_freedom
from pymc_softplus.results.reporting.summary import summary


def _heading(posterior: Posterior) -> list[str]:
    binding = posterior.binding
    rows = posterior.rows
    spec = binding.specification
    size = f"{len(rows):,} rows"
    if spec.weights:
        size += f" standing for {rows.weights.sum():,.0f}"
    size += binding.response.describe()
    if censored := binding.response.view.is_censored(rows.marks).sum():
        size += f", {censored:,} of them censored"
    lines = [f"{spec.family.name} regression on {size}", *spec.lines(binding.links)]
    lines += stationarity.lines(posterior)
    for label, origin in binding.date_origins.items():
        lines.append(f"  {label}: dates count in days from {dates.in_words(origin)}")
    if posterior.exceedance and not spec.options["exceedance"]:
        lines.append(f"  exceedance: ~ {posterior.exceedance.binding.designs['p'].formula.right}")
    return lines


def _table(posterior: Posterior) -> pd.DataFrame:
    table = summary(posterior, 0.95)
    shares = linear_part(posterior, 0.05, None, in_sds=True)["share"].to_dict()
    shown = table[["mean", "sd", "lower", "upper"]].map("{:.4g}".format)
    shown.columns = ["mean", "sd", "2.5%", "97.5%"]
    if shares:
        shown["linear share"] = [f"{shares[k]:.1%}" if k in shares else "" for k in table.index]
    return shown


def _constants(posterior: Posterior) -> list[str]:
    """Give each constant parameter that the table shows on its link's scale on its own too."""
    binding = posterior.binding
    first_row = np.arange(1)
    at = posterior.on()
    figures = []
    for name, design in binding.designs.items():
        link = binding.links[name]
        if design.is_constant and link.image != "real":
            eta_and_sharpness = at.ingredients(name, first_row)[: 2 if link.sharpness_name else 1]
            values = on_arrays(link.response_function, *eta_and_sharpness)
            median, lower, upper = median_and_interval(values, 0.95)[0]
            figures.append(f"{name} = {median:.4g} ({lower:.4g} to {upper:.4g})")
    return [f"On its own scale: {'; '.join(figures)}."] if figures else []


def _smooths(posterior: Posterior) -> list[str]:
    """Say what a smooth's row in the table is, and how flexible each smooth has turned out."""
    posterior = posterior.as_fitted
    if posterior.draws.method == "prior" or not (degrees := degrees_of_freedom(posterior)):
        return []
    figures = "; ".join(f"{term} of {name}, {edf:.1f}" for (name, term), edf in degrees.items())
    designs = posterior.binding.designs.values()
    scales = [term.variables[1] for each in designs for term in each.penalised if term.smoothed]
    meanings = []
    if any(scale.has_unit for scale in scales):
        meanings.append(
            "A smooth's row is its scale: the prior sd of its departure from a straight line, in "
            "the predictor's units."
        )
    if not all(scale.has_unit for scale in scales):
        meanings.append(
            "A monotone smooth's row says how much its slope varies, without a unit: 0 is a "
            "straight line."
        )
    return [f"{' '.join(meanings)} Effective degrees of freedom, where a line has 1: {figures}."]


def _notes(posterior: Posterior, table: pd.DataFrame) -> list[str]:
    notes = _constants(posterior) + _smooths(posterior) + stationarity.notes(posterior)
    if "linear share" in table:
        notes.append(
            "Linear share: the rows in which a step of one level or one sd is additive, to 5%."
        )
    for name, link in posterior.binding.links.items():
        if link.is_estimated and posterior.draws.method != "prior":
            notes.append(f"Sharpness of {name}: {sharpness_verdict(posterior, name)}.")
    line, problems = convergence(posterior.as_fitted)
    notes.append(line + ".")
    draws = posterior.draws
    mended = draws.spread.mended if draws.spread else []
    if draws.spread:
        notes.append(
            f"Robust: the draws are spread to the sandwich covariance, {draws.spread.by}. Criteria "
            "stay those of the fit."
        )
    misfits = [message for name, message in draws.misfits.items() if name not in mended]
    return notes + [f"Warning: {each}." for each in [*problems, *draws.conflicts, *misfits]]


def as_text(posterior: Posterior) -> str:
    """Return the report for a terminal."""
    table = _table(posterior)
    notes = [textwrap.fill(note, 100) for note in _notes(posterior, table)]
    return "\n".join([*_heading(posterior), "", table.to_string(), "", *notes])


def as_html(posterior: Posterior) -> str:
    """Return the report for a notebook, with every name escaped."""
    table = _table(posterior)
    heading = html.escape("\n".join(_heading(posterior)))
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in _notes(posterior, table))
    # The classes keep MathJax from reading a pair of dollar signs as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<pre>{heading}</pre>{table.to_html(border=0)}{notes}</div>"
