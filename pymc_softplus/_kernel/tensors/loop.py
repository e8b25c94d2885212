"""The op that runs a value and its gradients over the rows in one native loop.

Its forms for Python, C and numba all do the same: check that the vectors have one length, make the
outputs, fill in the table of operands (see `convention`), and call the loop for one outer step.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import OutputStorageType
from pytensor.link.c.op import COp
from pytensor.link.c.type import Generic

from pymc_softplus._compat.pytensor import NumbaForm
from pymc_softplus._kernel.codegen.convention import FLOATS, INTEGERS, SINGLE, WORDS_PER_OPERAND
from pymc_softplus._kernel.codegen.native import (
    NativeLoop,
    compile_loop,
    keep_freed_memory,
    run_loop,
)
from pymc_softplus._kernel.symbolic.expression import Expr
from pymc_softplus._kernel.tensors.base import OwnForms, c_cache_version
from pymc_softplus._kernel.tensors.numba_form import from_lines
from pymc_softplus._types import Tensor

_LENGTH_MISMATCH = "the vectors given to an elementwise function differ in length"


class Loop(OwnForms, COp):
    """Expressions of the same vectors and scalars, with the layouts ``inputs`` and ``outputs``.

    `fusion` inserts it after differentiation, so it needs no gradient.
    """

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
    def vector_positions(self) -> list[int]:
        """Return the positions of the inputs that have a value for each row."""
        return [k for k, kind in enumerate(self.inputs) if kind != SINGLE]

    def make_node(self, *inputs: Tensor) -> Apply:
        typed_inputs = [
            pt.cast(variable, "int64" if kind == INTEGERS else "float64")
            for variable, kind in zip(inputs, self.inputs, strict=True)
        ]
        static_lengths = [typed_inputs[k].type.shape[0] for k in self.vector_positions]
        rows = next((length for length in static_lengths if length is not None), None)
        shapes = [(rows,) if kind == FLOATS else () for kind in self.outputs]
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        return Apply(self, typed_inputs, outputs)

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], storage: OutputStorageType
    ) -> None:
        rows, *other_lengths = {len(inputs[k]) for k in self.vector_positions}
        if other_lengths:
            raise ValueError(_LENGTH_MISMATCH)
        results = [np.empty(rows if kind == FLOATS else ()) for kind in self.outputs]
        operands = [*map(np.ascontiguousarray, inputs), *results]
        run_loop(self.native, outer=1, rows=rows, arrays=operands)
        for cell, result in zip(storage, results, strict=True):
            cell[0] = result

    def get_params(self, node: Apply) -> int:
        """Hand the loop's address to the C form at run time, so that the form can be cached."""
        return self.native.address

    def c_code(
        self, node: Apply, name: str, inputs: list[str], outputs: list[str], sub: Mapping[str, str]
    ) -> str:
        fail = sub["fail"]
        vectors = [inputs[k] for k in self.vector_positions]
        lengths_differ = " || ".join(f"PyArray_DIM({vector}, 0) != rows" for vector in vectors)
        make_outputs = ""
        for k, (out, kind) in enumerate(zip(outputs, self.outputs, strict=True), len(inputs)):
            ndim = 1 if kind == FLOATS else 0
            make_outputs += f"""
            Py_XDECREF({out});
            {out} = (PyArrayObject*) PyArray_EMPTY({ndim}, &rows, NPY_FLOAT64, 0);
            if (!{out}) {fail}
            table[{WORDS_PER_OPERAND * k}] = (npy_int64) PyArray_DATA({out});"""
        # PyArray_GETCONTIGUOUS gives a new reference, or null. All are released before any failure.
        return f"""{{
        npy_intp rows = PyArray_DIM({vectors[0]}, 0);
        npy_int64 table[{WORDS_PER_OPERAND * (len(inputs) + len(outputs))}] = {{0}};
        PyArrayObject* arrays[] = {{{", ".join(inputs)}}};
        bool ready = true;
        if ({lengths_differ}) {{
            PyErr_SetString(PyExc_ValueError, "{_LENGTH_MISMATCH}");
            {fail}
        }}
        {make_outputs}
        for (int k = 0; k < {len(inputs)}; k++) {{
            arrays[k] = PyArray_GETCONTIGUOUS(arrays[k]);
            if (arrays[k]) table[{WORDS_PER_OPERAND} * k] = (npy_int64) PyArray_DATA(arrays[k]);
            else ready = false;
        }}
        typedef void (*loop)(npy_int64, npy_int64, npy_int64*);
        if (ready) ((loop) PyLong_AsVoidPtr({sub["params"]}))(1, rows, table);
        for (int k = 0; k < {len(inputs)}; k++) Py_XDECREF(arrays[k]);
        if (!ready) {fail}
        }}"""

    def c_code_cache_version(self) -> tuple[int, ...]:
        return c_cache_version()

    def numba_form(self, node: Apply) -> NumbaForm:
        first_vector, *other_vectors = self.vector_positions
        body = [f"rows = len(x{first_vector})"]
        for k in other_vectors:
            body.append(f"if len(x{k}) != rows: raise ValueError({_LENGTH_MISMATCH!r})")
        for k, kind in enumerate(self.outputs):
            shape = "rows" if kind == FLOATS else "()"
            body.append(f"y{k} = np.empty({shape})")
        inputs = [
            f"x{k}.item()" if kind == SINGLE else f"np.ascontiguousarray(x{k})"
            for k, kind in enumerate(self.inputs)
        ]
        outputs = [f"y{k}" for k in range(len(self.outputs))]
        body.append(f"call(rows, ({', '.join(inputs + outputs)}))")
        body.append(f"return {', '.join(outputs)}")
        return from_lines("loop", len(inputs), body, self.native.symbol)
