"""Compiled tails and intervals against mpmath, with their gradients."""

import dataclasses
import itertools
from functools import cache

import mpmath as mp
import numpy as np
import pytest
from exact_densities import (
    box_cox_z,
    com_poisson,
    gamma,
    hurdle,
    inflated,
    nb,
    normal,
    poisson,
    standard_cdf,
    student,
)
from helpers import assert_close, with_gradients

from pymc_softplus._kernel import on_arrays, on_tensors
from pymc_softplus._kernel.symbolic.expression import derivative_in
from pymc_softplus.families import FAMILIES


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(60):
        yield


def both(lower=None, upper=None):
    return (1 - upper if lower is None else lower), (1 - lower if upper is None else upper)


def gamma_tails(a, x):
    return mp.gammainc(a, 0, x, regularized=True), mp.gammainc(a, x, regularized=True)


def beta_tails(a, b, x):
    return tuple(mp.betainc(*each, regularized=True) for each in ((a, b, 0, x), (b, a, 0, 1 - x)))


def normal_tails(z):
    return mp.ncdf(z), mp.ncdf(-z)


def student_tails(y, mu, sigma, nu):
    z = (y - mu) / sigma
    return standard_cdf(z, nu), standard_cdf(-z, nu)


def box_cox_tails(y, mu, sigma, nu, *tau):
    z, bound = box_cox_z(y, mu, sigma, nu)
    cut = standard_cdf(-bound, *tau)
    lower = standard_cdf(z, *tau) - cut * (nu > 0)
    upper = standard_cdf(-z, *tau) - cut * (nu < 0)
    return lower / (1 - cut), upper / (1 - cut)


def by_hazard(hazard):
    return -mp.expm1(-hazard), mp.exp(-hazard)


def reduced(y, mu, sigma, xi):
    return mp.log1p(xi * (y - mu) / sigma) / xi if xi else (y - mu) / sigma


def counted(logp):
    def tails(y, *parameters):
        with mp.workdps(260):
            return both(mp.fsum(mp.exp(logp(k, *parameters)) for k in range(int(y) + 1)))

    return tails


def tweedie_tails(y, mu, phi, p, most=90):
    rate, x = mu ** (2 - p) / phi / (2 - p), y / (phi * (p - 1) * mu ** (p - 1))
    terms = [
        (mp.exp(poisson(j, rate)), gamma_tails(j * (2 - p) / (p - 1), x)) for j in range(1, most)
    ]
    return mp.exp(-rate) + sum(w * t[0] for w, t in terms), sum(w * t[1] for w, t in terms)


def hurdle_gamma_tails(y, mu, alpha, psi):
    lower, upper = gamma_tails(alpha, alpha * y / mu)
    return 1 - psi + psi * lower, psi * upper


# Each family's tails, and a grid for the response and every parameter
TAILS = {
    "normal": (lambda y, m, s: normal_tails((y - m) / s), [(-59, 1, 1.7, 61), [1], [1.5]]),
    "lognormal": (lambda y, m, s: normal_tails((mp.log(y) - m) / s), [(1e-9, 2, 1e9), [1], [0.5]]),
    "student_t": (student_tails, [(-59, 1, 1 + 1e-6, 2.5, 61), [1], [1.5], (0.7, 4, 2000)]),
    "gamma": (
        lambda y, m, a: gamma_tails(a, a * y / m),
        [(1e-9, 2, 3.1, 130), [3], (0.02, 2, 900)],
    ),
    "weibull": (
        lambda y, m, a: by_hazard((y / m * mp.gamma(1 + 1 / a)) ** a),
        [(1e-60, 2, 130), [3], (0.3, 1, 7)],
    ),
    "beta": (
        lambda y, m, f: beta_tails(m * f, (1 - m) * f, y),
        [(1e-9, 0.26, 0.9), (0.25, 0.99), (0.3, 8, 4000)],
    ),
    "generalized_pareto": (
        lambda y, s, xi: by_hazard(reduced(y, 0, s, xi)),
        [(1e-9, 1, 70), [2], (-0.02, 0, 0.4)],
    ),
    "generalized_extreme_value": (
        lambda *x: by_hazard(mp.exp(-reduced(*x)))[::-1],
        [(-3, 1, 70), [1], [2], (-0.02, -1e-9, 0, 0.4)],
    ),
    "sinh_arcsinh": (
        lambda y, m, s, nu, tau: normal_tails(mp.sinh(tau * mp.asinh((y - m) / s) - nu)),
        [(-59, 1, 61), [1], [1.5], [0.4], (0.6, 1.3)],
    ),
    "box_cox_normal": (box_cox_tails, [(1e-9, 1.9, 2, 7), [2], [0.3], (0, 0.4, 2)]),
    "box_cox_t": (box_cox_tails, [(0.01, 1.9, 7, 1e9), [2], [0.3], (-1, 0, 0.4), [5]]),
    "com_poisson": (counted(com_poisson), [(0, 3, 12), (0.1, 6), (0.5, 2)]),
    "hurdle_gamma": (hurdle_gamma_tails, [(0, 0.1, 130), [3], [2], (0.3, 1 - 1e-6)]),
    "tweedie": (tweedie_tails, [(0, 0.01, 3, 90), [2], [1.3], (1.2, 1.8)]),
    "poisson": (
        lambda y, m: gamma_tails(y + 1, m)[::-1],
        [(0, 3, 70, 2001), (1e-9, 2.5, 2000)],
    ),
    "negative_binomial": (counted(nb), [(0, 3, 70), (0.1, 2.5, 300), (0.02, 2, 1e9)]),
    "negative_binomial_linear": (
        counted(lambda k, m, f: nb(k, m, m / f)),
        [(0, 3, 70), (0.1, 30), (0.01, 2)],
    ),
    "binomial": (
        lambda y, p, n: beta_tails(n - y, y + 1, 1 - p),
        [(0, 3, 39), (1e-6, 0.1, 0.999), (40, 4000)],
    ),
    "hurdle_poisson": (
        counted(lambda k, m, psi: hurdle(lambda j: poisson(j, m), k, psi)),
        [(0, 3, 30), (0.01, 2.5, 900), [0.7]],
    ),
    "hurdle_negative_binomial": (
        counted(lambda k, m, a, psi: hurdle(lambda j: nb(j, m, a), k, psi)),
        [(0, 3, 70), (0.01, 30), [2], [0.7]],
    ),
    "zero_inflated_poisson": (
        counted(lambda k, m, psi: inflated(lambda j: poisson(j, m), k, psi)),
        [(0, 3, 30), (0.01, 2.5, 900), [0.7]],
    ),
    "zero_inflated_negative_binomial": (
        counted(lambda k, m, a, psi: inflated(lambda j: nb(j, m, a), k, psi)),
        [(0, 3, 70), (0.01, 30), [2], [0.7]],
    ),
}


def with_slopes(function, points, moving):
    """Give (result, value or slope, point) from mpmath."""
    rows, step = [], mp.mpf(10) ** -20
    for point in ([mp.mpf(float(x)) for x in point] for point in points):
        rows.append([function(*point)])
        for k in moving:
            up, down = (function(*point[:k], point[k] + h, *point[k + 1 :]) for h in (step, -step))
            rows[-1].append([(a - b) / (2 * step) for a, b in zip(up, down, strict=True)])
    return np.array(rows, dtype=float).T


@cache
def reference(name):
    tails, grids = TAILS[name]
    points, moving = list(itertools.product(*grids)), range(1, 1 + len(FAMILIES[name].parameters))
    return points, with_slopes(lambda *x: [mp.log(p) for p in tails(*x)], points, moving)


def natively(function, points, moving):
    def slope(k):
        def moved(x, *given):
            return function(*given[:k], x, *given[k + 1 :])

        return lambda *given: derivative_in(moved, given[k], *given)

    return [on_arrays(each, *np.transpose(points)) for each in (function, *map(slope, moving))]


def assert_exact(found, expected, points):
    assert_close(found[0], expected[0], points, 1e-10, 1e-12)
    for row, slopes in zip(found[1:], expected[1:], strict=False):
        assert_close(row, slopes, points, 1e-8, 1e-9)


def assert_tails(family):
    (points, expected), chances = reference(family.name), family.probabilities
    for function, right in zip((chances.logcdf, chances.logsf), expected, strict=True):
        assert_exact(natively(function, points, range(1, len(right))), right, points)


@pytest.mark.parametrize("name", TAILS)
def test_tails_and_their_gradients(name):
    assert set(TAILS) == FAMILIES.keys() - {"bernoulli"}
    assert_tails(FAMILIES[name])


@pytest.mark.parametrize(
    "name", ["normal", "student_t", "gamma", "hurdle_gamma", "poisson", "zero_inflated_poisson"]
)
def test_a_family_with_only_its_density_has_the_same_tails(name):
    assert_tails(dataclasses.replace(FAMILIES[name], tails=None))


@pytest.mark.parametrize("backend", ["numba", "c scalar", "jax"])
def test_a_series_is_the_same_on_every_backend(backend):
    points, expected = reference("gamma")
    logsf = FAMILIES["gamma"].probabilities.logsf
    found = with_gradients(lambda *x: on_tensors(logsf, *x), np.transpose(points), backend, fixed=1)
    assert_exact(found, expected[1], points)


def integral(logp):
    def mass(low, high, *parameters):
        top = logp(low, *parameters)
        scaled = mp.quad(lambda y: mp.exp(logp(y, *parameters) - top), mp.linspace(low, high, 4))
        return [top + mp.log(scaled)]

    return mass


def total(logp):
    return lambda low, high, *x: [
        mp.log(mp.fsum(mp.exp(logp(k, *x)) for k in range(int(low), int(high) + 1)))
    ]


WIDTHS = [(y, y + width) for y in (1, 61) for width in (1e-13, 1e-6, 3e-4, 0.5)]


@pytest.mark.parametrize(
    "name, mass, ends, parameters",
    [
        ("normal", integral(normal), [*WIDTHS, (-59.1, -59)], (1, 1.5)),
        ("student_t", integral(student), WIDTHS[::2], (1, 1.5, 4)),
        ("gamma", integral(gamma), WIDTHS[::2], (3, 2)),
        (
            "hurdle_gamma",
            integral(lambda y, m, a, psi: mp.log(psi) + gamma(y, m, a)),
            [(0.5, 1)],
            (100, 20, 0.5),
        ),
        ("negative_binomial", total(nb), [(0, 2), (3, 9), (900, 901)], (4, 2)),
        ("negative_binomial", total(nb), [(10**6, 10**6 + 3)], (1e6, 2)),
        (
            "zero_inflated_poisson",
            total(lambda k, m, psi: inflated(lambda j: poisson(j, m), k, psi)),
            [(0, 2), (1, 2)],
            (100, 0.5),
        ),
    ],
)
def test_intervals_however_narrow(name, mass, ends, parameters):
    points, moving = [(*pair, *parameters) for pair in ends], range(2, 2 + len(parameters))
    chances = FAMILIES[name].probabilities
    found = natively(
        lambda low, high, *x: chances.between(low, high, x, low < high), points, moving
    )
    assert_exact(found, with_slopes(mass, points, moving)[0], points)


@pytest.mark.parametrize("amounts, power", [(45, 1.9), (120, 1.2), (300, 1.6)])
def test_tweedie_tails_hold_where_a_row_sums_many_amounts(amounts, power):
    family, phi = FAMILIES["tweedie"], 1 / (amounts * (2 - power))
    y = np.exp(np.sqrt(phi) * np.array([-5, 0.1, 5]))
    with mp.workdps(30):
        exact = [tweedie_tails(*map(mp.mpf, (x, 1, phi, power)), 3 * amounts + 50) for x in y]
    found = np.exp([family.logcdf(y, 1, phi, power), family.logsf(y, 1, phi, power)])
    np.testing.assert_allclose(found.T, np.array(exact, dtype=float), rtol=1e-10)
