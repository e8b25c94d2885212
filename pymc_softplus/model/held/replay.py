"""Put new rows into a model that the user holds."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import pandas as pd
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorConstant

from pymc_softplus._compat.pymc import thaw
from pymc_softplus._types import Table, Tensor
from pymc_softplus.errors import SpecificationError
from pymc_softplus.formula.table import as_frame
from pymc_softplus.model.inputs import Input


class Replayable(Protocol):
    """A block or a whole regression."""

    def replay(self, table: pd.DataFrame) -> tuple[list[Input], pd.Index]:
        """Return the inputs for new rows, and the labels of those rows."""


class Owner(NamedTuple):
    """What made some of a model's variables, and the prefix of their names."""

    maker: Replayable
    prefix: str


def current_model(function: str, model: pm.Model | None = None) -> pm.Model:
    """Return the given model, or else that of the ``with`` statement."""
    model = model or pm.Model.get_context(error_if_none=False)
    if model is None:
        raise SpecificationError(f"{function} needs a model. Call it inside 'with pm.Model():'.")
    return model


def remember(maker: Replayable, variable: Tensor) -> None:
    """Note a maker on a constant argument of its variable, which every copy of the model shares."""
    *_, constant = (x for x in variable.owner.inputs if isinstance(x, TensorConstant))
    constant.tag.softplus_owner = Owner(maker, pm.modelcontext(None).name_for(""))


def owners(model: pm.Model) -> list[Owner]:
    """Return the blocks and regressions in a model."""
    tags = (x.tag for variable in model.root.basic_RVs for x in variable.owner.inputs)
    return [tag.softplus_owner for tag in tags if hasattr(tag, "softplus_owner")]


def coordinate(index: pd.Index) -> list[object]:
    """Return rows' labels as PyMC takes them, which is not as tuples."""
    return [str(each) for each in index] if isinstance(index, pd.MultiIndex) else index.tolist()


def _following(model: pm.Model, names: list[str]) -> Iterator[Tensor]:
    data = {model[name] for name in names}
    for variable in [*model.observed_RVs, *model.deterministics]:
        if variable.ndim and not data.isdisjoint(ancestors([variable])):
            yield variable


def set_data(rows: Table) -> None:
    """Replay every predictor of the current model on new rows.

    Follow it with ``pm.sample_posterior_predictive``. This package's distributions follow the
    number of rows, and so does a dimension over them; give PyMC's own ``shape=mu.shape`` or
    ``dims=``.

    Parameters
    ----------
    rows : table
        The columns that the formulas use. A model from `Regression.build` takes the response too,
        if it is there, for ``pm.compute_log_likelihood``.
    """
    model = current_model("set_data").root
    table = as_frame(rows)
    if not (found := owners(model)):
        raise SpecificationError("the model has no predictor to replay. Use pm.set_data instead.")
    # Compute everything first, so that an error leaves the model's rows as they were.
    updates: dict[str, Input] = {}
    for maker, prefix in found:
        inputs, index = maker.replay(table)
        updates |= {prefix + x.name: x for x in inputs if prefix + x.name in model.named_vars}
    name, first = next(iter(updates.items()))
    before = model[name].shape.eval(mode="FAST_COMPILE")[first.row_axis]
    dims = {
        dim
        for variable in _following(model, list(updates))
        for dim in model.named_vars_to_dims.get(variable.name, ())
        if dim and model.dim_lengths[dim].eval(mode="FAST_COMPILE") == before
    }
    if any(
        isinstance(x, Constant)
        for x in [*map(model.__getitem__, updates), *map(model.dim_lengths.get, dims)]
    ):
        thaw(model, updates, dims)
    for variable in set(_following(model, list(updates))) & set(model.observed_RVs):
        if (length := variable.type.shape[-1]) not in (None, len(index)):
            raise SpecificationError(
                f"{variable.name!r} is fixed at {length} rows, but the new table has {len(index)}. "
                "Define it with shape=mu.shape, where mu is one of its predictors."
            )
    for name, each in updates.items():
        model[name].set_value(each.value)
    for dim in dims:
        model.set_dim(dim, len(index), coordinate(index))
