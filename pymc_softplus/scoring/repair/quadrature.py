"""A row's likelihood, averaged along a line through each posterior draw.

Plain importance sampling weights the draw x by 1 / L(x), with L the row's likelihood. That fails
where the posterior without the row, f, reaches places that the draws do not. On the line x + t v
those places can be visited, so L(x) is replaced by

    ∫ f(x + t v) L(x + t v) dt / ∫ f(x + t v) dt.

For any v this is the same estimate with less variance (Vehtari, Mononen et al. 2016, section 3.6).
If v is the direction in which the row moves the posterior, nearly no variance is left. The caller
chooses v, and gives log f and log L as functions of t.

Each integral is a trapezoid sum over evenly spaced u, with t = centre + width · sinh(u):

    ∫ h(t) dt ≈ step · Σ_u h(t(u)) · width · cosh(u).

The nodes then lie densely at the centre and still reach a long tail. Every second node gives a
coarser sum. Where the two differ, or an end node counts, the nodes are laid again around the mass
that was found. The numerator and the denominator are refined apart, since their masses may lie far
from each other.

Values at the nodes are (line, node) arrays. Centres, widths and integrals have one entry a line.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# With this step in u, the coarse sum over a normal curve one width wide is within 1%.
_STEP = 0.32
# So many steps reach 44 widths each way.
_STEPS_EACH_WAY = 14
_U = _STEP * np.arange(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1)
NODES = len(_U)
# The coarse sum may be off by this share of the fine one. The fine one is then much closer, since
# the error of a trapezoid sum falls at least fourfold when its nodes are doubled.
_LARGEST_COARSE_ERROR = 0.1
# If the two end nodes hold more of the mass than this, more may lie beyond them.
_LARGEST_END_SHARE = 0.002
# A new width is this many sds of the mass found. Less resolves a peak, and more reaches a tail.
_WIDTH_IN_SDS = 0.5
# A peak that one node holds alone has no sd, but may lie anywhere up to the node's neighbours. So a
# new width is at least this share of the gap between nodes there.
_LEAST_WIDTH_IN_GAPS = 0.1
# Each refinement costs all of a line's nodes again. A line that needs more is given up.
_MOST_REFINEMENTS = 8


class Heights(NamedTuple):
    """log f and log L at some points."""

    without_row: np.ndarray
    of_row: np.ndarray

    @property
    def with_row(self) -> np.ndarray:
        """Return log f L, the log density of the posterior that has seen the row."""
        return self.without_row + self.of_row


# Both take the numbers of some lines, and their (line, node) values of t.
Lines = Callable[[np.ndarray, np.ndarray], Heights]
_LogIntegrand = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Integrals(NamedTuple):
    """For each line: the log integral, whether it holds, and where to lay the nodes if not."""

    log_value: np.ndarray
    is_accurate: np.ndarray
    next_centre: np.ndarray
    next_width: np.ndarray
    sd: np.ndarray  # of the mass, whose mean is the next centre


def nan_as_impossible(log_density: np.ndarray) -> np.ndarray:
    """Replace NaN and +inf, which arise outside the support, by -inf."""
    return np.where(log_density < np.inf, log_density, -np.inf)


def _nodes(centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return the (line, node) values of t."""
    return centre[:, None] + width[:, None] * np.sinh(_U)


def _trapezoid_sums(log_heights: np.ndarray, centre: np.ndarray, width: np.ndarray) -> _Integrals:
    """Add up an integrand from its logs at the nodes.

    The factor ``step`` is left out of the sums, since it cancels in their ratio.
    """
    log_heights = nan_as_impossible(log_heights)
    log_peak = log_heights.max(axis=1)
    dt_du = width[:, None] * np.cosh(_U)
    masses = np.exp(log_heights - log_peak[:, None]) * dt_du
    total = masses.sum(axis=1)
    shares = masses / total[:, None]

    coarse_error = np.abs(2 * shares[:, ::2].sum(axis=1) - 1)
    end_share = shares[:, 0] + shares[:, -1]
    is_accurate = (coarse_error < _LARGEST_COARSE_ERROR) & (end_share < _LARGEST_END_SHARE)

    t = _nodes(centre, width)
    mean = (shares * t).sum(axis=1)
    sd = np.sqrt((shares * (t - mean[:, None]) ** 2).sum(axis=1))
    du = _U[1] - _U[0]
    least_width = _LEAST_WIDTH_IN_GAPS * (shares * dt_du).sum(axis=1) * du
    return _Integrals(
        log_value=log_peak + np.log(total),
        is_accurate=is_accurate,
        next_centre=mean,
        next_width=np.maximum(_WIDTH_IN_SDS * sd, least_width),
        sd=sd,
    )


def _refine(integrals: _Integrals, log_integrand: _LogIntegrand) -> None:
    """Improve the integrals in place, by laying the nodes again on the lines that need it."""
    for _ in range(_MOST_REFINEMENTS):
        lines = np.flatnonzero(~integrals.is_accurate & np.isfinite(integrals.log_value))
        if not len(lines):
            break
        centre = integrals.next_centre[lines]
        width = integrals.next_width[lines]
        log_heights = log_integrand(lines, _nodes(centre, width))
        refined = _trapezoid_sums(log_heights, centre, width)
        for of_all_lines, of_refined_lines in zip(integrals, refined, strict=True):
            of_all_lines[lines] = of_refined_lines


def moments(
    log_integrand: _LogIntegrand, centres: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log of a function's integral on each line, and its mass's mean and variance."""
    with np.errstate(all="ignore"):
        log_heights = log_integrand(np.arange(len(widths)), _nodes(centres, widths))
        integrals = _trapezoid_sums(log_heights, centres, widths)
        _refine(integrals, log_integrand)
    log_values = nan_as_impossible(integrals.log_value + np.log(_STEP))
    return log_values, integrals.next_centre, integrals.sd**2


def averaged_log_likelihood(heights: Lines, widths: np.ndarray) -> np.ndarray:
    """Return the log of the averaged likelihood on each line; NaN where the sums do not settle.

    ``widths`` are guesses at the posterior's sd along the lines, on which t = 0 is the draw.
    """
    all_lines = np.arange(len(widths))
    centres = np.zeros(len(widths))
    with np.errstate(all="ignore"):
        # Both integrals start from the same nodes, so one evaluation serves both.
        first = heights(all_lines, _nodes(centres, widths))
        numerator = _trapezoid_sums(first.with_row, centres, widths)
        _refine(numerator, lambda lines, t: heights(lines, t).with_row)
        denominator = _trapezoid_sums(first.without_row, centres, widths)
        _refine(denominator, lambda lines, t: heights(lines, t).without_row)
        log_ratio = numerator.log_value - denominator.log_value
    return np.where(numerator.is_accurate & denominator.is_accurate, log_ratio, np.nan)
