"""Put new rows into a model that the user holds."""

from collections.abc import Iterable, Iterator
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
    constants = [x for x in variable.owner.inputs if isinstance(x, TensorConstant)]
    prefix = pm.modelcontext(None).name_for("")
    constants[-1].tag.softplus_owner = Owner(maker, prefix)


def owners(model: pm.Model) -> list[Owner]:
    """Return the blocks and regressions in a model."""
    tags = (x.tag for variable in model.root.basic_RVs for x in variable.owner.inputs)
    return [tag.softplus_owner for tag in tags if hasattr(tag, "softplus_owner")]


def coordinate(index: pd.Index) -> list[object]:
    """Return rows' labels as PyMC takes them, which is not as tuples."""
    if isinstance(index, pd.MultiIndex):
        return [str(label) for label in index]
    return index.tolist()


def _new_data(model: pm.Model, table: pd.DataFrame) -> tuple[dict[str, Input], pd.Index]:
    """Return the new values of a model's data variables, by name, and the labels of their rows."""
    model_owners = owners(model)
    if not model_owners:
        raise SpecificationError("the model has no predictor to replay. Use pm.set_data instead.")
    updates = {}
    for maker, prefix in model_owners:
        inputs, index = maker.replay(table)
        for array in inputs:
            name = prefix + array.name
            if name in model.named_vars:
                updates[name] = array
    return updates, index


def _dependents(model: pm.Model, names: Iterable[str]) -> Iterator[Tensor]:
    """Yield the observed and deterministic arrays that are computed from some data variables."""
    data = {model[name] for name in names}
    for variable in [*model.observed_RVs, *model.deterministics]:
        if variable.ndim and not data.isdisjoint(ancestors([variable])):
            yield variable


def _row_dims(model: pm.Model, updates: dict[str, Input]) -> set[str]:
    """Return the dimensions that run over the rows: those of dependents that are as long."""
    name, array = next(iter(updates.items()))
    row_count = model[name].shape.eval(mode="FAST_COMPILE")[array.row_axis]
    dims = set()
    for variable in _dependents(model, updates):
        for dim in model.named_vars_to_dims.get(variable.name, ()):
            if dim and model.dim_lengths[dim].eval(mode="FAST_COMPILE") == row_count:
                dims.add(dim)
    return dims


def _is_frozen(model: pm.Model, names: Iterable[str], dims: Iterable[str]) -> bool:
    """Tell whether some of these data variables or dimensions have been made constants."""
    variables = [model[name] for name in names]
    lengths = [model.dim_lengths[dim] for dim in dims]
    return any(isinstance(x, Constant) for x in variables + lengths)


def _check_lengths_follow(model: pm.Model, names: Iterable[str], row_count: int) -> None:
    """Refuse new rows for an observed variable that is fixed at another number of them."""
    for variable in set(_dependents(model, names)) & set(model.observed_RVs):
        length = variable.type.shape[-1]
        if length not in (None, row_count):
            raise SpecificationError(
                f"{variable.name!r} is fixed at {length} rows, but the new table has {row_count}. "
                "Define it with shape=mu.shape, where mu is one of its predictors."
            )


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
    # Compute everything first, so that an error leaves the model's rows as they were.
    updates, index = _new_data(model, as_frame(rows))
    dims = _row_dims(model, updates)
    if _is_frozen(model, updates, dims):
        thaw(model, updates, dims)
    _check_lengths_follow(model, updates, len(index))
    for name, array in updates.items():
        model[name].set_value(array.value)
    for dim in dims:
        model.set_dim(dim, len(index), coordinate(index))
