"""How links compare: their scores, and the effect on which they differ most."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_softplus.formula.table import numbers
from pymc_softplus.plots import effects as effect_plots
from pymc_softplus.plots.style import COLOURS, GREY, Layer, plain
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import grids, predictions
from pymc_softplus.results.questions.quantities import ParameterValue
from pymc_softplus.results.questions.variables import covariates, fitted_codes

Fits = Mapping[str, Posterior]


def _scores(fits: Fits, drawn: list[str], table: pd.DataFrame, parameter: str, ax: Axes) -> None:
    """Plot all scores, in the colour of their curve if that is drawn."""
    ax.axvline(0, color=GREY, lw=0.8)
    for place, name in enumerate(fits):
        gap, error = table.loc[name, ["elpd_diff", "dse"]]
        colour = COLOURS[drawn.index(name)] if name in drawn else GREY
        ax.errorbar(gap, place, xerr=2 * error, fmt="o", color=colour)
    links = {name: fit.binding.links[parameter] for name, fit in fits.items()}
    labels = [k + "".join(f"\na = {a:.3g}" for a in link.arguments) for k, link in links.items()]
    ax.set_yticks(range(len(fits)), labels)
    ax.set(xlabel="elpd less the best link's, ± 2 dse", ylim=(len(fits) - 0.5, -0.5))


def _disagreement(fits: Fits, parameter: str, x: str) -> float:
    """Return the mean square gap between the first and last links' curves, where the rows lie."""
    first, *_, last = fits.values()
    curves = []
    for fit in (first, last):
        grid, levels = grids.along(fit, x, None)
        curves.append(
            predictions.predict(grid, ParameterValue(parameter), 0.5)["estimate"].to_numpy()
        )
    rows = last.rows
    gap = curves[0] - curves[1]
    if levels is None:
        gaps = np.interp(numbers(rows.frame[x]), numbers(grid.rows.frame[x]), gap)
    else:
        gaps = gap[fitted_codes(rows.frame[x], levels)]
    # A shift of the whole curve is not this variable's doing.
    gaps = gaps - np.average(gaps, weights=rows.weights)
    return float(np.average(gaps**2, weights=rows.weights))


def _fitted_values(fits: Fits, parameter: str, ax: Axes) -> None:
    """Set each link's fitted values against the last link's, for want of a covariate."""
    values = {
        k: predictions.predict(x.on(), ParameterValue(parameter), 0.5)["estimate"]
        for k, x in fits.items()
    }
    *_, last = fits
    for name, own in values.items():
        layer = Layer(ax, name, f"fitted {parameter} under {last}", f"fitted {parameter}")
        layer.finish(ax.scatter(values[last], own, s=12, color=layer.colour))


def link_choice(
    fits: Fits,
    compared: list[str],
    table: pd.DataFrame,
    parameter: str,
    verdict: str,
    axes: Sequence[Axes] | None,
) -> np.ndarray:
    """Draw the scores on the first of two axes, and the parameter's curves on the second.

    The curves are those of the three fits that were ``compared``, and of the best.
    """
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(1, 2, figsize=(10, 4), width_ratios=(2, 3), layout="constrained")[1]
    left, right = axes
    drawn = list(dict.fromkeys([*compared, table.index[0]]))
    _scores(fits, drawn, table, parameter, left)
    rivals = {name: fits[name] for name in compared}
    left.set_title(plain(f"Effects on {parameter}: {verdict}"))
    if names := covariates(next(iter(fits.values())), [parameter]):
        x = max(names, key=lambda name: _disagreement(rivals, parameter, name))
        for name in drawn:
            fit = fits[name]
            effect_plots.effect(
                fit, x, ParameterValue(parameter), None, None, 0.95, right, name, shows_rows=False
            )
    else:
        _fitted_values(rivals, parameter, right)
    right.set_title("Where the links differ most")
    return np.array([left, right])
