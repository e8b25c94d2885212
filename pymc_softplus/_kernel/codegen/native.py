"""Compile expressions to machine code, and call it."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import blake2b
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from pymc_softplus._compat.disk import kept
from pymc_softplus._kernel.codegen.assembler import WIDE
from pymc_softplus._kernel.codegen.llvm import SINGLE, loop_source
from pymc_softplus._kernel.symbolic.expression import Expr

SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


class NativeLoop(NamedTuple):
    """A compiled loop: its linker symbol, its address and a callable that releases the GIL."""

    symbol: str
    address: int
    function: Callable[[int, int, int], None]


_loops: dict[str, NativeLoop] = {}
_lock = threading.Lock()


class _Host(NamedTuple):
    engine: llvm.ExecutionEngine
    machine: llvm.TargetMachine
    width: int  # how many rows a loop takes at a time
    description: str  # all that machine code depends on, beside its text


@cache
def _host() -> _Host:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = llvm.get_process_triple()
    cpu = llvm.get_host_cpu_name()
    features = llvm.get_host_cpu_features()
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features.flatten(), opt=2, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    description = f"{llvm.llvm_version_info} {triple} {cpu} {features.flatten()}"
    return _Host(engine, machine, WIDE if features.get("avx") else 4, description)


def _machine_code(source: str, machine: llvm.TargetMachine) -> bytes:
    module = llvm.parse_assembly(source)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


def compile_loop(roots: Sequence[Expr], inputs: str, outputs: str) -> NativeLoop:
    """Compile expressions for one layout of their arguments, once per process."""
    key = f"{[root.key for root in roots]} {inputs} {outputs}"
    symbol = "pymc_softplus_" + blake2b(key.encode(), digest_size=12).hexdigest()
    with _lock:
        if symbol not in _loops:
            engine, machine, width, description = _host()
            width = 1 if set(inputs) <= {SINGLE} else width
            source = loop_source(symbol, roots, inputs, outputs, width, machine.triple)
            code = kept(description + source, lambda: _machine_code(source, machine))
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            address = engine.get_function_address(symbol)
            llvm.add_symbol(symbol, address)  # numba's cached code finds the loop by this name
            _loops[symbol] = NativeLoop(symbol, address, SIGNATURE(address))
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
