"""Which link the data prefer, from the leave-one-out scores of three fits.

One link *beats* another if its gain in elpd is clear. The link between wins if it beats both
others. The additive link or the multiplicative one wins if it beats the other, and the link between
does not beat it. The scores come by name, in that order: additive, between, multiplicative.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_softplus.errors import listing
from pymc_softplus.results import criteria

BETWEEN = "between"
NEITHER = "neither"
UNDECIDED = "undecided"
# A clear gain is more than so many standard errors...
_LEAST_STANDARD_ERRORS = 2.0
# ...and more than so much elpd. Below that, the error is itself unreliable (Sivula, Magnusson,
# Matamoros and Vehtari 2025).
_LEAST_GAIN = 4.0


class Verdict(NamedTuple):
    """One word, the sentence that explains it, and the link that has won, if any has."""

    word: str
    sentence: str
    winner: str | None = None


def beats(one: criteria.Elpd, other: criteria.Elpd, share: float = 1.0) -> bool:
    """Tell whether a gain is clear, or reaches some share of a clear one."""
    gain, error = one.difference(other)
    return gain > share * max(_LEAST_STANDARD_ERRORS * error, _LEAST_GAIN)


def gap(one: criteria.Elpd, other: criteria.Elpd) -> str:
    """Write a gain with its standard error."""
    gain, error = one.difference(other)
    return f"{gain:.1f} ± {error:.1f}"


def _winner(scores: Mapping[str, criteria.Elpd]) -> str | None:
    """Return the link that wins, if any does."""
    additive, _, multiplicative = scores
    between = scores[BETWEEN]
    if beats(between, scores[additive]) and beats(between, scores[multiplicative]):
        return BETWEEN
    for one, other in ((additive, multiplicative), (multiplicative, additive)):
        if beats(scores[one], scores[other]) and not beats(between, scores[one]):
            return one
    return None


def _winner_in_rows(scores: Mapping[str, criteria.Elpd], is_kept: np.ndarray) -> str | None:
    """Return the link that wins on some of the rows, if any does."""
    if not is_kept.any():
        return None
    return _winner({link: score._in_rows(is_kept) for link, score in scores.items()})


def verdict(parameter: str, scores: Mapping[str, criteria.Elpd], failed: list[str]) -> Verdict:
    """Return the verdict. It must hold with all rows, and without those that are doubtful."""
    if failed:
        return Verdict(
            UNDECIDED,
            f"There is no verdict on {parameter}, since the draws under {listing(failed)} cannot "
            "be trusted: print those fits for the cause.",
        )
    additive, _, multiplicative = scores
    winner = _winner(scores)
    if winner is None:
        ahead, behind = sorted([additive, multiplicative], key=lambda name: -scores[name].elpd)
        return Verdict(
            UNDECIDED,
            f"The data do not say whether effects on {parameter} add or multiply: no link wins "
            f"clearly, and {ahead} leads {behind} by {gap(scores[ahead], scores[behind])} in elpd.",
        )
    is_doubtful = np.any([each._rows[criteria.DOUBTFUL] for each in scores.values()], axis=0)
    if winner != _winner_in_rows(scores, ~is_doubtful):
        return Verdict(
            UNDECIDED,
            f"There is no verdict on {parameter}, since the lead of {winner!r} rests on "
            f"{is_doubtful.sum()} row(s) that could not be scored reliably.",
        )
    if winner == BETWEEN:
        pattern = "at small values and add at large ones"
        if multiplicative == "logistic":
            pattern = "near 0 or 1 and add further from those"
        return Verdict(
            "between",
            f"Effects on {parameter} multiply {pattern}: the link "
            f"between beats {additive} by {gap(scores[BETWEEN], scores[additive])} in elpd, and "
            f"{multiplicative} by {gap(scores[BETWEEN], scores[multiplicative])}.",
            winner,
        )
    word = "additive" if winner == additive else "multiplicative"
    loser = multiplicative if winner == additive else additive
    target = f"the odds of {parameter}" if winner == "logistic" else parameter
    return Verdict(
        word,
        f"The data prefer {word} effects on {target}: {winner} beats {loser} by "
        f"{gap(scores[winner], scores[loser])} in elpd.",
        winner,
    )
