"""Doctor visits under both links: the comparison, the coefficients and four plots."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import pymc_softplus as pms


def main(folder: Path = Path("output"), draws: int = 1000) -> None:
    """Fit, print and plot."""
    visits = pms.datasets.doctor_visits()
    formula = "visits ~ gender + age + income + illness + reduced + health"
    fits = {
        link: pms.NegativeBinomialRegression(formula, links={"mu": link}).fit(
            visits, draws=draws, random_seed=1
        )
        for link in ("softplus", "exp")
    }
    print(pms.compare(fits).round(1), *fits.values(), sep="\n\n")

    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for name, fit in fits.items():
        fit.plot_effect("reduced", at={"illness": 4}, ax=axes[0, 0], label=name)
        fit.plot_rootogram(ax=axes[1, 0], label=name)
        fit.plot_worm(random_seed=1, ax=axes[1, 1], label=name)
    fits["softplus"].plot_linear_part(ax=axes[0, 1])
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "demo.png", dpi=90)
    print(f"\nThe plots are in {folder.resolve()}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
