"""Choose the coordinates to sample in.

Each further map makes every gradient dearer, so it must clearly lower the posterior's departure
from normal. Three are tried:

1. Splines against skew.
2. If a posterior with smooths or groups is still far from normal, or has a cushion: a second
   whitening from a `rehearsal`, after which the splines are tried anew.
3. A bend along a ridge. That is a gamble, so the coordinates without it are kept to fall back on.
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus.inference.sampling.departure import (
    FAR_FROM_NORMAL,
    NEARLY_NORMAL,
    departure_from_normal,
)
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.inference.sampling.rehearsal import rehearsed
from pymc_softplus.inference.whitening.ridge import find_bend
from pymc_softplus.inference.whitening.row_slopes import LogParameters
from pymc_softplus.inference.whitening.skew import find_skew
from pymc_softplus.inference.whitening.whitened import Whitened

# A map is used if it leaves less than this share of the departure.
_WORTH_A_MAP = 0.7
# A bend that leaves this departure has not straightened the ridge, and is not worth an attempt.
_STRAIGHT_ENOUGH = 20


class Candidate(NamedTuple):
    """A posterior in some coordinates, and its departure from normal in them."""

    target: Whitened
    departure: float

    @classmethod
    def of(cls, target: Whitened) -> "Candidate":
        return cls(target, departure_from_normal(target))


class Choice(NamedTuple):
    """The coordinates to sample in."""

    bent: Candidate | None  # to be tried first
    straight: Candidate
    rehearsed_rate: float | None  # the acceptance rate to aim for, if there was a rehearsal


def choose_maps(
    plain: Whitened,
    log_parameters: LogParameters,
    options: Options,
    rng: np.random.Generator,
    *,
    may_rehearse: bool,
) -> Choice:
    """Add the maps that pay to a posterior that is whitened at its mode."""
    straight = _unskewed(plain, log_parameters)
    rehearsed_rate = None
    is_hard = straight.departure > FAR_FROM_NORMAL or len(plain.cushions) > 0
    if is_hard and plain.has_scales and may_rehearse:
        plain, rehearsed_rate = rehearsed(plain, options, rng)
        straight = _unskewed(plain, log_parameters)
    return Choice(_bent(plain, straight), straight, rehearsed_rate)


def _unskewed(plain: Whitened, log_parameters: LogParameters) -> Candidate:
    """Return a posterior without its skew if that helps clearly, and else as it is."""
    as_it_is = Candidate.of(plain)
    if not as_it_is.departure > NEARLY_NORMAL:
        return as_it_is
    skew = find_skew(plain, log_parameters)
    if skew is None:
        return as_it_is

    unskewed = Candidate.of(plain.unskewed(skew))
    limit = _WORTH_A_MAP * as_it_is.departure
    if as_it_is.departure <= FAR_FROM_NORMAL:
        # The dearer gradients pay only if the steps may then be larger.
        limit = min(limit, NEARLY_NORMAL)
    return unskewed if unskewed.departure < limit else as_it_is


def _bent(plain: Whitened, straight: Candidate) -> Candidate | None:
    """Return the posterior along its ridge, if that is clearly more normal than ``straight``."""
    if not straight.departure > NEARLY_NORMAL:
        return None
    # A ridge may be straighter before the skew is taken out than after.
    targets = [plain] if straight.target is plain else [plain, straight.target]
    candidates = []
    for target in targets:
        bend = find_bend(target)
        if bend is not None:
            candidates.append(Candidate.of(target.bent(bend)))
    if not candidates:
        return None

    best = min(candidates, key=lambda candidate: candidate.departure)
    # A steep posterior needs very small steps without a bend, so for it any gain will do.
    share = 1 if straight.target.is_steep else _WORTH_A_MAP
    limit = min(share * straight.departure, _STRAIGHT_ENOUGH)
    return best if best.departure < limit else None
