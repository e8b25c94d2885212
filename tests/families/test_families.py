"""Every family end to end, against SciPy on the same draws."""

import dataclasses
from functools import cache

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from helpers import EXPONENTIAL, LAPLACE, QUIET, interval, pooled, softplus
from scipy import integrate, optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import pymc_softplus as pms
from pymc_softplus.families import FAMILIES
from pymc_softplus.families.restricted import restricted_mean


class Mixture:
    """A SciPy count distribution with its probabilities of 1, 2, ... scaled by a factor."""

    def __init__(self, count, psi, hurdle=False):
        self.count, self.factor = count, psi / count.sf(0) if hurdle else psi

    def cdf(self, y):
        return 1 - self.factor * self.count.sf(y)

    def logpmf(self, y):
        return np.log(np.where(y == 0, self.cdf(0), self.factor * self.count.pmf(y)))

    def ppf(self, q):
        return np.maximum(self.count.ppf(np.maximum(1 - (1 - q) / self.factor, 0)), 0)

    def mean(self):
        return self.factor * self.count.mean()

    def var(self):
        return self.factor * (self.count.var() + self.count.mean() ** 2) - self.mean() ** 2


class Continuous:
    """A distribution from a mixture or transformation of SciPy's, with its functions by name."""

    def __init__(self, **functions):
        vars(self).update(functions)


def hurdle_gamma(mu, alpha, psi):
    amount = stats.gamma(alpha, scale=mu / alpha)
    return Continuous(
        cdf=lambda y: 1 - psi * amount.sf(y),
        logpdf=lambda y: np.where(y == 0, np.log1p(-psi), np.log(psi) + amount.logpdf(y)),
        ppf=lambda q: amount.isf(np.minimum((1 - q) / psi, 1)),
        mean=lambda: psi * mu,
        var=lambda: psi * (amount.var() + mu**2) - (psi * mu) ** 2,
    )


def tweedie(mu, phi, p):
    mu, phi, p = (x[..., None] for x in np.broadcast_arrays(mu, phi, p))
    j, rate = np.arange(1, 30), mu ** (2 - p) / phi / (2 - p)
    shape, scale = j * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1)
    weights, zero = stats.poisson.pmf(j, rate), np.exp(-rate[..., 0])

    def cdf(y):
        return zero + (weights * special.gammainc(shape, np.asarray(y)[..., None] / scale)).sum(-1)

    def logpdf(y):
        each = stats.gamma.pdf(np.asarray(y)[..., None], shape, scale=scale)
        return np.log(np.where(y == 0, zero, (weights * each).sum(axis=-1)))

    def ppf(q):
        t, step = np.zeros(zero.shape), 32
        while (step := step / 2) > 1e-11:
            t += np.where(cdf(np.exp(t)) < q, step, -step)
        return np.where(q <= zero, 0, np.exp(t))

    moments = [(weights * x).sum(axis=-1) for x in (shape * scale, shape * (shape + 1) * scale**2)]
    return Continuous(
        cdf=cdf,
        logpdf=logpdf,
        ppf=ppf,
        mean=lambda: moments[0],
        var=lambda: moments[1] - moments[0] ** 2,
    )


def sinh_arcsinh(mu, sigma, nu, tau):
    def score(y):
        return np.sinh(tau * np.arcsinh((np.asarray(y) - mu) / sigma) - nu)

    def value(z):
        return mu + sigma * np.sinh((np.arcsinh(z) + nu) / tau)

    def moment(k):
        return sum(value(z) ** k * stats.norm.pdf(z) * 0.2 for z in np.arange(-10, 10, 0.2))

    return Continuous(
        cdf=lambda y: stats.norm.cdf(score(y)),
        logpdf=lambda y: stats.norm.logpdf(score(y)) + np.log(np.imag(score(y + 1e-20j)) / 1e-20),
        ppf=lambda q: value(stats.norm.ppf(q)),
        mean=lambda: moment(1),
        var=lambda: moment(2) - moment(1) ** 2,
    )


def com_poisson(mu, nu):
    mu, nu = (x[..., None] for x in np.broadcast_arrays(mu, nu))
    counts = np.arange(40)
    log_rate = nu * np.log(mu + (nu - 1) / (2 * nu))
    for _ in range(4):
        pmf = special.softmax(log_rate * counts - nu * special.gammaln(counts + 1), axis=-1)
        variance = (pmf * (counts - mu) ** 2).sum(axis=-1, keepdims=True)
        log_rate = log_rate + (mu - pmf @ counts[:, None]) / variance

    def column(y):
        return np.asarray(y)[..., None]

    return Continuous(
        cdf=lambda y: (pmf * (counts <= column(y))).sum(axis=-1),
        logpmf=lambda y: np.log((pmf * (counts == column(y))).sum(axis=-1)),
        ppf=lambda q: (pmf.cumsum(axis=-1) < column(q)).sum(axis=-1),
        mean=lambda: pmf @ counts,
        var=lambda: variance[..., 0],
    )


def box_cox(mu, sigma, nu, *tau):
    """For a positive nu."""
    standard = stats.t(*tau) if tau else stats.norm()
    kept = standard.cdf(1 / (sigma * nu))

    def z(y):
        return special.boxcox(np.asarray(y) / mu, nu) / sigma

    def logpdf(y):
        with np.errstate(divide="ignore"):
            return standard.logpdf(z(y)) + (nu - 1) * np.log(y / mu) - np.log(mu * sigma * kept)

    def moment(k):
        ys = np.exp(np.arange(-12, 16, 0.04))
        return sum(0.04 * y ** (k + 1) * np.exp(logpdf(y)) for y in ys)

    return Continuous(
        cdf=lambda y: 1 - standard.sf(z(y)) / kept,
        logpdf=logpdf,
        ppf=lambda q: mu * special.inv_boxcox(sigma * standard.isf((1 - q) * kept), nu),
        mean=lambda: moment(1),
        var=lambda: moment(2) - moment(1) ** 2,
    )


def nbinom(mu, alpha):
    return stats.nbinom(alpha, alpha / (mu + alpha))


# SciPy's form of each family, and the true values of all but its first parameter
SCIPY = {
    "normal": (stats.norm, [1.5]),
    "poisson": (stats.poisson, []),
    "negative_binomial": (nbinom, [2]),
    "negative_binomial_linear": (lambda mu, phi: nbinom(mu, mu / phi), [1.5]),
    "hurdle_negative_binomial": (
        lambda mu, alpha, psi: Mixture(nbinom(mu, alpha), psi, True),
        [3, 0.6],
    ),
    "generalized_pareto": (lambda sigma, xi: stats.genpareto(xi, scale=sigma), [0.25]),
    "gamma": (lambda mu, alpha: stats.gamma(alpha, scale=mu / alpha), [3]),
    "lognormal": (lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)), [0.5]),
    "student_t": (lambda mu, sigma, nu: stats.t(nu, mu, sigma), [1.5, 5]),
    "hurdle_poisson": (lambda mu, psi: Mixture(stats.poisson(mu), psi, True), [0.6]),
    "zero_inflated_poisson": (lambda mu, psi: Mixture(stats.poisson(mu), psi), [0.6]),
    "zero_inflated_negative_binomial": (
        lambda mu, alpha, psi: Mixture(nbinom(mu, alpha), psi),
        [3, 0.6],
    ),
    "bernoulli": (stats.bernoulli, []),
    "binomial": (lambda p: stats.binom(12, p), []),
    "beta": (lambda mu, phi: stats.beta(mu * phi, (1 - mu) * phi), [8]),
    "weibull": (lambda mu, a: stats.weibull_min(a, scale=mu / special.gamma(1 + 1 / a)), [1.7]),
    "hurdle_gamma": (hurdle_gamma, [3, 0.6]),
    "tweedie": (tweedie, [1.6, 1.4]),
    "com_poisson": (com_poisson, [2]),
    "box_cox_normal": (box_cox, [0.3, 1.3]),
    "box_cox_t": (box_cox, [0.12, 1.2, 5]),
    "sinh_arcsinh": (sinh_arcsinh, [1.5, 0.4, 0.7]),
    "generalized_extreme_value": (lambda mu, sigma, xi: stats.genextreme(-xi, mu, sigma), [3, 0.2]),
}
# These sum a series in each row. `make field` and `make coverage` sample them with NUTS.
SLOW = ("com_poisson", "box_cox_t")
SHARES = {"bernoulli": [0, 1, 1], "binomial": [0, 5, 12], "beta": [0.1, 0.5, 0.9]}
NEW = pd.DataFrame({"x": [0.9, -0.5, 0.1]}, index=["p", "q", "r"])
each_family = pytest.mark.parametrize("name", FAMILIES)


def respond(link, eta):
    plain = {"exp": np.exp, "identity": lambda x: x}
    if link.name == "logistic":
        return link.lower + (link.upper - link.lower) * special.expit(eta)
    return softplus(eta, link.a) if link.name == "softplus" else plain[link.name](eta)


@cache
def simulated(name):
    rng = np.random.default_rng(5)
    x = rng.uniform(-1, 1, 2000)
    first = np.exp(1 + x) if name == "generalized_pareto" else 5 + 2 * x
    first = special.expit(x - 0.5) if name in SHARES else first
    return pd.DataFrame(
        {"x": x, "y": SCIPY[name][0](first, *SCIPY[name][1]).ppf(rng.random(len(x)))}
    )


@cache
def fitted(name):
    trials = 12 if name == "binomial" else None
    run = {"method": "laplace", "draws": 300} if name in SLOW else {}
    return pms.Regression("y ~ x", name, trials=trials).fit(simulated(name), **run, **QUIET)


def parameters(fit, rows):
    columns = np.column_stack([np.ones(len(rows)), rows["x"]])
    coefficients = {name: pooled(fit, f"{name}_coef") for name in fit.links}
    return [respond(fit.links[k], b @ columns[:, : b.shape[1]].T) for k, b in coefficients.items()]


@each_family
def test_the_posterior_has_the_place_and_width_of_scipys_likelihood(name):
    fit, rows = fitted(name), simulated(name)
    table, (first, *others) = fit.summary(), fit.links.values()

    def loss(z):
        b = table["mean"].to_numpy() + table["sd"].to_numpy() * z
        scipy = SCIPY[name][0](
            respond(first, b[0] + b[1] * rows["x"]), *map(respond, others, b[2:])
        )
        return -(scipy.logpmf if hasattr(scipy, "logpmf") else scipy.logpdf)(rows["y"]).sum()

    # In units of our sds, the likelihood's own maximum is near 0 and its standard errors near 1.
    best = optimize.minimize(loss, np.zeros(len(table)), method="L-BFGS-B").x
    assert np.all(abs(best) < 1 / 3)
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(best, loss, epsilon=0.05))))
    np.testing.assert_allclose(errors, 1, atol=0.1)


@each_family
def test_predictions_agree_with_scipy(name):
    fit = fitted(name)
    values = parameters(fit, NEW)
    scipy, y = (
        SCIPY[name][0](*values),
        np.array(SHARES.get(name, [0 if "hurdle" in name else 1, 2, 6])),
    )
    pairs = [
        (fit.predict(NEW), scipy.mean()),
        (fit.predict(NEW, "variance"), scipy.var()),
        (fit.predict(NEW, next(iter(fit.links))), values[0]),
        (fit.predict_cdf(NEW.assign(t=y), y="t"), scipy.cdf(y)),
        *((fit.predict_quantile(NEW, q=q), scipy.ppf(q)) for q in (0.05, 0.5, 0.999)),
    ]
    for found, draws in pairs:
        assert list(found.index) == ["p", "q", "r"]
        np.testing.assert_allclose(
            found[["estimate", "lower", "upper"]], interval(draws), rtol=1e-9
        )
    expected = scipy.logpmf(y) if hasattr(scipy, "logpmf") else scipy.logpdf(y)
    np.testing.assert_allclose(
        fit.log_likelihood(NEW.assign(y=y)).values.reshape(-1, 3), expected, rtol=1e-9
    )


def capped_mean(name, scipy, t):
    """Sum or integrate SciPy's cdf, for parameters of the shape (draw, row)."""
    support = FAMILIES[name].values
    if support.step:
        return sum(min(t - k, 1) * (1 - scipy.cdf(k)) for k in range(int(np.ceil(t))))
    low = -np.inf if support.is_real else 0
    return t - integrate.quad_vec(scipy.cdf, low, t, epsrel=1e-9, norm="max")[0]


@each_family
def test_properties_of_the_distribution_agree_with_scipy(name):
    fit = fitted(name)
    t = {"bernoulli": 0, "beta": 0.4}.get(name, 4)
    scipy = SCIPY[name][0](*(x[::400] for x in parameters(fit, NEW)))
    survival = 1 - scipy.cdf(t)
    if hasattr(scipy, "logpmf"):
        hazard = 1 / (1 + survival / np.exp(scipy.logpmf(t)))
    else:
        hazard = np.exp(scipy.logpdf(np.array(float(t)))) / survival
    expected = {
        pms.Quantile(0.8): scipy.ppf(0.8),
        pms.Survival(t): survival,
        pms.Hazard(t): hazard,
        pms.RestrictedMean(t + 0.5): capped_mean(name, scipy, t + 0.5),
    }
    for what, values in expected.items():
        found = fit.predict_draws(NEW, what).to_numpy().reshape(-1, 3)[::400]
        np.testing.assert_allclose(found, values, rtol=2e-6, err_msg=repr(what))


@pytest.mark.parametrize(
    "name, values",
    [
        ("normal", [-40, 1e-3]),
        ("student_t", [3, 0.1, 1.3]),
        ("lognormal", [1, 3]),
        ("gamma", [5, 0.05]),
        ("gamma", [5, 4e4]),
        ("weibull", [1e4, 0.3]),
        ("hurdle_gamma", [5, 3, 0.01]),
        ("generalized_pareto", [2, 1.5]),
        ("generalized_pareto", [2, 1]),
        ("generalized_pareto", [2, 0]),
        ("poisson", [300]),
        ("negative_binomial", [40, 0.3]),
        ("hurdle_negative_binomial", [0.01, 2, 0.4]),
        ("zero_inflated_poisson", [7, 0.4]),
        ("com_poisson", [7, 0.6]),
        ("tweedie", [3, 2, 1.4]),
        ("tweedie", [50, 0.1, 1.7]),
    ],
)
def test_a_restricted_mean_is_the_same_with_and_without_its_closed_form(name, values):
    family = FAMILIES[name]
    values = [np.array([float(x)]) for x in values]
    t = np.r_[family.quantile(np.array([1e-3, 0.4, 0.995, 1 - 1e-6]), *values) + 0.01, -50]
    assert family.restricted_mean is not None
    numerical = restricted_mean(dataclasses.replace(family, restricted_mean=None), t, values)
    np.testing.assert_allclose(restricted_mean(family, t, values), numerical, rtol=2e-6)


@each_family
def test_predictive_draws_follow_the_cdf(name):
    fit, rows = fitted(name), simulated(name).head(30)
    y = fit.sample_predictive(rows, random_seed=1).values.reshape(-1, 30)
    scipy, share = SCIPY[name][0](*parameters(fit, rows)), np.random.default_rng(0).random(y.shape)
    reached = scipy.cdf(y)
    below = np.where(y == 0, 0, scipy.cdf(y - 1) if y.dtype.kind == "i" else reached)
    assert stats.kstest((below + share * (reached - below)).ravel(), "uniform").pvalue > 0.001


@pytest.mark.study
@each_family
def test_residuals_of_the_right_family_are_standard_normal(name):
    residuals = fitted(name).residuals(random_seed=1)
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert fitted(name).anderson_darling(random_seed=1) < 3.88  # the 1% point


@pytest.mark.parametrize("true, used", [("negative_binomial", "poisson"), ("gamma", "normal")])
def test_a_wrong_family_shows_in_the_residuals(true, used):
    fit = pms.Regression("y ~ x", family=used).fit(simulated(true), **LAPLACE)
    assert fit.anderson_darling(random_seed=1) > 10


def test_the_shares_below_centiles_count_a_row_as_often_as_its_weight_says():
    rows = {"y": [1.0, 2, 3, 9], "n": [70, 20, 10, 0]}
    fit = pms.LocationScaleRegression("y ~ 1", weights="n").fit(rows, **QUIET)
    for table in (fit.shares_below(q=0.5), fit.shares_below(rows, q=0.5)):
        np.testing.assert_allclose(
            table.loc[0.5], [0.7, *stats.binom.interval(0.95, 100, 0.5) / np.array(100)]
        )


def test_the_shares_below_centiles_are_counted_for_fitted_and_new_rows():
    fit, rows = fitted("box_cox_normal"), simulated("box_cox_normal")
    table = fit.shares_below(q=[0.03, 0.5])
    centiles = fit.predict_quantile(q=[0.03, 0.5])["estimate"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(table["share"], (rows[["y"]].values < centiles).mean(0), atol=0.002)
    np.testing.assert_allclose(table.loc[0.5, ["lower", "upper"]], [0.478, 0.522], atol=0.001)
    assert fit.shares_below(rows.assign(y=rows["y"] / 2), q=0.5)["share"].item() > 0.95


@pytest.mark.parametrize(
    "values, mean",
    [
        ([2, 0.3, 0], 2 * np.exp(0.045)),  # the lognormal's
        ([2, 0.3, -0.9], np.inf),
        ([2, 0.3, 0.2, 4], np.inf),  # y grows as z to the fifth
    ],
)
def test_a_box_cox_mean_is_infinite_where_its_tail_is_too_heavy(values, mean):
    family = FAMILIES["box_cox_t" if len(values) == 4 else "box_cox_normal"]
    assert family.mean(*np.array(values, dtype=float)[:, None]) == pytest.approx(mean, rel=1e-10)


@each_family
def test_every_family_saves_and_loads(name, tmp_path):
    fitted(name).save(tmp_path / "fit.nc")
    loaded = pms.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(NEW), fitted(name).predict(NEW), check_exact=True)


def summed(logpmf, counts):
    return mp.log(mp.fsum(mp.exp(logpmf(k)) for k in counts))


def poisson(mu):
    return lambda k: k * mp.log(mu) - mu - mp.loggamma(k + 1)


@pytest.mark.parametrize(
    "name, tail, arguments, expected",
    [
        ("poisson", "logsf", (500, 1), lambda: summed(poisson(1), range(501, 600))),
        ("poisson", "logcdf", (3, 2000), lambda: summed(poisson(2000), range(4))),
        ("hurdle_poisson", "logcdf", (3, 2000, 1), lambda: summed(poisson(2000), range(1, 4))),
        ("hurdle_poisson", "logsf", (1, 1e-200, 0.5), lambda: mp.log(1e-200 / 4)),
        (
            "negative_binomial",
            "logsf",
            (10**6, 999, 1),
            lambda: (10**6 + 1) * mp.log(mp.mpf(999) / 1000),
        ),
        ("gamma", "logsf", (900, 3, 3), lambda: mp.log(mp.gammainc(3, 900, regularized=True))),
        (
            "gamma",
            "logcdf",
            (1, 400, 400),
            lambda: mp.log(mp.gammainc(400, 0, 1, regularized=True)),
        ),
        (
            "student_t",
            "logcdf",
            (-60, 0, 1, 2000),
            lambda: mp.log(mp.betainc(1000, 0.5, 0, mp.mpf(2000) / 5600, regularized=True) / 2),
        ),
        ("generalized_pareto", "logsf", (5000, 1, 0), lambda: -5000),
    ],
)
def test_far_tails_do_not_underflow(name, tail, arguments, expected):
    with np.errstate(all="ignore"):
        found = getattr(FAMILIES[name], tail)(*(np.array([x], dtype=float) for x in arguments))
    assert found[0] == pytest.approx(float(expected()), rel=1e-9)


def test_residuals_of_wild_counts_are_finite_and_exact():
    y = np.r_[np.full(3000, 2000), 0, 6000]
    fit = pms.PoissonRegression("y ~ 1", links={"mu": "exp"}, priors="flat").fit(
        {"y": y}, **LAPLACE
    )
    mu = np.exp(pooled(fit, "mu_coef")[:, 0])
    low, high = fit.residuals(random_seed=1).iloc[-2:]
    at_zero, at_top = (
        special.logsumexp(stats.poisson.logpmf(k, mu), b=1 / len(mu)) for k in (0, 6000)
    )
    assert at_zero - 10 < special.log_ndtr(low) <= at_zero
    assert at_top - 0.8 < special.log_ndtr(-high) < at_top + 0.5


def test_a_users_own_family_works_unaided(tmp_path):
    import statsmodels.api as sm

    data = simulated("gamma")
    fit = pms.Regression("y ~ x", family=EXPONENTIAL, priors="flat").fit(data, **LAPLACE)
    glm = sm.GLM(
        data["y"], sm.add_constant(data["x"]), sm.families.Gamma(sm.families.links.Log())
    ).fit()
    np.testing.assert_allclose(fit.summary()["mode"], glm.params, atol=1e-5)
    assert float(fit.sample_predictive(random_seed=1).mean()) == pytest.approx(
        data["y"].mean(), rel=0.02
    )
    fit.save(tmp_path / "own.nc")
    with pytest.raises(pms.SpecificationError, match="families="):
        pms.load(tmp_path / "own.nc")
    assert pms.load(tmp_path / "own.nc", families=[EXPONENTIAL]).residuals().equals(fit.residuals())


@pytest.mark.parametrize("name", ["weights", "exposure", "priors", "mean", "threshold"])
def test_a_parameter_may_not_be_named_after_an_option(name):
    with pytest.raises(pms.SpecificationError, match=f"named after an option.*'{name}_'"):
        dataclasses.replace(EXPONENTIAL, parameters=[pms.Parameter(name, "exp")])


def test_a_density_that_reads_a_closure_is_traced_again_when_that_changes():
    known = {"sd": 0.5}
    family = pms.Family(
        name="known_sd",
        parameters=[pms.Parameter("mu", "identity", "real")],
        support="real",
        logp=lambda y, mu: -0.5 * ((y - mu) / known["sd"]) ** 2,
        start=lambda sample: {"mu": pms.Estimate(sample.mean(sample.y), 10)},
        **dict.fromkeys(
            ["mean", "variance", "logcdf", "logsf", "quantile"], lambda *given: given[0]
        ),
    )
    model, data = pms.Regression("y ~ 1", family), {"y": np.linspace(-1, 1, 100)}
    for known["sd"] in (0.5, 0.125):
        fit = model.fit(data, method="laplace", random_seed=1, progressbar=False)
        assert fit.summary()["sd"].iloc[0] == pytest.approx(known["sd"] / 10, rel=0.05)
