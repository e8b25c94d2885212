"""new_groups="average", against closed forms and sums over fine grids."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, pooled, simulate_mixed, softplus
from scipy import stats

import pymc_softplus as pms
from pymc_softplus.results.questions.distribution import Conditional

NEW = pd.DataFrame({"x": [-1.0, 2.0]})
AVERAGE = {"new_groups": "average"}
Z = np.linspace(-9, 9, 3001)[:, None, None]
DENSITY = stats.norm.pdf(Z) * (Z[1] - Z[0])
SOME = slice(None, None, 100)


def grouped(spread):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": np.arange(360) % 30, "h": np.arange(360) // 30, "x": rng.normal(size=360)}
    )
    effects = rng.normal(0, spread, (30, 2))[data["g"]]
    return rng, data, effects


def drawn(fit, what, rows=NEW):
    return fit.predict_draws(rows, what, **AVERAGE).to_numpy().reshape(-1, len(rows))


@pytest.fixture(scope="module")
def normal_fit():
    rng, data, effects = grouped(2)
    data["y"] = rng.normal(effects[:, 0] + (1 + effects[:, 1]) * data["x"] + data["h"] % 3, 0.4)
    model = pms.LocationScaleRegression("y ~ x + (1 + x | g) + (1 | h)", links={"sigma": "exp"})
    return model.fit(data, **QUIET)


def marginal_normal(fit, x):
    """Slopes and crossed groups add their variances to the rows' own."""
    first, second = pooled(fit, "mu_group_g_scale").T[..., None]
    variance = first**2 + (second * x) ** 2 + 2 * pooled(fit, "mu_group_g_cor") * first * second * x
    variance += pooled(fit, "mu_group_h_scale")[:, None] ** 2 + np.exp(
        2 * pooled(fit, "sigma_coef")
    )
    return stats.norm(pooled(fit, "mu_coef") @ [np.ones(len(x)), x], np.sqrt(variance))


@pytest.mark.study
def test_normal_groups_give_a_wider_normal(normal_fit):
    exact = marginal_normal(normal_fit, NEW["x"].to_numpy())
    z = (3 - exact.mean()) / exact.std()
    expected = {
        "mean": exact.mean(),
        "variance": exact.var(),
        pms.Quantile(0.05): exact.ppf(0.05),
        pms.Quantile(0.9): exact.ppf(0.9),
        pms.Survival(3): exact.sf(3),
        pms.Hazard(3): exact.pdf(3) / exact.sf(3),
        pms.RestrictedMean(3): 3 - exact.std() * (stats.norm.pdf(z) + z * stats.norm.cdf(z)),
    }
    for what, values in expected.items():
        np.testing.assert_allclose(
            drawn(normal_fit, what), values, rtol=1e-3, atol=1e-4, err_msg=repr(what)
        )


def test_scores_residuals_and_draws_follow_it_too(normal_fit):
    exact, new = marginal_normal(normal_fit, NEW["x"].to_numpy()), NEW.assign(y=[-6.0, 4.0])
    scores = normal_fit.log_likelihood(new, **AVERAGE)
    np.testing.assert_allclose(np.vstack(scores), exact.logpdf(new["y"]), atol=1e-3)
    expected = stats.norm.ppf(exact.cdf(new["y"]).mean(axis=0))
    np.testing.assert_allclose(normal_fit.residuals(new, **AVERAGE), expected, atol=1e-4)
    y = np.vstack(normal_fit.sample_predictive(NEW, random_seed=1, **AVERAGE))
    assert stats.kstest(exact.cdf(y).ravel(), "uniform").pvalue > 0.001


def test_a_known_group_keeps_its_effect_and_only_two_ways_need_no_column(normal_fit):
    rows = pd.DataFrame({"x": [1, 1], "g": [3, 99], "h": [2, 99]})
    found = normal_fit.predict(rows, "variance", **AVERAGE)
    np.testing.assert_allclose(found[:1], normal_fit.predict(rows[:1], "variance"))
    np.testing.assert_allclose(found[1:], normal_fit.predict({"x": [1]}, "variance", **AVERAGE))
    typical = np.median(pooled(normal_fit, "mu_coef") @ [[1, 1], NEW["x"]], axis=0)
    np.testing.assert_allclose(normal_fit.predict(NEW, new_groups="zero")["estimate"], typical)
    with pytest.raises(pms.DataError, match=r"no column '[gh]', '[gh]'.*new_groups='average'"):
        normal_fit.predict(NEW, new_groups="sample")


@pytest.mark.study
def test_under_exp_the_mean_is_lognormal_and_a_count_is_mixed():
    rng, data, effects = grouped(1)
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data["x"] + effects[:, 0]))
    fit = pms.PoissonRegression("y ~ x + (1 | g)", links={"mu": "exp"}).fit(data, **QUIET)
    eta, sd = pooled(fit, "mu_coef") @ [[1, 1], NEW["x"]], pooled(fit, "mu_group_g_scale")[:, None]
    rates = stats.lognorm(sd, scale=np.exp(eta))
    np.testing.assert_allclose(drawn(fit, "mean"), rates.mean(), rtol=1e-6)
    np.testing.assert_allclose(drawn(fit, "variance"), rates.mean() + rates.var(), rtol=1e-6)
    effect = fit.effect_draws(change={"x": (-1, 2)}, data=NEW, **AVERAGE)
    np.testing.assert_allclose(np.ravel(effect), np.diff(rates.mean()).ravel(), rtol=1e-6)
    counts = stats.poisson(np.exp(eta[SOME] + sd[SOME] * Z))
    for q in (0.1, 0.9):
        found = drawn(fit, pms.Quantile(q))[SOME]
        below, reached = ((DENSITY * counts.cdf(y)).sum(axis=0) for y in (found - 1, found))
        assert np.all((below < q + 1e-4) & (reached > q - 1e-4))


def test_a_softplus_is_averaged_through_its_bend(mixed_fit):
    rows = simulate_mixed().head(2).assign(x=[-5.0, -3.0]).drop(columns="site")
    a, sd = (pooled(mixed_fit, name)[SOME, None] for name in ("mu_a", "mu_group_site_scale"))
    time = rows["time"].to_numpy()
    typical = np.vstack(mixed_fit.predict_draws(rows, "mu", new_groups="zero"))[SOME] / time
    eta = np.log(np.expm1(a * typical)) / a
    expected = time * (DENSITY * softplus(eta + sd * Z, a)).sum(axis=0)
    np.testing.assert_allclose(drawn(mixed_fit, "mean", rows)[SOME], expected, rtol=1e-3)


def test_groups_in_two_parameters_are_integrated_together():
    rng, data, effects = grouped(0.5)
    data["y"] = rng.normal(effects[:, 0], np.exp(effects[:, 1]))
    model = pms.LocationScaleRegression("y ~ (1 | g)", "~ (1 | g)", links={"sigma": "exp"})
    fit = model.fit(data, **QUIET)
    mu, log_sigma = pooled(fit, "mu_coef")[SOME], pooled(fit, "sigma_coef")[SOME]
    of_mu, of_sigma = (pooled(fit, f"{x}_group_g_scale")[SOME, None] for x in ("mu", "sigma"))
    sd = np.hypot(of_mu, np.exp(log_sigma + of_sigma * Z))
    expected = (DENSITY * stats.norm.sf(2, mu, sd)).sum(axis=0)
    np.testing.assert_allclose(drawn(fit, pms.Survival(2), NEW[:1])[SOME], expected, rtol=1e-3)


def test_a_value_at_risk_mixes_the_excesses_and_their_rate():
    rng, data, effects = grouped(0.5)
    data["y"] = rng.exponential(np.exp(effects[:, 0]))
    fit = pms.GeneralizedParetoRegression("y ~ (1 | g)", threshold=0.3).fit(data, **QUIET)
    y = np.vstack(fit.sample_predictive({"x": np.zeros(100)}, random_seed=1, **AVERAGE))
    rate = fit.exceedance.predict(NEW[:1], **AVERAGE)["estimate"].item()
    risk = np.quantile(y, 1 - 0.05 / rate)
    found = fit.value_at_risk(NEW[:1], q=0.95, **AVERAGE)["estimate"].item()
    assert found == pytest.approx(risk, rel=0.03)
    shortfall = fit.expected_shortfall(NEW[:1], q=0.95, **AVERAGE)["estimate"].item()
    assert shortfall == pytest.approx(y[y > risk].mean(), rel=0.06)


def few_draws(model, data):
    """Any draws serve, since each is compared with its own exact value."""
    fit = model.fit(data, **QUIET)
    few = fit._posterior.thinned(40)
    fit._posterior = replace(few, draws=replace(few.draws, statistics={}))
    return fit


@pytest.fixture(scope="module")
def narrow_fit():
    """Some groups have next to no noise, so a probability is a step in the mean's effect."""
    rng, data, effects = grouped(1)
    data["y"] = rng.normal(data["x"] + effects[:, 0], softplus(1 + 0.6 * effects[:, 1], 8))
    model = pms.LocationScaleRegression(
        "y ~ x + (1 | g)", "~ (1 | g)", links={"sigma": pms.Softplus(8)}
    )
    return few_draws(model, data)


def test_groups_in_a_softplus_scale_give_a_mixture_of_normals(narrow_fit):
    fit = narrow_fit
    of_mu, of_sigma = (pooled(fit, f"{x}_group_g_scale")[:, None] for x in ("mu", "sigma"))
    sigma = softplus(pooled(fit, "sigma_coef") + of_sigma * Z, 8)
    parts = stats.norm(pooled(fit, "mu_coef") @ [[1, 1], NEW["x"]], np.hypot(of_mu, sigma))
    assert ((DENSITY * (sigma < 0.01)).sum(axis=0) > 0.005).any()

    def mixed(values):
        return (DENSITY * values).sum(axis=0)

    np.testing.assert_allclose(drawn(fit, pms.Survival(0.5)), mixed(parts.sf(0.5)), rtol=1e-3)
    for q in (0.01, 0.5, 0.9):
        np.testing.assert_allclose(mixed(parts.cdf(drawn(fit, pms.Quantile(q)))), q, rtol=1e-3)
    scores = np.vstack(fit.log_likelihood(NEW.assign(y=[-1.2, 6.0]), **AVERAGE))
    np.testing.assert_allclose(scores, np.log(mixed(parts.pdf([-1.2, 6.0]))), atol=1e-3)


def test_a_narrow_peak_takes_few_nodes_and_no_row_changes_another(narrow_fit, monkeypatch):
    sizes, plain = [], Conditional.log_likelihood

    def counted(given):
        values = plain(given)
        sizes.append(values.size)
        return values

    monkeypatch.setattr(Conditional, "log_likelihood", counted)
    rows = NEW.assign(y=[-1.2, 6.0])
    together = narrow_fit.log_likelihood(rows, **AVERAGE)
    assert 0 < sum(sizes) < 10_000 * together.size  # an even grid would need millions a cell
    alone = narrow_fit.log_likelihood(rows[:1], **AVERAGE)
    np.testing.assert_allclose(alone, together[..., :1], rtol=1e-12)


def test_counts_with_groups_in_mean_and_shape_have_the_mixtures_quantiles():
    rng, data, effects = grouped(0.6)
    alpha, mu = np.exp(2 + effects[:, 1]), np.exp(3 + effects[:, 0])
    data = data.assign(y=rng.negative_binomial(alpha, alpha / (alpha + mu)), time=1.0)
    model = pms.NegativeBinomialRegression(
        "y ~ (1 | g)", alpha="~ (1 | g)", links={"mu": "exp"}, exposure="time"
    )
    fit, rows = few_draws(model, data), pd.DataFrame({"time": [0.02, 30.0]})
    z, weights = Z[::30], 30 * DENSITY[::30]
    mu, alpha = (
        np.exp(pooled(fit, f"{x}_coef") + pooled(fit, f"{x}_group_g_scale")[:, None] * z)
        for x in ("mu", "alpha")
    )
    alpha = alpha[:, None]
    counts = stats.nbinom(alpha, alpha / (alpha + mu * rows["time"].to_numpy()))
    for q in (0.05, 0.9):
        found = drawn(fit, pms.Quantile(q), rows)
        both = weights * weights[:, None]
        below, reached = ((both * counts.cdf(y)).sum(axis=(0, 1)) for y in (found - 1, found))
        assert np.all((below < q + 1e-4) & (reached > q - 1e-4))


def test_a_quantile_next_to_zero_keeps_its_digits():
    rng, data, effects = grouped(2)
    data["y"] = rng.gamma(2, softplus(1 + effects[:, 0], 3) / 2)
    fit = few_draws(pms.Regression("y ~ (1 | g)", "gamma", links={"mu": pms.Softplus(3)}), data)
    mu = softplus(pooled(fit, "mu_coef") + pooled(fit, "mu_group_g_scale")[:, None] * Z, 3)
    alpha = np.exp(pooled(fit, "alpha_coef"))
    found = drawn(fit, pms.Quantile(1e-3), NEW[:1])
    assert found.min() < 1e-7
    reached = (DENSITY * stats.gamma.cdf(found, alpha, scale=mu / alpha)).sum(axis=0)
    np.testing.assert_allclose(reached, 1e-3, rtol=1e-3)
