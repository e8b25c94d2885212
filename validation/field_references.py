"""What a fit's coefficients should be near, if its default priors give way to the data.

Flat priors give two answers: the posterior mean, and the mode. With smooths or groups that mode is
of the scales' marginal posterior, and of the rest given them, as mgcv and lme4 estimate them. The
two differ where the posterior is skewed, and anything between them is as good.

Neither is right for a level with a handful of rows near zero. There flat priors pile mass on rates
that are all but nil, and the reference is Jeffreys' posterior, by quadrature.

Flat priors can also be biased. Where they are, the posterior mean less that bias is a third answer,
which a parametric bootstrap gives (Efron and Tibshirani 1993).
"""

import warnings

import numpy as np
import pandas as pd
from field_models import Model
from scipy import special

import pymc_softplus as pms
from pymc_softplus.inference.modes.search import search
from pymc_softplus.results.draws import recorded
from pymc_softplus.results.reporting.listed import listed_draws

# With so many, the error of a bias is a tenth of a posterior sd.
_BOOTSTRAP_TABLES = 200


def _mode(fit: pms.Fit) -> np.ndarray:
    """Give the rows of the summary at the mode."""
    problem = fit._posterior.problem
    with np.errstate(all="ignore"):
        pilot = search(problem)
    values = recorded(problem, pilot.density.split(pilot.modes[0].x[None, None]))
    return listed_draws(problem.binding, values)[0, 0]


def _jeffreys_levels(flat: pms.Fit, data: pd.DataFrame, columns: tuple[str, ...]) -> pd.Series:
    """Give the contrasts of a softplus Poisson ``y ~ x + C(g)``, with the flat fit's slope."""
    y, x, g = columns
    a = flat.links["mu"].a
    slope = flat.summary().loc[("mu", x), "mean"]
    grid = np.linspace(-3, 6, 1801)
    means = {}
    for level, rows in data.groupby(g):
        eta = grid[:, None] + slope * rows[x].to_numpy()
        mu = np.logaddexp(0, a * eta) / a
        log_likelihood = (special.xlogy(rows[y].to_numpy(), mu) - mu).sum(axis=1)
        information = (special.expit(a * eta) ** 2 / mu).sum(axis=1)
        means[level] = special.softmax(log_likelihood + np.log(information) / 2) @ grid
    (_, first), *others = means.items()
    return pd.Series({("mu", f"C({g})[T.{level}]"): mean - first for level, mean in others})


def _bias(regression: pms.Regression, fit: pms.Fit, data: pd.DataFrame, seed: int) -> pd.Series:
    """Give how far the means of fits to some of a fit's own responses lie above its own."""
    response = fit._posterior.binding.response.label
    drawn = fit.sample_predictive(random_seed=seed).to_numpy().reshape(-1, len(data))
    rng = np.random.default_rng(seed)
    means = []
    for y in rng.choice(drawn, _BOOTSTRAP_TABLES, replace=False):
        table = data.assign(**{response: y})
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            refit = regression.fit(table, random_seed=rng, progressbar=False, draws=200)
        means.append(refit.summary()["mean"])
    return sum(means) / len(means) - fit.summary()["mean"]


def gap_to_reference(model: Model, link: str, fit: pms.Fit, data: pd.DataFrame, seed: int) -> float:
    """Give the largest gap of a posterior mean in sds, or NaN if flat priors give no answer."""
    regression = model.regression(link, priors="flat", links=fit.links)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pms.ConvergenceWarning)
        warnings.simplefilter("ignore", pms.ModelWarning)
        try:
            flat = regression.fit(data, random_seed=seed, progressbar=False, tune=500)
        except (pms.DataError, pms.ConvergenceWarning):
            return np.nan
    theirs = flat.summary()
    references = theirs[["mean"]].assign(mode=_mode(flat))
    if model.sparse_levels and link == "softplus":
        contrasts = _jeffreys_levels(flat, data, model.sparse_levels)
        references.loc[contrasts.index] = np.column_stack([contrasts, contrasts])
    if model.is_biased_if_flat and link == "softplus":
        references["unbiased"] = theirs["mean"] - _bias(regression, flat, data, seed)
    ours = fit.summary()["mean"]
    nearest = ours.clip(references.min(axis=1), references.max(axis=1))
    return float(((ours - nearest).abs() / theirs["sd"]).max())
