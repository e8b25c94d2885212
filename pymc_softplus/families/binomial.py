"""The binomial family: the successes in n trials, each with the probability p.

    P(y) = n! / (y! (n - y)!) p^y (1 - p)^(n - y).

For 0 < y < n that is p^y (1 - p)^(n - y) / B(y, n - y) times (1 / y + 1 / (n - y)), and
`beta_front` gives the first factor without cancellation. P(Y > y) is the cdf of a
Beta(y + 1, n - y) at p.

The number of trials is no parameter, but the family's functions take it after the parameter.
"""

import math

import numpy as np
from scipy import stats

from pymc_softplus._kernel import Expr, exp, log, only_if, sqrt, where
from pymc_softplus.distributions.count_quantiles import NEGLIGIBLE_SDS, walk_to_quantile
from pymc_softplus.distributions.counts import only_counts
from pymc_softplus.distributions.shortcuts import Shortcut
from pymc_softplus.families.base import Family
from pymc_softplus.families.bernoulli import BERNOULLI, share_of_successes
from pymc_softplus.families.probability import tail_fields
from pymc_softplus.ops.incomplete import Share, Tails, beta_front, beta_tails
from pymc_softplus.ops.special import log1m


def _share(p: Expr) -> Share:
    """Return p and 1 - p, both from the link so that neither loses its digits."""
    return Share(p, exp(log1m(p)), log(p), log1m(p))


def _logp(y: Expr, p: Expr, n: Expr) -> Expr:
    share = _share(p)
    failures = n - y
    of_none = where(n == 0, 0, n * share.log_rest)
    of_all = n * share.log_x
    front = beta_front(y, failures, share, share.shortfall(y, failures))
    of_some = front + log(1 / y + 1 / failures)
    logp = where(y == 0, of_none, where(y == n, of_all, of_some))
    return only_counts(y, where(y > n, -math.inf, logp))


def _tails(y: Expr, p: Expr, n: Expr) -> Tails:
    beta = beta_tails(only_if(y < n, y + 1), n - y, _share(p))
    return Tails(lower=where(y < n, beta.upper, 0), upper=where(y < n, beta.lower, -math.inf))


def _ratio(y: Expr, p: Expr, n: Expr) -> Expr:
    """Return P(y + 1) / P(y)."""
    return (n - y) / (y + 1) * (p / (1 - p))


def _quick_quantile(q: Expr, p: Expr, n: Expr) -> Expr:
    variance = n * p * (1 - p)
    # Above a half the lower tail is heavier than a normal one, by at most Bernstein's bound.
    widened_sd = sqrt(variance) + where(p > 0.5, NEGLIGIBLE_SDS / 3, 0)
    first = n * p - NEGLIGIBLE_SDS * widened_sd
    return walk_to_quantile(
        _logp, _ratio, (p, n), below=q, above=1 - q, variance=variance, first=first
    )


def _scipy_quantile(q: np.ndarray, p: np.ndarray, n: np.ndarray) -> np.ndarray:
    return stats.binom.ppf(q, n, p).clip(0)  # SciPy gives -1 at q = 0


BINOMIAL = Family(
    name="binomial",
    parameters=BERNOULLI.parameters,
    start=share_of_successes,
    mean=lambda p, n: n * p,
    variance=lambda p, n: n * p * (1 - p),
    quantile=Shortcut(_quick_quantile, _scipy_quantile, count=3),
    draw=lambda rng, p, n: rng.binomial(n.astype(int), p),
    **tail_fields("successes", _logp, _tails),
)
