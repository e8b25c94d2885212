"""Put new rows into a model that the user holds."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import pandas as pd
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, applys_between

from pymc_softplus._compat.pymc import thaw
from pymc_softplus._types import Table, Tensor
from pymc_softplus.errors import SpecificationError, check_choice, hold_warnings, listing
from pymc_softplus.formula.table import as_frame
from pymc_softplus.model.held.owners import Owner, current_model, owner_of, owners
from pymc_softplus.model.inputs import Input
from pymc_softplus.terms.base import Unseen


def coordinate(index: pd.Index) -> list[object]:
    """Return rows' labels as PyMC takes them, which is not as tuples."""
    if isinstance(index, pd.MultiIndex):
        return [str(label) for label in index]
    return index.tolist()


class _Move(NamedTuple):
    """The new values of one owner's data variables, by name, and the labels of their rows."""

    inputs: dict[str, Input]
    index: pd.Index

    @classmethod
    def of(cls, model: pm.Model, owner: Owner, table: pd.DataFrame, unseen: Unseen) -> "_Move":
        inputs, index = owner.maker.replay(table, unseen)
        by_name = {owner.prefix + array.name: array for array in inputs}
        return cls({name: x for name, x in by_name.items() if name in model.named_vars}, index)

    @property
    def of_rows(self) -> dict[str, Input]:
        return {name: array for name, array in self.inputs.items() if array.row_axis is not None}

    def row_count_in(self, model: pm.Model) -> int:
        """Return how many rows the owner has before the move."""
        name, array = next(iter(self.of_rows.items()))
        return int(model[name].shape.eval(mode="FAST_COMPILE")[array.row_axis])


def _is_computed_from(variable: Tensor, model: pm.Model, names: Iterable[str]) -> bool:
    return not {model[name] for name in names}.isdisjoint(ancestors([variable]))


# Which blocks move


def _have_the_same_rows(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    shared = first.columns.intersection(second.columns)
    return first[shared].equals(second[shared])


def _is_indexed(model: pm.Model, owner: Owner) -> bool:
    """Tell whether the model picks some of an owner's rows by their positions."""
    with hold_warnings():
        names = _Move.of(model, owner, owner.maker.frame, Unseen()).of_rows
    nodes = applys_between([], [*model.basic_RVs, *model.deterministics, *model.potentials])
    picked = [x.inputs[0] for x in nodes if type(x.op).__name__.startswith("AdvancedSubtensor")]
    return any(_is_computed_from(variable, model, names) for variable in picked)


def _all_owners(model: pm.Model) -> list[Owner]:
    """Return them, unless one table may not suit them all."""
    found = owners(model)
    if not found:
        raise SpecificationError("the model has no predictor to replay. Use pm.set_data instead.")
    for first, second in combinations(found, 2):
        if not _have_the_same_rows(first.maker.frame, second.maker.frame):
            raise SpecificationError(
                f"new rows can replace only one table, but {listing(first.names)} and "
                f"{listing(second.names)} were built on different ones, of "
                f"{len(first.maker.frame)} and {len(second.maker.frame)} rows. Name the blocks "
                f"for these rows, as in only={first.names[0]!r}, in a call for each table."
            )
    for owner in found:
        if _is_indexed(model, owner):
            raise SpecificationError(
                f"the model picks rows of {listing(owner.names)} by position, so new rows would "
                "change what that index means. If they are a table like its own, and the index "
                f"suits them, name the blocks to move, as in only={owner.names[0]!r}."
            )
    return found


def _named_owners(model: pm.Model, only: str | Sequence[str]) -> list[Owner]:
    names = list(only) if pd.api.types.is_list_like(only) else [only]
    if not names:
        raise SpecificationError("only must name a block, but is empty. Omit it to move them all.")
    found = [owner_of(name, model)[0] for name in names]
    return list({owner.fingerprint: owner for owner in found}.values())


# What follows their rows


def _dependents(model: pm.Model, move: _Move) -> Iterator[Tensor]:
    """Yield the observed and deterministic arrays that are computed from an owner's rows."""
    for variable in [*model.observed_RVs, *model.deterministics]:
        if variable.ndim and _is_computed_from(variable, model, move.of_rows):
            yield variable


def _row_dims(model: pm.Model, move: _Move) -> set[str]:
    """Return the dimensions that run over the rows: those of dependents that are as long."""
    row_count = move.row_count_in(model)
    dims = set()
    for variable in _dependents(model, move):
        for dim in model.named_vars_to_dims.get(variable.name, ()):
            if dim and model.dim_lengths[dim].eval(mode="FAST_COMPILE") == row_count:
                dims.add(dim)
    return dims


def _is_frozen(model: pm.Model, names: Iterable[str], dims: Iterable[str]) -> bool:
    """Tell whether some of these data variables or dimensions have been made constants."""
    variables = [model[name] for name in names]
    lengths = [model.dim_lengths[dim] for dim in dims]
    return any(isinstance(x, Constant) for x in variables + lengths)


def _check_lengths_follow(model: pm.Model, move: _Move) -> None:
    """Refuse new rows for an observed variable that is fixed at the old number of them."""
    before = move.row_count_in(model)
    after = len(move.index)
    for variable in set(_dependents(model, move)) & set(model.observed_RVs):
        if variable.type.shape[-1] == before != after:
            raise SpecificationError(
                f"{variable.name!r} is fixed at {before} rows, but the new table has {after}. "
                "Define it with shape=mu.shape, where mu is one of its predictors, and keep any "
                "other array over its rows in pm.Data."
            )


def set_data(
    rows: Table, *, only: str | Sequence[str] | None = None, new_groups: str = "raise"
) -> None:
    """Replay the predictors of the current model on new rows.

    Follow it with ``pm.sample_posterior_predictive``. This package's distributions follow the
    number of rows, and so does a dimension over them; give PyMC's own ``shape=mu.shape`` or
    ``dims=``.

    Parameters
    ----------
    rows : table
        The columns that the formulas use. A model from `Regression.build` takes the response too,
        if it is there, for ``pm.compute_log_likelihood``.
    only : str or list of str, optional
        The blocks to move. It is needed if they come from different tables, or if the model
        indexes one of them.
    new_groups : {"raise", "sample", "zero"}, default "raise"
        For a level that was not fitted: an error, an effect from the groups' distribution in each
        draw, or no effect.
    """
    current = current_model("set_data")
    model = current.root
    check_choice("value of new_groups", new_groups, ("raise", "sample", "zero"))
    moved = _all_owners(model) if only is None else _named_owners(current, only)
    table = as_frame(rows)
    # Compute everything first, so that an error leaves the model's rows as they were.
    moves = []
    for owner in moved:
        seed = int.from_bytes(owner.prefix.encode())
        unseen = Unseen(seed, is_zero=new_groups == "zero", is_allowed=new_groups != "raise")
        moves.append(_Move.of(model, owner, table, unseen))
    inputs = {name: array for move in moves for name, array in move.inputs.items()}
    dims = {dim: move.index for move in moves for dim in _row_dims(model, move)}
    if _is_frozen(model, inputs, dims):
        thaw(model, inputs, dims)
    for move in moves:
        _check_lengths_follow(model, move)
    for name, array in inputs.items():
        model[name].set_value(array.value)
    for dim, index in dims.items():
        model.set_dim(dim, len(index), coordinate(index))
