"""The same models written by hand in PyMC, and in Bambi."""

from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from jobs import Job

BAMBI_FAMILIES = {
    "negative_binomial": "negativebinomial",
    "hurdle_negative_binomial": "hurdle_negativebinomial",
    "normal": "gaussian",
}


def _response(eta: Any, spec: dict[str, Any]) -> Any:
    if spec["link"] == "softplus":
        return pt.softplus(spec["a"] * eta) / spec["a"]
    return {"exp": pt.exp, "logistic": pt.sigmoid, "identity": lambda x: x}[spec["link"]](eta)


def _parameter(name: str, spec: dict[str, Any], job: Job) -> Any:
    """Use standardised columns, and non-centred smooths on a diagonalised penalty."""
    eta = pm.Normal(f"{name}_intercept", spec["centre"], spec["sd"])
    if spec["columns"]:
        x = job.data[spec["columns"]].to_numpy(float)
        slopes = pm.Normal(f"{name}_z", 0, spec["sd"], shape=x.shape[1])
        eta = eta + ((x - x.mean(axis=0)) / x.std(axis=0)) @ slopes
    for k, basis in enumerate(spec["bases"]):
        scale = pm.HalfStudentT(f"{name}_scale_{k}", nu=3, sigma=spec["sd"])
        eta = eta + basis @ (scale * pm.Normal(f"{name}_weights_{k}", shape=basis.shape[1]))
    return _response(eta, spec)


def hand_written(job: Job) -> pm.Model:
    """Write the model as an experienced user would."""
    y = job.data["y"].to_numpy()
    with pm.Model() as model:
        p = {name: _parameter(name, spec, job) for name, spec in job.resolved.items()}
        if job.family == "normal":
            pm.Normal("y", **p, observed=y)
        elif job.family == "negative_binomial":
            pm.NegativeBinomial("y", **p, observed=y)
        elif job.family == "generalized_pareto":
            pm.Potential(
                "y", -pt.log(p["sigma"]) - (1 + 1 / p["xi"]) * pt.log1p(p["xi"] * y / p["sigma"])
            )
        else:  # in closed form, which is much faster than pm.HurdleNegativeBinomial
            mu, alpha = p["mu"][np.flatnonzero(y)], p["alpha"]
            pm.Bernoulli("any", p["psi"], observed=y > 0)
            pm.NegativeBinomial("y", mu=mu, alpha=alpha, observed=y[y > 0])
            pm.Potential("truncation", -pt.log1mexp(-alpha * pt.log1p(mu / alpha)))
    return model


def fit_by_hand(job: Job, **run: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Give the draws, and the slopes in the data's units."""
    compiled = nutpie.compile_pymc_model(hand_written(job))
    draws = nutpie.sample(compiled, seed=1, progress_bar=False, **run).posterior
    slopes = {
        f"{name} {column}": draws[f"{name}_z"].values[..., k] / job.data[column].std(ddof=0)
        for name, spec in job.resolved.items()
        for k, column in enumerate(spec["columns"])
    }
    return draws, slopes


def fit_with_bambi(job: Job, tune: int = 400, **run: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Give the same from Bambi, with nutpie and nutpie's own length of tuning."""
    import bambi

    formulas, priors, links, labels = [], {}, {}, {}
    for k, (name, spec) in enumerate(job.resolved.items()):
        if not spec["columns"]:
            priors[name] = bambi.Prior("LogNormal", mu=spec["centre"], sigma=spec["sd"])
            continue
        formulas.append(f"{name if k else 'y'} ~ {' + '.join(spec['columns'])}")
        own = {"Intercept": bambi.Prior("Normal", mu=spec["centre"], sigma=spec["sd"])}
        for column in spec["columns"]:
            own[column] = bambi.Prior(
                "Normal", mu=0, sigma=spec["sd"] / job.data[column].std(ddof=0)
            )
            labels[f"{name} {column}"] = f"{name}_{column}" if k else column
        priors |= {name: own} if k else own
        links[name] = {"logistic": "logit", "identity": "identity"}.get(spec["link"]) or bambi.Link(
            "softplus",
            link=lambda y, a=spec["a"]: y + np.log(-np.expm1(-a * y)) / a,
            linkinv=lambda x, a=spec["a"]: np.logaddexp(0, a * x) / a,
            linkinv_backend=lambda x, spec=spec: _response(x, spec),
        )
    family = BAMBI_FAMILIES[job.family]
    model = bambi.Model(
        bambi.Formula(*formulas), job.data, family=family, link=links, priors=priors
    )
    options = {"inference_method": "nutpie", "random_seed": 1, "progressbar": False}
    draws = model.fit(tune=tune, **options, **run).posterior
    return draws, {label: draws[name].values for label, name in labels.items()}
