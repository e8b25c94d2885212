"""A model's log-density and gradient as one C function, compiled once for each structure."""

import inspect
import threading
from collections.abc import Hashable
from dataclasses import dataclass
from hashlib import sha256

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import get_mode
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_softplus._compat.numba import CFunc, cached, pointer
from pymc_softplus._compat.pytensor import function_from_source, numba_form_of
from pymc_softplus._types import Tensor
from pymc_softplus.inference.target import Target

# Temporaries of this length stay in the processor's cache, and in the allocator's hands.
_CHUNK_ROWS = 16_384
_PRIOR_SHARE = "prior_share"


@dataclass(frozen=True)
class _Compiled:
    function: CFunc  # float64(x, gradient, table), each an address
    inputs: dict[str, str]  # the dtype of each, by name


_compiled: dict[Hashable, _Compiled] = {}
_lock = threading.Lock()


def _callback_source(values: list[Tensor], inputs: list[Tensor]) -> str:
    """Write a function that adds up the chunks of rows.

    It reads from a table their number, then for each chunk every argument's place and shape.
    """

    def view(k: int, variable: Tensor, base: str = "") -> str:
        shape = "".join(f"t[{3 * k + 1 + axis}], " for axis in range(variable.ndim))
        return f"numba.carray(pointer({base}t[{3 * k}]), ({shape}), np.{variable.dtype})"

    arguments = [view(k, each, "x + ") for k, each in enumerate(values)]
    arguments += [view(k, each) for k, each in enumerate(inputs, len(values))]
    stores = "".join(
        f"\n        _add(gradient + t[{3 * k}], np.ravel(np.asarray(out[{k + 1}])), chunk == 0)"
        for k in range(len(values))
    )
    width = 3 * len(arguments)
    return f"""def density(x, gradient, table):
    total = 0.0
    for chunk in range(numba.carray(pointer(table), (1,), np.int64)[0]):
        t = numba.carray(pointer(table + 8 + {8 * width} * chunk), ({width},), np.int64)
        arguments = ({", ".join(arguments)},)
        try:
            out = graph(*arguments)
        except Exception:
            return np.nan{stores}
        total += np.asarray(out[0]).item()
    return total"""


@cached(numba.njit)
def _add(address: int, values: np.ndarray, is_first: bool) -> None:
    total = numba.carray(pointer(address), (len(values),), np.float64)
    for i in range(len(values)):
        total[i] = values[i] if is_first else total[i] + values[i]


def _compile(target: Target, of_gap: bool = False) -> _Compiled:
    model, gap = target.graphs()
    values = [model.rvs_to_values[model[latent.name]] for latent in target.latents]
    # Each chunk of rows carries an equal share of the prior.
    share = pt.dscalar(_PRIOR_SHARE)
    if of_gap:
        (logp,) = model.replace_rvs_by_values([gap])
    else:
        logp = model.logp(model.observed_RVs + model.potentials)
        logp += share * model.logp(model.free_RVs)
    used = set(ancestors([logp]))
    shared = [model[name] for name in target.inputs if model[name] in used]
    inputs = [variable.type(name=variable.name) for variable in shared]
    logp = graph_replace(logp, dict(zip(shared, inputs, strict=True)))
    # Parameters are valid by construction, so the checks would only cost compile time.
    rewrites = get_mode("NUMBA").including("local_remove_check_parameter").provided_optimizer
    inputs.append(share)
    outputs = [logp, *pt.grad(logp, values, disconnected_inputs="ignore")]
    graph = pytensor.function(
        [*values, *inputs], outputs, mode=Mode("numba", rewrites), on_unused_input="ignore"
    ).maker.fgraph
    function, key = numba_form_of(graph)
    source = _callback_source(values, inputs)
    if key is not None:
        key += f"{source}{pytensor.config.numba__fastmath}{inspect.getsource(_add)}"
        key = sha256(key.encode()).hexdigest()
    callback = function_from_source(source, "density", globals() | {"graph": function}, key)
    signature, has_key = "float64(int64, int64, int64)", key and pytensor.config.numba__cache
    compiled = (cached(numba.cfunc, signature) if has_key else numba.cfunc(signature))(callback)
    return _Compiled(compiled, {variable.name: variable.dtype for variable in inputs})


class Density:
    """A target's log-density, or its ``gap``, as a function of one unconstrained vector."""

    def __init__(self, target: Target, gap: bool = False) -> None:
        key = target.structure, gap
        # Whatever precision the user has set for PyTensor, the density needs and takes 64 bits.
        with _lock, pytensor.config.change_flags(floatX="float64"):
            if key not in _compiled:
                _compiled[key] = _compile(target, of_gap=True) if gap else _compile(target)
        self._compiled, self._is_gap, self.rows = _compiled[key], gap, len(target)
        self.latents = target.latents
        ends = np.cumsum([len(latent.start) for latent in self.latents])
        self.places = {
            latent.name: np.arange(end - len(latent.start), end)
            for latent, end in zip(self.latents, ends, strict=True)
        }
        self.start = np.concatenate([latent.start for latent in self.latents])
        self.step = np.concatenate([latent.step for latent in self.latents])
        self._call, self.address = self._compiled.function.ctypes, self._compiled.function.address
        self.reload(target)

    def reload(self, target: Target) -> None:
        """Take the target's inputs as they now are."""
        compiled = self._compiled
        # Every chunk pays for all the coefficients, so it must have many more rows than that.
        count = 1 if self._is_gap else -(-self.rows // max(_CHUNK_ROWS, 16 * len(self.start)))
        self._arrays, table = [], [count]
        for chunk in target.chunks(count):
            inputs = chunk | {_PRIOR_SHARE: 1 / count}
            arrays = [np.asarray(inputs[k], dtype, "C") for k, dtype in compiled.inputs.items()]
            table += [n for place in self.places.values() for n in (8 * place[0], len(place), 0)]
            table += [n for x in arrays for n in (x.ctypes.data, *x.shape, 0, 0)[:3]]
            self._arrays += arrays
        self._table = np.array(table, dtype=np.int64)
        self.table_address = self._table.ctypes.data

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density and its gradient; -inf if either is not finite."""
        x, gradient = np.ascontiguousarray(x, dtype=np.float64), np.zeros(len(self.start))
        value = self._call(x.ctypes.data, gradient.ctypes.data, self.table_address)
        return (value if np.isfinite(value) and np.isfinite(gradient).all() else -np.inf), gradient

    def parameter_at(self, place: int) -> str:
        """Return the parameter to which a coordinate belongs."""
        return next(x.parameter for x in self.latents if place in self.places[x.name])

    def split(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the last axis into the latent variables."""
        return {name: x[..., place[0] : place[-1] + 1] for name, place in self.places.items()}
