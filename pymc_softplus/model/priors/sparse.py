"""Wide linear terms that are mostly zero, as a factor's are, held as each row's few values.

The linear terms' share of η is ``values @ basis @ Z``, with Z the standardised (column, row)
matrix. Centring has filled in its zeros. So call a column thin if it was mostly zero, and thick
otherwise, and let the intercept take over the thin columns' centring:

    η = (values @ to_thin) @ (thin columns / spread)  +  (values @ to_thick) @ thick

The first product looks up a few entries for each row. The second is dense, but narrow.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_softplus._kernel import band_product, dense_product
from pymc_softplus._types import Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.terms.scaling import Standardised

# A value that has to be looked up costs as much as this many in a dense product.
_LOOK_UP_COST = 6
# With fewer columns there is too little to gain, for a graph that must be compiled apart.
_NARROWEST = 24


@dataclass(frozen=True)
class Sparse:
    """The inputs of the two products. There is always a thick column."""

    to_thin: Input  # (value, column)
    thin_values: Input  # (row, entry): a row's non-zero entries, padded with zeros
    thin_places: Input  # (row, entry): their columns
    to_thick: Input  # (value, thick column)
    thick: Input  # (thick column, row)

    @classmethod
    def of(
        cls, name: str, columns: np.ndarray, standardised: Standardised, basis: np.ndarray
    ) -> Self | None:
        """Return ``basis @ standardised.matrix`` in this form, or None if that is not quicker."""
        width, row_count = columns.shape
        if width < _NARROWEST:
            return None
        is_thin = _LOOK_UP_COST * np.count_nonzero(columns, axis=1) < row_count
        is_thin[0] = False
        is_looked_up = (columns != 0) & is_thin[:, None]
        entries_a_row = int(is_looked_up.sum(axis=0).max(initial=1))
        if _LOOK_UP_COST * entries_a_row > is_thin.sum():
            return None

        # Sorting brings each row's entries to the front. Any that pad it are zero or thick.
        places = np.argsort(~is_looked_up.T, axis=1, kind="stable")[:, :entries_a_row]
        multipliers = is_thin / standardised.spread
        values = np.take_along_axis(columns.T, places, axis=1) * multipliers[places]
        to_thick = basis[:, ~is_thin]
        to_thick[:, 0] -= basis @ (is_thin * standardised.mean / standardised.spread)
        return cls(
            to_thin=Input(f"{name}_to_thin", basis),
            thin_values=Input(f"{name}_thin_values", values, row_axis=0),
            thin_places=Input(f"{name}_thin_places", places, row_axis=0),
            to_thick=Input(f"{name}_to_thick", to_thick),
            thick=Input(f"{name}_thick", standardised.matrix[~is_thin], row_axis=1),
        )

    @property
    def inputs(self) -> list[Input]:
        return [self.to_thin, self.thin_values, self.thin_places, self.to_thick, self.thick]

    def eta(self, values: Tensor) -> Tensor:
        """Return the linear terms' share of η in the current model."""
        thin_coefficients = dense_product(values, self.to_thin.tensor)
        thick_coefficients = dense_product(values, self.to_thick.tensor)
        thin = band_product(thin_coefficients, self.thin_values.tensor, self.thin_places.tensor)
        return thin + dense_product(thick_coefficients, self.thick.tensor)
