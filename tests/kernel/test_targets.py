"""Every kernel compiles for each platform without calling anything outside itself."""

import re

import llvmlite.binding as llvm
import numpy as np
import pytest

import pymc_softplus as pms
from pymc_softplus._kernel import floor, on_arrays
from pymc_softplus._kernel.codegen import native
from pymc_softplus._kernel.codegen.llvm import loop_source
from pymc_softplus._kernel.symbolic.expression import derivative, trace
from pymc_softplus.families import FAMILIES
from pymc_softplus.ops.special import softplus

SYSTEMS = ["pc-windows-msvc", "apple-darwin", "unknown-linux-gnu"]
TARGETS = [
    *((f"x86_64-{system}", "haswell", 16) for system in SYSTEMS),
    *((f"x86_64-{system}", "x86-64", 4) for system in SYSTEMS),
    *((f"aarch64-{system}", "generic", 4) for system in SYSTEMS),
]


def likelihood(family):
    count = len(family.parameters) + (family.name == "binomial")
    value = trace(lambda y, eta, *rest: family.logp(y, softplus(eta, 2), *rest), count + 1)
    roots = [value, *(derivative(value, k) for k in range(1, count + 1))]
    return roots, "id" + "s" * (count - 1), "sd" + "s" * (count - 1)


@pytest.mark.study
@pytest.mark.parametrize("triple, cpu, width", TARGETS)
def test_no_kernel_has_an_undefined_symbol(triple, cpu, width):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu, codemodel="small")
    for family in FAMILIES.values():
        module = llvm.parse_assembly(loop_source("loop", *likelihood(family), width, triple))
        module.triple, module.data_layout = triple, str(machine.target_data)
        text = machine.emit_assembly(module)
        defined = set(re.findall(r"^([\w.$@]+):", text, re.MULTILINE))
        used = set(re.findall(r"^\s+(?:callq?|jmp|j[n]?e|bl?|b\.\w+)\s+([^\s#;]+)", text, re.M))
        assert used and used <= defined, family.name
        if triple.startswith("x86_64-pc-windows"):
            touched, *frames = map(int, re.findall(r"subq\s+\$(\d+), %rsp", text))
            assert max(frames) + 1024 < touched, family.name


@pytest.mark.parametrize("system, width", [("pc-windows-msvc", 16), ("unknown-linux-gnu", 4)])
def test_the_forms_for_other_targets_give_the_same_numbers_here(monkeypatch, system, width):
    def other(name, roots, inputs, outputs, own_width, triple):
        return loop_source(name, roots, inputs, outputs, width, f"{triple.split('-')[0]}-{system}")

    monkeypatch.setattr(native, "loop_source", other)
    x = np.r_[np.linspace(-3, 3, 25), 2.0**52 - 0.5, -(2.0**60), np.inf]
    found = on_arrays(lambda x: floor(x) + width * pms.math.exp(-abs(x)), x)
    np.testing.assert_allclose(found, np.floor(x) + width * np.exp(-abs(x)), rtol=1e-15)
