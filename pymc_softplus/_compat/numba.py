"""Raw addresses in numba code, built on the helpers in ``numba.core``.

Compiled functions call each other and share data through them, without the GIL. An address is an
int64. The first part of this file compiles such functions, and keeps them on disk. The second has
the intrinsics that they use, which only compiled code can call:

    floats(address), words(address)       a pointer to float64 or int64 values
    record_reader(dtype)(address)         a record
    dot_four(p, i, q, j)                  the sum of p[i + k] q[j + k] over k < 4, as one vector
    add_four(p, i, q, j, factor)          p[i + k] += factor q[j + k], likewise
    prefetch(p, i)                        a hint that p[i] will soon be read
    call_function(address, integers)      the float that a C function returns
    call_procedure(address, integers)     a call of one that returns nothing
    allocate(bytes), release(address)     raw memory
    loop_caller(symbol)(rows, operands)   a call of one of the compiler's loops

numba calls an intrinsic with the types of its arguments. It answers with its signature, and with a
function that generates its LLVM instructions.
"""

import pickle
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, sigutils, types
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc as CFunc
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import intrinsic

from pymc_softplus._compat import disk
from pymc_softplus._garbage import collector_paused

_WORD = ir.IntType(64)
# What an intrinsic answers: its signature, and the function that generates its instructions
_Typed = tuple[object, Callable[..., ir.Value]]
_Values = Sequence[ir.Value]
_OPTIONS = {
    "error_model": "numpy",  # a division by zero gives infinity or NaN, and raises nothing
    "fastmath": {
        "reassoc",
        "contract",
    },  # sums may use vectors; infinity and NaN keep their meaning
    "no_rewrites": True,  # numba's own, as of array expressions, are not needed
}
Pointer = Any  # in compiled code, to floats or words; matrices are read flat, row by row


# Compiling


class _Cache(NullCache):
    """Keeps a function's machine code under a key of all that it may depend on.

    numba's own cache looks at the function's file alone, so after an upgrade a changed helper or
    record would meet old code. It also sets up the compiler to read, which takes a fifth of a
    second, and fails for good on a truncated file.
    """

    def __init__(self, function: Callable) -> None:
        versions = sys.version, numba.__version__, llvmlite.__version__, disk.PACKAGE_DIGEST
        self._name = f"{versions} {function.__module__}.{function.__qualname__}"

    def _key(self, signature: object, context: BaseContext) -> str:
        return f"{self._name} {signature} {context.codegen().magic_tuple()}"

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        rtsys.initialize(context)
        pickled = disk.read(self._key(signature, context))
        if pickled is None:
            return None
        return CompileResult._rebuild(context, *pickle.loads(pickled))

    def save_overload(self, signature: object, result: CompileResult) -> None:
        disk.write(self._key(signature, result.target_context), dumps(result._reduce()))


@collector_paused()
def c_function(function: Callable, signature: str) -> CFunc:
    """Compile a C function, and keep it on disk unless there is no folder to write to."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "a fit runs as compiled code, but NUMBA_DISABLE_JIT is set. Remove that variable from "
            "the environment, and start Python again."
        )
    options = _OPTIONS | {"_nrt": False}  # no runtime for arrays, which these functions never make
    try:
        compiled: Any = CFunc(function, sigutils.normalize_signature(signature), {}, options)
        compiled._cache = _Cache(function)
        compiled.compile()
    except (AttributeError, TypeError):  # a numba whose private parts have changed
        return numba.cfunc(signature, **options)(function)
    return compiled


# For functions that only compiled code calls. Without wrappers they compile in half the time.
# They are always inlined. A call would reach their own machine code in the process that compiled
# them, and the caller's copy in any later one. The two round differently, which changes the draws.
inner = partial(
    numba.njit, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS
)


# Intrinsics


def _address_as(pointer_type: types.Type) -> Callable:
    """Return an intrinsic that turns an address into a value of a type that is a pointer."""

    @intrinsic
    def cast(typing: object, address: types.Type) -> _Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            return builder.inttoptr(args[0], context.get_value_type(pointer_type))

        return pointer_type(types.int64), generate

    return cast


# A pointer compiles far more quickly than an array.
floats = _address_as(numba.types.CPointer(types.float64))
words = _address_as(numba.types.CPointer(types.int64))
untyped = _address_as(types.voidptr)


def record_reader(kind: np.dtype) -> Callable:
    """Return an intrinsic that reads an address as a record."""
    return _address_as(numba.from_dtype(kind))


_FOUR = ir.VectorType(ir.DoubleType(), 4)
_LANES = [ir.IntType(32)(lane) for lane in range(4)]


def _entry(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, p: ir.Value, i: ir.Value
) -> ir.Value:
    """Return p + i. A flat array serves as a pointer too."""
    is_array = isinstance(kind, types.Array)
    start = context.make_array(kind)(context, builder, p).data if is_array else p
    return builder.gep(start, [i])


def _fours(
    context: BaseContext, builder: ir.IRBuilder, signature: Any, args: _Values
) -> list[ir.Value]:
    """Return p + i and q + j as pointers to vectors."""
    entries = [_entry(context, builder, signature.args[k], args[k], args[k + 1]) for k in (0, 2)]
    return [builder.bitcast(entry, _FOUR.as_pointer()) for entry in entries]


# Left to itself, LLVM would run a loop over rows four rows at a time, with slow gathers.
@intrinsic
def dot_four(typing: object, p: types.Type, i: types.Type, q: types.Type, j: types.Type) -> _Typed:
    """Return the dot product of the four floats from p[i] on with those from q[j] on."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Any, args: _Values
    ) -> ir.Value:
        pointers = _fours(context, builder, signature, args)
        left, right = (builder.load(pointer, align=8) for pointer in pointers)
        products = builder.fmul(left, right)
        a, b, c, d = (builder.extract_element(products, lane) for lane in _LANES)
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(p, types.int64, q, types.int64), generate


@intrinsic
def add_four(
    typing: object, p: types.Type, i: types.Type, q: types.Type, j: types.Type, factor: types.Type
) -> _Typed:
    """Add a multiple of the four floats from q[j] on to those from p[i] on."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Any, args: _Values
    ) -> ir.Value:
        factors = _FOUR(None)
        for lane in _LANES:
            factors = builder.insert_element(factors, args[4], lane)
        target, source = _fours(context, builder, signature, args)
        products = builder.fmul(factors, builder.load(source, align=8))
        builder.store(builder.fadd(builder.load(target, align=8), products), target, align=8)
        return context.get_dummy_value()

    return types.void(p, types.int64, q, types.int64, types.float64), generate


@intrinsic
def prefetch(typing: object, p: types.Type, i: types.Type) -> _Typed:
    """Ask the processor to bring p[i] into its cache. It may lie past the end of any memory."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Any, args: _Values
    ) -> ir.Value:
        address = _entry(context, builder, signature.args[0], *args)
        byte_pointer = ir.IntType(8).as_pointer()
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To be read, into every level of the cache, and as data
        builder.call(function, [builder.bitcast(address, byte_pointer), flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.void(p, types.int64), generate


def _caller(result_type: types.Type) -> Callable:
    """Return an intrinsic that calls a C function by its address, with a tuple of integers."""
    is_void = result_type == types.void

    @intrinsic
    def call(typing: object, address: types.Type, arguments: Any) -> _Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            function_address, integers = args
            returned = ir.VoidType() if is_void else context.get_value_type(result_type)
            function_type = ir.FunctionType(returned, [_WORD] * len(arguments))
            function = builder.inttoptr(function_address, function_type.as_pointer())
            value = builder.call(function, cgutils.unpack_tuple(builder, integers))
            return context.get_dummy_value() if is_void else value

        tuple_type = numba.types.UniTuple(types.int64, len(arguments))
        return result_type(types.int64, tuple_type), generate

    return call


call_procedure = _caller(types.void)
call_function = _caller(types.float64)


def _call_by_name(
    builder: ir.IRBuilder, name: str, returned: ir.Type, arguments: _Values
) -> ir.Value:
    """Generate a call of a function that the linker finds by its name."""
    function_type = ir.FunctionType(returned, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, arguments)


@intrinsic
def allocate(typing: object, size: types.Type) -> _Typed:
    """Return the address of ``size`` new bytes, or zero if there is no room.

    Neither this nor `release` needs the GIL, or numba's slowly compiled arrays.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        pointer = _call_by_name(builder, "PyMem_RawMalloc", cgutils.voidptr_t, [args[0]])
        return builder.ptrtoint(pointer, _WORD)

    return types.int64(types.int64), generate


@intrinsic
def release(typing: object, address: types.Type) -> _Typed:
    """Free the memory at an address that `allocate` gave, and return zero."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        pointer = builder.inttoptr(args[0], cgutils.voidptr_t)
        _call_by_name(builder, "PyMem_RawFree", ir.VoidType(), [pointer])
        return _WORD(0)

    return types.int64(types.int64), generate


def loop_caller(symbol: str) -> Callable:
    """Return an intrinsic that calls a native loop on a number of rows and a tuple of operands.

    Each operand is a contiguous array or a float. One more float follows them in the loop's table,
    and is returned: a loop with a single sum for its output needs no array for it.
    """

    @intrinsic
    def call(typing: object, rows: types.Type, operand_types: Any) -> _Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            row_count, operand_tuple = args
            result = cgutils.alloca_once(builder, ir.DoubleType())
            operands = cgutils.unpack_tuple(builder, operand_tuple)
            pointers = []
            for kind, operand in zip(operand_types, operands, strict=True):
                if isinstance(kind, types.Array):
                    pointers.append(context.make_array(kind)(context, builder, operand).data)
                else:
                    pointers.append(cgutils.alloca_once_value(builder, operand))
            pointers.append(result)

            # The loop takes one outer step, so each address is followed by a stride of zero.
            outer_steps = _WORD(1)
            entries = []
            for pointer in pointers:
                entries += [builder.ptrtoint(pointer, _WORD), _WORD(0)]
            table = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, entries))
            table_pointer = builder.bitcast(table, cgutils.voidptr_t)
            _call_by_name(builder, symbol, ir.VoidType(), [outer_steps, row_count, table_pointer])
            return builder.load(result)

        return types.float64(types.int64, operand_types), generate

    return call
