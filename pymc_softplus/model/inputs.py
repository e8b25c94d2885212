"""The data of a model: every number in its graph that comes from the table.

An input is a data variable in a model to which it was added, and a constant in any other. So the
same code builds both of the forms that `model.forms` describes.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_softplus._types import Numeric, Part, Tensor


def _along(array: np.ndarray, rows: Part, axis: int) -> np.ndarray:
    if isinstance(rows, slice):
        return array[(slice(None),) * axis + (rows,)]
    return np.take(array, rows, axis=axis)


@dataclass(eq=False)
class Input:
    """An array, and the axis along which it runs over the rows, if one does."""

    name: str
    value: Any  # a number or an array
    row_axis: int | None = None

    @property
    def tensor(self) -> Tensor:
        """Return its variable in the current model, or a constant if it has none."""
        model = pm.Model.get_context(error_if_none=False)
        variable = model and model.named_vars.get(model.name_for(self.name))
        return pt.constant(np.asarray(self.value)) if variable is None else variable

    def as_for(self, xp: ModuleType) -> Numeric:
        """Return it for a formula that is written for NumPy and for PyTensor alike."""
        return self.value if xp is np else self.tensor

    def take(self, rows: Part) -> Any:
        """Return its value for some of the rows."""
        if self.row_axis is None:
            return self.value
        return _along(self.value, rows, self.row_axis)


class Recoded(Input):
    """A function of (column, row) values, worked out when asked for so that no copy is held."""

    def __init__(
        self, name: str, columns: np.ndarray, recode: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.name = name
        self.row_axis = 1
        self._columns = columns
        self._recode = recode

    @property
    def value(self) -> np.ndarray:  # type: ignore[override]
        return self._recode(self._columns)

    def take(self, rows: Part) -> np.ndarray:
        return self._recode(_along(self._columns, rows, axis=1))


def add_inputs(inputs: Iterable[Input]) -> None:
    """Add data variables to the current model. ``pm.Data`` would narrow counts to int32."""
    model = pm.modelcontext(None)
    for array in inputs:
        shared = pytensor.shared(np.asarray(array.value), model.name_for(array.name), borrow=True)
        model.register_data_var(shared)
