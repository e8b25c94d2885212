"""Wide linear terms that are mostly zero, as a factor's are, held as each row's few values."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_softplus._kernel import band_product, dense_product
from pymc_softplus._types import Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.terms.scaling import Standardised

# A value that has to be looked up costs as much as this many in a dense product.
_LOOKING_UP, _NARROWEST = 6, 24


@dataclass(frozen=True)
class Sparse:
    """Latent values times ``to_columns`` multiply columns that have kept their zeros."""

    to_columns: Input
    values: Input
    places: Input

    @classmethod
    def of(
        cls, name: str, columns: np.ndarray, plain: Standardised, basis: np.ndarray
    ) -> Self | None:
        """Return the same as ``basis @ plain.matrix``, if this form is quicker."""
        if len(columns) < _NARROWEST:
            return None
        is_kept = columns != 0
        is_thin = is_kept.mean(axis=1) < 0.5
        is_kept[~is_thin] = True
        if _LOOKING_UP * (width := int(is_kept.sum(axis=0).max(initial=1))) > len(columns):
            return None
        places = np.argsort(~is_kept.T, axis=1, kind="stable")[:, :width]
        own, standard = (np.take_along_axis(x.T, places, 1) for x in (columns, plain.matrix))
        values = np.where(is_thin[places], own / plain.spread[places], standard)
        to_columns = basis.copy()  # whose intercept takes over the centring of the thin columns
        to_columns[:, 0] -= basis @ (is_thin * plain.mean / plain.spread)
        return cls(
            Input(f"{name}_to_columns", to_columns),
            Input(f"{name}_design_values", values, 0),
            Input(f"{name}_design_places", places, 0),
        )

    @property
    def inputs(self) -> list[Input]:
        return [self.to_columns, self.values, self.places]

    def eta(self, values: Tensor) -> Tensor:
        coefficients = dense_product(values, self.to_columns.tensor)
        return band_product(coefficients, self.values.tensor, self.places.tensor)
