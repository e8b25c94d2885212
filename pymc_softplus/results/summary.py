"""The table of coefficients, and the convergence diagnostics."""

import numpy as np
import pandas as pd

from pymc_softplus._compat import arviz
from pymc_softplus.errors import ConvergenceWarning, warn
from pymc_softplus.model.sharpness import sharpness_entries
from pymc_softplus.results.intervals import median_and_interval
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.terms.base import Entry

_MAX_R_HAT = 1.01
_ESS_PER_CHAIN = 100
_CHECKED_PER_TERM = 25


def _listed(posterior: Posterior) -> list[tuple[str, Entry]]:
    """Return each row of the summary, with its parameter."""
    binding = posterior.binding
    return [
        (name, entry)
        for name, design in binding.designs.items()
        for entry in (*design.entries, *sharpness_entries(name, binding.links[name]))
    ]


def _listed_draws(posterior: Posterior) -> np.ndarray:
    values = posterior.draws.values
    return np.stack(
        [np.moveaxis(values[x.variable], (0, 1), (-2, -1))[x.place] for _, x in _listed(posterior)],
        axis=-1,
    )


def diagnostics(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Return bulk ESS and R-hat: of the summary's rows, then of some other coefficients."""
    if "diagnostics" not in posterior.cache:
        parts = [_listed_draws(posterior)]
        for design in posterior.binding.designs.values():
            for term in design.penalised:
                x = posterior.draws.values[term.name].reshape(*posterior.shape, -1)
                parts.append(x[..., :: -(-x.shape[2] // _CHECKED_PER_TERM)])
        draws = np.concatenate(parts, axis=2)
        ess = r_hat = np.full(draws.shape[2], np.nan)
        if posterior.draws.method == "nuts":
            half = draws.shape[1] // 2
            chains = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half, -1)
            ess, r_hat = arviz.ess(draws), arviz.rhat(chains)
        posterior.cache["diagnostics"] = ess, r_hat
    return posterior.cache["diagnostics"]


def summary(posterior: Posterior, level: float) -> pd.DataFrame:
    """Return the table of coefficients, scales and sharpnesses."""
    listed = _listed(posterior)
    draws = _listed_draws(posterior).reshape(-1, len(listed))
    bounds, (ess, r_hat) = median_and_interval(draws, level), diagnostics(posterior)
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": bounds[:, 1],
        "upper": bounds[:, 2],
        "mode": [float(np.asarray(posterior.draws.mode[x.variable])[x.place]) for _, x in listed],
        "ess_bulk": ess[: len(listed)],
        "r_hat": r_hat[: len(listed)],
    }
    return pd.DataFrame(columns, term_index([(name, entry.label) for name, entry in listed]))


def term_index(labels: list[tuple[str, str]]) -> pd.MultiIndex:
    """Return a (parameter, term) index in formula order."""
    coded = [pd.factorize(pd.Index([label[k] for label in labels], dtype=object)) for k in (0, 1)]
    codes, levels = zip(*coded, strict=True)
    return pd.MultiIndex(levels, codes, names=["parameter", "term"])


def convergence(posterior: Posterior) -> tuple[str, list[str]]:
    """Return one line on how the sampling went, and what is wrong with it and what to try."""
    (chains, draws), cautions = posterior.shape, posterior.draws.cautions
    if posterior.draws.method == "laplace":
        return f"Laplace approximation: {chains * draws} draws from a normal at the mode", cautions
    ess, r_hat = diagnostics(posterior)
    divergences = int(posterior.draws.statistics["diverging"].sum())
    line = (
        f"NUTS: {chains} chain(s) of {draws} draws, {divergences} divergence(s), "
        f"largest R-hat {r_hat.max():.3f}, smallest bulk ESS {ess.min():.0f}"
    )
    checks = {
        f"{divergences} divergence(s): try target_accept=0.999, tighter priors or a smaller a": (
            divergences == 0
        ),
        f"R-hat reaches {r_hat.max():.3f}, above {_MAX_R_HAT}: try more draws and tune, or "
        "proper priors": r_hat.max() <= _MAX_R_HAT,
        f"the effective sample size falls to {ess.min():.0f}, below {_ESS_PER_CHAIN} a chain: "
        "try more draws": ess.min() >= _ESS_PER_CHAIN * chains,
    }
    return line, cautions + [problem for problem, passed in checks.items() if not passed]


def warn_if_unconverged(posterior: Posterior) -> None:
    """Raise the one warning of a fit that cannot be trusted."""
    if problems := convergence(posterior)[1]:
        warn(f"do not rely on this fit yet. {'; '.join(problems)}.", ConvergenceWarning)
