"""Spread a fit's draws to the sandwich covariance (Shaby 2014; Müller 2013).

The covariance V is at least the fit's Σ in every direction. Along time there are two estimates, and
the larger counts in each direction: the drift of `serial`, and blocks of times as clusters (a
fixed-b estimate), which assumes less and serves every parameter. With both clusters and time, each
adds what it has beyond the sandwich by row.

With T the map that carries Σ to V and moves the draws least, each draw's coordinates c move by
(T - I) c. The free variables follow by their regression on c, so that a monotone curve stays
monotone and a prior's bounds hold. The scales of smooths and groups stay as they are.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from pymc_softplus._types import Arrays
from pymc_softplus.errors import SpecificationError, listing, warn
from pymc_softplus.results.draws import Spread, recorded
from pymc_softplus.results.memo import Memo
from pymc_softplus.results.misfit import findings, units
from pymc_softplus.results.misfit.expansion import Expansion
from pymc_softplus.results.misfit.sandwich import Sandwich
from pymc_softplus.results.misfit.serial import Series
from pymc_softplus.results.misfit.units import Column, Times
from pymc_softplus.results.posterior import Posterior

# Clusters cannot tell the sd of a coefficient that rests on fewer of them than this.
_FEWEST_CLUSTERS = 3


def _stretches(covariance: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratios of another covariance to one, floored at 1, and their unit directions."""
    ratios, duals = linalg.eigh(other, covariance)
    return ratios.clip(1), covariance @ duals


def _at_least(covariance: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the larger of two covariances in each of their common principal directions."""
    ratios, directions = _stretches(covariance, other)
    return directions * ratios @ directions.T


def _corrected(sandwich: Sandwich) -> np.ndarray:
    return sandwich.covariance(sandwich.corrected_meat)


def _by_row(expansion: Expansion) -> np.ndarray:
    return _at_least(expansion.covariance, _corrected(Sandwich(expansion)))


def _within_groups(expansion: Expansion, clusters: np.ndarray) -> np.ndarray:
    sandwich = Sandwich(expansion, clusters)
    is_weak = sandwich.effective_clusters < _FEWEST_CLUSTERS
    if not is_weak.any():
        return _at_least(expansion.covariance, _corrected(sandwich))
    weak = dict.fromkeys(expansion.labels[k][1] for k in np.flatnonzero(is_weak))
    warn(
        f"groups can only tell the sd of a coefficient that rests on {_FEWEST_CLUSTERS} or more "
        f"of them, so the intervals of {listing(weak, 4)} may still be too narrow. Merge rare "
        "levels, and give the groups an effect as (1 | group), in place of any factor for them."
    )
    return _at_least(_by_row(expansion), _corrected(sandwich))


def _along_time(expansion: Expansion, times: Times) -> np.ndarray:
    series = Series(expansion, times)
    by_time = series.sandwich
    with_drift = by_time.covariance(by_time.corrected_meat + series.drift().meat)
    count = len(times.distinct)
    block_count = max(int(np.sqrt(count)), units.FEWEST_TIMES)
    by_block = Sandwich(expansion, times.codes * block_count // count)
    return _at_least(_at_least(expansion.covariance, with_drift), _corrected(by_block))


def _covariance(
    expansion: Expansion, clusters: np.ndarray | None, times: Times | None
) -> np.ndarray:
    """Return V."""
    if clusters is None:
        return _by_row(expansion) if times is None else _along_time(expansion, times)
    within = _within_groups(expansion, clusters)
    if times is None:
        return within
    along = _along_time(expansion, times)
    return _at_least(_at_least(within, along), within + along - _by_row(expansion))


def _regression(expansion: Expansion, draws: np.ndarray) -> np.ndarray:
    """Return the (coordinate, value) slopes of some (draw, value) values."""
    products = expansion.coordinates.T @ (draws - draws.mean(axis=0)) / len(draws)
    return np.linalg.solve(expansion.covariance, products)


def _moved(expansion: Expansion, covariance: np.ndarray) -> dict[str, np.ndarray]:
    """Return the recorded values of the pooled draws, with their coordinates spread."""
    ratios, directions = _stretches(expansion.covariance, covariance)
    along = np.linalg.solve(directions, expansion.coordinates.T).T
    along -= np.median(along, axis=0)  # so that the estimates of a skewed posterior stay
    moves = along * (np.sqrt(ratios) - 1) @ directions.T

    problem = expansion.problem
    scales = {name for x in problem.latents if x.precision for name in x.precision.latents}
    latents = problem.unconstrained(expansion.posterior.pooled)
    for latent in problem.latents:
        if latent.name not in scales:
            draws = latents[latent.name]
            latents[latent.name] = draws + moves @ _regression(expansion, draws)
    return recorded(problem, latents)


def _with_wider_levels(expansion: Expansion, values: Arrays) -> dict[str, np.ndarray]:
    """Widen what the coordinates leave of each group's effects, by the dispersion of the rows."""
    values = dict(values)
    by_row = Sandwich(expansion)
    for name, block in expansion.blocks.items():
        if block.levels is None:
            continue
        dispersion = by_row.dispersion(name)
        for term in block.levels.terms:
            excess = max(dispersion - 1, 0) * block.levels.share_from_rows(term.name)
            fitted = expansion.posterior.pooled[term.name]
            draws = fitted.reshape(len(fitted), -1)
            explained = draws.mean(axis=0) + expansion.coordinates @ _regression(expansion, draws)
            widening = (np.sqrt(1 + excess) - 1) * (draws - explained)
            values[term.name] = values[term.name] + widening.reshape(fitted.shape)
    return values


def _named(column: Column | None) -> str:
    return f" ({column})" if isinstance(column, str) else ""


def _spread(
    posterior: Posterior, clusters: np.ndarray | None, times: Times | None, by: str
) -> Posterior:
    """Return one regression with its draws spread, and without the misfits that this mends."""
    expansion = findings.whole_expansion(posterior, "robust")
    draws = posterior.draws
    pooled = _moved(expansion, _covariance(expansion, clusters, times))
    pooled = _with_wider_levels(expansion, pooled)
    values = {
        name: pooled[name].reshape(x.shape).astype(x.dtype) for name, x in draws.values.items()
    }
    mended = (findings.SPREAD, findings.TIME) if times else (findings.SPREAD,)
    spread = Spread(by, draws.values, [name for name in draws.misfits if name.startswith(mended)])
    return replace(
        posterior,
        draws=replace(draws, values=values, spread=spread),
        memo=Memo(as_fitted=posterior.memo),
    )


def robust(posterior: Posterior, groups: Column | None, time: Column | None) -> Posterior:
    """Return the fit with its draws spread, and those of any regression for exceedance."""
    posterior = posterior.as_fitted
    clusters = None if groups is None else units.clusters(posterior, groups)
    times = None if time is None else units.times(posterior, time)
    ways = []
    if clusters is not None:
        ways.append(f"by {clusters.max() + 1:,} groups{_named(groups)}")
    if times is not None:
        ways.append(f"along {len(times.distinct):,} times{_named(time)}")
    result = _spread(posterior, clusters, times, " and ".join(ways) or "by row")
    if posterior.exceedance:
        if not all(isinstance(column, str | None) for column in (groups, time)):
            raise SpecificationError(
                "the chance to exceed the threshold was fitted to more rows than have labels here. "
                "Put the labels into the table before fitting it, and pass that column's name."
            )
        result.exceedance = robust(posterior.exceedance, groups, time)
    return result
