"""Let the doctor visits say where they lie between multiplicative and additive."""

import pymc_softplus as pms


def main(draws: int = 1000) -> None:
    """Fit and print."""
    model = pms.NegativeBinomialRegression(
        "visits ~ gender + age + income + illness + reduced + health",
        links={"mu": pms.Softplus("estimate")},
    )
    fit = model.fit(pms.datasets.doctor_visits(), draws=draws, random_seed=1)
    print(fit, fit.effects(change={"age": 0.1}).round(3).to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
