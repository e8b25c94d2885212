"""The benchmark's jobs, each described so that every contender fits the same posterior."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass
class Job:
    """A model and its table. Heavy jobs take 2 chains of 500 draws, the others 4 of 1,000."""

    family: str
    data: pd.DataFrame
    terms: dict[str, list[str]]
    options: dict[str, Any] = field(default_factory=dict)
    heavy: bool = False
    # For the peers: each parameter's link, prior and spline bases, as this package resolved them
    resolved: dict[str, dict[str, Any]] = field(default_factory=dict)

    def model(self, **changes: Any) -> Any:
        """Give this package's model."""
        import pymc_softplus as pms

        (_, main), *others = ((k, "~ " + " + ".join(["1", *v])) for k, v in self.terms.items())
        return pms.Regression("y " + main, self.family, **dict(others) | self.options | changes)

    def resolve(self) -> None:
        """Record the links and default priors, so that the peers can use the same."""
        from pymc_softplus.model.problem import Problem

        problem = Problem(self.model()._specification, self.data, always_centred=True)
        for name, each in problem.predictors.items():
            bands = zip(problem.rows.matrices[name].bands, each.forms, strict=True)
            self.resolved[name] = {
                "columns": each.design.terms[1:],
                "link": each.link.name,
                "a": each.link.sharpness,
                "centre": each.origin,
                "sd": each.prior_sd * each.unit,
                "bases": [band.matrix() @ wiggles for band, (wiggles, _) in bands],
            }


def simulated(rows: int, hurdle: bool = False) -> Job:
    """Give negative binomial counts with six covariates."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 6)), columns=[f"x{k}" for k in range(6)])
    columns = list(data)
    mu = np.logaddexp(0, 3 * (3 + data.to_numpy() @ [1, -0.5, 0.4, 0.3, -0.2, 0.1])) / 3
    data["y"] = rng.negative_binomial(2, 2 / (2 + mu))
    if not hurdle:
        return Job("negative_binomial", data, {"mu": columns, "alpha": []}, heavy=True)
    data["y"] *= rng.random(rows) < 0.7
    return Job("hurdle_negative_binomial", data, {"mu": columns, "alpha": [], "psi": columns[:2]})


def make(name: str) -> Job:
    """Give a job by name."""
    import pymc_softplus as pms

    if name == "visits":
        data = pms.datasets.doctor_visits().eval("y = visits\nmale = 1.0 * (gender == 'male')")
        columns = ["male", "age", "income", "illness", "reduced", "health"]
        return Job("negative_binomial", data, {"mu": columns, "alpha": []})
    if name == "hurdle":
        return simulated(1000, hurdle=True)
    if name == "food":
        data = pms.datasets.food_expenditure().eval("y = foodexp")
        return Job("normal", data, {"mu": ["income"], "sigma": ["income"]})
    if name == "breaches":
        data = pms.datasets.data_breaches().eval("y = affected - 7350.5").query("y > 0")
        columns = ["year", "associate", "hacking"]
        return Job("generalized_pareto", data, {"sigma": columns, "xi": columns})
    if name == "bikes":
        data = pms.datasets.bike_rentals().eval("y = bikers ** 0.5")
        terms = ["weekend", "s(day, cyclic=(1, 366))", "s(hour, cyclic=(0, 24))"]
        return Job("normal", data, {"mu": terms, "sigma": terms}, {"links": {"sigma": "exp"}}, True)
    return simulated(int(name))
