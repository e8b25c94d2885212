"""The results of a fit that are costly to repeat."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_softplus.inference.sampling.diagnostics import Diagnostics


class Criterion(NamedTuple):
    """A way to score a fit: "loo" or "waic", and how LOO's doubtful rows were treated."""

    name: str
    repair: bool = False
    refit: bool = False


@dataclass
class Memo:
    """Each field is empty until something asks for it."""

    diagnostics: Diagnostics | None = None
    free_variables: dict[str, np.ndarray] | None = None  # of the model that `build` gives
    log_mean_likelihood: np.ndarray | None = None  # of each fitted row
    tails: np.ndarray | None = None  # of each fitted row, behind its residual
    elpds: dict[Criterion, Any] = field(default_factory=dict)  # each an `Elpd`
    backtests: dict[int, Any] = field(default_factory=dict)  # by their horizon
    as_fitted: "Memo | None" = None  # of the same fit, before its draws were spread
    rounded: "Memo | None" = None  # of the same fit, scored by unit intervals
