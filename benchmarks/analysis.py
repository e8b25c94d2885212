"""The work after a fit: here, in Bambi and ArviZ, and in SciPy."""

import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

import arviz as az
import numpy as np
import peers
from jobs import Job
from scipy import special, stats
from threadpoolctl import threadpool_limits

QUANTILE, QUANTILE_ROWS = 0.9, 5000
LINKS = ("softplus", "exp")
BOUNDS = [0.5, 0.025, 0.975]


class Clock(dict):
    """Seconds, by the name of a call."""

    def __call__(self, name: str, function: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = function()
        self[name] = time.perf_counter() - start
        return result


def _ours(job: Job, clock: Clock, run: dict[str, int]) -> float:
    import pymc_softplus as pms

    def fitted(link: str) -> Any:
        formula = "y ~ " + " + ".join(job.terms["mu"])
        model = pms.NegativeBinomialRegression(formula, links={"mu": link})
        return model.fit(job.data, random_seed=1, progressbar=False, **run)

    fits = clock("fits", lambda: {link: fitted(link) for link in LINKS})
    table, fit = clock("compare", lambda: pms.compare(fits)), fits["softplus"]
    clock("residuals", lambda: fit.residuals(random_seed=1))
    clock("predict_quantile", lambda: fit.predict_quantile(job.data[:QUANTILE_ROWS], q=QUANTILE))
    clock("effects", fit.effects)
    clock("predict", fit.predict)
    return table.loc["softplus", "elpd"]


def _residuals(distribution: Any, y: np.ndarray) -> np.ndarray:
    chance = distribution.cdf(y).mean(axis=0)
    if hasattr(distribution.dist, "pmf"):
        chance -= np.random.default_rng(1).random(len(y)) * distribution.pmf(y).mean(axis=0)
    return special.ndtri(chance)


def _with_bambi(job: Job, clock: Clock, run: dict[str, int]) -> float:
    """Do the same as a user of Bambi would, on standardised columns."""
    import bambi

    columns, y = job.terms["mu"], job.data["y"].to_numpy()
    steps = 1 / job.data[columns].std()
    data = ((job.data[columns] - job.data[columns].mean()) * steps).assign(y=y)
    links = {"softplus": peers.bambi_link(job.predictors["mu"]), "exp": "log"}

    def fitted(link: str) -> tuple[Any, Any]:
        formula = "y ~ " + " + ".join(columns)
        model = bambi.Model(formula, data, "negativebinomial", link={"mu": links[link]})
        options = {"inference_method": "nutpie", "random_seed": 1, "progressbar": False}
        with threadpool_limits(1):
            return model, model.fit(cores=2, **{"tune": 400} | run, **options)

    fits = clock("fits", lambda: {link: fitted(link) for link in LINKS})
    model, idata = fits["softplus"]

    def mean(rows: Any) -> np.ndarray:
        found = model.predict(idata, data=rows, inplace=False)
        group = "predictions" if "predictions" in found.children else "posterior"
        return found[group]["mu"].values.reshape(-1, len(rows))

    def distribution(rows: Any) -> Any:
        alpha = idata.posterior["alpha"].values.reshape(-1, 1)
        return stats.nbinom(alpha, alpha / (alpha + mean(rows)))

    def effects() -> list[np.ndarray]:
        before = mean(data).mean(axis=1)
        after = (mean(data.assign(**{x: data[x] + steps[x]})).mean(axis=1) for x in columns)
        return [np.quantile(each - before, BOUNDS) for each in after]

    def scored() -> dict[str, Any]:
        return {k: m.compute_log_likelihood(x, inplace=False) for k, (m, x) in fits.items()}

    table = clock("compare", lambda: az.compare(scored(), method="pseudo-BMA", round_to=6))
    clock("residuals", lambda: _residuals(distribution(data), y))
    first = data[:QUANTILE_ROWS]
    clock("predict_quantile", lambda: np.quantile(distribution(first).ppf(QUANTILE), BOUNDS, 0))
    clock("effects", effects)
    clock("predict", lambda: np.quantile(mean(data), BOUNDS, 0))
    return table.loc["softplus", "elpd"]


def whole(job: Job, who: str, length: str) -> dict[str, float]:
    """Time two fits, and the five calls that compare, check and read them."""
    import_module({"ours": "pymc_softplus.regression"}.get(who, who))
    clock, run = (
        Clock(),
        {"draws": 50, "tune": 20, "chains": 2} if length == "token" else {"chains": 4},
    )
    elpd = {"ours": _ours, "bambi": _with_bambi}[who](job, clock, run)
    return clock | {"elpd": float(elpd)}


def subgroups(job: Job, who: str) -> dict[str, float]:
    """Time a fit, then an average and an effect by the halves of its first column."""
    first, second, *_ = columns = job.terms["mu"]
    data = job.data.assign(**{first: 1.0 * (job.data[first] > job.data[first].mean())})
    formula = "y ~ " + " + ".join(columns)
    change = data[second].quantile([0.25, 0.75]).tolist()
    clock = Clock()
    if who == "ours":
        import pymc_softplus as pms

        model = pms.NegativeBinomialRegression(formula, links={"mu": "exp"})
        fit = clock("fit", lambda: model.fit(data, random_seed=1, progressbar=False))
        clock("average", lambda: fit.average(by=first))
        options = {"change": {second: tuple(change)}, "variables": second, "by": first}
        table = clock("effect", lambda: fit.effects(**options))
        return clock | {"estimate": table["estimate"].iloc[0]}

    import bambi

    peer = bambi.Model(formula, data, "negativebinomial")
    options = {"inference_method": "nutpie", "random_seed": 1, "progressbar": False}
    with threadpool_limits(1):
        idata = clock("fit", lambda: peer.fit(cores=2, chains=4, tune=400, **options))
    clock("average", lambda: bambi.interpret.predictions(peer, idata, average_by=first))
    contrast = {second: change}
    result = clock(
        "effect", lambda: bambi.interpret.comparisons(peer, idata, contrast, average_by=first)
    )
    return clock | {"estimate": float(result.summary["estimate"].iloc[0])}


def _distribution(family: str, mu: np.ndarray, *shape: np.ndarray) -> Any:
    return {
        "poisson": lambda: stats.poisson(mu),
        "negative_binomial": lambda: stats.nbinom(shape[0], shape[0] / (shape[0] + mu)),
        "gamma": lambda: stats.gamma(shape[0], scale=mu / shape[0]),
        "student_t": lambda: stats.t(shape[1], mu, shape[0]),
    }[family]()


def against_scipy(job: Job, family: str) -> dict[str, float]:
    """Time LOO, residuals and quantiles from the same 4,000 draws, and check that they agree."""
    import pymc_softplus as pms

    columns, clock = job.terms["mu"], Clock()
    x = np.column_stack([np.ones(len(job.data)), job.data[columns]])
    truth = np.logaddexp(0, x @ [3, 1, -0.5, 0.4, 0.3, -0.2, 0.1])
    data = job.data.assign(y=_distribution(family, truth, 2.0, 5.0).rvs(random_state=0))
    links = dict.fromkeys(["sigma"] * (family == "student_t"), "exp") | {"mu": pms.Softplus(1)}
    model = pms.Regression("y ~ " + " + ".join(columns), family, links=links)
    for seed in (0, 1):  # the first loads the loops
        fit = model.fit(data, method="laplace", random_seed=seed)
        residuals = clock("residuals", fit.residuals)  # before LOO, which would do part of it
        ours = [clock("loo", lambda fit=fit: fit.loo(repair=False)).elpd, residuals]
        ours.append(clock("quantile", lambda fit=fit: fit.predict_quantile(q=QUANTILE)))
    idata = fit.idata
    draws = [idata.posterior[f"{name}_coef"].values.reshape(4000, -1) for name in fit.links]

    def distribution() -> Any:
        return _distribution(family, np.logaddexp(0, draws[0] @ x.T), *map(np.exp, draws[1:]))

    loo = clock("their loo", lambda: az.loo(idata))
    residuals = clock("their residuals", lambda: _residuals(distribution(), data["y"].to_numpy()))
    quantiles = clock(
        "their quantile", lambda: np.quantile(distribution().ppf(QUANTILE), BOUNDS, 0)
    )
    np.testing.assert_allclose(ours[0], loo["elpd_loo"] if "elpd_loo" in dir(loo) else loo.elpd)
    np.testing.assert_allclose(ours[2], quantiles.T, rtol=1e-9)
    if family in ("gamma", "student_t"):  # the others are randomised
        np.testing.assert_allclose(ours[1], residuals, atol=1e-8)
    return clock
