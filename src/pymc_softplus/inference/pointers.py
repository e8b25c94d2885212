"""Raw addresses in numba code, through which compiled functions share data without the GIL."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic


@intrinsic
def pointer(typing: Any, address: Any) -> Any:
    """Turn an integer into a pointer that ``numba.carray`` accepts."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), generate


@intrinsic
def call_density(typing: Any, address: Any, x: Any, gradient: Any, table: Any) -> Any:
    """Call a compiled log-density by its address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        kind = ir.FunctionType(ir.DoubleType(), [word] * 3)
        arrays = [context.make_array(x)(context, builder, arg) for arg in args[1:3]]
        addresses = [builder.ptrtoint(array.data, word) for array in arrays]
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*addresses, args[3]])

    return types.float64(types.int64, x, gradient, types.int64), generate
