"""The sampler of a fit, for any PyMC model of continuous variables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_softplus._compat.pytensor import pytensor_alone
from pymc_softplus._progress import progress
from pymc_softplus._threads import one_blas_thread
from pymc_softplus._types import Container, Seed
from pymc_softplus.errors import ConvergenceWarning, check_choice, generator, warn
from pymc_softplus.inference.run import Outcome, infer
from pymc_softplus.inference.sampling.diagnostics import FAR_APART, TOO_FEW_DRAWS
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.held.fingerprint import fingerprint_draws
from pymc_softplus.model.held.owners import current_model, owners
from pymc_softplus.own_model.container import inference_data
from pymc_softplus.own_model.target import ModelTarget

_OPTIONS = [name for name in Options.__dataclass_fields__ if name != "method"]
# R-hat and the effective sample size are computed for so many values,
_MONITORED = 12
# whose means over so many stretches of each chain vary most. That shows slow mixing, too.
_STRETCHES = 10


def _suspects(x: np.ndarray) -> np.ndarray:
    """Return the coordinates of (chain, draw, coordinate) draws that seem to mix worst."""
    stretches = np.array_split(x, min(_STRETCHES, x.shape[1]), axis=1)
    means = np.concatenate([stretch.mean(axis=1) for stretch in stretches])
    shares = np.nan_to_num(means.var(axis=0) / x.var(axis=(0, 1)), nan=1)
    return np.argsort(-shares)[:_MONITORED]


def _joined(latents: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.concatenate(list(latents.values()), axis=-1)


def _monitor(target: ModelTarget, latents: Mapping[str, np.ndarray]) -> np.ndarray:
    x = _joined(latents)
    return x[..., _suspects(x)]


def draw(model: pm.Model, options: Options) -> tuple[ModelTarget, Outcome]:
    """Return a model as a target, and the draws of its latents."""
    bar = progress("Compiling", is_wanted=options.progressbar)
    with one_blas_thread(), np.errstate(all="ignore"), bar:
        target = ModelTarget(model)
    return infer(target, options, _monitor)


def _advice(target: ModelTarget, outcome: Outcome, options: Options) -> str:
    """Name the likeliest cause of a failure, and its cure."""
    assert outcome.attempt is not None
    checks = outcome.attempt.diagnostics
    labels = [label for latent in target.latents for label in latent.labels]
    with np.errstate(all="ignore"):
        worst = labels[_suspects(_joined(outcome.values))[np.nan_to_num(checks.ess).argmin()]]
    if options.draws <= TOO_FEW_DRAWS:
        return f"{options.draws} draws a chain are too few: try more draws"
    if options.is_fixed:
        return "Omit tune= and target_accept=, and the sampler tunes itself"
    if not checks.r_hat.max() < FAR_APART:
        return (
            f"The chains settle at different values of {worst}, so the posterior may have several "
            "modes, or be improper: give it a prior that chooses, or order a mixture's components"
        )
    return f"{worst} mixes worst: give it a narrower prior, or write its part in other variables"


def _warn_if_unconverged(target: ModelTarget, outcome: Outcome, options: Options) -> None:
    assert outcome.attempt is not None
    problems = list(outcome.cautions)
    if failures := outcome.attempt.diagnostics.failures:
        problems.append(f"{'; '.join(failures)}. {_advice(target, outcome, options)}")
    if problems:
        warn(f"do not rely on these draws yet: {'; '.join(problems)}.", ConvergenceWarning)


def sample(
    draws: int = 1000,
    *,
    chains: int = 4,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    **options: Any,
) -> Container:
    """Sample any PyMC model of continuous variables, with the warm-up and checks of a fit.

    Parameters
    ----------
    draws : int, default 1000
        For each chain.
    chains : int, default 4
    model : pymc.Model, optional
        By default, that of the ``with`` statement.
    random_seed : int or numpy.random.Generator, optional
    **options
        ``progressbar``, ``cores``, ``tune``, ``target_accept``, ``max_treedepth`` and ``sampler``,
        as for `Regression.fit`.

    Returns
    -------
    ArviZ container
        With the groups that ``pm.sample`` gives.

    Warns
    -----
    ConvergenceWarning
        If the last attempt still diverges or mixes slowly, or the draws miss a mode.
    """
    model = current_model("sample", model).root
    for name in options:
        check_choice("keyword for sample", name, _OPTIONS)
    checked = Options.checked(draws=draws, chains=chains, random_seed=random_seed, **options)
    rng = generator(random_seed)
    target, outcome = draw(model, replace(checked, random_seed=rng))
    assert outcome.attempt is not None

    with one_blas_thread(), np.errstate(all="ignore"):
        log_jacobian, values = target.reported(outcome.values)
    for owner in owners(model):
        if model[owner.fingerprint] in model.free_RVs:
            shape = log_jacobian.shape
            values[owner.fingerprint] = fingerprint_draws(owner.maker.learnt, shape, rng)
    statistics = dict(outcome.attempt.statistics)
    statistics["lp"] = statistics["lp"] - log_jacobian
    _warn_if_unconverged(target, outcome, checked)
    with pytensor_alone(in_float64=False):
        return inference_data(model, values, statistics)
