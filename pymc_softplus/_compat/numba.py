"""Raw addresses in numba code, built on the helpers in ``numba.core``.

Compiled functions call each other and share data through them, without the GIL.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc as CFunc
from numba.extending import intrinsic

_WORD = ir.IntType(64)
_Typed = tuple[object, Callable[..., ir.Value]]
_Values = Sequence[ir.Value]


def cached(decorator: Callable, *arguments: str, **options: object) -> Callable:
    """Return a numba decorator that caches on disk, unless there is no folder to write to."""

    def decorate(function: Callable) -> Callable:
        try:
            return decorator(*arguments, cache=True, **options)(function)
        except (RuntimeError, OSError):
            return decorator(*arguments, **options)(function)

    return decorate


# For functions that only compiled code calls. Without wrappers they compile in half the time.
inner = partial(
    numba.njit,
    error_model="numpy",
    fastmath={"reassoc", "contract"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)


def _pointer_to(kind: types.Type) -> Callable:
    @intrinsic
    def cast(typing: object, address: types.Type) -> _Typed:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values
        ) -> ir.Value:
            return builder.inttoptr(args[0], context.get_value_type(kind))

        return kind(types.int64), generate

    return cast


# Each turns an integer into a pointer: to be indexed, or for ``numba.carray``. Pointers compile
# far more quickly than arrays.
floats, words = (_pointer_to(numba.types.CPointer(kind)) for kind in (types.float64, types.int64))
pointer = _pointer_to(types.voidptr)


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
