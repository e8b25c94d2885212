"""Raw addresses in numba code, built on the helpers in ``numba.core``.

Compiled functions call each other and share data through them, without the GIL.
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
_Typed = tuple[object, Callable[..., ir.Value]]
_Values = Sequence[ir.Value]
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_rewrites": True}
Pointer = Any  # in compiled code, to floats or words; matrices are read flat, row by row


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
        found = disk.read(self._key(signature, context))
        return None if found is None else CompileResult._rebuild(context, *pickle.loads(found))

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
    options = _OPTIONS | {"_nrt": False}
    try:
        made: Any = CFunc(function, sigutils.normalize_signature(signature), {}, options)
        made._cache = _Cache(function)
        made.compile()
    except (AttributeError, TypeError):  # a numba whose private parts have changed
        return numba.cfunc(signature, **options)(function)
    return made


# For functions that only compiled code calls. Without wrappers they compile in half the time.
inner = partial(numba.njit, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def _pointer_to(kind: types.Type) -> Callable:
    @intrinsic
    def cast(typing: object, address: types.Type) -> _Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            return builder.inttoptr(args[0], context.get_value_type(kind))

        return kind(types.int64), generate

    return cast


# Each turns an integer into a pointer, which compiles far more quickly than an array.
floats, words = (_pointer_to(numba.types.CPointer(kind)) for kind in (types.float64, types.int64))


def _caller(result: types.Type) -> Callable:
    @intrinsic
    def call(typing: object, address: types.Type, arguments: Any) -> _Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            returned = ir.VoidType() if result == types.void else context.get_value_type(result)
            kind = ir.FunctionType(returned, [_WORD] * len(arguments))
            function = builder.inttoptr(args[0], kind.as_pointer())
            value = builder.call(function, cgutils.unpack_tuple(builder, args[1]))
            return context.get_dummy_value() if result == types.void else value

        return result(types.int64, numba.types.UniTuple(types.int64, len(arguments))), generate

    return call


# Each calls a C function by its address, with a tuple of integers or addresses.
call_procedure, call_function = _caller(types.void), _caller(types.float64)


def _python_api(name: str) -> Callable:
    @intrinsic
    def call(typing: object, argument: types.Type) -> _Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            address = cgutils.voidptr_t
            if name.endswith("Free"):
                kind = (ir.VoidType(), [address])
                given = builder.inttoptr(args[0], address)
            else:
                kind = (address, [_WORD])
                given = args[0]
            function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(*kind), name)
            result = builder.call(function, [given])
            return builder.ptrtoint(result, _WORD) if result.type == address else _WORD(0)

        return types.int64(types.int64), generate

    return call


# Bytes to an address, or zero, and back. Neither needs the GIL, or numba's slowly compiled arrays.
allocate, release = _python_api("PyMem_RawMalloc"), _python_api("PyMem_RawFree")


def record_reader(kind: np.dtype) -> Callable:
    """Return an intrinsic that reads an address as a record."""
    return _pointer_to(numba.from_dtype(kind))


def loop_caller(symbol: str) -> Callable:
    """Return an intrinsic that calls a native loop on a tuple of arrays and floats.

    One more float follows them as a last argument, and is returned.
    """

    @intrinsic
    def call(typing: object, rows: types.Type, values: Any) -> _Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            result = cgutils.alloca_once(builder, ir.DoubleType())
            pointers = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else cgutils.alloca_once_value(builder, value)
                for kind, value in zip(values, cgutils.unpack_tuple(builder, args[1]), strict=True)
            ]
            addresses = [builder.ptrtoint(each, _WORD) for each in [*pointers, result]]
            entries = [entry for address in addresses for entry in (address, _WORD(0))]
            table = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, entries))
            kind = ir.FunctionType(ir.VoidType(), [_WORD, _WORD, cgutils.voidptr_t])
            loop = cgutils.get_or_insert_function(builder.module, kind, symbol)
            builder.call(loop, [_WORD(1), args[0], builder.bitcast(table, cgutils.voidptr_t)])
            return builder.load(result)

        return types.float64(types.int64, values), generate

    return call
