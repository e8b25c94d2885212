"""The benchmark's jobs, each described so that every contender fits the same posterior."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass
class Predictor:
    """One parameter's link, prior and terms, as this package resolved them."""

    columns: list[str]
    link: str
    a: Any
    centre: float
    sd: float
    bases: list[np.ndarray]  # for each smooth, the columns that take independent normal weights
    to_weights: list[np.ndarray]  # from its B-spline coefficients to those weights


@dataclass
class Job:
    """A model and its table. Heavy jobs take 2 chains of 500 draws, the others 4 of 1,000."""

    family: str
    data: pd.DataFrame
    terms: dict[str, list[str]]
    options: dict[str, Any] = field(default_factory=dict)
    heavy: bool = False
    predictors: dict[str, Predictor] = field(default_factory=dict)

    def standardised(self, columns: list[str]) -> pd.DataFrame:
        """Give columns with mean 0 and standard deviation 1."""
        x = self.data[columns].astype(float)
        return (x - x.mean()) / x.std(ddof=0)

    def model(self) -> Any:
        """Give this package's model."""
        import pymc_softplus as pms

        (_, main), *others = ((k, "~ " + " + ".join(["1", *v])) for k, v in self.terms.items())
        return pms.Regression("y " + main, self.family, **dict(others) | self.options)

    def resolve(self) -> None:
        """Record the links and default priors, so that the peers can use the same."""
        from pymc_softplus.model.problem import Problem

        problem = Problem.of(self.model()._specification, self.data)
        for name, each in problem.predictors.items():
            setting, rows = each.setting, problem.rows.terms[name]
            self.predictors[name] = Predictor(
                list(each.design.linear.labels[1:]),
                setting.link.name,
                setting.link.sharpness,
                setting.origin,
                setting.prior_sd.value * setting.unit,
                [x.term.eta(x.penalty.form, rows[x.term.name]).T for x in each.shrunk],
                [np.linalg.pinv(x.penalty.form) for x in each.shrunk],
            )

    def as_by_hand(self, fit: Any) -> dict[str, np.ndarray]:
        """Give this package's draws in the hand-written model's names and units."""
        posterior, renamed = fit._posterior, {}
        values = posterior.draws.values
        for name, spec in self.predictors.items():
            x, coefficients = self.data[spec.columns].to_numpy(float), values[f"{name}_coef"]
            renamed[f"{name}_level"] = coefficients @ np.append(1, x.mean(axis=0))
            if spec.columns:
                renamed[f"{name}_slopes"] = coefficients[..., 1:] * x.std(axis=0)
            for k, term in enumerate(posterior.binding.designs[name].penalised):
                renamed[f"{name}_smooth{k}"] = values[term.name] @ spec.to_weights[k]
                renamed[f"{name}_smooth{k}_scale"] = values[term.scale]
        return renamed


def simulated(rows: int) -> Job:
    """Give negative binomial counts with six covariates."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 6)), columns=[f"x{k}" for k in range(6)])
    columns = list(data)
    mu = np.logaddexp(0, 3 * (3 + data.to_numpy() @ [1, -0.5, 0.4, 0.3, -0.2, 0.1])) / 3
    data["y"] = rng.negative_binomial(2, 2 / (2 + mu))
    return Job("negative_binomial", data, {"mu": columns, "alpha": []}, heavy=True)


def make(name: str) -> Job:
    """Give a job by name."""
    import pymc_softplus as pms

    if name in ("visits", "hurdle"):
        data = pms.datasets.doctor_visits().eval("y = visits\nmale = 1.0 * (gender == 'male')")
        columns = ["male", "age", "income", "illness", "reduced", "health"]
        terms = {"mu": columns, "alpha": []}
        if name == "visits":
            return Job("negative_binomial", data, terms)
        return Job("hurdle_negative_binomial", data, terms | {"psi": columns})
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
