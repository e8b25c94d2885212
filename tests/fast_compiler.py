"""Let PyTensor's C compiler read its headers once, and not for each of hundreds of small modules.

That takes two thirds off each module, and changes nothing in its code. GCC ignores a precompiled
header that does not suit its flags, and reads the plain one.
"""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytensor
from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs

HEADERS = (
    "Python.h math.h numpy/arrayobject.h numpy/arrayscalars.h numpy/npy_math.h vector algorithm"
)


def precompile_headers():
    config = pytensor.config
    header = Path(config.compiledir) / "test_headers.h"
    # PyTensor splits its flags at spaces.
    if "g++" not in config.cxx or " " in str(header):
        return
    config.gcc__cxxflags += " -g0"
    compiled = header.with_suffix(".h.gch")
    if not compiled.exists():
        header.write_text("".join(f"#include <{name}>\n" for name in HEADERS.split()))
        flags = ["-O3", "-fno-math-errno", *GCC_compiler.compile_args(), "-fvisibility=hidden"]
        flags += [f"-I{folder}" for folder in (np.get_include(), *std_include_dirs())]
        partial = header.with_suffix(f".{os.getpid()}")
        command = [config.cxx, *flags, "-x", "c++-header", "-c", header, "-o", partial]
        if subprocess.run(command, capture_output=True, check=False).returncode:
            return
        partial.replace(compiled)
    config.gcc__cxxflags += f" -include{header}"
