"""The layer from standard normal z to the values u of a Markov chain, given all other values x.

The prior has u[i] = r[i] u[i - 1] + an innovation of variance v[i], where r = c^gap and
v = scale² (1 - r²). The rows act as normal measurements, each of one u[i], with

    information J[i] = gain · information[i],    pull b[i] = gain · (pull[i] - coupling[i] @ x).

The `gain` follows the noise, which is one of the x. A Kalman filter in information form hands each
value's measurements back to the value before, from the last on:

    k[i] = 1 / (1 + v[i] J[i]),    J[i - 1] += r[i]² k[i] J[i],    b[i - 1] += r[i] k[i] b[i].

Then each value is drawn given the one before (Frühwirth-Schnatter 1994):

    u[i] = k[i] (v[i] b[i] + r[i] u[i - 1]) + z[i] sd[i],    sd = sqrt(v k),    log |J| = Σ log sd.

For a normal response that is exact, whatever the scale, the correlation and the noise. The gradient
takes the two passes in reverse.

Scratch, in floats:  | x with u (size) | r, J, b, k, sd, and the slopes in b, k, r, v (count each) |
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_softplus._compat.numba import call_function, floats, inner, record_reader, words
from pymc_softplus._kernel import Stage, record_type
from pymc_softplus.inference.transport.layers.base import BYTES, log_of_product
from pymc_softplus.inference.transport.layers.gain import GAIN_FLOATS, GAIN_WORDS, Gain, gain_at


class Smoother(NamedTuple):
    """The numbers of the layer. The chain's values lie side by side from the place ``first``."""

    first: int
    gaps: np.ndarray
    scale_place: int  # of the log scale, less ``scale_offset``
    scale_offset: float
    correlation_place: int  # of the log odds of (1 + c) / 2
    information: np.ndarray
    pull: np.ndarray
    coupling: sparse.csr_array  # (value, place)
    gain: Gain

    def wrap(self, stage: Stage) -> Stage:
        count = len(self.gaps)
        return stage.wrapped(
            _log_density,
            _NUMBERS,
            stage.size + 9 * count,
            first=self.first,
            count=count,
            gaps=self.gaps.astype(np.int64),
            scale_place=self.scale_place,
            correlation_place=self.correlation_place,
            information=self.information,
            pull=self.pull,
            row_starts=self.coupling.indptr.astype(np.int64),
            sources=self.coupling.indices.astype(np.int64),
            factors=self.coupling.data,
            scale_offset=self.scale_offset,
            **self.gain.fields,
        )


_NUMBERS = record_type(
    *("first", "count", "gaps", "scale_place", "correlation_place", "information", "pull"),
    *("row_starts", "sources", "factors", *GAIN_WORDS),
    floats=("scale_offset", *GAIN_FLOATS),
)
_read_numbers = record_reader(_NUMBERS)


@inner
def _power(correlation: float, gap: int) -> tuple[float, float]:
    """Return r, and its slope in c."""
    if gap == 0:
        return 0.0, 0.0
    lower = 1.0 if gap == 1 else correlation ** float(gap - 1)
    return lower * correlation, gap * lower


def _log_density(point_at: int, gradient_at: int, numbers_at: int, scratch_at: int) -> float:
    numbers = _read_numbers(numbers_at)
    count = numbers.count
    gaps = words(numbers.gaps)
    information = floats(numbers.information)
    row_starts = words(numbers.row_starts)
    sources = words(numbers.sources)
    factors = floats(numbers.factors)
    point = floats(point_at)
    gradient = floats(gradient_at)
    x = floats(scratch_at)
    z = floats(point_at + BYTES * numbers.first)
    u = floats(scratch_at + BYTES * numbers.first)
    grad_u = floats(gradient_at + BYTES * numbers.first)  # which becomes the gradient in z
    own_at = scratch_at + BYTES * numbers.size
    stride = BYTES * count
    r = floats(own_at)
    total = floats(own_at + stride)  # J
    b = floats(own_at + 2 * stride)
    k = floats(own_at + 3 * stride)
    sd = floats(own_at + 4 * stride)
    grad_b = floats(own_at + 5 * stride)
    grad_k = floats(own_at + 6 * stride)
    grad_r = floats(own_at + 7 * stride)
    grad_v = floats(own_at + 8 * stride)

    for i in range(numbers.size):
        x[i] = point[i]
    variance = np.exp(2 * (x[numbers.scale_place] + numbers.scale_offset))
    correlation = np.tanh(x[numbers.correlation_place] / 2)
    gain, gain_slope = gain_at(numbers, x)

    # The filter, from the last value back
    handed_information = 0.0
    handed_pull = 0.0
    for i in range(count - 1, -1, -1):
        pull = floats(numbers.pull)[i]
        for entry in range(row_starts[i], row_starts[i + 1]):
            pull -= factors[entry] * x[sources[entry]]
        r[i], _ = _power(correlation, gaps[i])
        total[i] = gain * information[i] + handed_information
        b[i] = gain * pull + handed_pull
        k[i] = 1 / (1 + variance * (1 - r[i] * r[i]) * total[i])
        handed_information = r[i] * r[i] * k[i] * total[i]
        handed_pull = r[i] * k[i] * b[i]

    # The values, from the first on
    before = 0.0
    for i in range(count):
        v = variance * (1 - r[i] * r[i])
        sd[i] = np.sqrt(v * k[i])
        before = k[i] * (v * b[i] + r[i] * before) + z[i] * sd[i]
        u[i] = before

    arguments = (scratch_at, gradient_at, numbers.inner_numbers, scratch_at + numbers.room)
    value = call_function(numbers.inner, arguments)

    # The gradient through the values
    from_next = 0.0
    for i in range(count - 1, -1, -1):
        slope = grad_u[i] + from_next
        before = u[i - 1] if i > 0 else 0.0
        v = variance * (1 - r[i] * r[i])
        in_log_variance = (slope * z[i] * sd[i] + 1) / 2
        grad_u[i] = slope * sd[i]
        grad_b[i] = slope * k[i] * v
        grad_k[i] = slope * (v * b[i] + r[i] * before) + in_log_variance / k[i]
        grad_r[i] = slope * k[i] * before
        grad_v[i] = slope * k[i] * b[i] + in_log_variance / v
        from_next = slope * k[i] * r[i]

    # The gradient through the filter. The first two are the slopes in what a value hands back.
    in_information = 0.0
    in_pull = 0.0
    in_log_gain = 0.0
    in_log_scale = 0.0
    in_correlation = 0.0
    for i in range(count):
        v = variance * (1 - r[i] * r[i])
        in_k = grad_k[i] + r[i] * (in_information * r[i] * total[i] + in_pull * b[i])
        in_r = grad_r[i] + k[i] * (2 * in_information * r[i] * total[i] + in_pull * b[i])
        in_v = grad_v[i] - in_k * k[i] * k[i] * total[i]
        in_information = k[i] * (in_information * r[i] * r[i] - in_k * k[i] * v)
        in_pull = grad_b[i] + in_pull * r[i] * k[i]

        pull = floats(numbers.pull)[i]
        for entry in range(row_starts[i], row_starts[i + 1]):
            pull -= factors[entry] * x[sources[entry]]
            gradient[sources[entry]] -= gain * in_pull * factors[entry]
        in_log_gain += gain * (in_information * information[i] + in_pull * pull)
        in_log_scale += 2 * v * in_v
        _, r_slope = _power(correlation, gaps[i])
        in_correlation += (in_r - 2 * variance * r[i] * in_v) * r_slope

    gradient[numbers.noise_place] += in_log_gain * gain_slope
    gradient[numbers.scale_place] += in_log_scale
    gradient[numbers.correlation_place] += in_correlation * (1 - correlation * correlation) / 2
    return value + log_of_product(sd, count)
