"""The parts of PyMC that are private or undocumented."""

import inspect
from collections.abc import Collection

import pymc as pm
import pytensor
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_softplus._types import Tensor

default_transform = _default_transform
register_icdf = _icdf.register
register_logccdf = _logccdf.register
register_support_point = _support_point.register
register_logcdf = _logcdf.register
register_logp = _logprob.register


def observe_exactly(model: pm.Model, variable: Tensor, data: Tensor) -> None:
    """Make a variable observe ``data`` itself.

    PyMC observes a copy narrowed to int32, which would wrap counts from 2**31 on.
    """
    del model.values_to_rvs[model.rvs_to_values[variable]]
    model.rvs_to_values[variable] = data
    variable.tag.observations = data
    model.values_to_rvs[data] = variable


def before_gradient(log_density: Tensor, checks_parameters: bool) -> Tensor:
    """Rewrite a log-density as PyMC does for its samplers, which makes its gradient stable.

    An impossible parameter then gives -inf, where it would raise an error.
    """
    checks = "check_parameter_to_ninf_switch" if checks_parameters else "remove_check_parameter"
    return rewrite_graph(log_density, include=("canonicalize", "stabilize", f"local_{checks}"))


def is_computing_log_likelihood() -> bool:
    """Tell whether PyMC wants a log-density row by row, for a log_likelihood group.

    PyMC passes no sign of that, so this looks for one of its functions among the callers.
    """
    frame = inspect.currentframe()
    caller = frame.f_back if frame else None
    while caller is not None:
        is_pymc = caller.f_globals.get("__name__", "").startswith("pymc.")
        if is_pymc and "log_likelihood" in caller.f_code.co_name:
            return True
        caller = caller.f_back
    return False


def name_for_printing(op: Op, name: str) -> None:
    """Say what PyMC calls a distribution when it prints a model."""
    op._print_name = (name, f"\\operatorname{{{name}}}")


def thaw(model: pm.Model, names: Collection[str], dims: Collection[str]) -> None:
    """Undo ``freeze_dims_and_data``, in place, for some of a model's data and dimensions."""
    graph, copies = fgraph_from_model(model)
    # In that graph, an op that carries the name wraps each of the model's variables.
    values = [copies[model[name]].owner.inputs[0] for name in names]
    lengths = [graph._dim_lengths[dim] for dim in dims]
    shared = {
        frozen: pytensor.shared(frozen.data.copy(), frozen.name)
        for frozen in values + lengths
        if isinstance(frozen, Constant)
    }

    outputs = clone_replace(graph.outputs, replace=shared, rebuild_strict=False)
    for old, new in zip(graph.outputs, outputs, strict=True):
        new.name = old.name
    thawed_graph = FunctionGraph(outputs=outputs, clone=False)
    thawed_graph._coords = graph._coords
    thawed_graph._dim_lengths = {
        dim: shared.get(length, length) for dim, length in graph._dim_lengths.items()
    }

    thawed_model = model_from_fgraph(thawed_graph, mutate_fgraph=True)
    vars(model).update(vars(thawed_model))
