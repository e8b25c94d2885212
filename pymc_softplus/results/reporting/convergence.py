"""How the sampling went, what is wrong with it, and why."""

import numpy as np

from pymc_softplus.errors import ConvergenceWarning, warn
from pymc_softplus.inference.sampling.diagnostics import ESS_PER_CHAIN, MAX_R_HAT, Diagnostics
from pymc_softplus.inference.sampling.tuning import STUCK_R_HAT
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.reporting.listed import monitored, monitored_labels

# A fit warns long before its draws are too poor to be scored. From this R-hat, or this share of
# divergent draws, they are.
_FAILED_R_HAT, _FAILED_SHARE = 1.1, 0.05
_OTHER_METHODS = {
    "laplace": "Laplace approximation: {} draws from a normal at the mode",
    "prior": "Prior only: {} draws, which have not seen the response",
}


def diagnostics(posterior: Posterior) -> Diagnostics | None:
    """Check the summary's rows, then some other coefficients; None without NUTS."""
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
    if (found := diagnostics(posterior)) is None:
        return False
    most_divergences = _FAILED_SHARE * np.prod(posterior.shape)
    return not found.r_hat.max() < _FAILED_R_HAT or bool(found.divergences > most_divergences)


def _suspect(posterior: Posterior, found: Diagnostics) -> tuple[int, np.ndarray]:
    """Return the quantity that mixes worst, or in which divergent draws stand out most."""
    values = monitored(posterior.binding, posterior.draws.values)
    if found.mixed:
        ranks = values.reshape(-1, values.shape[2]).argsort(axis=0).argsort(axis=0)
        diverging = posterior.draws.statistics["diverging"].ravel()
        k = np.abs(ranks[diverging].mean(axis=0) - len(ranks) / 2).argmax()
    else:
        k = np.nan_to_num(found.ess).argmin()
    return int(k), values[..., k]


def _cause(posterior: Posterior, found: Diagnostics) -> str:
    """Name the likeliest cause of a failure, and its cure."""
    k, values = _suspect(posterior, found)
    tuning = posterior.draws.tuning
    name, term = monitored_labels(posterior.binding, posterior.draws.values)[k]
    depth = tuning.get("max_treedepth", 10)
    where = f"{term!r} of {name}"
    if values.shape[1] <= 1.5 * ESS_PER_CHAIN:
        return f"{values.shape[1]} draws a chain are too few: try more draws"
    if tuning.get("is_fixed"):
        return f"The trouble is in {where}. Omit tune= and target_accept=, and the fit tunes itself"
    at = posterior.at_plug_in()
    for scale in (
        x.name for x in posterior.binding.specification.parameters if x.domain == "positive"
    ):
        ratios = at.parameter(scale, slice(None)) / posterior.binding.typical[scale].value
        falls = ratios.min() < 1e-10
        rises = ratios.max() > 1e10
        if not posterior.binding.links[scale].is_additive and (falls or rises):
            return (
                f"In some rows {scale} {'falls to zero' if falls else 'grows without bound'}, as "
                f"when their responses are all equal: remove those rows, or give {scale} "
                "fewer terms"
            )
    is_cut_short = np.mean(posterior.draws.statistics["tree_depth"] >= depth) > 0.3
    if is_cut_short and tuning.get("attempts", 1) > 1 and not found.r_hat.max() < STUCK_R_HAT:
        return (
            f"The chains are stuck in {where}, as when many responses are tied and the likelihood "
            "has a spike there: use a family for counts or for exact zeros, or state the rounding "
            "with interval= or a cap with censored="
        )
    if is_cut_short:
        return (
            f"Trajectories are cut short before they cross {where}: try "
            f"max_treedepth={depth + 2:.0f}, "
            "or a narrower prior on it"
        )
    if values.mean(axis=1).std() > values.std(axis=1).mean():
        return (
            f"The chains settle at different values of {where}, so the posterior may have several "
            f"modes: give {name} fewer terms, or a prior that chooses"
        )
    link = posterior.binding.links[name]
    if link.is_softplus:
        eta = posterior.on(most_draws=100)
        if eta.by_row(lambda part: (eta.predictor(name, part) < 0).mean(0), "Checking").max() > 0.1:
            return (
                f"In some rows {name} is near zero, where the softplus is flat and the data say "
                f"little of {term!r}: set a prior on it, use a smaller a, or use "
                f"links={{{name!r}: 'exp'}}"
            )
    return (
        f"The data say little of {where}, or tie it to other terms: set a prior on it, or remove it"
    )


def convergence(posterior: Posterior) -> tuple[str, list[str]]:
    """Return one line on how the sampling went, and what is wrong with it and what to try."""
    chains, draws = posterior.shape
    cautions = posterior.draws.cautions
    found = diagnostics(posterior)
    tuning = posterior.draws.tuning
    if found is None:
        return _OTHER_METHODS[posterior.draws.method].format(chains * draws), cautions
    r_hat = found.r_hat.max()
    ess = found.ess.min()
    line = (
        f"NUTS: {chains} chain(s) of {draws} draws, {found.divergences} divergence(s), "
        f"largest R-hat {r_hat:.3f}, smallest bulk ESS {ess:.0f}"
    )
    if tuning.get("attempts", 1) > 1:
        thinning = f", 1 draw in {tuning['thin']} kept" if tuning["thin"] > 1 else ""
        line += f", after {tuning['attempts']} attempts"
        line += f" (target_accept={tuning['target_accept']}{thinning})"
    checks = {
        f"{found.divergences} divergence(s)": not found.divergences,
        f"R-hat reaches {r_hat:.3f}, above {MAX_R_HAT}": found.chains_agree,
        f"the effective sample size falls to {ess:.0f}, below {ESS_PER_CHAIN} a chain": (
            found.draws_suffice
        ),
    }
    failed = "; ".join(problem for problem, passed in checks.items() if not passed)
    if failed and not cautions:
        failed += f". {_cause(posterior, found)}"
    return line, [*cautions, failed] if failed else cautions


def warn_if_unconverged(posterior: Posterior) -> None:
    """Raise the one warning of a fit that cannot be trusted."""
    if problems := convergence(posterior)[1]:
        warn(f"do not rely on this fit yet: {'; '.join(problems)}.", ConvergenceWarning)
