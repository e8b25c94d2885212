"""A row's likelihood, averaged along a line through each posterior draw.

Plain importance sampling weights the draw x by 1 / L(x), with L the row's likelihood. That fails
where the posterior without the row, f, reaches places that the draws do not. On the line x + t v
those places can be visited, so L(x) is replaced by

    ∫ f(x + t v) L(x + t v) dt / ∫ f(x + t v) dt.

For any v this is the same estimate with less variance (Vehtari, Mononen et al. 2016, section 3.6).
If v is the direction in which the row moves the posterior, nearly no variance is left.

Each integral is a trapezoid sum in u, with t = centre + width · sinh(u). The nodes then lie densely
at the centre and still reach a long tail. Every second node gives a coarser sum. Where the two
differ, or an end node counts, the nodes are laid again around the mass that was found.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The nodes reach 44 widths each way. On a normal curve one width wide the coarse sum is within 1%.
_U = 0.32 * np.arange(-14, 15)
NODES = len(_U)
# The error of a trapezoid sum falls at least fourfold when its nodes are doubled.
_COARSE_ERROR, _END_SHARE = 0.1, 0.002
_MOST_REFINEMENTS = 8


class Heights(NamedTuple):
    """log f and log L at (line, node) points."""

    without_row: np.ndarray
    of_row: np.ndarray


# Takes the numbers of some lines, and their (line, node) values of t
Lines = Callable[[np.ndarray, np.ndarray], Heights]


class _Sums(NamedTuple):
    """For each line: the log integral, whether it holds, and where to lay the nodes if not."""

    log_integral: np.ndarray
    is_accurate: np.ndarray
    centre: np.ndarray
    width: np.ndarray


def _nodes(centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    return centre[:, None] + width[:, None] * np.sinh(_U)


def _sums(log_heights: np.ndarray, centre: np.ndarray, width: np.ndarray) -> _Sums:
    log_heights = np.where(log_heights < np.inf, log_heights, -np.inf)  # NaN is outside the support
    top = log_heights.max(axis=1)
    spacings = width[:, None] * np.cosh(_U)  # up to the step in u, which cancels in the ratio
    masses = np.exp(log_heights - top[:, None]) * spacings
    total = masses.sum(axis=1)
    shares = masses / total[:, None]
    coarse_error = np.abs(2 * shares[:, ::2].sum(axis=1) - 1)
    end_share = shares[:, 0] + shares[:, -1]
    is_accurate = (coarse_error < _COARSE_ERROR) & (end_share < _END_SHARE)

    t = _nodes(centre, width)
    mean = (shares * t).sum(axis=1)
    sd = np.sqrt((shares * (t - mean[:, None]) ** 2).sum(axis=1))
    # A peak that one node holds alone may lie anywhere up to its neighbours.
    least = 0.1 * (shares * spacings).sum(axis=1) * (_U[1] - _U[0])
    return _Sums(top + np.log(total), is_accurate, mean, np.maximum(sd / 2, least))


def _refined(first: _Sums, log_heights: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> _Sums:
    """Lay the nodes again on the lines that need it, until none does."""
    sums = _Sums(*(each.copy() for each in first))
    for _ in range(_MOST_REFINEMENTS):
        lines = np.flatnonzero(~sums.is_accurate & np.isfinite(sums.log_integral))
        if not len(lines):
            break
        centre = sums.centre[lines]
        width = sums.width[lines]
        again = _sums(log_heights(lines, _nodes(centre, width)), centre, width)
        for whole, part in zip(sums, again, strict=True):
            whole[lines] = part
    return sums


def averaged_log_likelihood(heights: Lines, widths: np.ndarray) -> np.ndarray:
    """Return the log of the averaged likelihood on each line; NaN where the sums do not settle.

    ``widths`` are guesses at the posterior's sd along the lines, on which t = 0 is the draw.
    """

    def without_row(lines: np.ndarray, t: np.ndarray) -> np.ndarray:
        return heights(lines, t).without_row

    def with_row(lines: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.add(*heights(lines, t))

    with np.errstate(all="ignore"):
        centre = np.zeros(len(widths))
        first = heights(np.arange(len(widths)), _nodes(centre, widths))
        above = _refined(_sums(np.add(*first), centre, widths), with_row)
        below = _refined(_sums(first.without_row, centre, widths), without_row)
        ratio = above.log_integral - below.log_integral
    return np.where(above.is_accurate & below.is_accurate, ratio, np.nan)
