"""Machine code on disk, beside PyTensor's own, under the hash of the text that it came from."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import pytensor

_DIGEST = 32  # bytes, with which a file begins


def kept(text: str, make: Callable[[], bytes]) -> bytes:
    """Return the code for a text. A file that is damaged, or cannot be written, costs only time."""
    folder = Path(pytensor.config.compiledir) / "pymc_softplus"
    path = folder / sha256(text.encode()).hexdigest()[:40]
    with suppress(OSError):
        found = path.read_bytes()
        if found[:_DIGEST] == sha256(found[_DIGEST:]).digest():
            return found[_DIGEST:]
    code = make()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(sha256(code).digest() + code)
        os.replace(file.name, path)
    return code
