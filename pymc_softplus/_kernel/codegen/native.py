"""Compile expressions to machine code, and call it.

In: expressions and a layout. Out: a `NativeLoop` for this processor, loaded into this process.

A loop is written and loaded once in a process. Its machine code is kept on disk, under the hash of
its LLVM text and of the processor's description, so a later process only writes the text.
"""

import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from pymc_softplus._compat import disk
from pymc_softplus._kernel.codegen.builder import NARROW, WIDE
from pymc_softplus._kernel.codegen.convention import SIGNATURE, SINGLE
from pymc_softplus._kernel.codegen.llvm import loop_source
from pymc_softplus._kernel.symbolic.expression import Expr, key_of

# LLVM's usual level for making machine code. Higher ones take longer to compile.
_OPTIMISATION_LEVEL = 2
# Just under 32 MiB, the largest freed block that makes glibc keep more memory
_LARGE_BLOCK_BYTES = 32_000_000


class NativeLoop(NamedTuple):
    """A compiled loop: its linker symbol, its address and a callable that releases the GIL."""

    symbol: str
    address: int
    function: Callable[[int, int, int], None]


class _Host(NamedTuple):
    """The processor at hand, as LLVM sees it."""

    engine: llvm.ExecutionEngine  # holds all the loops that are loaded
    machine: llvm.TargetMachine
    width: int  # how many rows a loop takes at a time
    description: str  # all that machine code depends on, beside its text


_loops: dict[str, NativeLoop] = {}
_lock = threading.Lock()


@cache
def _host() -> _Host:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = llvm.get_process_triple()
    cpu = llvm.get_host_cpu_name()
    features = llvm.get_host_cpu_features()
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features.flatten(), opt=_OPTIMISATION_LEVEL, jit=True
    )
    return _Host(
        engine=llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine),
        machine=machine,
        width=WIDE if features.get("avx") else NARROW,
        description=f"{llvm.llvm_version_info} {triple} {cpu} {features.flatten()}",
    )


def _machine_code(source: str, machine: llvm.TargetMachine) -> bytes:
    module = llvm.parse_assembly(source)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


def _new_loop(symbol: str, roots: Sequence[Expr], inputs: str, outputs: str) -> NativeLoop:
    host = _host()
    has_rows = any(kind != SINGLE for kind in inputs)
    width = host.width if has_rows else 1
    source = loop_source(symbol, roots, inputs, outputs, width, host.machine.triple)
    code = disk.kept(host.description + source, lambda: _machine_code(source, host.machine))
    host.engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    host.engine.finalize_object()
    address = host.engine.get_function_address(symbol)
    llvm.add_symbol(symbol, address)  # numba's cached code finds the loop by this name
    return NativeLoop(symbol, address, SIGNATURE(address))


def compile_loop(roots: Sequence[Expr], inputs: str, outputs: str) -> NativeLoop:
    """Compile expressions for one layout of their inputs and outputs, once per process."""
    symbol = "pymc_softplus_" + key_of(f"{[root.key for root in roots]} {inputs} {outputs}")
    with _lock:
        if symbol not in _loops:
            _loops[symbol] = _new_loop(symbol, roots, inputs, outputs)
        return _loops[symbol]


def run_loop(loop: NativeLoop, outer: int, rows: int, arrays: Sequence[np.ndarray]) -> None:
    """Run a loop on its inputs and then its outputs, each contiguous along its last axis.

    A matrix of several lines gives one to each outer step. Any other array serves in all of them.
    """
    operands = []
    for array in arrays:
        has_lines = array.ndim == 2 and len(array) > 1
        operands.append((array.ctypes.data, array.strides[0] if has_lines else 0))
    table = np.array(operands, dtype=np.int64)
    loop.function(outer, rows, table.ctypes.data)


def keep_freed_memory() -> None:
    """Spare loops the page faults of fresh arrays, which can cost more than their arithmetic.

    glibc hands freed memory back to the system, unless it has seen a larger block freed. This one
    is never touched, so it costs nothing.
    """
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)
