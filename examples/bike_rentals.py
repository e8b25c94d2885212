"""A daily curve for each kind of day, in mean and scale, with exp against softplus on the scale.

The paper's trip durations are not available; hourly rentals of the same scheme stand in for them.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import pymc_softplus as pms


def main(folder: Path = Path("output")) -> None:
    """Fit, print and plot."""
    shift = "C(weekend) + s(day, cyclic=(1, 366)) + s(hour, cyclic=(0, 24))"
    curves = shift.replace("s(hour,", "s(hour, by=C(weekend),")
    models = {"softplus": (curves, pms.Softplus(10)), "exp": (curves, "exp")}
    fits = {
        name: pms.LocationScaleRegression(
            f"np.sqrt(bikers) ~ {terms}", sigma=f"~ {terms}", links={"sigma": link}
        ).fit(pms.datasets.bike_rentals(), random_seed=1, progressbar=False)
        for name, (terms, link) in (models | {"exp, one curve": (shift, "exp")}).items()
    }
    print(pms.compare(fits).round(1))

    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharey="row", layout="constrained")
    for weekend, column in enumerate(axes.T):
        column[0].set_title(f"1 July, {'weekend' if weekend else 'weekday'}")
        for ax, what in zip(column, ("mu", "sigma"), strict=True):
            for name, fit in fits.items():
                fit.plot_effect(
                    "hour", what, at={"day": 182, "weekend": weekend}, ax=ax, label=name
                )
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "bike_rentals.png", dpi=90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
