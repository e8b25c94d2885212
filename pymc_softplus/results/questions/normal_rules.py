"""Rules for the mean of a function f of one standard normal value z, each with its own check.

The trapezoid rule with the spacing h gives  E f(z) ≈ h Σ_k φ(k h) f(k h).  For a smooth f its error
falls faster than any power of h (Trefethen and Weideman 2014). That error is the integrand's
Fourier amplitude at the frequency 2π / h. The nodes show amplitudes up to π / h, and one just below
that is the rule's *roughness*. Unlike the change from a coarser sum, it is never small by chance.

If f rises or peaks within a small ``width`` w of some ``centre``, the nodes are evenly spaced in u:

    z = centre + c asinh(w sinh(u / c)).

They are then w times as close at the centre, and as before far from it. A peak costs only about
2 c log(1 / w) / h more nodes.

A function that is nearly a polynomial needs only a few Gauss-Hermite nodes. Their roughness is the
size of the last two coefficients of f in Hermite's polynomials.

Arrays have the nodes along their first axis, and the cells along their last.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from pymc_softplus._kernel import Expr, compiled, expm1, log, log1p, sqrt, where
from pymc_softplus.ops.special import HALF_LOG_2PI

# The level of the Gauss-Hermite rule, and its number of nodes. Trapezoid rules have levels from 0.
GAUSS_LEVEL = -1
_GAUSS_NODES = 11
# The intervals between nodes at level 0. Every second level doubles them.
_FEWEST_INTERVALS = 20
# The widest spacing at which φ itself, times exp(z) or a polynomial, counts as smooth
_WIDEST_SPACING = 0.65
# The frequency of the roughness, as a share of π / h. Nearer to 1, its alias could cancel it.
_FREQUENCY = 0.8
# The c of the map. A smaller one saves nodes around a peak, but makes the map itself rough.
_EASE = 1.5
# Below this width, rounding in a predictor hides the peak.
_NARROWEST = 1e-12
# Nodes follow a far peak until it has fallen by so many of its own sds...
_SDS_OF_A_PEAK = 5.0
# ...but no further out than this, where φ is 1e-32.
_FURTHEST = 12.0


class Peak(NamedTuple):
    """Where a function changes quickly, and within what distance; NaN if that is not known."""

    centre: np.ndarray
    width: np.ndarray


class Nodes(NamedTuple):
    """A rule's z and log weights. The length of ``probes @ terms`` is a sum's roughness."""

    z: np.ndarray
    log_weights: np.ndarray
    probes: np.ndarray  # (2, node)
    has_ends: bool  # whether the integrand is cut off at the first and the last node


def node_count(level: int) -> int:
    """Return how many nodes the rule of a level has."""
    if level == GAUSS_LEVEL:
        return _GAUSS_NODES
    return 1 + round(_FEWEST_INTERVALS * 2 ** (level / 2))


def gauss_nodes() -> Nodes:
    """Return the Gauss-Hermite rule, which is the same in every cell."""
    z, weights = special.roots_hermitenorm(_GAUSS_NODES)
    degrees = np.arange(_GAUSS_NODES)
    orthonormal = hermite_e.hermevander(z, degrees[-1]) / np.sqrt(special.factorial(degrees))
    log_weights = np.log(weights / weights.sum())
    return Nodes(z[:, None], log_weights[:, None], orthonormal.T[-2:], has_ends=False)


def _stretched(u: Expr, width: Expr) -> tuple[Expr, Expr]:
    """Return c asinh(w sinh(u / c)), and its slope in u. With 1 / w for w, that is its inverse."""
    growth = expm1(abs(u) / _EASE)
    decay = 1 / (1 + growth)
    inner = width * growth * (1 + decay) / 2
    root = sqrt(1 + inner * inner)
    distance = _EASE * log1p(inner + inner * inner / (1 + root))
    slope = width * (1 + growth + decay) / (2 * root)
    return where(u < 0, -distance, distance), slope


def _z(share: Expr, first: Expr, length: Expr, centre: Expr, width: Expr) -> Expr:
    return centre + _stretched(first + share * length, width)[0]


def _log_density(share: Expr, first: Expr, length: Expr, width: Expr, z: Expr) -> Expr:
    """Return the log of φ(z) dz / d share, where the share runs from 0 to 1 along the nodes."""
    _, slope = _stretched(first + share * length, width)
    return log(slope * length) - z * z / 2 - HALF_LOG_2PI


_distances = compiled(lambda u, width: _stretched(u, width)[0], 2)
_zs = compiled(_z, 5)
_log_densities = compiled(_log_density, 5)


class Span(NamedTuple):
    """The values of u that trapezoid rules cover, and any peak that their nodes crowd around."""

    first: np.ndarray
    length: np.ndarray
    peak: Peak | None

    @classmethod
    def of(cls, reach: np.ndarray, peak: Peak | None = None) -> "Span":
        """Cover z within ``reach`` of zero, and the mass that a peak has beyond that."""
        if peak is None:
            return cls(-reach, 2 * reach, None)
        # The product of φ and a normal peak is a normal curve with this mean and sd.
        mean = peak.centre / (1 + peak.width**2)
        sd = peak.width / np.hypot(1, peak.width)
        is_narrow = (peak.width < 1) & (np.abs(mean) < _FURTHEST)
        low = np.where(is_narrow, np.minimum(-reach, mean - _SDS_OF_A_PEAK * sd), -reach)
        high = np.where(is_narrow, np.maximum(reach, mean + _SDS_OF_A_PEAK * sd), reach)

        centre = np.where(is_narrow, peak.centre, 0)
        width = np.where(is_narrow, np.maximum(peak.width, _NARROWEST), 1)
        first = _distances(low - centre, 1 / width)
        last = _distances(high - centre, 1 / width)
        return cls(first, last - first, Peak(centre, width))

    @property
    def first_level(self) -> np.ndarray:
        """Return the lowest level whose nodes are close enough to be judged."""
        intervals = self.length / _WIDEST_SPACING
        return np.ceil(2 * np.log2(intervals / _FEWEST_INTERVALS)).clip(0).astype(int)

    def nodes(self, level: int) -> Nodes:
        """Return the trapezoid rule of a level, for a span whose arrays are vectors."""
        count = node_count(level)
        shares = np.linspace(0, 1, count)[:, None]
        if self.peak is None:
            z = self.first + shares * self.length
            log_densities = np.log(self.length) - z**2 / 2 - HALF_LOG_2PI
        else:
            z = _zs(shares, self.first, self.length, *self.peak)
            log_densities = _log_densities(shares, self.first, self.length, self.peak.width, z)
        phases = _FREQUENCY * np.pi * np.arange(count)
        probes = 2 * np.array([np.cos(phases), np.sin(phases)])
        return Nodes(z, log_densities - np.log(count - 1), probes, has_ends=True)
