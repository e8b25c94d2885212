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
    """Latent values times ``to_thin`` multiply the columns that are mostly zero, uncentred.

    Times ``to_thick`` they multiply the others, of which there is at least one.
    """

    to_thin: Input
    values: Input
    places: Input
    to_thick: Input
    thick: Input

    @classmethod
    def of(
        cls, name: str, columns: np.ndarray, plain: Standardised, basis: np.ndarray
    ) -> Self | None:
        """Return the same as ``basis @ plain.matrix``, if this form is quicker."""
        if len(columns) < _NARROWEST:
            return None
        is_thin = _LOOKING_UP * np.count_nonzero(columns, axis=1) < columns.shape[1]
        is_thin[0] = False
        is_kept = (columns != 0) & is_thin[:, None]
        if _LOOKING_UP * (width := int(is_kept.sum(axis=0).max(initial=1))) > is_thin.sum():
            return None
        places = np.argsort(~is_kept.T, axis=1, kind="stable")[:, :width]
        values = np.take_along_axis(columns.T, places, 1) * (is_thin / plain.spread)[places]
        to_thick = basis[:, ~is_thin]  # whose intercept takes over the thin columns' centring
        to_thick[:, 0] -= basis @ (is_thin * plain.mean / plain.spread)
        return cls(
            Input(f"{name}_to_thin", basis),
            Input(f"{name}_thin_values", values, 0),
            Input(f"{name}_thin_places", places, 0),
            Input(f"{name}_to_thick", to_thick),
            Input(f"{name}_thick", plain.matrix[~is_thin], 1),
        )

    @property
    def inputs(self) -> list[Input]:
        return list(vars(self).values())

    def eta(self, values: Tensor) -> Tensor:
        thin, thick = (dense_product(values, x.tensor) for x in (self.to_thin, self.to_thick))
        looked_up = band_product(thin, self.values.tensor, self.places.tensor)
        return looked_up + dense_product(thick, self.thick.tensor)
