"""The parts of PyMC that are private or undocumented."""

import inspect
from collections.abc import Collection

import pymc as pm
import pytensor
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random.op import RandomVariable

from pymc_softplus._types import Tensor

default_transform = _default_transform
register_logcdf = _logcdf.register
register_logp = _logprob.register


def observe_exactly(model: pm.Model, variable: Tensor, data: Tensor) -> None:
    """Make a variable observe ``data`` itself.

    PyMC observes a copy narrowed to int32, which would wrap counts from 2**31 on.
    """
    del model.values_to_rvs[model.rvs_to_values[variable]]
    model.rvs_to_values[variable] = variable.tag.observations = data
    model.values_to_rvs[data] = variable


def is_computing_log_likelihood() -> bool:
    """Tell whether PyMC wants a log-density row by row, for a log_likelihood group."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        is_pymc = frame.f_globals.get("__name__", "").startswith("pymc.")
        if is_pymc and "log_likelihood" in frame.f_code.co_name:
            return True
    return False


def name_for_printing(op: RandomVariable, name: str) -> None:
    """Say what PyMC calls a distribution when it prints a model."""
    op._print_name = (name, f"\\operatorname{{{name}}}")


def thaw(model: pm.Model, names: Collection[str], dims: Collection[str]) -> None:
    """Undo ``freeze_dims_and_data``, in place, for some of a model's data and dimensions."""
    graph, memo = fgraph_from_model(model)
    frozen = [memo[model[name]].owner.inputs[0] for name in names]
    frozen += [graph._dim_lengths[dim] for dim in dims]
    shared = {x: pytensor.shared(x.data.copy(), x.name) for x in frozen if isinstance(x, Constant)}
    outputs = clone_replace(graph.outputs, replace=shared, rebuild_strict=False)
    for old, new in zip(graph.outputs, outputs, strict=True):
        new.name = old.name
    thawed = FunctionGraph(outputs=outputs, clone=False)
    thawed._coords = graph._coords
    thawed._dim_lengths = {dim: shared.get(x, x) for dim, x in graph._dim_lengths.items()}
    vars(model).update(vars(model_from_fgraph(thawed, mutate_fgraph=True)))
