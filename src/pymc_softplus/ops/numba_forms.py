"""How numba runs this package's ops."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_softplus.ops.host import HostFunction
from pymc_softplus.ops.llvm import FLOATS, SINGLE
from pymc_softplus.ops.loop import LENGTH_MISMATCH, Loop
from pymc_softplus.ops.native import compile_loop
from pymc_softplus.ops.products import BAND, BandProduct, DenseProduct
from pymc_softplus.ops.scalar import Kernel

_SOURCE = Path(__file__).read_bytes()


def _key(*parts: Any) -> str:
    """Return a key for PyTensor's disk cache that changes whenever this file does."""
    return sha256(_SOURCE + repr(parts).encode()).hexdigest()


def _caller(symbol: str) -> Any:
    """Return an intrinsic that calls a native loop on a tuple of arrays and floats.

    One more float follows them as a last argument, and is returned.
    """

    @intrinsic
    def call(typing: Any, rows: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            word = ir.IntType(64)
            result = cgutils.alloca_once(builder, ir.DoubleType())
            pointers = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else cgutils.alloca_once_value(builder, value)
                for kind, value in zip(values, cgutils.unpack_tuple(builder, args[1]), strict=True)
            ]
            entries = [e for p in [*pointers, result] for e in (builder.ptrtoint(p, word), word(0))]
            table = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, entries))
            kind = ir.FunctionType(ir.VoidType(), [word, word, cgutils.voidptr_t])
            loop = cgutils.get_or_insert_function(builder.module, kind, symbol)
            builder.call(loop, [word(1), args[0], builder.bitcast(table, cgutils.voidptr_t)])
            return builder.load(result)

        return types.float64(types.int64, values), generate

    return call


def _function(name: str, count: int, body: list[str], **names: Any) -> Callable[..., Any]:
    arguments = ", ".join(f"x{k}" for k in range(count))
    source = "\n    ".join([f"def {name}({arguments}):", *body])
    return numba_njit(compile_numba_function_src(source, name, globals() | names))


@register_funcify_and_cache_key(Kernel)
def _kernel(op: Kernel, node: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    symbol = compile_loop([op.formula], SINGLE * op.nin, SINGLE).symbol
    values = "".join(f"np.float64(x{k}), " for k in range(op.nin))
    body = [f"return np.{op.dtype}(call(1, ({values})))"]
    return _function("kernel", op.nin, body, call=_caller(symbol)), _key(symbol, op.dtype)


@register_funcify_and_cache_key(Loop)
def _loop(op: Loop, node: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    given = "".join(
        f"x{k}.item(), " if kind == SINGLE else f"np.ascontiguousarray(x{k}), "
        for k, kind in enumerate(op.inputs)
    )
    results = ", ".join(f"y{k}" for k in range(len(op.outputs)))
    body = [
        f"rows = len(x{op.vectors[0]})",
        *(f"if len(x{k}) != rows: raise ValueError({LENGTH_MISMATCH!r})" for k in op.vectors[1:]),
        *(f"y{k} = np.empty({'rows' if c == FLOATS else ()})" for k, c in enumerate(op.outputs)),
        f"call(rows, ({given}{results}))",
        f"return {results}",
    ]
    symbol = op.native.symbol
    return _function("loop", len(op.inputs), body, call=_caller(symbol)), _key(symbol)


@register_funcify_and_cache_key(DenseProduct)
def _dense(op: DenseProduct, node: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    operands = ["np.ascontiguousarray(x0)", "np.ascontiguousarray(x1)"]
    body = [f"return np.dot({', '.join(operands[::-1] if op.transposed else operands)})"]
    return _function("dense", 2, body), _key(body)


def _band_product(vector: Any, values: Any, first: Any, columns: Any) -> np.ndarray:
    result = np.empty(len(first))
    for i in range(len(first)):
        total = 0.0
        for j in range(BAND):
            total += values[i, j] * vector[np.uint64(first[i] + j)]
        result[i] = total
    return result


def _transposed_band_product(vector: Any, values: Any, first: Any, columns: Any) -> np.ndarray:
    # Rows that start at different columns get separate sums, so that stores never overlap.
    sums = np.zeros((columns.item(), BAND))
    i = 0
    while i < len(first):
        # A run of rows that start at the same column, as in a sorted table, is added in registers.
        start = first[i]
        a, b, c, d = 0.0, 0.0, 0.0, 0.0
        while i < len(first) and first[i] == start:
            row, weight = values[np.uint64(i)], vector[np.uint64(i)]
            a, b = a + row[0] * weight, b + row[1] * weight
            c, d = c + row[2] * weight, d + row[3] * weight
            i += 1
        for j, total in enumerate((a, b, c, d)):
            sums[np.uint64(start), j] += total
    result = np.zeros(columns.item())
    for column in range(len(result) - BAND + 1):
        for j in range(BAND):
            result[column + j] += sums[column, j]
    return result


@register_funcify_and_cache_key(BandProduct)
def _band(op: BandProduct, node: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    product = _transposed_band_product if op.transposed else _band_product
    return numba_njit(product), _key(product.__name__)


@register_funcify_and_cache_key(HostFunction)
def _host(op: HostFunction, node: Any, **kwargs: Any) -> tuple[Callable[..., Any], None]:
    compute, kind = op.compute, types.Array(types.float64, node.outputs[0].ndim, "C")

    def call(*inputs: Any) -> np.ndarray:
        with numba.objmode(result=kind):
            result = compute(*inputs)
        return result

    return numba_njit(call), None
