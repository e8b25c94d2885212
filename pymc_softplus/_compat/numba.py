"""Raw addresses in numba code, built on the helpers in ``numba.core``.

Compiled functions call each other and share data through them, without the GIL.
"""

from collections.abc import Callable, Sequence
from typing import Any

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


@intrinsic
def pointer(typing: object, address: types.Type) -> _Typed:
    """Turn an integer into a pointer that ``numba.carray`` accepts."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        return builder.inttoptr(args[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), generate


@intrinsic
def call_density(
    typing: object, address: types.Type, x: types.Array, gradient: types.Array, table: types.Type
) -> _Typed:
    """Call a compiled log-density by its address."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: _Values) -> ir.Value:
        kind = ir.FunctionType(ir.DoubleType(), [_WORD] * 3)
        arrays = [context.make_array(x)(context, builder, arg) for arg in args[1:3]]
        addresses = [builder.ptrtoint(array.data, _WORD) for array in arrays]
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*addresses, args[3]])

    return types.float64(types.int64, x, gradient, types.int64), generate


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
