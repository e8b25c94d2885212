"""Extreme quantiles under exp and softplus links on the Pareto shape.

The paper's bank losses are not available; the sizes of health data breaches stand in for them.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pymc_softplus as pms


def main(folder: Path = Path("output")) -> None:
    """Fit, print and plot."""
    terms = "I(year - 2012) + associate + hacking"
    links = {"exp": "exp", **{f"softplus {a}": pms.Softplus(a) for a in (1, 5, 10)}}
    choices = {name: (terms, link) for name, link in links.items()} | {
        "no covariates": ("1", "exp")
    }
    fits = {
        name: pms.GeneralizedParetoRegression(
            f"affected ~ {right}", xi=f"~ {right}", threshold_quantile=0.75, links={"xi": link}
        ).fit(pms.datasets.data_breaches(), random_seed=1, progressbar=False)
        for name, (right, link) in choices.items()
    }
    extremes = {name: fit.predict_quantile(q=0.999) for name, fit in fits.items()}
    medians = pd.DataFrame({name: table["estimate"] for name, table in extremes.items()})
    widths = pd.DataFrame({name: table.eval("upper - lower") for name, table in extremes.items()})
    table = pms.compare(fits, ic="dic")[["dic", "p_d"]].assign(
        anderson_darling=pd.Series({name: fit.anderson_darling() for name, fit in fits.items()}),
        largest_median=medians.max(),
        widest_interval=widths.max(),
    )
    ratios = widths.filter(like="softplus").div(widths["exp"], axis=0)
    print(table.to_string(float_format="{:.5g}".format))
    print("Interval widths over those under exp:", ratios.describe().round(3), sep="\n")

    figure, (qq, spread, ratio) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    for name, fit in fits.items():
        points = fit.plot_qq(ax=qq, label=name).collections[-1]
        if name in ratios:
            ratio.scatter(medians["exp"], ratios[name], s=12, color=points.get_facecolor())
    spread.boxplot(medians)
    spread.set_xticks(range(1, 6), medians.columns, rotation=20)
    spread.set(yscale="log", ylabel="99.9% quantile (people)")
    ratio.axhline(1, color="grey", lw=1)
    ratio.set(xscale="log", yscale="log", xlabel="99.9% quantile under exp (people)")
    ratio.set_ylabel("interval width, softplus over exp")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "breach_sizes.png", dpi=90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
