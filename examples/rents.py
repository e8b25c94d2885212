"""The paper's Munich rents: quantile curves under both links, beside quantile regression.

    python examples/rents.py rent99.csv

The table (Fahrmeir, Kneib, Lang and Marx 2013) is published as `rent99` in the R package
gamlss.data. It needs the columns rent and area. The script also needs statsmodels.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import statsmodels.formula.api as smf

import pymc_softplus as pms

LEVELS = [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]


def main(csv: Path, folder: Path = Path("output")) -> None:
    """Fit, print and plot."""
    rents, fits = pd.read_csv(csv), {}
    figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
    for name, link in {"softplus": pms.Softplus(30), "exp": "exp"}.items():
        model = pms.LocationScaleRegression(
            "rent ~ area", "~ area", links={"sigma": link}, priors="flat"
        )
        fits[name] = model.fit(rents, random_seed=1, progressbar=False)
        fits[name].plot_quantiles("area", q=LEVELS, ax=ax, label=name)
    print(pms.compare(fits, ic="dic").round(1), fits["softplus"], sep="\n\n")

    ends = pd.DataFrame({"area": [rents["area"].min(), rents["area"].max()]})
    for q in LEVELS:
        (line,) = ax.plot(
            ends,
            smf.quantreg("rent ~ area", rents).fit(q, max_iter=20_000).predict(ends),
            "k:",
            lw=1,
        )
    line.set_label("quantile regression")
    ax.legend(frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "rents.png", dpi=90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:])) if sys.argv[1:] else sys.exit(__doc__)
