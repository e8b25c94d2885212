"""Hand a compiled density to nutpie: through its private record if that fits, else publicly.

Either way, nutpie sees a model of one vector, which is called ``z``.
"""

import dataclasses
from collections.abc import Callable
from importlib.metadata import version
from types import SimpleNamespace
from typing import Protocol

import numpy as np
import nutpie
import pyarrow
from packaging.version import Version

# Python 3.11 gets a release that has only the leapfrog integrator.
CAN_ROTATE = Version(version("nutpie")) >= Version("0.16.11")
# Gives a chain's first point, from a seed
Start = Callable[[int], np.ndarray]
# (chain, draw, coordinate) values, and the sampler's (chain, draw) statistics
Trace = tuple[np.ndarray, dict[str, np.ndarray]]
# What nutpie raises on a record or a setting that it does not know
_REFUSALS = (AttributeError, TypeError, KeyError, ValueError)


class Target(Protocol):
    """A log-density of one vector, callable from Python and, by address, from C."""

    size: int  # the length of the vector
    context: np.ndarray  # what nutpie passes to the C functions as their last argument

    @property
    def addresses(self) -> tuple[int, int]:
        """Return those of two C functions: the log-density, and what is kept of a point."""

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]: ...


def rotation_settings(longest_step: float, duration: float | None) -> dict[str, object]:
    """Return what asks for the integrator that is exact for a normal, if this release has it."""
    if not CAN_ROTATE:
        return {}
    settings: dict[str, object] = {"exact_normal_trajectory": True, "max_step_size": longest_step}
    if duration is not None:
        # Given a duration or a least depth, nutpie looks for U-turns in a trajectory's later
        # doublings but not in its first ones. That is not reversible, and narrows the posterior.
        # So such a trajectory looks for none. It takes at least one step, since a draw of none has
        # no acceptance rate, and its NaN would end the tuning of the step size.
        settings |= {"target_integration_time": duration, "check_turning": False, "mindepth": 1}
    return settings


def native_model(target: Target, start: Start) -> object | None:
    """Wrap the C callbacks as a model of one vector, ``z``; None if the record has changed.

    ``compile_pymc_model`` fills the same record, but compiles five functions anew for each model.
    """
    try:
        from nutpie.compile_pymc import CompiledPyMCModel

        field_names = [field.name for field in dataclasses.fields(CompiledPyMCModel)]
    except (ImportError, TypeError):
        return None
    logp_address, expand_address = target.addresses
    size = target.size
    filled = {
        "dims": {},
        "compiled_logp_func": SimpleNamespace(address=logp_address),
        "compiled_expand_func": SimpleNamespace(address=expand_address),
        "initial_point_func": start,
        "user_data": target.context,
        "n_expanded": size,
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
    }
    if not set(filled) <= set(field_names):
        return None
    fields = dict.fromkeys(field_names) | filled  # the others are None
    return CompiledPyMCModel(**fields)


def python_model(target: Target, start: Start) -> object:
    """Wrap a density as Python functions, which are slower than C callbacks and hold the GIL."""
    from nutpie.compiled_pyfunc import from_pyfunc

    def make_logp() -> Target:
        return target

    def make_expand(*seeds: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        return lambda z: {"z": z.copy()}

    dtypes = [np.dtype(float)]
    shapes = [(target.size,)]
    return from_pyfunc(
        target.size, make_logp, make_expand, dtypes, shapes, ["z"], make_initial_point_fn=start
    )


def _run(model: object, **settings: object) -> SimpleNamespace:
    """Sample to the end, and return nutpie's trace."""
    # A blocking run answers Ctrl-C with a short trace, as if nothing happened.
    sampler = nutpie.sample(model, blocking=False, **settings)
    try:
        return sampler.wait()
    except BaseException:
        sampler.cancel()
        raise


def _column(chains: list[pyarrow.RecordBatch], name: str, tune: int) -> np.ndarray:
    """Return a column of a raw trace after tuning, with one line for each chain."""
    lines = []
    for chain in chains:
        column = pyarrow.array(chain.column(name)).slice(tune)
        if name == "z":  # which holds a list for each draw
            column = column.flatten()
        lines.append(column.to_numpy(zero_copy_only=False))
    return np.array(lines)


def sample(
    target: Target,
    start: Start,
    names: list[str],
    tune: int,
    rotation: dict[str, object],
    **settings: object,
) -> Trace:
    """Run nutpie, and return the draws after tuning with the named statistics.

    The last resort goes without the ``rotation`` settings, which a release may have renamed.
    """
    settings["tune"] = tune
    model = native_model(target, start)
    if model is not None:
        try:
            raw_trace = _run(model, return_raw_trace=True, **rotation, **settings)
            values, statistics = raw_trace.get_arrow_trace()
            draws = _column(values, "z", tune).reshape(len(values), -1, target.size)
            return draws, {name: _column(statistics, name, tune) for name in names}
        except _REFUSALS:
            pass  # the record is there, but this release reads or answers it differently
    try:
        trace = _run(python_model(target, start), **rotation, **settings)
    except _REFUSALS:
        trace = _run(python_model(target, start), **settings)
    draws = trace.posterior["z"].values
    return draws, {name: trace.sample_stats[name].values for name in names}
