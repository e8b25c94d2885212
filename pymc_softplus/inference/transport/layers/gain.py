"""The *gain*: the factor by which the rows' information on latent values follows the noise.

For a normal response it is the noise's inverse variance, over that at the mode. In general its
logarithm is a `spline` of one coordinate, in s = (coordinate - centre) / unit.
"""

from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import Pointer, floats, inner
from pymc_softplus.inference.transport.layers.base import Record
from pymc_softplus.inference.transport.layers.spline import (
    KNOT_SPACING,
    basis_at,
    evaluate_piece,
    find_piece,
)

# What the record of a layer with a gain must hold
GAIN_WORDS = ("noise_place", "gain_controls", "gain_control_count")
GAIN_FLOATS = ("gain_centre", "gain_unit")


class Gain(NamedTuple):
    """The numbers of the spline, and the ``place`` of its coordinate."""

    place: int
    centre: float
    unit: float
    controls: np.ndarray

    @property
    def fields(self) -> dict[str, object]:
        """Return its entries in a layer's record."""
        values = self.place, self.controls, len(self.controls), self.centre, self.unit
        return dict(zip((*GAIN_WORDS, *GAIN_FLOATS), values, strict=True))

    def anchored_near(self, log_gain: float) -> tuple[float, "Gain"]:
        """Return the knot's coordinate where its log is nearest some value, and it as 1 there."""
        count = len(self.controls)
        s = KNOT_SPACING * (np.arange(1, count - 1) - (count - 1) / 2)
        heights = basis_at(s, count) @ self.controls
        knot = np.abs(heights - log_gain).argmin()
        anchored = self._replace(controls=self.controls - heights[knot])
        return self.centre + self.unit * s[knot], anchored


# One piece of a spline, whose four control points are zero
CONSTANT = Gain(place=0, centre=0.0, unit=1.0, controls=np.zeros(4))


@inner
def gain_at(numbers: Record, point: Pointer) -> tuple[float, float]:
    """Return the gain, and the slope of its logarithm in the noise's coordinate."""
    s = (point[numbers.noise_place] - numbers.gain_centre) / numbers.gain_unit
    piece, u = find_piece(s, numbers.gain_control_count)
    height, slope, _ = evaluate_piece(floats(numbers.gain_controls), piece, 1, u)
    return np.exp(height), slope / numbers.gain_unit
