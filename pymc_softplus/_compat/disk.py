"""Machine code on disk, beside PyTensor's own, under the hash of the text that it came from."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import pytensor

_DIGEST = 32  # bytes, with which a file begins
# Of all the package's source. It is taken on import, since an upgrade may change the files later.
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
PACKAGE_DIGEST = sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()


def _path(text: str) -> Path:
    name = sha256(text.encode()).hexdigest()[:40]
    return Path(pytensor.config.compiledir) / "pymc_softplus" / name


def read(text: str) -> bytes | None:
    """Return the code for a text; None if there is none, or if its file is damaged."""
    with suppress(OSError):
        found = _path(text).read_bytes()
        if found[:_DIGEST] == sha256(found[_DIGEST:]).digest():
            return found[_DIGEST:]
    return None


def write(text: str, code: bytes) -> None:
    """Keep the code for a text if there is room. No other process ever sees a part of it."""
    path = _path(text)
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(sha256(code).digest() + code)
        os.replace(file.name, path)


def kept(text: str, make: Callable[[], bytes]) -> bytes:
    """Return the code for a text. A file that is damaged, or cannot be written, costs only time."""
    if (code := read(text)) is None:
        write(text, code := make())
    return code
