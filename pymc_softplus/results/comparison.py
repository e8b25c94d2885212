"""Rank models that were fitted to the same rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_softplus._compat import arviz
from pymc_softplus._types import Container
from pymc_softplus.errors import DataError, SpecificationError, check_choice
from pymc_softplus.formula.weights import repeated
from pymc_softplus.results import criteria
from pymc_softplus.results.posterior import Posterior


def _observations(model: Posterior | Container) -> tuple[np.ndarray, np.ndarray]:
    """Return the response and its weights; NaN for a response that was not stored."""
    if isinstance(model, Posterior):
        return model.rows.y, model.rows.weights
    log_likelihood, observed = (
        criteria.log_likelihood_in(model),
        arviz.group(model, "observed_data"),
    )
    y = np.full(log_likelihood[0, 0].size, np.nan)
    if observed is not None and log_likelihood.name in observed:
        y = observed[log_likelihood.name].to_numpy().ravel()
    return y, np.ones(len(y))


def _check_same_rows(models: Mapping[str, Posterior | Container]) -> None:
    (first, (y, weights)), *others = ((name, _observations(each)) for name, each in models.items())
    for name, (other_y, other_weights) in others:
        if weights.sum() != other_weights.sum():
            problem = f"have {weights.sum():.0f} and {other_weights.sum():.0f} rows"
        else:
            alike = np.array_equal(weights, other_weights)
            pair = (
                (y, other_y) if alike else (repeated(y, weights), repeated(other_y, other_weights))
            )
            differ = ~np.isclose(*pair, rtol=1e-12, atol=0) & ~np.isnan(pair[0] + pair[1])
            if not differ.any():
                continue
            problem = f"have different responses in {differ.sum()} row(s)"
        raise DataError(
            f"only fits of the same rows and the same response can be compared, but {first!r} and "
            f"{name!r} {problem}. Fit both to one table, in one order, with the same "
            "transformation of the response and the same threshold."
        )


def compare(models: Mapping[str, Posterior | Container], ic: str) -> pd.DataFrame:
    """Rank posteriors or ArviZ containers, best first."""
    check_choice("criterion", ic, ("loo", "waic", "dic"))
    _check_same_rows(models)
    table = _by_dic(models) if ic == "dic" else _by_elpd(models, ic)
    table.insert(0, "rank", np.arange(len(table)))
    return table


def _by_dic(models: Mapping[str, Posterior | Container]) -> pd.DataFrame:
    rows = {}
    for name, model in models.items():
        if not isinstance(model, Posterior):
            raise SpecificationError(
                f"ic='dic' needs a Fit, but {name!r} is a {type(model).__name__}. Use ic='loo'."
            )
        rows[name] = vars(criteria.dic(model))
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("dic", kind="stable")
    return table.assign(dic_diff=table["dic"] - table["dic"].min())


def _by_elpd(models: Mapping[str, Posterior | Container], ic: str) -> pd.DataFrame:
    results = {
        name: criteria.elpd_of_fit(x, ic)
        if isinstance(x, Posterior)
        else criteria.elpd_of_idata(x, ic)
        for name, x in models.items()
    }
    ranked = sorted(results.items(), key=lambda item: -item[1].elpd)
    rows = {name: (x.elpd, x.se, x.p, *x.difference(ranked[0][1]), x.warning) for name, x in ranked}
    columns = ["elpd", "se", "p", "elpd_diff", "dse", "warning"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
