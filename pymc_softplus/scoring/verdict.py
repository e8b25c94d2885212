"""Which link the data prefer, from the leave-one-out scores of three fits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_softplus.errors import listing
from pymc_softplus.results import criteria

SOFTPLUS, BETWEEN, EXP = "softplus", "between", "exp"
# A link beats another by more than so many standard errors, and so much elpd. Below 4 the error is
# itself unreliable (Sivula, Magnusson, Matamoros and Vehtari 2025).
_ERRORS, _LEAST_GAIN = 2.0, 4.0


class Verdict(NamedTuple):
    """One of four words, and the sentence that explains it."""

    word: str
    sentence: str


def _is_clear(gain: float, error: float) -> bool:
    return gain > max(_ERRORS * error, _LEAST_GAIN)


def _winner(scores: Mapping[str, criteria.Elpd]) -> str | None:
    def beats(one: str, other: str) -> bool:
        return _is_clear(*scores[one].difference(scores[other]))

    if beats(BETWEEN, SOFTPLUS) and beats(BETWEEN, EXP):
        return BETWEEN
    for one, other in ((SOFTPLUS, EXP), (EXP, SOFTPLUS)):
        if beats(one, other) and not beats(BETWEEN, one):
            return one
    return None


def _gap(scores: Mapping[str, criteria.Elpd], one: str, other: str) -> str:
    return "{:.1f} ± {:.1f}".format(*scores[one].difference(scores[other]))


def verdict(parameter: str, scores: Mapping[str, criteria.Elpd], failed: list[str]) -> Verdict:
    """Return the verdict. It must hold with all rows, and without those that are doubtful."""
    if failed:
        return Verdict(
            "undecided",
            f"There is no verdict on {parameter}, since the draws under {listing(failed)} cannot "
            "be trusted: print those fits for the cause.",
        )
    winner = _winner(scores)
    if winner is None:
        ahead, behind = sorted([SOFTPLUS, EXP], key=lambda name: -scores[name].elpd)
        return Verdict(
            "undecided",
            f"The data do not say whether effects on {parameter} add or multiply: no link wins "
            f"clearly, and {ahead} leads {behind} by {_gap(scores, ahead, behind)} in elpd.",
        )
    is_doubtful = np.any([each._rows[criteria.DOUBTFUL] for each in scores.values()], axis=0)
    if is_doubtful.all() or winner != _winner(
        {name: each._in_rows(~is_doubtful) for name, each in scores.items()}
    ):
        return Verdict(
            "undecided",
            f"There is no verdict on {parameter}, since the lead of {winner!r} rests on "
            f"{is_doubtful.sum()} row(s) that could not be scored reliably.",
        )
    if winner == BETWEEN:
        return Verdict(
            "between",
            f"Effects on {parameter} multiply at small values and add at large ones: the link "
            f"between beats softplus by {_gap(scores, BETWEEN, SOFTPLUS)} in elpd, and exp by "
            f"{_gap(scores, BETWEEN, EXP)}.",
        )
    word, loser = ("additive", EXP) if winner == SOFTPLUS else ("multiplicative", SOFTPLUS)
    return Verdict(
        word,
        f"The data prefer {word} effects on {parameter}: {winner} beats {loser} by "
        f"{_gap(scores, winner, loser)} in elpd.",
    )
