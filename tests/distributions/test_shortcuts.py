"""Tails and quantiles of many values at once, which take quicker ways than a few do."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_softplus.families import FAMILIES

DRAWS, ROWS = 400, 60
# Each family's SciPy form, and the range of each of its parameters
CASES = {
    "poisson": (stats.poisson, [(1e-3, 3e3)]),
    "negative_binomial": (lambda m, a: stats.nbinom(a, a / (a + m)), [(1e-2, 3e3), (0.05, 1e3)]),
    "gamma": (lambda m, a: stats.gamma(a, scale=m / a), [(1e-3, 1e6), (0.05, 5e3)]),
    "student_t": (lambda m, s, nu: stats.t(nu, m, s), [(1, 2), (0.1, 10), (0.5, 1e4)]),
}


def parameters(ranges, varies):
    """(draw, row) values. Unless it ``varies``, a later parameter is the same in all rows."""
    rng = np.random.default_rng(0)
    return [
        np.asfortranarray(
            np.exp(rng.uniform(*np.log(ends), size) + 0.1 * rng.normal(size=(DRAWS, size)))
        )
        for ends, size in zip(ranges, [ROWS, *[ROWS if varies else 1] * 2], strict=False)
    ]


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("most", [5, np.inf])
@pytest.mark.parametrize("name", CASES)
def test_both_tails_are_those_of_scipy(name, most, varies):
    family, (reference, ranges) = FAMILIES[name], CASES[name]
    given = parameters([(ranges[0][0], min(ranges[0][1], most)), *ranges[1:]], varies)
    chances = special.expit(np.linspace(-16, 16, ROWS))
    y = np.minimum(reference(*(x[0] for x in given)).ppf(chances), 9 * most)
    y[:2] = -1, 0
    with np.errstate(divide="ignore"):
        found = np.exp(family.logcdf(y, *given)), np.exp(family.logsf(y, *given))
    np.testing.assert_allclose(found[0], reference(*given).cdf(y), rtol=1e-10, atol=1e-280)
    np.testing.assert_allclose(found[1], reference(*given).sf(y), rtol=1e-10, atol=1e-280)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("q", [1e-6, 0.5, 0.9, 1 - 1e-6])
@pytest.mark.parametrize("name", CASES)
def test_quantiles_are_those_of_scipy(name, q, varies):
    given, reference = parameters(CASES[name][1], varies), CASES[name][0]
    found = FAMILIES[name].quantile(q, *given)
    np.testing.assert_allclose(found, reference(*given).ppf(q), rtol=1e-10, atol=1e-280)


@pytest.mark.parametrize("q", [1e-9, 0.025, 0.5, 0.9, 1 - 1e-7])
def test_quantiles_of_shares_are_those_of_scipy(q):
    odds, size = parameters([(1e-4, 1e4), (0.05, 1e5)], True)
    share, trials = odds / (1 + odds), np.floor(size[0])
    expected = special.betaincinv(share * size, (1 - share) * size, q)
    np.testing.assert_allclose(FAMILIES["beta"].quantile(q, share, size), expected, rtol=1e-11)
    share[:4] = [[0], [1e-200], [1 - 1e-16], [1]]
    found = FAMILIES["binomial"].quantile(q, share, trials)
    np.testing.assert_array_equal(found, stats.binom.ppf(q, trials, share).clip(0))


@pytest.mark.parametrize("q", [0.05, 0.5, 0.999])
def test_many_tweedie_quantiles_have_their_share_below_them(q):
    mu, phi, shape = parameters([(0.3, 30), (1, 2), (0.5, 2)], False)
    power = 1 + 1 / (1 + shape)
    found = FAMILIES["tweedie"].quantile(q, mu, phi, power)[::20]
    mu, phi, shape, power = (x[::20] for x in (mu, phi, shape, power))
    rate, amounts = mu ** (2 - power) / phi / (2 - power), np.arange(1, 200)[:, None, None]
    below = special.gammainc(amounts * shape, found * rate * shape / mu)
    shares = np.exp(-rate) + np.sum(stats.poisson.pmf(amounts, rate) * below, axis=0)
    np.testing.assert_allclose(shares, np.maximum(q, np.exp(-rate)), atol=1e-10, rtol=0)


def test_a_count_is_the_quantile_of_its_own_cdf():
    mu, y = np.linspace(4, 9, 30_000), np.arange(30_000) % 7
    found = FAMILIES["poisson"].quantile(special.pdtr(y, mu), mu)
    np.testing.assert_array_equal(found, y)


@pytest.mark.study
@pytest.mark.parametrize(
    "name", [name for name, x in FAMILIES.items() if x.support == "count" or name in CASES]
)
def test_many_values_get_what_a_few_do_also_at_the_extremes(name):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    sizes = [1e-200, 1e-12, 1e-3, 0.7, 3, 40, 900, 1e7]
    if name == "com_poisson":  # whose sums are long for a large mean, unless nu is large too
        sizes = [1e-200, 0.2, 0.7, 3, 40]
    y = rng.choice([-1, 0, 1, 2, 2.5, 30, 47, np.nan], 500)
    given = [
        rng.choice([1e-9, 0.3, 0.95] if x.domain == "unit" else sizes[bool(k) :], 500)
        for k, x in enumerate(family.parameters)
    ]
    cases = [(family.logcdf, y), (family.logcdf, np.nan_to_num(y)), (family.logsf, y)]
    cases += [(family.logsf, 1e3 * y), (family.quantile, rng.random(500))]
    for function, first in cases:
        with np.errstate(all="ignore"):
            many = function(*(np.tile(x, 50) for x in (first, *given)))[:500]
            np.testing.assert_allclose(many, function(first, *given), rtol=1e-9, atol=1e-11)
