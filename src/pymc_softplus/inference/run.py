"""Check a fit's options, and go from a problem to its draws."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_softplus.errors import (
    DataError,
    SpecificationError,
    check_choice,
    check_fraction,
    check_whole,
)
from pymc_softplus.inference import nuts
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.mode import find_centre
from pymc_softplus.inference.newton import Quadratic
from pymc_softplus.inference.whitening import Whitened
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.specification import Specification

# Up to each departure from a normal posterior: the tuning steps, and the acceptance rate to aim for
_SETTINGS = [(0.35, 200, 0.8), (2, 400, 0.95), (np.inf, 500, 0.99)]


def generator(random_seed: Any) -> np.random.Generator:
    """Accept None, a whole number, or one of NumPy's seed or generator objects."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise SpecificationError(
            "random_seed must be None, a whole number that is not negative, or a NumPy "
            f"generator, but is {random_seed!r}."
        ) from None


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit``."""

    method: str = "nuts"
    draws: int = 1000
    chains: int = 4
    random_seed: Any = None
    progressbar: bool = True
    sampler: str = "nutpie"
    tune: int | None = None
    target_accept: float | None = None
    cores: int | None = None

    @classmethod
    def checked(cls, specification: Specification, **given: Any) -> "Options":
        """Refuse what can be known to be wrong before the data are read."""
        for name in given:
            check_choice("keyword for fit", name, cls.__dataclass_fields__)
        options = cls(**given)
        check_choice("method", options.method, ("nuts", "laplace"))
        check_choice("sampler", options.sampler, nuts.SAMPLERS)
        for name, least in (("draws", 4), ("chains", 1), ("tune", 20), ("cores", 1)):
            if getattr(options, name) is not None or name in ("draws", "chains"):
                check_whole(name, getattr(options, name), least)
        if options.target_accept is not None:
            check_fraction("target_accept", options.target_accept)
        generator(options.random_seed)
        scaled = [label for each in specification.formulas.values() for label in each.penalised]
        if options.method == "laplace" and scaled:
            raise SpecificationError(
                f"method='laplace' cannot fit {scaled[0]}: with a smooth or group the joint mode "
                "has a scale of zero, and a normal approximation there is wrong. Use method='nuts'."
            )
        return options


@dataclass(frozen=True)
class Draws:
    """The reported quantities: as (chain, draw, ...) draws, at the mode, and at their centre."""

    method: str
    values: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    mode: dict[str, np.ndarray]
    centre: dict[str, np.ndarray]
    cautions: list[str]


class _OneBlasThread:
    """Keeps BLAS from competing with the chains, for as long as any thread is fitting."""

    def __init__(self) -> None:
        self._controller, self._lock, self._users = ThreadpoolController(), threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


one_blas_thread = cache(_OneBlasThread)


def _laplace(fit: Quadratic, options: Options, rng: np.random.Generator) -> nuts.Draws:
    if not fit.converged:
        raise DataError(
            "method='laplace' needs a smooth mode, and the search found none: the posterior may "
            "peak at a kink of a prior or at the edge of the support. Use method='nuts'."
        )
    x = np.empty((options.chains, options.draws, len(fit.x)))
    x[..., fit.dense] = fit.x[fit.dense] + rng.standard_normal(x.shape) @ fit.triangle().T
    return x, {}


def _nuts(
    problem: Problem, target: Whitened, options: Options, rng: np.random.Generator, improper: bool
) -> nuts.Draws:
    departure = nuts.departure_from_normal(target)
    _, tune, target_accept = next(row for row in _SETTINGS if departure <= row[0])
    if departure > 1 and any(link.is_estimated for link in problem.binding.links.values()):
        target_accept = 0.997  # a sharpness that the data do not bound makes walls of any steepness
    run = nuts.Run(
        int(options.draws),
        int(options.chains),
        int(options.tune or tune),
        options.target_accept or target_accept,
        int(min(options.cores or nuts.available_cores(), options.chains)),
        int(rng.integers(2**62)),
        bool(options.progressbar),
        # On a plateau no trajectory turns back, and each would run to the full depth.
        max_depth=5 if improper else 10,
    )
    return nuts.SAMPLERS[options.sampler](target, run)


def infer(problem: Problem, options: Options) -> Draws:
    """Find the mode, and draw from the posterior or from its normal approximation."""
    density, rng = Density(problem), generator(options.random_seed)
    with one_blas_thread()(), np.errstate(all="ignore"):
        fit, cautions = find_centre(problem, density)
        if options.method == "laplace":
            x, statistics = _laplace(fit, options, rng)
        else:
            x, statistics = _nuts(problem, Whitened(density, fit), options, rng, bool(cautions))
    has_mode = fit.converged and not any(free.scale for free in density.variables)
    draws = Draws(options.method, {}, statistics, {}, {}, cautions)
    for predictor in problem.predictors.values():
        values, mode, mean = (
            predictor.derive(predictor.constrain(density.split(point)))
            for point in (x, fit.x, x.mean(axis=(0, 1)))
        )
        draws.values.update(values)
        draws.mode.update({k: v if has_mode else np.full_like(v, np.nan) for k, v in mode.items()})
        # With an estimated sharpness the coefficients lie on a curved ridge, and their mean off it.
        averages = {name: each.mean(axis=(0, 1)) for name, each in values.items()}
        draws.centre.update(mean if predictor.link.is_estimated else averages)
    return draws
