import itertools
from functools import cache

import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from exact_densities import (
    beta,
    binomial,
    box_cox,
    com_poisson,
    extreme,
    gamma,
    hurdle,
    hurdle_nb,
    inflated,
    nb,
    normal,
    pareto,
    poisson,
    sinh_arcsinh,
    student,
    tweedie,
    weibull,
)
from helpers import BACKENDS, assert_close, exact, mp_softplus, with_gradients
from scipy import stats

import pymc_softplus as pms
from pymc_softplus.families import FAMILIES
from pymc_softplus.ops.lifting import through_links


# Each argument as its grid on the link scale, its PyTensor link and its mpmath link
def soft(*grid):
    return grid, lambda x: pms.softplus(x, 5), lambda x: mp_softplus(x, 5)


def logs(*grid):
    return grid, pt.exp, mp.exp


def same(*grid):
    return grid, lambda x: x, lambda x: x


Y = same(0, 1, 2, 7, 210, 5000)
MU = soft(-200, -100, -50, -9, -1, 0.1, 2.3, 200, 5030)
ALPHA = logs(-30, -3, 0.4, 5, 18.4, 37)
PSI = (-40, 0.8), pt.sigmoid, mp.sigmoid
FEW = same(0, 1, 7), soft(-200, -9, 2.3, 200)
BOX_COX = [same(0.4, 2.9), soft(2.3), soft(-0.3, 0.5), same(-1.5, -1e-9, 0, 0.02, 4)]
DENSITIES = {
    "poisson": (poisson, [same(0, 1, 7, 5000, 1e12), soft(*MU[0], 1e12 + 1e6)]),
    "negative_binomial": (nb, [Y, MU, ALPHA]),
    "negative_binomial exp": (
        nb,
        [same(0, 1, 9, 1e9), logs(-1000, 20.7, 46, 1000), logs(-1000, 0.7)],
    ),
    "negative_binomial_linear": (lambda y, mu, phi: nb(y, mu, mu / phi), [Y, MU, logs(-8, 0.3)]),
    "hurdle_negative_binomial": (hurdle_nb, [same(0, 1, 2, 210), MU, logs(-3, 0.4, 18.4), PSI]),
    "hurdle_negative_binomial exp": (
        hurdle_nb,
        [same(1, 9), logs(-1000, -6.3, -6.1, 20.7, 299, 400), logs(-400, -3, 0.7), PSI],
    ),
    "hurdle_poisson": (lambda y, mu, psi: hurdle(lambda k: poisson(k, mu), y, psi), [*FEW, PSI]),
    "zero_inflated_poisson": (
        lambda y, mu, psi: inflated(lambda k: poisson(k, mu), y, psi),
        [*FEW, PSI],
    ),
    "zero_inflated_negative_binomial": (
        lambda y, mu, alpha, psi: inflated(lambda k: nb(k, mu, alpha), y, psi),
        [*FEW, logs(0.4, 18.4), PSI],
    ),
    "generalized_pareto": (
        pareto,
        [same(1e-9, 0.4, 3, 1e7), soft(-1, 2.3, 200), soft(-200, -9, -1.2, -0.5, 0.4, 200)],
    ),
    "generalized_pareto light": (
        pareto,
        [same(0.4, 1.9), logs(0, 5), same(-0.5, -5e-3, -1e-9, 0, 1e-9, 5.3e-3, 2)],
    ),
    "generalized_pareto narrow": (pareto, [same(0.4, 1e7), soft(-200, -50), same(0.3, 2)]),
    "normal": (normal, [same(-3, 1e4), same(0.2, 9e3), soft(-50, -1, 0.5, 200)]),
    "lognormal": (
        lambda y, mu, sigma: normal(mp.log(y), mu, sigma) - mp.log(y),
        [same(1e-9, 40), same(0.2), soft(-50, 0.5, 200)],
    ),
    "gamma": (gamma, [same(1e-9, 2.31, 400), soft(-100, -1, 2.3, 200), logs(-8, 0.4, 18.4)]),
    "student_t": (student, [same(-3, 1e4), same(0.2), soft(-50, 0.5, 200), logs(-3, 1, 5, 37)]),
    "bernoulli": (lambda y, p: binomial(y, p, 1), [same(0, 1), ((-800, -1, 40), *PSI[1:])]),
    "binomial": (binomial, [same(0, 1, 17, 40), ((-800, -1, 40), *PSI[1:])]),
    "beta": (beta, [same(1e-9, 0.3, 0.999), ((-9, -0.8, 9), *PSI[1:]), logs(-3, 2, 14)]),
    "weibull": (weibull, [same(1e-9, 2.1, 400), soft(-9, 2.3, 200), logs(-2, 0.4, 2)]),
    "hurdle_gamma": (
        lambda y, mu, alpha, psi: mp.log(psi) + gamma(y, mu, alpha) if y else mp.log(1 - psi),
        [same(0, 2.31), soft(-100, 2.3), logs(0.4), PSI],
    ),
    "tweedie": (tweedie, [same(0, 0.01, 3, 70), soft(-9, 50), logs(0.26), same(1.05, 1.5, 1.9)]),
    "com_poisson": (com_poisson, [same(0, 1, 7), soft(-200, 0.1, 2.3, 600), logs(-0.7, 1)]),
    "box_cox_normal": (box_cox, BOX_COX),
    "box_cox_t": (box_cox, [*BOX_COX, logs(0.5, 3.5)]),
    "sinh_arcsinh": (
        sinh_arcsinh,
        [same(-3, 1e4), same(0.2), soft(-1, 200), same(-0.7, 0), logs(-1, 0.5)],
    ),
    "generalized_extreme_value": (
        extreme,
        [same(-0.5, 2.9), same(0.2), soft(2.3, 200), same(-0.5, -5e-3, -1e-9, 0, 1e-9, 5.3e-3, 2)],
    ),
}


@cache
def reference(case):
    density, arguments = DENSITIES[case]
    points = list(itertools.product(*(grid for grid, _, _ in arguments)))

    def linked(*point):
        return density(*(link(x) for x, (_, _, link) in zip(point, arguments, strict=True)))

    return points, exact(linked, points, fixed=1)


def linked_logp(case):
    def linked(*inputs):
        values = (link(x) for x, (_, link, _) in zip(inputs, DENSITIES[case][1], strict=True))
        trials = [40.0] * (case == "binomial")
        return through_links(FAMILIES[case.split()[0]].logp, *values, *trials)

    return linked


def assert_exact(found, case):
    points, expected = reference(case)
    assert_close(found[0], expected[0], points, 1e-10)
    for row, slopes in zip(found[1:], expected[1:], strict=True):
        assert_close(row, slopes, points, 1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", DENSITIES)
def test_densities_and_gradients_agree_with_mpmath(case, backend):
    columns = np.transpose(reference(case)[0])
    assert_exact(with_gradients(linked_logp(case), columns, backend, fixed=1), case)


@pytest.mark.platform
@pytest.mark.parametrize("case", DENSITIES)
def test_the_short_cuts_of_a_loop_are_as_exact(case):
    # Equal rows fill whole blocks, so that no extreme neighbour sends a row down the full path.
    points, _ = reference(case)
    found = with_gradients(linked_logp(case), np.repeat(points, 16, axis=0).T, "numba", fixed=1)
    assert_exact(found[:, ::16], case)


def test_a_constant_alpha_is_tabulated_without_changing_the_result():
    y = np.random.default_rng(0).integers(0, [30] * 500 + [2000] * 500)
    found = pm.logp(pms.NegativeBinomial.dist(mu=y + 0.5, alpha=2.5), pt.as_tensor(y)).eval()
    np.testing.assert_allclose(found, stats.nbinom.logpmf(y, 2.5, 2.5 / (y + 3)), rtol=1e-11)


@pytest.mark.parametrize("log_alpha", [-3, 0.4, 18.4])
def test_runs_of_equal_counts_under_a_constant_alpha_are_as_exact(log_alpha):
    # Runs of 40 give blocks of one count and blocks of two. The table ends at 1,023.
    points = list(itertools.product([0, 1, 2, 7, 1023, 1024], [-9, 0.1, 2.3, 200], [log_alpha]))
    y, eta, _ = np.repeat(points, 10, axis=0).T
    inputs = pt.dvector(), pt.dscalar()
    response = pms.NegativeBinomial.dist(mu=pms.softplus(inputs[0], 5), alpha=pt.exp(inputs[1]))
    logp = pm.logp(response, pt.as_tensor(y.astype(int)))
    compiled = pytensor.function(inputs, [logp, *pt.grad(logp.sum(), inputs)], mode="NUMBA")
    value, in_eta, in_log_alpha = compiled(eta, log_alpha)
    expected = exact(lambda y, x, t: nb(y, mp_softplus(x, 5), mp.exp(t)), points, fixed=1)
    expected = np.repeat(expected, 10, axis=1)
    np.testing.assert_allclose(value, expected[0], rtol=1e-10)
    np.testing.assert_allclose(in_eta, expected[1], rtol=1e-9)
    assert in_log_alpha == pytest.approx(expected[2].sum(), rel=1e-9)


def logp_of(distribution, *names):
    return lambda y, *values: pm.logp(distribution.dist(**dict(zip(names, values, strict=True))), y)


EDGES = {
    "hurdle": (
        logp_of(pms.HurdleNegativeBinomial, "psi", "mu", "alpha"),
        {
            (0, 0.7, 1, 1): -1.203973,
            (1, 0.7, 1, 1): -1.049822,
            (3, 0.7, 1, 1): -2.436116,
            (0, 0, 1, 1): 0,
            (1, 1, 1, 1): -np.log(2),
            (1, 0.7, 1e-8, 1): np.log(0.7),
        },
    ),
    "negative binomial": (
        logp_of(pms.NegativeBinomial, "mu", "alpha"),
        {(3, 5, 1e8): -1.963445727, (3, 5, np.inf): -1.963445732, (3, 1e20, 2): -89.330815},
    ),
    "pareto": (
        logp_of(pms.GeneralizedPareto, "sigma", "xi"),
        {(3, 1, 0): -3, (1, 1, -0.5): -0.693147, (2.5, 1, -0.5): -np.inf, (-1, 1, 1): -np.inf},
    ),
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", EDGES)
def test_edge_values_have_finite_gradients(name, backend):
    function, cases = EDGES[name]
    found = with_gradients(function, list(zip(*cases, strict=True)), backend, fixed=1)
    np.testing.assert_allclose(found[0], list(cases.values()), atol=6e-7)
    assert np.isfinite(found[1:]).all()
    assert name != "pareto" or found[2, 0] == pytest.approx(1.5)


def test_the_poisson_limit_is_reached_without_a_jump():
    alphas = np.logspace(8, 16, 33)
    found = pm.logp(pms.NegativeBinomial.dist(mu=5, alpha=alphas), 3).eval()
    np.testing.assert_allclose(found, [float(nb(3, 5, mp.mpf(a))) for a in alphas], rtol=1e-14)


def test_the_classes_take_the_log_of_mu_from_the_link():
    def logp(y, eta):
        return pm.logp(pms.NegativeBinomial.dist(mu=2 * pms.softplus(eta, 5), alpha=1), y)

    found = with_gradients(logp, [[1, 1], [-200, -200]], "numba", fixed=1)
    np.testing.assert_allclose(found[:, 0], [-1001.609438 + np.log(2), 5])


def test_impossible_values_and_parameters():
    for distribution in (
        pms.NegativeBinomial.dist(mu=2, alpha=1),
        pms.HurdleNegativeBinomial.dist(psi=0.5, mu=2, alpha=1),
    ):
        assert pm.logp(distribution, [-1, -3]).eval().tolist() == [-np.inf] * 2
    with pytest.raises(pms.SpecificationError, match="alpha must be positive, but is -1"):
        pms.NegativeBinomial.dist(mu=2, alpha=-1)
    mu = pt.dscalar()
    with pytest.raises(ValueError, match="mu > 0"):
        pm.logp(pms.NegativeBinomial.dist(mu=mu, alpha=1), 1).eval({mu: -1})


def nbinom(mu, alpha):
    return stats.nbinom(alpha, alpha / (mu + alpha))


def hurdle_cdf(psi, count):
    return lambda y: np.where(y < 0, 0, 1 - psi * count.sf(y) / count.sf(0))


CDFS = [
    (pms.NegativeBinomial, {"mu": 4, "alpha": 0.6}, nbinom(4, 0.6).cdf),
    (pms.NegativeBinomial, {"mu": 30, "alpha": 1e15}, stats.poisson(30).cdf),
    (
        pms.HurdleNegativeBinomial,
        {"psi": 0.7, "mu": 3, "alpha": 0.2},
        hurdle_cdf(0.7, nbinom(3, 0.2)),
    ),
    (
        pms.HurdleNegativeBinomial,
        {"psi": 1, "mu": 2, "alpha": 1e15},
        hurdle_cdf(1, stats.poisson(2)),
    ),
    *(
        (pms.GeneralizedPareto, {"mu": 1, "sigma": 2, "xi": xi}, stats.genpareto(xi, 1, 2).cdf)
        for xi in (-0.4, 0, 1.2)
    ),
]


@pytest.mark.study
@pytest.mark.parametrize("kind, parameters, cdf", CDFS)
def test_draws_cdf_and_quantiles_match_scipy(kind, parameters, cdf):
    distribution, step = kind.dist(**parameters), kind is not pms.GeneralizedPareto
    draws = pm.draw(kind.dist(**parameters, size=20_000), random_seed=1)
    share = np.random.default_rng(0).random(len(draws))
    assert (
        stats.kstest(share * cdf(draws) + (1 - share) * cdf(draws - step), "uniform").pvalue > 0.001
    )
    y = np.array([-1, 0, 1, 2, 5, 40])
    np.testing.assert_allclose(np.exp(pm.logcdf(distribution, y).eval()), cdf(y), rtol=1e-10)
    q = np.array([0.01, 0.31, 0.9, 0.9999])
    found = pm.icdf(distribution, q).eval()
    assert np.all(cdf(found) >= q - 1e-12) and np.all(cdf(found - step) <= q + 1e-12)


@pytest.mark.parametrize("backend", ["numba", "c loop", "jax"])
def test_the_count_cdf_has_a_gradient(backend):
    def logcdf(y, mu, alpha):
        return pm.logcdf(pms.NegativeBinomial.dist(mu=mu, alpha=alpha), y)

    def summed(y, mu, alpha):
        return mp.log(mp.fsum(mp.exp(nb(k, mu, alpha)) for k in range(int(y) + 1)))

    points = [(3, 5, 2), (20, 1.5, 0.7)]
    found = with_gradients(logcdf, list(zip(*points, strict=True)), backend, fixed=1)
    np.testing.assert_allclose(found, exact(summed, points, fixed=1), rtol=1e-9)


def test_hurdle_draws_at_a_tiny_mean_are_zero_or_one():
    tiny = pms.HurdleNegativeBinomial.dist(psi=[0, 0.7, 1], mu=1e-8, alpha=1, size=(4000, 3))
    draws = pm.draw(tiny, random_seed=1)
    assert set(draws.ravel()) == {0, 1}
    np.testing.assert_allclose(draws.mean(axis=0), [0, 0.7, 1], atol=0.025)


def test_a_draw_beyond_int64_is_an_error():
    with pytest.raises(ValueError, match="int64"):
        pm.draw(pms.NegativeBinomial.dist(mu=1e20, alpha=2, size=5), random_seed=1)


def test_observed_counts_beyond_int32_keep_their_value():
    y = np.array([3_000_000_000, 5_000_000_000])
    with pm.Model() as model:
        pms.NegativeBinomial("y", mu=4e9, alpha=3, observed=y)
    assert model.compile_logp()({}) == pytest.approx(
        float(sum(nb(int(k), mp.mpf(4e9), 3) for k in y))
    )


def test_unobserved_variables_start_inside_their_support():
    with pm.Model() as model:
        pms.NegativeBinomial("a", mu=[0.2, 7], alpha=1)
        pms.HurdleNegativeBinomial("b", psi=[0, 1], mu=0.1, alpha=1)
        pms.GeneralizedPareto("c", mu=3, sigma=1, xi=-0.5)
    point = model.initial_point()
    assert np.isfinite(model.compile_logp()(point))
    # Under its transform, any generalised Pareto variable is the log of a standard exponential.
    logp = model.compile_logp([model["c"]])(point | {"c_log_hazard__": 0.3})
    assert logp == pytest.approx(0.3 - np.exp(0.3))
