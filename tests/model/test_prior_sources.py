"""One statement of a prior gives its draws and its log-density."""

import numpy as np
import pytest
from helpers import QUIET, simulate_mixed
from scipy import stats

import pymc_softplus as pms
from pymc_softplus.model.as_code import regression_call
from pymc_softplus.model.prior_draws import draw_independently, log_priors
from pymc_softplus.model.problem import Problem


def drawn(model):
    problem = Problem.of(model._specification, simulate_mixed())
    return problem, draw_independently(problem, np.random.default_rng(0), 2000)


def test_an_estimated_sharpness_is_lognormal_around_the_inverse_of_the_typical_value():
    problem, draws = drawn(
        pms.Regression("y ~ x", "normal", links={"sigma": pms.Softplus("estimate")})
    )
    logs = np.log(draws["sigma_a"] * problem.binding.typical["sigma"].value)
    assert stats.kstest(logs, stats.norm(0, 2).cdf).pvalue > 0.001
    found = log_priors(problem, draws)["sigma_log_sharpness"]
    np.testing.assert_allclose(found, stats.norm.logpdf(logs, 0, 2))


def test_a_monotone_smooths_total_is_a_gamma_whatever_its_shape():
    problem, draws = drawn(pms.Regression("y ~ s(z, k=6, shape='increasing')", "normal"))
    predictor = problem.predictors["mu"]
    (rises,) = predictor.penalised
    totals = rises.totals(predictor.unreport(draws))[:, 0]
    prior = stats.gamma(0.5, scale=2.5)
    assert stats.kstest(totals, prior.cdf).pvalue > 0.001
    np.testing.assert_allclose(
        log_priors(problem, draws)[rises.slopes], prior.logpdf(totals), atol=1e-6
    )


def test_a_prior_of_the_users_is_drawn_and_scored_in_the_datas_units():
    priors = {"mu": {"x": pms.Prior("Gamma", alpha=3, beta=2)}}
    problem, draws = drawn(pms.Regression("y ~ x", "normal", priors=priors))
    prior = stats.gamma(3, scale=1 / 2)
    assert stats.kstest(draws["mu_coef"][:, 1], prior.cdf).pvalue > 0.001
    found = log_priors(problem, draws)["mu_own_0"]
    np.testing.assert_allclose(found, prior.logpdf(draws["mu_coef"][:, 1]))


def test_flat_priors_need_nothing_from_the_mode():
    fit = pms.PoissonRegression("y ~ x", priors="flat").fit(simulate_mixed(), **QUIET)
    expected = fit.prior_sensitivity()
    fit._posterior.adapted = None  # as in a file that does not hold them
    assert fit.prior_sensitivity().equals(expected)


@pytest.mark.parametrize(
    "model",
    [
        pms.Regression("y ~ x", "tweedie", phi="~ z", links={"power": pms.Logistic(1.1, 1.9)}),
        pms.Regression("y ~ x", "student_t", nu=4, censored=(0, None), weights="count"),
        pms.Regression("y ~ x", "hurdle_poisson", links={"psi": "probit"}),
        pms.GeneralizedParetoRegression("y ~ x", threshold=3, priors="flat"),
        pms.PoissonRegression("y ~ x", priors={"mu": {"x": pms.Prior("Normal", mu=0.1, sigma=2)}}),
    ],
    ids=range(5),
)
def test_a_model_is_written_as_the_call_that_makes_it(model):
    assert repr(eval(regression_call(model._specification), {"pms": pms})) == repr(model)
