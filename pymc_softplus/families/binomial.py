"""The binomial family. Its functions take the number of trials after the parameter."""

import math

from scipy import stats

from pymc_softplus._kernel import Expr, exp, log, only_if, sqrt, where
from pymc_softplus.distributions.count_tails import NEGLIGIBLE_SDS, walk
from pymc_softplus.distributions.counts import only_counts
from pymc_softplus.distributions.shortcuts import Shortcut
from pymc_softplus.families.base import Family
from pymc_softplus.families.bernoulli import BERNOULLI, share_of_successes
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.ops.incomplete import Share, Tails, beta_front, beta_tails
from pymc_softplus.ops.special import log1m


def _share(p: Expr) -> Share:
    return Share(p, exp(log1m(p)), log(p), log1m(p))


def _logp(y: Expr, p: Expr, n: Expr) -> Expr:
    at = _share(p)
    inner = beta_front(y, n - y, at, at.shortfall(y, n - y)) + log(1 / y + 1 / (n - y))
    value = where(y == 0, where(n == 0, 0, n * at.log_rest), where(y == n, n * at.log_x, inner))
    return only_counts(y, where(y > n, -math.inf, value))


def _tails(y: Expr, p: Expr, n: Expr) -> Tails:
    upper, lower = beta_tails(only_if(y < n, y + 1), n - y, _share(p))
    return Tails(where(y < n, lower, 0), where(y < n, upper, -math.inf))


def _quick_quantile(q: Expr, p: Expr, n: Expr) -> Expr:
    variance = n * p * (1 - p)
    # Above a half the lower tail is heavier than a normal one, by at most Bernstein's bound.
    first = n * p - NEGLIGIBLE_SDS * (sqrt(variance) + where(p > 0.5, NEGLIGIBLE_SDS / 3, 0))
    return walk(
        _logp, lambda y, p, n: (n - y) / (y + 1) * (p / (1 - p)), q, 1 - q, variance, first, p, n
    )


BINOMIAL = Family(
    name="binomial",
    parameters=BERNOULLI.parameters,
    start=share_of_successes,
    mean=lambda p, n: n * p,
    variance=lambda p, n: n * p * (1 - p),
    quantile=Shortcut(_quick_quantile, lambda q, p, n: stats.binom.ppf(q, n, p).clip(0), 3),
    draw=lambda rng, p, n: rng.binomial(n.astype(int), p),
    **tail_fields("successes", _logp, _tails),
)
