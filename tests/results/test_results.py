import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import LAPLACE, VISITS, interval, pooled, simulate_counts, softplus, visit_columns
from scipy import special, stats
from statsmodels.stats.diagnostic import anderson_statistic

import pymc_softplus as pms
from pymc_softplus.results import chunks as parallel
from pymc_softplus.results import containers

DATA = simulate_counts()


def visit_means(fit, rows):
    return softplus(pooled(fit, "mu_coef") @ visit_columns(rows).T, fit.links["mu"].a)


def test_the_summary_has_the_documented_shape(visit_fits):
    fit = visit_fits["softplus"]
    table, draws = fit.summary(0.8), pooled(fit, "mu_coef")
    assert list(table) == ["mean", "sd", "lower", "upper", "mode", "ess_bulk", "r_hat"]
    assert table.index.names == ["parameter", "term"]
    np.testing.assert_allclose(
        table.loc["mu", ["lower", "upper"]], np.quantile(draws, [0.1, 0.9], 0).T
    )
    np.testing.assert_allclose(table.loc["mu", "ess_bulk"], az.ess(fit.idata)["mu_coef"])
    np.testing.assert_allclose(table.loc["mu", "r_hat"], az.rhat(fit.idata)["mu_coef"])


@pytest.mark.parametrize("count", [0, 1, 7])
def test_new_rows_keep_their_index_and_need_no_response_or_all_levels(visit_fits, visits, count):
    fit, rows = visit_fits["softplus"], visits.query("gender == 'male'").iloc[::-1].head(count)
    new = rows.drop(columns="visits").astype({"gender": pd.CategoricalDtype(["male", "female"])})
    found = fit.predict(new)
    assert found.index.equals(rows.index)
    np.testing.assert_allclose(found, interval(visit_means(fit, rows)), rtol=1e-9)
    assert fit.sample_predictive(new).shape == (4, 500, count)
    assert fit.predict_quantile(new, q=[0.5, 0.9]).shape == (2 * count, 3)


def test_a_list_adds_an_index_level(visit_fits, visits):
    fit, rows = visit_fits["exp"], visits.head(3).set_index("private", append=True)
    both = fit.predict_cdf(rows, y=[0, 2])
    assert both.index.names == [None, "private", "y"]
    np.testing.assert_array_equal(both.xs(2, level="y"), fit.predict_cdf(rows, y=2))


@pytest.mark.parametrize(
    "term", ["poly(x, 3)", "scale(x)", "center(x)", "bs(x, df=5)", "cr(x, df=4) - 1"]
)
def test_transforms_replay_their_fitted_state(term, tmp_path):
    import formulaic

    fit = pms.PoissonRegression(f"y ~ {term}", links={"mu": "exp"}).fit(DATA, **LAPLACE)
    fit.save(tmp_path / "fit.nc")
    columns = formulaic.model_matrix(term, DATA).to_numpy()[:4]
    expected = interval(np.exp(pooled(fit, "mu_coef") @ columns.T))
    for each in (fit, pms.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(each.predict(DATA.head(4)), expected, rtol=1e-9)


def test_chunks_do_not_change_results(visit_fits, monkeypatch):
    fit = visit_fits["exp"]
    before = fit.predict(), fit.dic().dic
    monkeypatch.setattr(parallel, "CHUNK_CELLS", 14_000)
    pd.testing.assert_frame_equal(fit.predict(), before[0], rtol=1e-13)
    assert fit.dic().dic == pytest.approx(before[1], rel=1e-13)


def breach_parameters(fit, rows):
    columns = np.column_stack(
        [np.ones(len(rows)), rows["year"] - 2012, rows["associate"], rows["hacking"]]
    )
    return np.exp(pooled(fit, "sigma_coef") @ columns.T), softplus(
        pooled(fit, "xi_coef") @ columns.T, 5
    )


BREACHES = pd.DataFrame(
    {"year": [2014, 2010], "associate": [0, 1], "hacking": [0, 1], "rate": [0.1, 0.5]}
)


def test_infinite_pareto_means_give_order_statistics_and_say_so(breach_fit):
    sigma, xi = breach_parameters(breach_fit, BREACHES)
    means = np.where(xi < 1, 7350.5 + sigma / (1 - xi), np.inf)
    with pytest.warns(UserWarning, match="infinite"):
        found = breach_fit.predict(BREACHES)
    np.testing.assert_allclose(found["lower"], np.sort(means, axis=0)[99])
    np.testing.assert_allclose(found["estimate"], np.median(means, axis=0))
    assert np.isfinite(found["lower"][0]) and np.isinf(found["upper"]).all()
    with pytest.warns(UserWarning, match="infinite.*NaN"):
        assert breach_fit.effects()["estimate"].isna().all()


def test_tail_risk_is_unconditional(breach_fit):
    sigma, xi = breach_parameters(breach_fit, BREACHES)
    for rate, values in ((288 / 1151,) * 2, (0.2, 0.2), ("rate", BREACHES["rate"].to_numpy())):
        risk = stats.genpareto.isf(0.01 / values, xi, 7350.5, sigma)
        found = breach_fit.value_at_risk(BREACHES, q=0.99, exceedance_rate=rate)
        np.testing.assert_allclose(found, interval(risk), rtol=1e-9)
    # Beyond any point the excess is generalised Pareto again, with a larger scale.
    shortfall = stats.genpareto.mean(xi, risk, sigma + xi * (risk - 7350.5))
    with pytest.warns(UserWarning, match="infinite"):
        found = breach_fit.expected_shortfall(BREACHES, q=0.99, exceedance_rate="rate")
    np.testing.assert_allclose(found["lower"], np.sort(shortfall, axis=0)[99], rtol=1e-9)
    with pytest.raises(pms.SpecificationError, match="1 - exceedance rate"):
        breach_fit.value_at_risk(q=0.2)


def test_pareto_answers_are_on_the_responses_scale(breach_fit):
    assert breach_fit.sample_predictive(BREACHES).min() > 7350.5
    assert (breach_fit.predict_cdf(BREACHES, y=7000) == 0).all().all()
    with pytest.warns(UserWarning, match="left out 863"):
        assert breach_fit.log_likelihood(pms.datasets.data_breaches()).sizes["obs"] == 288


def arviz_loo(idata):
    result = az.loo(idata, pointwise=True)
    names = ("elpd", "p", "elpd_i") if hasattr(result, "elpd") else ("elpd_loo", "p_loo", "loo_i")
    return [getattr(result, name) for name in (*names, "se", "pareto_k")]


def test_loo_equals_arviz_on_the_full_matrix(visit_fits):
    ours = visit_fits["exp"].loo()
    found = (ours.elpd, ours.p, ours.pointwise, ours.se, ours.pareto_k)
    for value, expected in zip(found, arviz_loo(visit_fits["exp"].idata), strict=True):
        np.testing.assert_allclose(value, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.filterwarnings("ignore:waic may be")
def test_waic_and_dic_follow_their_definitions(visit_fits, visits):
    fit, rows = visit_fits["softplus"], visits[::5]

    def log_likelihood(b, log_alpha):
        mu, alpha = softplus(b @ visit_columns(rows).T, fit.links["mu"].a), np.exp(log_alpha)
        return stats.nbinom.logpmf(rows["visits"], alpha, alpha / (mu + alpha))

    draws = pooled(fit, "mu_coef"), pooled(fit, "alpha_coef")
    matrix = log_likelihood(*draws)
    pointwise = special.logsumexp(matrix, 0, b=1 / len(matrix)) - matrix.var(0)
    for waic in (fit.waic(), pms.waic(fit.idata)):
        np.testing.assert_allclose(waic.pointwise, pointwise, rtol=1e-8)
        assert waic.se == pytest.approx(np.sqrt(len(rows)) * pointwise.std())
    p_d = 2 * (log_likelihood(*(x.mean(0) for x in draws)).sum() - matrix.sum(1).mean())
    assert (fit.dic().p_d, fit.dic().dic) == pytest.approx((p_d, p_d - 2 * matrix.sum(1).mean()))


def test_compare_ranks_as_arviz_does(visit_fits):
    containers_by_name = {name: fit.idata for name, fit in visit_fits.items()}
    # A container's rows are never repaired, so its scores are ArviZ's whatever the draws.
    ours, theirs = pms.compare(containers_by_name), az.compare(containers_by_name)
    assert list(ours) == ["rank", "elpd", "se", "p", "elpd_diff", "dse", "warning"]
    assert list(ours.index) == list(theirs.index) == ["softplus", "exp"]
    best, other = (arviz_loo(idata)[0] for idata in containers_by_name.values())
    assert ours["elpd_diff"].tolist() == pytest.approx([0, other - best])
    plain = {name: fit.loo(repair=False) for name, fit in visit_fits.items()}
    gaps = plain["exp"].pointwise - plain["softplus"].pointwise
    assert ours["dse"].tolist() == pytest.approx([0, gaps.std(ddof=0) * np.sqrt(len(gaps))])
    mixed = pms.compare(visit_fits | {"exp": containers_by_name["exp"]})
    assert mixed["elpd"].tolist() == pytest.approx([visit_fits["softplus"].loo().elpd, other])
    assert list(pms.compare(visit_fits, ic="dic")) == ["rank", "dic", "p_d", "dic_diff"]
    with pytest.raises(pms.SpecificationError, match="needs a Fit"):
        pms.compare(containers_by_name, ic="dic")


def test_compare_refuses_other_rows_or_responses():
    model = pms.PoissonRegression("y ~ x")
    fit = model.fit(DATA, **LAPLACE)
    for other in (DATA[1:], DATA[::-1], DATA.assign(y=2 * DATA["y"])):
        with pytest.raises(pms.DataError, match="same rows"):
            pms.compare({"a": fit, "b": model.fit(other, **LAPLACE).idata})


def test_a_large_fit_keeps_its_criteria_but_not_the_matrix(monkeypatch):
    monkeypatch.setattr(containers, "LOG_LIKELIHOOD_CELLS", 1000)
    fit = pms.PoissonRegression("y ~ x").fit(DATA, **LAPLACE)
    assert fit.waic().p == pytest.approx(2, abs=0.7)
    with pytest.raises(pms.SpecificationError, match="log_likelihood"):
        pms.waic(fit.idata)


def test_anderson_darling_matches_statsmodels(visit_fits):
    residuals = visit_fits["exp"].residuals(random_seed=3)
    expected = anderson_statistic(residuals, dist=stats.norm, fit=False)
    assert visit_fits["exp"].anderson_darling(random_seed=3) == pytest.approx(expected)


def test_effects_average_over_the_rows(visit_fits, visits):
    fit, rows = visit_fits["softplus"], visits[::5]
    table = fit.effects(change={"age": 0.1})
    for label, before, after in (
        ("age", rows, rows.assign(age=rows["age"] + 0.1)),
        ("gender[male]", rows.assign(gender="female"), rows.assign(gender="male")),
    ):
        low, high = (visit_means(fit, each).mean(axis=1) for each in (before, after))
        expected = [*interval(high - low), *interval(high / low)]
        np.testing.assert_allclose(table.loc[label][:6], expected, rtol=1e-9)


def test_under_exp_the_ratio_is_exp_beta(visit_fits):
    expected = np.exp(pooled(visit_fits["exp"], "mu_coef")[:, 1:]).mean(axis=0)
    np.testing.assert_allclose(
        visit_fits["exp"].effect_draws(ratio=True).mean(["chain", "draw"]), expected
    )
    assert visit_fits["exp"].linear_part().empty


def test_effects_go_through_all_terms_and_respect_the_reference():
    data = DATA.assign(k=DATA["g"].map({"a": 1, "b": 2, "c": 3}), d=np.arange(len(DATA)) % 2)
    fit = pms.LocationScaleRegression("y ~ x + I(x**2) + I(d**2) + C(k, contr.treatment(2))").fit(
        data, **LAPLACE
    )
    b, table = pooled(fit, "mu_coef"), fit.effects()
    assert list(table.index) == ["x", "d", "k[1]", "k[3]"]
    expected = np.column_stack([b[:, 1] + b[:, 2] * (2 * data["x"].mean() + 1), b[:, 3:]])
    np.testing.assert_allclose(table["estimate"], np.median(expected, axis=0))


def test_the_linear_share_counts_rows_within_the_tolerance(visit_fits, visits):
    fit = visit_fits["softplus"]
    b, a = pooled(fit, "mu_coef").mean(axis=0), fit.links["mu"].a
    eta, step = visit_columns(visits[::5]) @ b, 0.1 * b[2]
    error = 1 - (softplus(eta + step, a) - softplus(eta, a)) / step
    assert fit.linear_part(0.1, {"age": 0.1}).loc[("mu", "age"), "share"] == pytest.approx(
        np.mean(error < 0.1)
    )


def test_the_report_fits_one_screen(visit_fits):
    fit = visit_fits["softplus"]
    text = repr(fit)
    assert len(text.splitlines()) <= 24 and max(map(len, text.splitlines())) <= 100
    for part in (VISITS, f"a={fit.links['mu'].a:.4g}", "gender[T.male]", "linear share", "R-hat"):
        assert part in text and part in fit._repr_html_()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda fit: fit.predict(what="alpah"), "Did you mean 'alpha'"),
        (lambda fit: fit.predict(level=95), "0.95"),
        (lambda fit: fit.predict(new_groups="samples"), "Did you mean 'sample'"),
        (lambda fit: fit.predict_quantile(q=1.5), "between 0 and 1"),
        (lambda fit: fit.predict_cdf(y=np.nan), "must be a number"),
        (lambda fit: fit.value_at_risk(q=0.99), "Pareto"),
        (lambda fit: fit.effects(change={"aeg": 1}), "Did you mean 'age'"),
        (lambda fit: fit.residuals(random_seed=-1), "random_seed"),
        (lambda fit: fit.plot_effect("incme"), "Did you mean 'income'"),
        (lambda fit: fit.plot_smooth(), "no smooth"),
        (lambda fit: pms.compare([fit]), "dict"),
    ],
)
def test_bad_questions_are_refused(visit_fits, call, message):
    with pytest.raises(pms.SpecificationError, match=message):
        call(visit_fits["softplus"])


def test_the_effects_of_plain_groups_are_listed_by_level(mixed_fit):
    draws = mixed_fit.idata.posterior["mu_group_site"]
    np.testing.assert_allclose(
        mixed_fit.group_effects()["estimate"], draws.median(["chain", "draw"])
    )


def test_a_hazards_caption_names_it(mixed_fit):
    assert "hazard of y at 3" in repr(mixed_fit.average(what=pms.Hazard(3)))
