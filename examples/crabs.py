"""The paper's horseshoe crabs.

    python examples/crabs.py crabs.csv

The table (Brockmann 1996; Agresti 2013) is published as `crabs` in the R package glmbb. It needs
the columns satellites, width and color, with color coded 1 to 4 from light to dark.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_softplus as pms


def main(csv: Path, folder: Path = Path("output")) -> None:
    """Fit, print and plot."""
    crabs, formula, models = pd.read_csv(csv), "satellites ~ width + color", {}
    for name, link in {"softplus": pms.Softplus(5), "exp": "exp"}.items():
        options = {"links": {"mu": link}, "priors": "flat"}
        models[f"NB, {name}"] = pms.NegativeBinomialRegression(
            formula, variance="linear", **options
        )
        # Under a flat prior the hurdle's alpha can drift to infinity, so it keeps the default.
        options["priors"] = {"mu": "flat", "psi": "flat"}
        models[f"hurdle, {name}"] = pms.HurdleNegativeBinomialRegression(
            formula, psi="~ width + color", **options
        )
    run = {"random_seed": 1, "progressbar": False}
    fits = {name: model.fit(crabs, **run) for name, model in models.items()}
    print(pms.compare(fits, ic="dic").round(1), fits["NB, softplus"], fits["NB, exp"], sep="\n\n")
    print(fits["NB, softplus"].linear_part().round(3), fits["NB, exp"].effects()["ratio"], sep="\n")
    limited = pms.NegativeBinomialRegression(
        formula, variance="linear", links={"mu": "softplus_exp"}
    )
    print(limited.fit(crabs, **run))

    figure, (mean, zero, qq) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    grid = pd.DataFrame({"width": np.linspace(21, 33.5, 60), "color": crabs["color"].mean()})
    for name, fit in fits.items():
        line = fit.plot_effect("width", level=0.5, ax=mean, label=name).lines[-1]
        share = fit.predict_cdf(grid, y=0)["estimate"]
        zero.plot(grid["width"], share, color=line.get_color(), ls=line.get_linestyle())
        fit.plot_qq(random_seed=1, ax=qq, label=name)
    zero.set(xlabel="width", ylabel="P(no satellite)")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "crabs.png", dpi=90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:])) if sys.argv[1:] else sys.exit(__doc__)
