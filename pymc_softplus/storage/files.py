"""Save and load a fit as one NetCDF file. The manual's page on saving describes the format."""

import errno
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_softplus._types import Json
from pymc_softplus.errors import DataError, SpecificationError
from pymc_softplus.families import FAMILIES
from pymc_softplus.families.base import Family
from pymc_softplus.families.sample import Estimate
from pymc_softplus.links import LINKS, Link, Logistic
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.priors.user import Prior, TermPriors
from pymc_softplus.model.specification import specify
from pymc_softplus.results import containers
from pymc_softplus.results.draws import Draws
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.storage import migration, stored_table

FORMAT_VERSION = 3
_VERSION_KEY, _MODEL_KEY = "pymc_softplus_format", "pymc_softplus_model"
_EXCEEDANCE = "exceedance"
_ADAPTED = "prior_data"
_NOTES = ("cautions", "tuning", "conflicts", "has_current_priors")
Families = Family | Iterable[Family] | Mapping[str, Family] | None


def _encode_link(link: Link) -> list[Any]:
    return (
        [link.name, *map(float, astuple(link))]
        if isinstance(link, Logistic)
        else [link.name, *astuple(link)]
    )


def _decode_link(stored: list[Any]) -> Link:
    return LINKS[stored[0]](*stored[1:])


def _encode_priors(priors: TermPriors) -> Json | str | None:
    if not isinstance(priors, dict):
        return priors
    return {term: [prior.distribution, dict(prior.parameters)] for term, prior in priors.items()}


def _decode_priors(stored: Json | str | None) -> TermPriors:
    if not isinstance(stored, dict):
        return stored
    return {term: Prior(name, **parameters) for term, (name, parameters) in stored.items()}


def _describe(posterior: Posterior) -> Json:
    binding = posterior.binding
    family = posterior.family
    spec = binding.specification
    parameters = {
        name: {
            "formula": design.formula.text,
            "link": _encode_link(spec.links[name]),
            "priors": _encode_priors(spec.priors[name]),
            "fitted_link": _encode_link(binding.links[name]),
            "typical": binding.typical[name],
            "terms": design.state(),
        }
        for name, design in binding.designs.items()
    }
    return {
        "written_by": version("pymc-softplus"),
        "family": family.name,
        "built_in": FAMILIES.get(family.name) is family,
        "parameters": parameters,
        "options": spec.options,
        "response": binding.response.state(),
        "has_jeffreys": binding.has_jeffreys,
        "method": posterior.draws.method,
        **{key: getattr(posterior.draws, key) for key in _NOTES},
        "mode": {name: np.asarray(x).tolist() for name, x in posterior.draws.mode.items()},
        "plug_in": {name: np.asarray(x).tolist() for name, x in posterior.draws.plug_in.items()},
    }


def _contents(posterior: Posterior) -> tuple[Json, dict[str, xr.Dataset]]:
    variables, table = stored_table.encode(posterior.rows.frame)
    groups = containers.groups(posterior) | {"constant_data": xr.Dataset(variables)}
    if "observed_data" in groups and groups["observed_data"]["obs"].dtype.kind not in "iuf":
        observed = groups["observed_data"]  # NetCDF takes few kinds of label
        groups["observed_data"] = observed.assign_coords(
            obs=[str(x) for x in observed.indexes["obs"]]
        )
    if posterior.adapted is not None:
        adapted = posterior.adapted.items()
        groups[_ADAPTED] = xr.Dataset({k: ([f"{k}_row"] * x.ndim, x) for k, x in adapted})
    described = _describe(posterior) | {"table": table}
    if posterior.exceedance:
        described[_EXCEEDANCE], own = _contents(posterior.exceedance)
        groups |= {f"{_EXCEEDANCE}_{name}": group for name, group in own.items()}
    return described, groups


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "Create the folder first", str(target.parent))
    described, groups = _contents(posterior)
    root = xr.Dataset(attrs={_VERSION_KEY: FORMAT_VERSION, _MODEL_KEY: json.dumps(described)})
    checksums = {
        f"/{name}": {k: {"fletcher32": True} for k, x in group.data_vars.items() if x.ndim}
        for name, group in groups.items()
    }
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        tree = xr.DataTree.from_dict({"/": root, **groups})
        tree.to_netcdf(partial, engine="h5netcdf", encoding=checksums)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], families: Families) -> Posterior:
    """Read a file, evaluating nothing in it but formulas that pass the usual check."""
    source = Path(path).expanduser()
    source.open("rb").close()  # a missing or unreadable file gets the system's own error
    try:
        with xr.open_datatree(source, engine="h5netcdf") as opened:
            found = opened.attrs.get(_VERSION_KEY)
            tree = opened.load() if found in range(1, FORMAT_VERSION + 1) else None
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
    if found is None:
        raise DataError(
            f"{str(path)!r} is a NetCDF file, but not a fit saved by Fit.save. "
            "Open it with arviz.from_netcdf."
        )
    if tree is None:
        raise DataError(
            f"{str(path)!r} has format version {found}, which is newer than the "
            f"{FORMAT_VERSION} that this release reads. Upgrade pymc-softplus."
        )
    try:
        return _restore(tree, json.loads(tree.attrs[_MODEL_KEY]), families)
    except (DataError, SpecificationError):
        raise
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise DataError(f"{str(path)!r} is damaged ({error!r}). Save the fit again.") from error


def _family(stored: Json, given: Families) -> Family:
    name = stored["family"]
    given = given.values() if isinstance(given, Mapping) else given
    own = [given] if isinstance(given, Family) else given or []
    family = (FAMILIES if stored["built_in"] else {each.name: each for each in own}).get(name)
    if family is None or family.parameter_names != list(stored["parameters"]):
        fix = "Upgrade pymc-softplus" if stored["built_in"] else "Pass it as families=[family]"
        raise SpecificationError(
            f"the fit needs the family {name!r} of {list(stored['parameters'])}. {fix}."
        )
    return family


def _restore(tree: xr.DataTree, stored: Json, families: Families, prefix: str = "") -> Posterior:
    parameters = stored["parameters"]
    is_format_1 = tree.attrs[_VERSION_KEY] == 1
    for each in parameters.values() if is_format_1 else ():
        each["formula"] = migration.formula_from_format_1(each["formula"])
    (_, main), *others = ((name, each["formula"]) for name, each in parameters.items())
    options = dict(others) | stored["options"]
    options["links"] = {name: _decode_link(each["link"]) for name, each in parameters.items()}
    options["priors"] = {name: _decode_priors(each["priors"]) for name, each in parameters.items()}
    spec = specify(_family(stored, families), main, options)
    if is_format_1:
        stored = migration.from_format_1(stored, spec)
        parameters = stored["parameters"]
    binding = Binding(
        spec,
        spec.response.restore(stored["response"]),
        {name: spec.designs[name].restore(each["terms"]) for name, each in parameters.items()},
        {name: _decode_link(each["fitted_link"]) for name, each in parameters.items()},
        {name: Estimate(*each["typical"]) for name, each in parameters.items()},
        has_jeffreys=int(tree.attrs[_VERSION_KEY]) >= 3 and stored["has_jeffreys"],
    )
    mode, plug_in = (
        {k: np.array(v) for k, v in stored[key].items()} for key in ("mode", "plug_in")
    )
    values = {name: tree[f"{prefix}posterior"][name].to_numpy() for name in plug_in}
    for name, dims, _ in (each for design in binding.designs.values() for each in design.variables):
        if values[name].shape[2:] != tuple(map(len, dims.values())):
            raise ValueError(f"{name} does not match the formula")
    found = tree[f"{prefix}sample_stats"].data_vars if stored["method"] == "nuts" else {}
    statistics = {str(name): x.to_numpy() for name, x in found.items()}
    draws = Draws(
        stored["method"], values, statistics, mode, plug_in, *map(stored.__getitem__, _NOTES)
    )
    frame = stored_table.decode(tree[f"{prefix}constant_data"].to_dataset(), stored["table"])
    posterior = Posterior(binding, binding.restored_rows(frame), draws)
    if binding.has_jeffreys or prefix + _ADAPTED in tree:
        adapted = tree[prefix + _ADAPTED].data_vars.items()
        posterior.adapted = {str(name): x.to_numpy() for name, x in adapted}
    if _EXCEEDANCE in stored:
        posterior.exceedance = _restore(tree, stored[_EXCEEDANCE], None, f"{_EXCEEDANCE}_")
    return posterior
