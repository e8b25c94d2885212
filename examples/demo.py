"""Doctor visits under three links: the verdict, the coefficients and four plots."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import pymc_softplus as pms


def main(folder: Path = Path("output")) -> None:
    """Fit, print and plot."""
    visits = pms.datasets.doctor_visits()
    formula = "visits ~ gender + age + income + illness + reduced + health"
    model = pms.NegativeBinomialRegression(formula)
    choice = model.compare_links(visits, random_seed=1)
    print(choice, choice.fits["softplus"], sep="\n\n")

    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    choice.plot(axes=axes[0])
    choice.fits["softplus"].plot_linear_part(ax=axes[1, 0])
    for name in ("softplus", "between", "exp"):
        choice.fits[name].plot_rootogram(ax=axes[1, 1], label=name)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "demo.png", dpi=90)
    print(f"\nThe plots are in {folder.resolve()}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
