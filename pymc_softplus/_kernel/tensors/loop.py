"""The op that runs a value and its gradients over the rows in one native loop."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import OutputStorageType
from pytensor.link.c.op import COp
from pytensor.link.c.type import Generic

from pymc_softplus._compat.pytensor import NumbaForm
from pymc_softplus._kernel.codegen.llvm import FLOATS, INTEGERS, SINGLE
from pymc_softplus._kernel.codegen.native import (
    NativeLoop,
    compile_loop,
    keep_freed_memory,
    run_loop,
)
from pymc_softplus._kernel.symbolic.expression import Expr
from pymc_softplus._kernel.tensors.base import OwnForms, cache_key
from pymc_softplus._kernel.tensors.numba_form import from_lines
from pymc_softplus._types import Tensor

LENGTH_MISMATCH = "the vectors given to an elementwise function differ in length"


class Loop(OwnForms, COp):
    """Expressions of the same vectors and scalars. Rewrites insert it after differentiation."""

    __props__ = ("keys", "inputs", "outputs")
    params_type = Generic()

    def __init__(self, exprs: Sequence[Expr], inputs: str, outputs: str) -> None:
        self.exprs = tuple(exprs)
        self.inputs = inputs
        self.outputs = outputs
        self.keys = tuple(expr.key for expr in exprs)
        OwnForms.__init__(self)
        keep_freed_memory()

    def __str__(self) -> str:
        return f"Loop{{{self.inputs}->{self.outputs}}}"

    @property
    def native(self) -> NativeLoop:
        return compile_loop(self.exprs, self.inputs, self.outputs)

    @property
    def vectors(self) -> list[int]:
        return [k for k, kind in enumerate(self.inputs) if kind != SINGLE]

    def make_node(self, *inputs: Tensor) -> Apply:
        cast = [
            pt.cast(each, "int64" if kind == INTEGERS else "float64")
            for each, kind in zip(inputs, self.inputs, strict=True)
        ]
        length = max((cast[k].type.shape[0] for k in self.vectors), key=lambda n: n is not None)
        shapes = [(length,) if kind == FLOATS else () for kind in self.outputs]
        return Apply(self, cast, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], storage: OutputStorageType
    ) -> None:
        rows, *others = {len(inputs[k]) for k in self.vectors}
        if others:
            raise ValueError(LENGTH_MISMATCH)
        results = [np.empty(rows if kind == FLOATS else ()) for kind in self.outputs]
        run_loop(self.native, 1, rows, [*map(np.ascontiguousarray, inputs), *results])
        for cell, result in zip(storage, results, strict=True):
            cell[0] = result

    def get_params(self, node: Apply) -> int:
        """Hand the loop's address to the C form at run time, so that the form can be cached."""
        return self.native.address

    def c_code(
        self, node: Apply, name: str, inputs: list[str], outputs: list[str], sub: Mapping[str, str]
    ) -> str:
        count = len(inputs)
        lengths = " || ".join(f"PyArray_DIM({inputs[k]}, 0) != rows" for k in self.vectors)
        allocate = "".join(
            f"""Py_XDECREF({out});
            {out} = (PyArrayObject*) PyArray_EMPTY({int(kind == FLOATS)}, &rows, NPY_FLOAT64, 0);
            if (!{out}) {sub["fail"]}
            table[{2 * k}] = (npy_int64) PyArray_DATA({out});"""
            for k, (out, kind) in enumerate(zip(outputs, self.outputs, strict=True), count)
        )
        return f"""{{
        npy_intp rows = PyArray_DIM({inputs[self.vectors[0]]}, 0);
        npy_int64 table[{2 * (count + len(outputs))}] = {{0}};
        PyArrayObject* given[] = {{{", ".join(inputs)}}};
        bool ready = true;
        if ({lengths}) {{ PyErr_SetString(PyExc_ValueError, "{LENGTH_MISMATCH}"); {sub["fail"]} }}
        {allocate}
        for (int k = 0; k < {count}; k++) {{
            given[k] = PyArray_GETCONTIGUOUS(given[k]);
            if (given[k]) table[2 * k] = (npy_int64) PyArray_DATA(given[k]); else ready = false;
        }}
        typedef void (*loop)(npy_int64, npy_int64, npy_int64*);
        if (ready) ((loop) PyLong_AsVoidPtr({sub["params"]}))(1, rows, table);
        for (int k = 0; k < {count}; k++) Py_XDECREF(given[k]);
        if (!ready) {sub["fail"]}
        }}"""

    def c_code_cache_version(self) -> tuple[int, ...]:
        return (int(cache_key()[:12], 16),)

    def numba_form(self, node: Apply) -> NumbaForm:
        given = "".join(
            f"x{k}.item(), " if kind == SINGLE else f"np.ascontiguousarray(x{k}), "
            for k, kind in enumerate(self.inputs)
        )
        first, *others = self.vectors
        shapes = ["rows" if kind == FLOATS else "()" for kind in self.outputs]
        results = ", ".join(f"y{k}" for k in range(len(shapes)))
        body = [
            f"rows = len(x{first})",
            *(f"if len(x{k}) != rows: raise ValueError({LENGTH_MISMATCH!r})" for k in others),
            *(f"y{k} = np.empty({shape})" for k, shape in enumerate(shapes)),
            f"call(rows, ({given}{results}))",
            f"return {results}",
        ]
        return from_lines("loop", len(self.inputs), body, self.native.symbol)
