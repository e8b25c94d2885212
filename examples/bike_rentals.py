"""Cyclic smooths in mean and scale, with exp against softplus on the scale.

The paper's trip durations are not available; hourly rentals of the same scheme stand in for them.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pymc_softplus as pms


def main(folder: Path = Path("output"), draws: int = 1000) -> None:
    """Fit, print and plot."""
    terms = "weekend + s(day, k=20, cyclic=(1, 366)) + s(hour, k=20, cyclic=(0, 24))"
    fits = {
        name: pms.LocationScaleRegression(
            f"np.sqrt(bikers) ~ {terms}", sigma=f"~ {terms}", links={"sigma": link}
        ).fit(pms.datasets.bike_rentals(), draws=draws, random_seed=1, progressbar=False)
        for name, link in {"softplus": pms.Softplus(10), "exp": "exp"}.items()
    }
    print(pms.compare(fits, ic="dic").round(1))
    weekend = {name: fit.effects("sigma").loc["weekend"] for name, fit in fits.items()}
    print("The weekend's effect on sigma:", pd.DataFrame(weekend).round(3), sep="\n")

    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharey=True, layout="constrained")
    for weekend, row in enumerate(axes):
        for ax, (month, day) in zip(row, {"January": 1, "July": 182}.items(), strict=True):
            for name, fit in fits.items():
                fit.plot_effect(
                    "hour", "sigma", at={"day": day, "weekend": weekend}, ax=ax, label=name
                )
            ax.set_title(f"1 {month}, {'weekend' if weekend else 'weekday'}")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "bike_rentals.png", dpi=90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
