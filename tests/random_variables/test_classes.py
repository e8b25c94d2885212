"""Every family as a PyMC distribution, held to the densities in `exact_densities`."""

import pickle

import exact_densities as exact
import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import EXPONENTIAL, mode
from pymc import testing
from scipy import stats

import pymc_softplus as pms
from pymc_softplus.families import FAMILIES


def hurdle_gamma(y, mu, alpha, psi):
    return mp.log(psi) + exact.gamma(y, mu, alpha) if y else mp.log(1 - psi)


# Each family's log-density, and parameters for it
CASES = {
    "bernoulli": (lambda y, p: exact.binomial(y, p, 1), {"p": 0.3}),
    "beta": (exact.beta, {"mu": 0.3, "phi": 6}),
    "binomial": (exact.binomial, {"p": 0.3, "n": 9}),
    "box_cox_normal": (exact.box_cox, {"mu": 3, "sigma": 0.3, "nu": 0.4}),
    "box_cox_t": (exact.box_cox, {"mu": 3, "sigma": 0.3, "nu": -0.4, "tau": 6}),
    "com_poisson": (exact.com_poisson, {"mu": 3, "nu": 1.6}),
    "gamma": (exact.gamma, {"mu": 3, "alpha": 2}),
    "generalized_extreme_value": (exact.extreme, {"mu": 3, "sigma": 2, "xi": 0.2}),
    "generalized_pareto": (exact.pareto, {"sigma": 2, "xi": 0.2}),
    "hurdle_gamma": (hurdle_gamma, {"mu": 3, "alpha": 2, "psi": 0.9}),
    "hurdle_negative_binomial": (exact.hurdle_nb, {"mu": 3, "alpha": 2, "psi": 0.7}),
    "hurdle_poisson": (
        lambda y, mu, psi: exact.hurdle(lambda k: exact.poisson(k, mu), y, psi),
        {"mu": 3, "psi": 0.7},
    ),
    "lognormal": (
        lambda y, mu, sigma: exact.normal(mp.log(y), mu, sigma) - mp.log(y),
        {"mu": 1, "sigma": 0.5},
    ),
    "negative_binomial": (exact.nb, {"mu": 3, "alpha": 2}),
    "negative_binomial_linear": (
        lambda y, mu, phi: exact.nb(y, mu, mu / phi),
        {"mu": 3, "phi": 0.8},
    ),
    "normal": (exact.normal, {"mu": 3, "sigma": 2}),
    "poisson": (exact.poisson, {"mu": 3}),
    "sinh_arcsinh": (exact.sinh_arcsinh, {"mu": 3, "sigma": 2, "nu": 0.4, "tau": 0.8}),
    "student_t": (exact.student, {"mu": 3, "sigma": 2, "nu": 5}),
    "tweedie": (exact.tweedie, {"mu": 3, "phi": 1.2, "power": 1.4}),
    "weibull": (exact.weibull, {"mu": 3, "alpha": 1.5}),
    "zero_inflated_negative_binomial": (
        lambda y, mu, alpha, psi: exact.inflated(lambda k: exact.nb(k, mu, alpha), y, psi),
        {"mu": 3, "alpha": 2, "psi": 0.7},
    ),
    "zero_inflated_poisson": (
        lambda y, mu, psi: exact.inflated(lambda k: exact.poisson(k, mu), y, psi),
        {"mu": 3, "psi": 0.7},
    ),
}
QUICK = "negative_binomial", "tweedie"
NAMES = [x if x in QUICK else pytest.param(x, marks=pytest.mark.study) for x in CASES]
INTERPRETED = {"mode": "FAST_COMPILE"}


def test_every_family_has_a_case_and_the_named_classes_are_theirs():
    assert set(CASES) == set(FAMILIES)
    assert pms.distribution("box_cox_t") is pms.BoxCoxT
    assert pms.distribution("weibull") is pms.distribution("weibull")


def mass_below(name, y, parameters):
    """Sum or integrate the exact density."""
    support = FAMILIES[name].values

    def density(x):
        return mp.exp(CASES[name][0](x, *parameters))

    if support.step:
        return mp.fsum(density(k) for k in range(int(y) + 1))
    least = support.low
    if name == "generalized_extreme_value":
        least = parameters[0] - 0.9 * parameters[1] / parameters[2]  # all but the end
    return mp.quad(density, [least, y]) + (density(0) if support.has_atom else 0)


@pytest.mark.parametrize("name", NAMES)
def test_draws_tails_and_quantiles_agree_with_the_density(name):
    parameters = CASES[name][1]
    variable = pms.distribution(name).dist(**parameters)
    q = np.array([0.25, 0.8])
    y = pm.icdf(variable, q).eval(**INTERPRETED)
    with mp.workdps(15):
        values = list(map(mp.mpf, parameters.values()))
        cdf = np.array([mass_below(name, mp.mpf(each), values) for each in y], float)
        logp = np.array([CASES[name][0](mp.mpf(each), *values) for each in y], float)
    np.testing.assert_allclose(pm.logp(variable, y).eval(**INTERPRETED), logp, rtol=1e-9)
    np.testing.assert_allclose(np.exp(pm.logcdf(variable, y).eval(**INTERPRETED)), cdf, rtol=1e-7)
    upper = np.exp(pm.logccdf(variable, y).eval(**INTERPRETED))
    np.testing.assert_allclose(upper, 1 - cdf, atol=1e-7)
    step = np.exp(logp) * FAMILIES[name].values.step
    assert np.all((cdf >= q - 1e-7) & (cdf - step <= q + 1e-7))

    many = pms.distribution(name).dist(**parameters, size=20_000)
    draws = pm.draw(many, random_seed=1, **INTERPRETED)
    np.testing.assert_allclose((draws[:, None] <= y).mean(axis=0), cdf, atol=0.012)
    if not FAMILIES[name].values.is_real:
        assert pm.logp(variable, -1).eval(**INTERPRETED) == -np.inf


@pytest.mark.parametrize("name", NAMES)
def test_censored_truncated_and_mixed_have_exact_gradients(name):
    density, parameters = CASES[name]
    kind = pms.distribution(name)
    step = FAMILIES[name].values.step
    low, y, high = {"bernoulli": (0, 1, 1), "beta": (0.2, 0.3, 0.5)}.get(name, (1, 2, 4))
    first, *others = parameters.values()

    def by_hand(value):
        values = [value, *map(mp.mpf, others)]
        at_y = density(mp.mpf(y), *values)
        below_high = mass_below(name, high - step, values)
        censored = mp.log(mass_below(name, low, values)) + mp.log(1 - below_high)
        truncated = at_y - mp.log(1 - mass_below(name, low - step, values))
        halved = density(mp.mpf(y), value / 2, *values[1:])
        return censored + truncated + mp.log(0.3 * mp.exp(at_y) + 0.7 * mp.exp(halved))

    value = pt.dscalar()

    def made(first):
        return kind.dist(**parameters | {next(iter(parameters)): first})

    dtype = FAMILIES[name].values.dtype
    ends, middle = np.array([low, high], dtype), np.array(y, dtype)
    logp = pm.logp(pm.Censored.dist(made(value), low, high, shape=2), ends).sum()
    logp += pm.logp(pm.Truncated.dist(made(value), lower=low), middle)
    logp += pm.logp(pm.Mixture.dist(np.array([0.3, 0.7]), [made(value), made(value / 2)]), middle)
    found = pytensor.function([value], [logp, pt.grad(logp, value)], **INTERPRETED)(first)
    with mp.workdps(20):
        ahead, behind = (by_hand(mp.mpf(first) + move) for move in (1e-6, -1e-6))
        expected = [float((ahead + behind) / 2), float((ahead - behind) / 2e-6)]
    np.testing.assert_allclose(found, expected, rtol=2e-6)


@pytest.mark.study
@pytest.mark.parametrize("backend", ["numba", "c loop", "jax"])
def test_every_back_end_draws_and_inverts(backend):
    counts = pms.distribution("zero_inflated_poisson").dist(mu=[2, 50], psi=0.7, size=(3000, 2))
    cut = pm.Truncated.dist(pms.distribution("gamma").dist(mu=2, alpha=1), lower=3, size=3000)
    for_seed = [pm.draw([counts, cut], random_seed=1, mode=mode(backend)) for _ in range(2)]
    counts, cut = for_seed[0]
    assert counts.dtype == "int64" and np.array_equal(counts, for_seed[1][0])
    np.testing.assert_allclose(counts.mean(axis=0), [1.4, 35], rtol=0.07)
    assert stats.kstest(cut, stats.expon(3, 2).cdf).pvalue > 0.001


def nbinom(mu, alpha):
    return stats.nbinom(alpha, alpha / (mu + alpha))


POSITIVE = testing.Domain([0, 0.5, 1, 3, 20, np.inf])


@pytest.mark.study
@pytest.mark.parametrize(
    "family, domain, parameters, reference",
    [
        ("negative_binomial", testing.Nat, {"mu": POSITIVE, "alpha": POSITIVE}, nbinom),
        ("poisson", testing.Nat, {"mu": POSITIVE}, lambda mu: stats.poisson(mu)),
        (
            "gamma",
            testing.Rplus,
            {"mu": POSITIVE, "alpha": POSITIVE},
            lambda mu, alpha: stats.gamma(alpha, scale=mu / alpha),
        ),
        (
            "student_t",
            testing.R,
            {"mu": testing.R, "sigma": POSITIVE, "nu": POSITIVE},
            lambda mu, sigma, nu: stats.t(nu, mu, sigma),
        ),
        (
            "beta",
            testing.Unit,
            {"mu": testing.Domain([0, 0.2, 0.7, 1]), "phi": POSITIVE},
            lambda mu, phi: stats.beta(mu * phi, (1 - mu) * phi),
        ),
    ],
)
def test_pymcs_own_checks_pass(family, domain, parameters, reference):
    kind = pms.distribution(family)
    logp = "logpmf" if domain is testing.Nat else "logpdf"
    testing.check_logp(
        kind, domain, parameters, lambda value, **p: getattr(reference(**p), logp)(value)
    )
    testing.check_logcdf(kind, domain, parameters, lambda value, **p: reference(**p).logcdf(value))
    testing.check_icdf(kind, parameters, lambda q, **p: reference(**p).ppf(q))


@pytest.mark.study
@pytest.mark.parametrize("name", CASES)
def test_a_free_variable_starts_at_its_median_and_counts_add_up_to_their_cdf(name):
    kind, parameters = pms.distribution(name), CASES[name][1]
    with pm.Model() as model:
        kind("x", **parameters, size=2)
    median = FAMILIES[name].quantile(*np.array([[0.5, *parameters.values()]]).T)
    testing.assert_support_point_is_expected(model, np.repeat(median, 2))
    if FAMILIES[name].support == "count":
        domains = {key: testing.Domain([x], edges=(None, None)) for key, x in parameters.items()}
        testing.check_selfconsistency_discrete_logcdf(kind, testing.Nat, domains)


def test_a_family_of_your_own_has_a_class_with_tails_from_its_density():
    variable = pms.distribution(EXPONENTIAL).dist(mu=2)
    assert pm.logccdf(variable, 3).eval(**INTERPRETED) == pytest.approx(-1.5, rel=1e-9)
    assert pm.logp(variable, -3).eval(**INTERPRETED) == -np.inf


def test_a_variable_survives_pickling():
    variable = pickle.loads(pickle.dumps(pms.COMPoisson.dist(mu=2, nu=1)))
    assert pm.logp(variable, 1).eval(**INTERPRETED) == pytest.approx(np.log(2) - 2)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"mu": 1, "phi": 1, "power": 2}, "power must be strictly between 1 and 2, but is 2"),
        ({"mu": 1, "phi": 1, "p": 1.5}, "Tweedie takes 'mu', 'phi'.*'power'"),
        ({"mu": 1, "phi": 1, "power": 1.5, "observed": [1, -2]}, "zero or above.*-2"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pm.Model(), pytest.raises((pms.SpecificationError, pms.DataError), match=message):
        pms.Tweedie("y", **arguments)


def test_an_impossible_parameter_gives_no_draws():
    with pytest.raises(pms.SpecificationError, match="sigma must be positive, but is -1"):
        pm.draw(pms.SinhArcsinh.dist(0, pt.as_tensor(-1.0), 0, 1), **INTERPRETED)
