"""Effects, quantile curves, smooths and the linear part."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from pymc_softplus._types import Level, Numbers
from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.formula.table import numbers
from pymc_softplus.plots.style import GREY, Layer, plain
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions import effects, grids, predictions
from pymc_softplus.results.reporting import linear_part


def default_label(posterior: Posterior, what: str | None = None) -> str:
    """Name a fit by the link of one parameter, or else of those that vary and are not linear."""
    binding = posterior.binding
    if what in binding.links:
        return binding.links[str(what)].label
    varying = [name for name, design in binding.designs.items() if not design.is_constant]
    chosen = [name for name in varying if binding.links[name].image == "positive"]
    names = chosen or list(binding.links)[:1]
    return "; ".join(f"{name}: {binding.links[name].label}" for name in names)


def _positions(
    layer: Layer, posterior: Posterior, at: Evaluation, x: str, levels: list[Level] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return where the grid and the fitted rows lie on the axis."""
    if levels is None:
        return numbers(at.rows.frame[x]), numbers(posterior.rows.frame[x])
    layer.ax.set_xticks(range(len(levels)), [plain(level) for level in levels])
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(posterior.rows))
    return np.arange(len(levels)), effects.fitted_codes(posterior.rows.frame[x], levels) + jitter


def _responses(layer: Layer, posterior: Posterior, x: np.ndarray) -> None:
    rows = posterior.rows
    layer.data(x, rows.y, posterior.binding.response.view.is_censored(rows.marks))


def effect(
    posterior: Posterior,
    x: str,
    what: str,
    at: Mapping[str, Level] | None,
    level: float,
    ax: Axes | None,
    label: str | None,
    shows_rows: bool = True,
) -> Axes:
    """Draw a quantity against a covariate, over the data or, on another scale, over a rug."""
    posterior.parameters_for(what)
    grid, levels = grids.along(posterior, x, at)
    table = predictions.predict(grid, what, level)
    is_observed = bool(posterior.rows.marks)  # a block has no response
    ylabel = f"{what} of {posterior.binding.response.label}" if is_observed else what
    layer = Layer(ax, label or default_label(posterior, what), x, ylabel)
    positions, observed = _positions(layer, posterior, grid, x, levels)
    is_on_their_scale = what == "mean" or (what == "mu" and posterior.family.values.shows_mu)
    if shows_rows and is_observed and is_on_their_scale:
        _responses(layer, posterior, observed)
    elif layer.is_first:
        bottom = layer.ax.get_xaxis_transform()
        layer.ax.plot(observed, 0 * observed + 0.01, "|", color=GREY, alpha=0.3, transform=bottom)
    if levels is None:
        return layer.curve(positions, table)
    positions = positions + 0.08 * layer.count
    layer.ax.vlines(positions, table["lower"], table["upper"], color=layer.colour)
    return layer.finish(layer.ax.plot(positions, table["estimate"], "o", color=layer.colour)[0])


def quantiles(
    posterior: Posterior,
    x: str,
    q: Numbers,
    at: Mapping[str, Level] | None,
    ax: Axes | None,
    label: str | None,
) -> Axes:
    """Draw quantile curves over the data."""
    grid, levels = grids.along(posterior, x, at)
    q = np.atleast_1d(q).tolist()
    curves = predictions.quantile(grid, q, 0.95)["estimate"].to_numpy().reshape(-1, len(q))
    response = posterior.binding.response.label
    layer = Layer(ax, label or default_label(posterior), x, response)
    positions, observed = _positions(layer, posterior, grid, x, levels)
    _responses(layer, posterior, observed)
    lines = layer.ax.plot(positions, curves, color=layer.colour, ls=layer.line, lw=1.3)
    for value, end in zip(q, curves[-1], strict=True) if layer.is_first else ():
        layer.ax.annotate(f" {100 * value:g}%", (positions[-1], end), va="center", fontsize="small")
    layer.ax.margins(x=0.08)
    return layer.finish(lines[0])


def smooth(
    posterior: Posterior,
    x: str | None,
    what: str | None,
    level: float,
    ax: Axes | None,
    label: str | None,
) -> Axes:
    """Draw a centred smooth on the link scale."""
    name, term, variable, curves = grids.smooth_curves(posterior, x, what, level)
    for own, curve in curves.items():
        entry = "; ".join(filter(None, [label, own])) or default_label(posterior, name)
        layer = Layer(ax, entry, variable, f"{term} in the predictor of {name}")
        layer.ax.axhline(0, color=GREY, lw=0.8)
        ax = layer.curve(curve.index, curve)
    return layer.ax


def surface(
    posterior: Posterior, x: str, z: str, what: str, at: Mapping[str, Level] | None, ax: Axes | None
) -> Axes:
    """Draw a quantity over two covariates as filled contours, with the rows as points."""
    table = grids.surface(posterior, x, z, what, at)
    frame = posterior.rows.frame
    layer = Layer(ax, "", x, z)
    contours = layer.ax.contourf(table.columns, table.index, table, levels=12, cmap="viridis")
    size = min(9, 3000 / len(frame))
    layer.ax.scatter(
        numbers(frame[x]), numbers(frame[z]), s=size, color="white", edgecolor="black", lw=size / 30
    )
    label = plain(f"{what} of {posterior.binding.response.label}")
    layer.ax.figure.colorbar(contours, ax=layer.ax, label=label)
    return layer.ax


def linear(
    posterior: Posterior,
    what: str | None,
    tolerance: float,
    change: Mapping[str, float] | None,
    ax: Axes | None,
    label: str | None,
) -> Axes:
    """Draw the share of rows above each value of the predictor, and each term's threshold."""
    predictors = linear_part.softplus_predictors(posterior)
    if not predictors:
        raise SpecificationError(
            "the linear part belongs to a softplus link, and this fit has none. Use plot_effect."
        )
    table = linear_part.linear_part(posterior, tolerance, change)
    owners = table.index.get_level_values("parameter")
    name = next(iter([*owners, *predictors])) if what is None else what
    check_choice("parameter with a softplus link", name, predictors)
    xlabel = f"linear predictor of {name}"
    layer = Layer(ax, label or default_label(posterior, name), xlabel, "share of rows above")
    terms = table[owners == name].sort_values("threshold")
    eta = predictors[name][1]
    line = layer.ax.ecdf(
        eta, posterior.rows.weights, complementary=True, color=layer.colour, ls=layer.line
    )
    layer.ax.scatter(
        terms["threshold"], terms["share"], color=layer.colour, zorder=3, clip_on=False
    )
    for k, ((_, term), row) in enumerate(terms.iterrows()):
        layer.ax.annotate(
            plain(f"{term}: {row['share']:.1%}"),
            (row["threshold"], row["share"]),
            (0.55, 0.82 - 0.06 * (k + layer.count * len(terms))),
            textcoords="axes fraction",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": GREY, "lw": 0.5, "relpos": (0, 0.5)},
        )
    layer.ax.set_ylim(0, 1.05)
    return layer.finish(line)
