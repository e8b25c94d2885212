"""One fit in liesel-gam or gamfit, with that package's own priors and sampler.

liesel-gam needs Python 3.13, so `run.py` starts this file with the interpreter in OTHERS_PYTHON.
It imports nothing of this package.
"""

import json
import sys
import time
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

CYCLES = {"day": (1, 366), "hour": (0, 24)}


def _cyclic(term: str) -> str | None:
    return term[2:].split(",")[0] if term.startswith("s(") else None


def liesel_gam(data: pd.DataFrame, spec: dict[str, Any]) -> tuple[str, np.ndarray]:
    """Give the method, and (chain, draw, coefficient) values."""
    import jax
    import liesel.goose as gs
    import liesel.model as lsl
    import liesel_gam as gam
    from tensorflow_probability.substrates.jax import distributions

    builder, p = gam.TermBuilder.from_df(data), {}
    for name, terms in spec["terms"].items():
        link, a, start = spec["links"][name]
        responses = {"softplus": lambda x, a=a: jax.nn.softplus(a * x) / a, "exp": jax.numpy.exp}
        p[name] = gam.AdditivePredictor(name, inv_link=responses.get(link))
        p[name].intercept.value = start
        if linear := [x for x in terms if not _cyclic(x)]:
            p[name] += builder.lin(" + ".join(linear))
        for column in filter(None, map(_cyclic, terms)):
            p[name] += builder.cp(column, k=20)
    if spec["family"] == "normal":
        family = lsl.Dist(distributions.Normal, loc=p["mu"], scale=p["sigma"])
    else:
        odds = lsl.Var.new_calc(lambda mu, alpha: jax.numpy.log(mu / alpha), p["mu"], p["alpha"])
        family = lsl.Dist(distributions.NegativeBinomial, total_count=p["alpha"], logits=odds)
    model = lsl.Model([lsl.Var.new_obs(data["y"].to_numpy(float), family, name="y")])
    results = gs.LieselMCMC(model).run_for_epochs(
        seed=1,
        num_chains=spec["chains"],
        adaptation=400,
        posterior=spec["draws"],
        show_progress=False,
    )
    draws = map(np.asarray, results.get_posterior_samples().values())
    return "IWLS", np.concatenate([x.reshape(*x.shape[:2], -1) for x in draws], axis=2)


def gamfit(data: pd.DataFrame, spec: dict[str, Any]) -> tuple[str, np.ndarray]:
    """Give the same given its estimates of the smoothing parameters, under its log link."""
    package = import_module("gamfit")

    def written(term: str) -> str:
        if column := _cyclic(term):
            low, high = CYCLES[column]
            return f"cyclic({column}, k=20, period_start={low}, period_end={high})"
        return term

    main, other = (" + ".join(map(written, terms)) for terms in spec["terms"].values())
    options = {"noise_formula": other} if other else {"family": "negative-binomial"}
    found = package.fit(data, f"y ~ {main}", **options).sample(data, samples=spec["draws"], seed=1)
    return found.method, found.samples.reshape(found.config.n_chains, -1, found.samples.shape[1])


if __name__ == "__main__":
    who, table, text = sys.argv[1:]
    import_module(who)
    data = pd.read_csv(table)
    linear = data.columns.difference(["y", *CYCLES])
    data[linear] = (data[linear] - data[linear].mean()) / data[linear].std()
    start = time.perf_counter()
    method, draws = {"liesel_gam": liesel_gam, "gamfit": gamfit}[who](data, json.loads(text))
    total, ess = time.perf_counter() - start, import_module("arviz").ess
    least = min(float(ess(x)) for x in np.moveaxis(draws, 2, 0))
    print(json.dumps({"total": total, "ess": least, "method": method}))
