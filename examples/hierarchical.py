"""A hand-built model: each clinic has its own additive effect of a treatment's dose."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_softplus as pms


def main(draws: int = 1000) -> None:
    """Simulate, fit and print."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"clinic": rng.integers(20, size=1000), "dose": rng.uniform(0, 2, 1000)})
    data["age"] = rng.uniform(20, 80, 1000)
    clinic, dose = data["clinic"].to_numpy(), data["dose"].to_numpy()
    eta = (
        2
        + 0.05 * data["age"]
        + rng.normal(size=20)[clinic]
        + rng.normal(-1, 0.5, 20)[clinic] * dose
    )
    data["attacks"] = rng.negative_binomial(10, 10 / (10 + np.logaddexp(0, 2 * eta) / 2))

    with pm.Model():
        baseline = pms.predictor("baseline", "~ age + (1 | clinic)", data, typical=3)
        effect, spread = pm.Normal("effect", 0, 2), pm.HalfNormal("spread", 1)
        slopes = effect + spread * pm.Normal("offset", shape=20)
        mu = pms.softplus(baseline + slopes[clinic] * dose, a=2)
        pms.NegativeBinomial(
            "attacks", mu=mu, alpha=pm.Gamma("alpha", 2, 0.1), observed=data["attacks"]
        )
        posterior = pm.sample(draws, tune=draws, target_accept=0.9, random_seed=1).posterior
    for name, truth in {"effect": -1, "spread": 0.5, "alpha": 10}.items():
        low, high = posterior[name].quantile([0.025, 0.975]).values
        print(f"{name}: {low:.2f} to {high:.2f} (simulated with {truth})")


if __name__ == "__main__":
    main()
