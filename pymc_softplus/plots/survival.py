"""Fitted survival curves over the Kaplan-Meier estimate."""

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pymc_softplus.plots.style import GREY, Layer
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.subgroups import Subgroups
from pymc_softplus.results.survival import survival_curves

_STEPS = "Kaplan–Meier"


def survival(
    posterior: Posterior, subgroups: Subgroups, level: float, ax: Axes | None, labels: list[str]
) -> Axes:
    """Draw each subgroup's curve with its band, and its steps thinly in the same colour."""
    response = posterior.binding.response.label
    step = "post" if posterior.family.values.step else None
    for label, (fitted, steps) in zip(
        labels, survival_curves(posterior, subgroups, level), strict=True
    ):
        layer = Layer(ax, label, response, f"share of rows above that {response}")
        ax = layer.ax
        if steps is not None:
            ax.step(steps.index, steps, where="post", color=layer.colour, lw=0.9)
            if _STEPS not in ax.get_legend_handles_labels()[1]:
                ax.add_line(Line2D([], [], color=GREY, lw=0.9, label=_STEPS))
        layer.band(fitted.index, fitted, step)
        (line,) = ax.plot(
            fitted["estimate"],
            color=layer.colour,
            ls=layer.line,
            lw=2.2,
            drawstyle="steps-post" if step else "default",
        )
        layer.finish(line)
    layer.ax.set_ylim(0, 1.02)
    return layer.ax
