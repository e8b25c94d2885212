"""How the sampling went, what is wrong with it, and why.

A fit warns of divergences, a high R-hat or a low effective sample size. `_cause` then picks the
quantity that is most to blame, and goes through the known causes, the most specific first.
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus.errors import ConvergenceWarning, warn
from pymc_softplus.inference.sampling.diagnostics import (
    FAR_APART,
    TOO_FEW_DRAWS,
    Diagnostics,
)
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.listed import monitored, monitored_labels

# A fit warns long before its draws are too poor to be scored. From this R-hat they are...
_FAILED_R_HAT = 1.1
# ...or above this share of divergent draws.
_FAILED_DIVERGENT_SHARE = 0.05

# The numbers below only choose which advice a warning gives.
# A positive parameter below this multiple of its typical value has fallen to zero...
_VANISHING_RATIO = 1e-10
# ...and one above this multiple has grown without bound.
_UNBOUNDED_RATIO = 1e10
# Trajectories count as cut short if more than this share of them reach the limit.
_CUT_SHORT_SHARE = 0.3
# So much more depth is advised, which allows trajectories four times as long.
_EXTRA_TREE_DEPTH = 2
# A row is in the flat part of a softplus if its predictor is negative in over this share of draws.
_FLAT_SHARE = 0.1
# That share need only be rough, so it is taken from this many draws.
_FLAT_CHECK_DRAWS = 100

_OTHER_METHODS = {
    "laplace": "Laplace approximation: {} draws from {}",
    "prior": "Prior only: {} draws, which have not seen the response",
}


def diagnostics(posterior: Posterior) -> Diagnostics | None:
    """Check the summary's rows, then some other coefficients; None without NUTS."""
    posterior = posterior.as_fitted
    draws = posterior.draws
    memo = posterior.memo
    if draws.method == "nuts" and memo.diagnostics is None:
        values = monitored(posterior.binding, draws.values)
        memo.diagnostics = Diagnostics.of(values, draws.statistics["diverging"])
    return memo.diagnostics


def has_failed(posterior: Posterior) -> bool:
    """Tell whether a fit's draws are too far from its posterior for their score to count."""
    if posterior.draws.cautions:
        return True
    checks = diagnostics(posterior)
    if checks is None:
        return False
    most_divergences = _FAILED_DIVERGENT_SHARE * np.prod(posterior.shape)
    return not checks.r_hat.max() < _FAILED_R_HAT or bool(checks.divergences > most_divergences)


class _Suspect(NamedTuple):
    """The quantity that is most to blame, with its (chain, draw) values."""

    parameter: str
    term: str
    values: np.ndarray


def _suspect(posterior: Posterior, checks: Diagnostics) -> _Suspect:
    """Return the quantity that mixes worst, or in which divergent draws stand out most."""
    values = monitored(posterior.binding, posterior.draws.values)
    if checks.mixed:
        ranks = values.reshape(-1, values.shape[2]).argsort(axis=0).argsort(axis=0)
        is_divergent = posterior.draws.statistics["diverging"].ravel()
        middle_rank = len(ranks) / 2
        worst = np.abs(ranks[is_divergent].mean(axis=0) - middle_rank).argmax()
    else:
        worst = np.nan_to_num(checks.ess).argmin()
    parameter, term = monitored_labels(posterior.binding, posterior.draws.values)[worst]
    return _Suspect(parameter, term, values[..., worst])


def _runaway_parameter(posterior: Posterior) -> str | None:
    """Say which positive parameter runs off to zero or infinity in some rows, if any does."""
    binding = posterior.binding
    at_mean = posterior.at_plug_in()
    for parameter in binding.specification.parameters:
        if parameter.domain != "positive":
            continue
        name = parameter.name
        ratios = at_mean.parameter(name, slice(None)) / binding.typical[name].value
        falls = ratios.min() < _VANISHING_RATIO
        rises = ratios.max() > _UNBOUNDED_RATIO
        if not binding.links[name].is_additive and (falls or rises):
            fate = "falls to zero" if falls else "grows without bound"
            return (
                f"In some rows {name} {fate}, as when their responses are all equal: remove those "
                f"rows, or give {name} fewer terms"
            )
    return None


def _short_trajectories(posterior: Posterior, checks: Diagnostics, where: str) -> str | None:
    """Say why many trajectories reach the limit on their depth, if they do."""
    tuning = posterior.draws.tuning
    depth = tuning["max_treedepth"]
    share_cut_short = np.mean(posterior.draws.statistics["tree_depth"] >= depth)
    if share_cut_short <= _CUT_SHORT_SHARE:
        return None
    was_retried = tuning.get("attempts", 1) > 1
    if was_retried and not checks.r_hat.max() < FAR_APART:
        return (
            f"The chains are stuck in {where}, as when many responses are tied and the likelihood "
            "has a spike there: use a family for counts or for exact zeros, or state the rounding "
            "with interval= or a cap with censored="
        )
    return (
        f"Trajectories are cut short before they cross {where}: try "
        f"max_treedepth={depth + _EXTRA_TREE_DEPTH:.0f}, or a narrower prior on it"
    )


def _reaches_flat_part(posterior: Posterior, parameter: str) -> bool:
    """Tell whether a parameter has a softplus link, and some row often lies where that is flat."""
    if not posterior.binding.links[parameter].is_soft:
        return False
    evaluation = posterior.on(most_draws=_FLAT_CHECK_DRAWS)

    def negative_share(rows: np.ndarray) -> np.ndarray:
        return (evaluation.predictor(parameter, rows) < 0).mean(axis=0)

    return bool(evaluation.by_row(negative_share, "Checking").max() > _FLAT_SHARE)


def _cause(posterior: Posterior, checks: Diagnostics) -> str:
    """Name the likeliest cause of a failure, and its cure."""
    parameter, term, values = _suspect(posterior, checks)
    where = f"{term!r} of {parameter}"
    draws = values.shape[1]
    if draws <= TOO_FEW_DRAWS:
        return f"{draws} draws a chain are too few: try more draws"
    if posterior.draws.tuning.get("is_fixed"):
        return f"The trouble is in {where}. Omit tune= and target_accept=, and the fit tunes itself"
    if cause := _runaway_parameter(posterior):
        return cause
    if cause := _short_trajectories(posterior, checks, where):
        return cause
    sd_between_chains = values.mean(axis=1).std()
    sd_within_chains = values.std(axis=1).mean()
    if sd_between_chains > sd_within_chains:
        return (
            f"The chains settle at different values of {where}, so the posterior may have several "
            f"modes: give {parameter} fewer terms, or a prior that chooses"
        )
    if _reaches_flat_part(posterior, parameter):
        return (
            f"In some rows {parameter} is near zero, where the softplus is flat and the data say "
            f"little of {term!r}: set a prior on it, use a smaller a, or use "
            f"links={{{parameter!r}: 'exp'}}"
        )
    return (
        f"The data say little of {where}, or tie it to other terms: set a prior on it, or remove it"
    )


def _nuts_line(posterior: Posterior, checks: Diagnostics) -> str:
    """Say in one line how NUTS was run, and how it went."""
    chains, draws = posterior.shape
    tuning = posterior.draws.tuning
    line = (
        f"NUTS: {chains} chain(s) of {draws} draws, {checks.divergences} divergence(s), "
        f"largest R-hat {checks.r_hat.max():.3f}, smallest bulk ESS {checks.ess.min():.0f}"
    )
    if tuning.get("attempts", 1) > 1:
        line += f", after {tuning['attempts']} attempts"
        if tuning["thin"] > 1:
            line += f" (1 draw in {tuning['thin']} kept)"
    return line


def convergence(posterior: Posterior) -> tuple[str, list[str]]:
    """Return one line on how the sampling went, and what is wrong with it and what to try."""
    cautions = posterior.draws.cautions
    checks = diagnostics(posterior)
    if checks is None:
        chains, draws = posterior.shape
        has_scales = any(design.penalised for design in posterior.binding.designs.values())
        source = "normals for given scales" if has_scales else "a normal at the mode"
        if weighted := posterior.draws.tuning.get("weighted"):
            source = f"{weighted:.0f} that importance sampling has corrected"
        return _OTHER_METHODS[posterior.draws.method].format(chains * draws, source), cautions
    line = _nuts_line(posterior, checks)
    failures = checks.failures
    if not failures:
        return line, cautions
    problem = "; ".join(failures)
    if not cautions:  # a caution already names a cause
        problem += f". {_cause(posterior, checks)}"
    return line, [*cautions, problem]


def warn_if_unconverged(posterior: Posterior) -> None:
    """Raise the one warning of a fit that cannot be trusted."""
    _, problems = convergence(posterior)
    if problems:
        warn(f"do not rely on this fit yet: {'; '.join(problems)}.", ConvergenceWarning)
