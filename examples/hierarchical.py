"""A hierarchical model of your own, from blocks: read its linear part, and compare links by LOO."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_softplus as pms


def simulated() -> pd.DataFrame:
    """Give attacks in 20 clinics, where a unit of dose prevents one attack."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"clinic": rng.integers(20, size=1000), "dose": rng.uniform(0, 2, 1000)})
    data["age"] = rng.uniform(20, 80, 1000)
    eta = 0.08 * data["age"] - data["dose"] + rng.normal(size=20)[data["clinic"]]
    return data.assign(attacks=rng.negative_binomial(10, 10 / (10 + np.logaddexp(0, 2 * eta) / 2)))


def main(draws: int = 1000) -> None:
    """Simulate, fit and print."""
    data, samples = simulated(), {}
    for name, link in {"softplus": pms.Softplus(2), "exp": "exp"}.items():
        with pm.Model():
            mu = pms.predictor("mu", "~ age + dose + (1 | clinic)", data, link, typical=3)
            pms.NegativeBinomial(
                "y", mu=mu, alpha=pm.Gamma("alpha", 2, 0.1), observed=data["attacks"]
            )
            samples[name] = pms.sample(draws, random_seed=1, progressbar=False)
            pm.compute_log_likelihood(samples[name], progressbar=False)
            if name == "softplus":
                print(pms.fitted("mu", samples[name]).linear_part().round(2))
    print(pms.compare(samples).round(1))


if __name__ == "__main__":
    main()
