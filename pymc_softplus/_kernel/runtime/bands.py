"""Products with a banded matrix B, as code for numba. Flat arrays and pointers serve alike.

Each of B's ``rows`` holds ``width`` values, in ``bands`` runs of adjacent columns:

    values    (row, band, place), flat, with band_width = width / bands places in a band
    starts    (row, band), flat: the column of each band's first place

so that (B v)[i] is the sum over b and j of values[i, b, j] v[(starts[i, b] + j) mod columns].
A spline has one band of `BAND` places, and a surface has several. Only a band of that width may
wrap round to the first columns, as a cyclic spline's does.

Indices are cast to unsigned integers, which spares numba's test for a negative one.
"""

import numpy as np

from pymc_softplus._compat.numba import Pointer, add_four, dot_four, inner, prefetch

BAND = 4  # a cubic spline's values in a row
# rows, width, bands, columns
Sizes = tuple[int, int, int, int]
# A long table does not fit the processor's cache, so bands are asked for so far ahead of their use.
_BANDS_AHEAD = 512


@inner
def _read_ahead(values: Pointer, starts: Pointer, band_index: int) -> None:
    prefetch(values, BAND * (band_index + _BANDS_AHEAD))
    prefetch(starts, band_index + _BANDS_AHEAD)


@inner
def band(
    vector: Pointer, values: Pointer, starts: Pointer, sizes: Sizes, wrapped: Pointer, out: Pointer
) -> None:
    """Write B @ vector to ``out``. ``wrapped`` is scratch, of columns + `BAND` floats."""
    rows, width, bands, columns = sizes
    # The vector followed by its own beginning, so that no band needs a remainder.
    for column in range(columns + BAND):
        wrapped[column] = vector[column if column < columns else column % columns]

    if width == BAND and bands == 1:  # a spline
        for row in range(rows):
            _read_ahead(values, starts, row)
            out[row] = dot_four(values, BAND * row, wrapped, starts[row])
        return
    if width == BAND * bands:  # a surface
        for row in range(rows):
            total = 0.0
            for k in range(row * bands, (row + 1) * bands):
                _read_ahead(values, starts, k)
                total += dot_four(values, BAND * k, wrapped, starts[k])
            out[row] = total
        return

    band_width = np.uint64(width // max(bands, 1))
    for row in range(rows):
        total = 0.0
        # These loops are too short to gain from the vector instructions that for loops would get.
        band_index = np.uint64(row * bands)
        while band_index < np.uint64((row + 1) * bands):
            first_value = band_index * band_width
            start = np.uint64(starts[band_index])
            offset = np.uint64(1)
            total += values[first_value] * wrapped[start]
            while offset < band_width:
                total += values[first_value + offset] * wrapped[start + offset]
                offset += np.uint64(1)
            band_index += np.uint64(1)
        out[row] = total


@inner
def transposed_band(
    vector: Pointer, values: Pointer, starts: Pointer, sizes: Sizes, sums: Pointer, out: Pointer
) -> None:
    """Write B.T @ vector to ``out``. ``sums`` is (column, `BAND`) scratch, for partial sums."""
    rows, width, bands, columns = sizes
    band_width = width // max(bands, 1)
    for k in range(BAND * columns):
        sums[k] = 0.0
        out[k // BAND] = 0.0

    if band_width != BAND:
        # Nothing wraps, and sums[c] are partial sums of column c. Successive rows take turns at
        # them, so that none waits for the one before.
        for place in range(band_width):
            for which_band in range(bands):
                for row in range(rows):
                    band_index = row * bands + which_band
                    product = values[np.uint64(band_index * band_width + place)] * vector[row]
                    column = starts[np.uint64(band_index)] + place
                    turn = row & (BAND - 1)  # row mod BAND, which is a power of two
                    sums[np.uint64(BAND * column + turn)] += product
        for k in range(BAND * columns):
            out[k // BAND] += sums[k]
        return

    # Here sums[c, j] belongs to place j of the bands that start at column c. Bands that start at
    # different columns thus get separate sums, so that stores never overlap.
    for which_band in range(bands):
        for row in range(rows):
            k = row * bands + which_band
            _read_ahead(values, starts, k)
            add_four(sums, BAND * starts[k], values, BAND * k, vector[row])
    for k in range(BAND * columns):
        out[(k // BAND + k % BAND) % columns] += sums[k]  # sums[c, j] goes to column c + j
