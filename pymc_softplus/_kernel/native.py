"""Compile expressions to machine code, and call it."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import blake2b
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from pymc_softplus._kernel.expression import Expr
from pymc_softplus._kernel.llvm import SINGLE, WIDE, loop_source

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


class NativeLoop(NamedTuple):
    """A compiled loop: its linker symbol, its address and a callable that releases the GIL."""

    symbol: str
    address: int
    function: Callable[[int, int, int], None]


_loops: dict[str, NativeLoop] = {}
_lock = threading.Lock()


@cache
def _host() -> tuple[llvm.ExecutionEngine, llvm.TargetMachine, int]:
    """Return an engine, its target, and how many rows a loop takes at a time."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features.flatten(), opt=2, jit=True
    )
    width = WIDE if features.get("avx") else 4
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine), machine, width


def compile_loop(roots: Sequence[Expr], inputs: str, outputs: str) -> NativeLoop:
    """Compile expressions for one layout of their arguments, once per process."""
    key = f"{[root.key for root in roots]} {inputs} {outputs}"
    symbol = "pymc_softplus_" + blake2b(key.encode(), digest_size=12).hexdigest()
    with _lock:
        if symbol not in _loops:
            engine, machine, width = _host()
            width = 1 if set(inputs) <= {SINGLE} else width
            source = loop_source(symbol, roots, inputs, outputs, width, machine.triple)
            module = llvm.parse_assembly(source)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            engine.add_module(module)
            engine.finalize_object()
            address = engine.get_function_address(symbol)
            llvm.add_symbol(symbol, address)  # numba's cached code finds the loop by this name
            _loops[symbol] = NativeLoop(symbol, address, _SIGNATURE(address))
        return _loops[symbol]


def keep_freed_memory() -> None:
    """Spare loops the page faults of fresh arrays, which can cost more than their arithmetic.

    glibc hands freed memory back to the system, unless it has seen a larger block freed, of 32 MB
    at most. This one is never touched, so it costs nothing.
    """
    np.empty(32_000_000, np.uint8)


def run_loop(loop: NativeLoop, outer: int, rows: int, arrays: Sequence[np.ndarray]) -> None:
    """Run a loop on arrays that are contiguous along their last axis."""
    table = np.array(
        [(x.ctypes.data, x.strides[0] if x.ndim == 2 and len(x) > 1 else 0) for x in arrays],
        dtype=np.int64,
    )
    loop.function(outer, rows, table.ctypes.data)
