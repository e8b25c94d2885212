"""Save and load a fit as one NetCDF file. The manual's page on saving describes the format."""

import errno
import io
import json
import os
import re
import shutil
import uuid
from pathlib import Path

import xarray as xr

from pymc_softplus.errors import DataError, SpecificationError
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.storage import contents, migration
from pymc_softplus.storage.contents import Families

FORMAT_VERSION = 4
# The root's two attributes: the version of the format, and the fit's description as JSON
_VERSION_KEY = "pymc_softplus_format"
_MODEL_KEY = "pymc_softplus_model"


def _checksums(group: xr.Dataset) -> dict:
    """Return the encoding that gives each array a checksum. A single number cannot have one."""
    return {name: {"fletcher32": True} for name, array in group.data_vars.items() if array.ndim}


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Create the folder first", str(target.parent))
    description, groups = contents.encode(posterior)
    root = xr.Dataset(attrs={_VERSION_KEY: FORMAT_VERSION, _MODEL_KEY: json.dumps(description)})
    checksums = {f"/{name}": _checksums(group) for name, group in groups.items()}
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    # HDF5 crashes Python if a write fails, so it writes to memory.
    content = io.BytesIO()
    tree = xr.DataTree.from_dict({"/": root, **groups})
    tree.to_netcdf(content, engine="h5netcdf", encoding=checksums)
    try:
        with partial.open("wb") as file:
            file.write(content.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], families: Families) -> Posterior:
    """Read a file, evaluating nothing in it but formulas that pass the usual check."""
    tree = _read_tree(path)
    try:
        description = json.loads(tree.attrs[_MODEL_KEY])
        migration.migrate(tree, description, int(tree.attrs[_VERSION_KEY]), families)
        return contents.restore(tree, description, families)
    except (DataError, SpecificationError):
        raise
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise DataError(f"{str(path)!r} is damaged ({error!r}). Save the fit again.") from error


def _read_tree(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read a whole file into memory, or say why it is not a fit in a known format."""
    source = Path(path).expanduser()
    source.open("rb").close()  # a missing or unreadable file gets the system's own error
    try:
        with xr.open_datatree(source, engine="h5netcdf") as opened:
            format_version = opened.attrs.get(_VERSION_KEY)
            is_known = format_version in range(1, FORMAT_VERSION + 1)
            tree = opened.load() if is_known else None
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        if isinstance(error, BlockingIOError) or re.search("to lock file|already open", str(error)):
            raise DataError(
                f"{str(path)!r} is locked, since a program has it open for writing. Close it "
                "there, or load a copy."
            ) from error
        raise DataError(
            f"{str(path)!r} is not a whole NetCDF file: it is truncated, damaged or of another "
            "kind. Copy it again, or save the fit again."
        ) from error
    if format_version is None:
        raise DataError(
            f"{str(path)!r} is a NetCDF file, but not a fit saved by Fit.save. "
            "Open it with arviz.from_netcdf."
        )
    if tree is None:
        raise DataError(
            f"{str(path)!r} has format version {format_version}, which is newer than the "
            f"{FORMAT_VERSION} that this release reads. Upgrade pymc-softplus."
        )
    return tree
