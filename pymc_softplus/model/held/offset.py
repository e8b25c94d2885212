"""What the user adds to a block's η before the link: a column, fixed numbers, or a tensor."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_softplus._types import Tensor
from pymc_softplus.errors import DataError, SpecificationError
from pymc_softplus.formula.table import numbers, select
from pymc_softplus.model.inputs import Input


def _is_column_of(table: pd.DataFrame, given: object) -> bool:
    name = getattr(given, "name", None)
    return isinstance(given, pd.Series) and name in table and given.equals(table[name])


def _checked_shape(shape: tuple[int | None, ...], row_count: int) -> None:
    if shape not in [(), (1,), (None,), (row_count,)]:
        raise SpecificationError(
            f"offset must be one number, or one for each of the {row_count} rows, but has the "
            f"shape {shape}. Index it by the rows, as in effect[group_of_row]."
        )


def _fixed_values(given: Any, row_count: int) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise SpecificationError(
            f"offset must be a tensor, a column or a column's name, but is {given!r:.60}."
        ) from None
    _checked_shape(values.shape, row_count)
    if not np.isfinite(values).all():
        raise DataError(
            f"offset must be finite, but {np.sum(~np.isfinite(values))} of its values are not. "
            "Correct or remove those rows."
        )
    return values


@dataclass(frozen=True)
class Offset:
    """An offset, as it was in the rows that the block was built on.

    One that is known has its ``values``. A random one is the graph ``as_fitted`` of some ``inputs``
    instead, each of which stands for the model's variable of that name.
    """

    column: str = ""
    tensor: Tensor | None = None
    values: np.ndarray | None = None
    as_fitted: Tensor | None = None
    inputs: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, given: Any, table: pd.DataFrame, model: pm.Model) -> Self:
        """Check the user's argument."""
        if _is_column_of(table, given):
            given = given.name
        if isinstance(given, str):
            return cls(given, values=numbers(select(table, [given], "keep rows")[given]))
        if not isinstance(given, Variable):
            return cls(values=_fixed_values(given, len(table)))

        _checked_shape(given.type.shape, len(table))
        random = set(model.basic_RVs)
        recorded = [x for x in model.deterministics if not random.isdisjoint(ancestors([x]))]
        named = random.union(recorded)
        reached = list(ancestors([given], blockers=named))
        inputs = {x: x.type(name=x.name) for x in reached if x in named}
        if not inputs:
            values = _fixed_values(given.eval(mode="FAST_COMPILE"), len(table))
            return cls(tensor=given, values=values)
        data = {x: pt.constant(x.get_value()) for x in reached if isinstance(x, SharedVariable)}
        as_fitted = clone_replace(given, inputs | data, rebuild_strict=False)
        return cls(tensor=given, as_fitted=as_fitted, inputs=tuple(inputs.values()))

    @property
    def is_random(self) -> bool:
        return self.values is None

    def known_part(self, row_count: int) -> np.ndarray:
        """Return what the default priors allow for in each row: nothing of a random offset."""
        return np.broadcast_to(0.0 if self.values is None else self.values, row_count)

    def data(self, name: str, frame: pd.DataFrame) -> list[Input]:
        """Return its data variable for some rows, if it is a column."""
        if not self.column:
            return []
        return [Input(f"{name}_offset", numbers(frame[self.column]), row_axis=0)]

    def in_model(self, name: str, frame: pd.DataFrame) -> Tensor:
        """Return it in the current model, to which its `data` have been added."""
        if self.column:
            return self.data(name, frame)[0].tensor
        return pt.constant(self.values) if self.tensor is None else self.tensor

    def check_can_move(self, name: str) -> None:
        """Refuse new rows if it is fixed numbers for the old ones."""
        is_array = self.values is not None and self.values.size > 1
        if is_array and self.tensor is None and not self.column:
            raise SpecificationError(
                f"the offset of {name} is an array for the rows that it was built on, so new rows "
                "have none. Put it into the table, and build the block with offset='its_column'."
            )
