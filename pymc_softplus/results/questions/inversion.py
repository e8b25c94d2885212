"""The quantiles of a `Distribution`, which for a mixture over groups must be searched for.

Each value of a mixture's cdf is an integral, so the search takes few of them, and only in the cells
that are still open. It works on normal scores: with z that of q, it seeks the y at which the score
of P(Y <= y) has no *lead* over z. The smaller tail is taken in logs, where it keeps its digits.

**The guess.** A response is high because of its group, its own noise, or both. Give the group the
score z sin(a), and the noise z cos(a). The most extreme response over the angles a is the quantile
of a normal mixture of normals, and near that of most others. Its slope in z is the ``width``.

**The steps** are secants in t = asinh((y - guess) / width), which is linear near the guess and
logarithmic far from it. A step that leaves the bracket found so far halves that instead.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_softplus.results.questions.distribution import Distribution

_ANGLES = np.radians([0, 30, 55, 80])
# The change in z over which the width is measured
_WIDTH_STEP = 0.5
# A continuous search ends with a last step from a lead this small, or in a bracket this short in t.
_SMALL_LEAD = 1e-4
_SHORT_BRACKET = 1e-12
# Keeps the score of a tail that has underflowed, or been rounded to 1, finite
_LARGEST_SCORE = 40.0
# A step may be this long in t, or as long as the way so far.
_LONG_STEP = 2.0
# After so many steps, every second one halves the bracket, which bounds their number.
_FREE_STEPS = 6
# So many halvings take any bracket down to rounding. This ends a search that rounding stalls.
_MOST_STEPS = 200
# The largest count that a float holds exactly, and the largest other value that is tried
_LARGEST_COUNT = 2.0**53
_LARGEST_VALUE = 1e300


def _guess(rows: Distribution, z: np.ndarray) -> np.ndarray:
    """Return about the (draw, row) quantile at some normal scores."""
    name, spread = next(iter(rows.spreads.items()))
    quantiles = []
    for angle in _ANGLES:
        given = rows.typical.shifted(name, z * np.sin(angle) * spread)
        quantiles.append(given.call(rows.family.quantile, special.ndtr(z * np.cos(angle))))
    signs = np.where(z > 0, 1, -1)
    stacked = np.array([np.broadcast_to(each, rows.shape) for each in quantiles], dtype=float)
    return np.fmax.reduce(stacked * signs) * signs


@dataclass
class _Search:
    """Each cell's search, as vectors. The quantile lies above ``low``, and at most at ``high``."""

    rows: Distribution
    z: np.ndarray
    guess: np.ndarray
    width: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def lead(self, y: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return how far the score of P(Y <= y) lies above z, in some cells."""
        rows = self.rows
        values = np.zeros(self.z.shape)
        values[cells] = y
        values = rows.as_table(values)
        scores = np.empty(len(cells))
        is_upper = self.z[cells] > 0
        for tail, sign, is_own in [(rows.logcdf, 1, ~is_upper), (rows.logsf, -1, is_upper)]:
            if is_own.any():
                logs = tail(values, cells[is_own])
                scores[is_own] = sign * special.ndtri_exp(np.minimum(logs, 0))
        return scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE) - self.z[cells]

    def t_at(self, y: np.ndarray, cells: np.ndarray) -> np.ndarray:
        scaled = (y - self.guess[cells]) / self.width[cells]
        return np.arcsinh(scaled.clip(-_LARGEST_VALUE, _LARGEST_VALUE))

    def y_at(self, t: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the values at t. A count is one within its bracket that has not been tried."""
        y = self.guess[cells] + self.width[cells] * np.sinh(t)
        if self.rows.family.values.step:
            return np.ceil(y).clip(self.low[cells] + 1, self.high[cells] - 1)
        return y.clip(self.low[cells], self.high[cells])

    def run(self, cells: np.ndarray) -> None:
        """Leave the quantile of some cells in ``high``."""
        is_count = bool(self.rows.family.values.step)
        y = self.y_at(np.zeros(len(cells)), cells)
        last_t = last_lead = np.full(len(cells), np.nan)
        steps = 0
        while len(cells):
            t = self.t_at(y, cells)
            lead = self.lead(y, cells)
            self.low[cells] = np.where(lead < 0, y, self.low[cells])
            self.high[cells] = np.where(lead >= 0, y, self.high[cells])
            t_low = self.t_at(self.low[cells], cells)
            t_high = self.t_at(self.high[cells], cells)

            steps += 1
            slope = (lead - last_lead) / (t - last_t) if steps > 1 else 1.0
            secant = t - lead / slope
            is_inside = (t_low <= secant) & (secant <= t_high)
            must_halve = steps > _FREE_STEPS and steps % 2 == 0
            is_close = (np.abs(lead) < _SMALL_LEAD) & (not is_count)
            middle = np.where(is_close, t, t_low / 2 + t_high / 2)
            following = np.where(is_inside & (not must_halve), secant, middle)
            longest = np.maximum(_LONG_STEP, np.abs(t))
            following_y = self.y_at(following.clip(t - longest, t + longest), cells)

            if is_count:
                has_ended = self.high[cells] - self.low[cells] <= 1
            else:
                has_no_room = np.nextafter(self.low[cells], np.inf) >= self.high[cells]
                has_ended = is_close | has_no_room | (t_high - t_low < _SHORT_BRACKET)
                self.high[cells[is_close]] = following_y[is_close]
            self.high[cells[np.isnan(lead)]] = np.nan
            goes_on = ~has_ended & ~np.isnan(lead) & (steps < _MOST_STEPS)
            cells, y, last_t, last_lead = (x[goes_on] for x in (cells, following_y, t, lead))


def _mixed_quantile(rows: Distribution, q: np.ndarray | float) -> np.ndarray:
    support = rows.family.values
    z = special.ndtri(q)
    guess = _guess(rows, z)
    inner_guess = _guess(rows, np.where(z > 0, z - _WIDTH_STEP, z + _WIDTH_STEP))
    width = np.maximum(np.abs(guess - inner_guess) / _WIDTH_STEP, support.step)
    width = np.where((width > 0) & (width < np.inf), width, 1.0)
    largest = _LARGEST_COUNT if support.step else _LARGEST_VALUE
    least = max(support.low, -largest)
    size = guess.size
    search = _Search(
        rows,
        z=rows.as_cells(z),
        guess=rows.as_cells(guess).clip(least, largest),
        width=rows.as_cells(width),
        low=np.full(size, float(least - support.step)),
        high=np.full(size, float(min(support.high, largest))),
    )
    # At q = 0 or 1 the guess is the support's end, and where it is NaN, so is the quantile.
    is_known = ~np.isfinite(search.z) | np.isnan(search.guess)
    search.high[is_known] = rows.as_cells(guess)[is_known]
    (cells,) = np.nonzero(~is_known)
    if support.has_atom:
        is_zero = search.lead(np.zeros(len(cells)), cells) >= 0
        search.high[cells[is_zero]] = 0
        cells = cells[~is_zero]
    search.run(cells)
    return rows.as_table(search.high)


def quantile_of(rows: Distribution, q: np.ndarray | float) -> np.ndarray:
    """Return the (draw, row) quantile, measured from the family's origin."""
    if not rows.is_mixed:
        return rows.typical.call(rows.family.quantile, q)
    with np.errstate(all="ignore"):
        return _mixed_quantile(rows, q)
