"""Hand a compiled density to nutpie: through its private record if that fits, else publicly."""

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Protocol

import numpy as np
import nutpie
import pyarrow

Start = Callable[[int], np.ndarray]
# (chain, draw, coordinate) values, and the sampler's (chain, draw) statistics
Trace = tuple[np.ndarray, dict[str, np.ndarray]]


class Target(Protocol):
    """A log-density of one vector, callable from Python and, by address, from C."""

    size: int
    context: np.ndarray

    @property
    def addresses(self) -> tuple[int, int]: ...

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]: ...


def native_model(target: Target, start: Start) -> object | None:
    """Wrap the C callbacks as a model of one vector, ``z``; None if the record has changed.

    ``compile_pymc_model`` fills the same record, but compiles five functions anew for each model.
    """
    try:
        from nutpie.compile_pymc import CompiledPyMCModel

        fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    except (ImportError, TypeError):
        return None
    logp, expand = target.addresses
    size = target.size
    ours = {
        "dims": {},
        "compiled_logp_func": SimpleNamespace(address=logp),
        "compiled_expand_func": SimpleNamespace(address=expand),
        "initial_point_func": start,
        "user_data": target.context,
        "n_expanded": size,
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
    }
    return CompiledPyMCModel(**fields | ours) if ours.keys() <= fields.keys() else None


def python_model(target: Target, start: Start) -> object:
    """Wrap the same density as Python functions, which are slower and hold the GIL."""
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(
        target.size,
        lambda: target,
        lambda *seeds: lambda z: {"z": z.copy()},
        [np.dtype(float)],
        [(target.size,)],
        ["z"],
        make_initial_point_fn=start,
    )


def _wait(model: object, **settings: object) -> SimpleNamespace:
    # A blocking run answers Ctrl-C with a short trace, as if nothing happened.
    sampler = nutpie.sample(model, blocking=False, **settings)
    try:
        return sampler.wait()
    except BaseException:
        sampler.cancel()
        raise


def _column(batches: list[pyarrow.RecordBatch], name: str, tune: int) -> np.ndarray:
    arrays = [pyarrow.array(batch.column(name)).slice(tune) for batch in batches]
    flat = [array.flatten() if name == "z" else array for array in arrays]
    return np.array([array.to_numpy(zero_copy_only=False) for array in flat])


def sample(target: Target, start: Start, names: list[str], tune: int, **settings: object) -> Trace:
    """Run nutpie, and return the draws after tuning with the named statistics."""
    settings["tune"] = tune
    if (model := native_model(target, start)) is not None:
        try:
            values, statistics = _wait(model, return_raw_trace=True, **settings).get_arrow_trace()
            x = _column(values, "z", tune).reshape(len(values), -1, target.size)
            return x, {name: _column(statistics, name, tune) for name in names}
        except (AttributeError, TypeError, KeyError):
            pass  # the record is there, but this release reads or answers it differently
    trace = _wait(python_model(target, start), **settings)
    return trace.posterior["z"].values, {name: trace.sample_stats[name].values for name in names}
