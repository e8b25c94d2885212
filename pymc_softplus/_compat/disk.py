"""Machine code on disk, beside PyTensor's own, under the hash of the text that it came from.

A file holds the SHA-256 digest of its code, and then that code, so damage shows when it is read.
"""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import pytensor

_DIGEST_BYTES = 32
# Hexadecimal digits in a file's name: short for a path, and still too many to coincide by chance
_NAME_LENGTH = 40
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
# Of all the package's source. It is taken on import, since an upgrade may change the files later.
PACKAGE_DIGEST = sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()


def _path(text: str) -> Path:
    name = sha256(text.encode()).hexdigest()[:_NAME_LENGTH]
    return Path(pytensor.config.compiledir) / "pymc_softplus" / name


def read(text: str) -> bytes | None:
    """Return the code for a text; None if there is none, or if its file is damaged."""
    try:
        contents = _path(text).read_bytes()
    except OSError:
        return None
    digest = contents[:_DIGEST_BYTES]
    code = contents[_DIGEST_BYTES:]
    return code if digest == sha256(code).digest() else None


def write(text: str, code: bytes) -> None:
    """Keep the code for a text if there is room. No other process ever sees a part of it."""
    path = _path(text)
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(sha256(code).digest() + code)
        os.replace(file.name, path)


def kept(text: str, make: Callable[[], bytes]) -> bytes:
    """Return the code for a text from disk, or else ``make`` it and keep it there.

    A file that is damaged, or cannot be written, costs only time.
    """
    code = read(text)
    if code is None:
        code = make()
        write(text, code)
    return code
