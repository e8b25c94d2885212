"""What a file holds of a fit: a description in JSON, and groups of arrays.

`encode` and `restore` mirror each other. A fit over a threshold may carry a second fit, of the
chance to exceed it. That one is described under a key of the first, and its groups have a prefix.
"""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_softplus import __version__
from pymc_softplus._types import Json
from pymc_softplus.errors import SpecificationError
from pymc_softplus.families import FAMILIES, is_built_in
from pymc_softplus.families.base import Family
from pymc_softplus.families.sample import Estimate
from pymc_softplus.links import LINKS, Link, Logistic
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.history import History
from pymc_softplus.model.memory import under_its_link
from pymc_softplus.model.priors.user import Prior, TermPriors
from pymc_softplus.model.specification import Specification, specify
from pymc_softplus.results import containers
from pymc_softplus.results.draws import Draws, Spread
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.storage import stored_table

# The user's own families. A file holds only their names, since it holds no code.
Families = Family | Iterable[Family] | Mapping[str, Family] | None

# The key, and the groups' prefix, of the fit of the chance to exceed a threshold
EXCEEDANCE = "exceedance"
# The group of what the default priors took from the mode
ADAPTED_GROUP = "prior_data"
# The group of a robust fit's draws as they were before they were spread
_UNSPREAD_GROUP = "unspread_posterior"
# The key, and the group, of the rows from which lags are taken
_HISTORY = "history"
# The fields of `Draws` that go into the description as they are
_NOTES = ("cautions", "tuning", "conflicts", "misfits", "relative_efficiency")


def encode(posterior: Posterior) -> tuple[Json, dict[str, xr.Dataset]]:
    """Return a fit's description, and its groups by name."""
    table_variables, table_description = stored_table.encode(posterior.rows.frame)
    groups = containers.groups(posterior) | {"constant_data": xr.Dataset(table_variables)}
    if "observed_data" in groups and groups["observed_data"]["obs"].dtype.kind not in "iuf":
        labels = [str(label) for label in groups["observed_data"].indexes["obs"]]
        groups["observed_data"] = groups["observed_data"].assign_coords(obs=labels)
    if posterior.adapted is not None:
        adapted = {
            name: ([f"{name}_row"] * values.ndim, values)
            for name, values in posterior.adapted.items()
        }
        groups[ADAPTED_GROUP] = xr.Dataset(adapted)
    description = _describe(posterior) | {"table": table_description}
    if history := posterior.binding.history:
        history_variables, of_history = stored_table.encode(history.frame)
        groups[_HISTORY] = xr.Dataset(history_variables)
        description[_HISTORY] = {"table": of_history, "timeline": history.timeline.state()}
    if spread := posterior.draws.spread:
        description["spread"] = {"by": spread.by, "mended": spread.mended}
        groups[_UNSPREAD_GROUP] = containers.labelled(posterior, spread.fitted_values)
    if posterior.exceedance:
        description[EXCEEDANCE], exceedance_groups = encode(posterior.exceedance)
        groups |= {f"{EXCEEDANCE}_{name}": group for name, group in exceedance_groups.items()}
    return description, groups


def _describe(posterior: Posterior) -> Json:
    """Return the model as it was specified, what it learnt from the rows, and how it was fitted."""
    binding = posterior.binding
    draws = posterior.draws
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
        "written_by": __version__,
        "family": posterior.family.name,
        "built_in": is_built_in(posterior.family),
        "parameters": parameters,
        "options": spec.options,
        "fixed": dict(spec.response.known.fixed),
        "response": binding.response.state(),
        "method": draws.method,
        **{key: getattr(draws, key) for key in _NOTES},
        "mode": _encode_point(draws.mode),
        "plug_in": _encode_point(draws.plug_in),
    }


def restore(
    tree: xr.DataTree, description: Json, families: Families, prefix: str = ""
) -> Posterior:
    """Return the fit with a description, whose groups in the tree start with ``prefix``."""
    binding = _restore_binding(description, restore_specification(description, families))
    if timeline := binding.specification.timeline:
        stored = description[_HISTORY]
        rows = stored_table.decode(tree[prefix + _HISTORY].to_dataset(), stored["table"])
        binding = replace(binding, history=History(timeline.restore(stored["timeline"]), rows))
    draws = _restore_draws(tree, description, binding, prefix)
    frame = stored_table.decode(tree[f"{prefix}constant_data"].to_dataset(), description["table"])

    posterior = Posterior(binding, binding.restored_rows(frame), draws)
    if prefix + ADAPTED_GROUP in tree:
        posterior.adapted = _arrays_in(tree, prefix + ADAPTED_GROUP)
    if EXCEEDANCE in description:
        posterior.exceedance = restore(
            tree, description[EXCEEDANCE], families=None, prefix=f"{EXCEEDANCE}_"
        )
    return posterior


def restore_specification(description: Json, families: Families) -> Specification:
    """Specify the model anew, with the checks that a user's call gets."""
    parameters = description["parameters"]
    formulas = {name: stored["formula"] for name, stored in parameters.items()}
    (_, main_formula), *other_formulas = formulas.items()
    options = dict(other_formulas) | description["options"] | description["fixed"]
    options["links"] = {name: _decode_link(stored["link"]) for name, stored in parameters.items()}
    options["priors"] = {
        name: _decode_priors(stored["priors"]) for name, stored in parameters.items()
    }
    return specify(_find_family(description, families), main_formula, options)


def _by_name(families: Families) -> dict[str, Family]:
    """Key the user's families by their own names, in whichever form they came."""
    if isinstance(families, Family):
        return {families.name: families}
    if isinstance(families, Mapping):
        families = families.values()
    return {family.name: family for family in families or []}


def _find_family(description: Json, families: Families) -> Family:
    """Return the family that a description names, if it still has the same parameters."""
    name = description["family"]
    if description["built_in"]:
        family = FAMILIES.get(name)
        fix = "Upgrade pymc-softplus"
    else:
        family = _by_name(families).get(name)
        fix = "Pass it as families=[family]"
    parameter_names = list(description["parameters"])
    fixed = description["fixed"]
    if family is None or [x for x in family.parameter_names if x not in fixed] != parameter_names:
        raise SpecificationError(f"the fit needs the family {name!r} of {parameter_names}. {fix}.")
    return family


def _restore_binding(description: Json, spec: Specification) -> Binding:
    """Give a specification back what it had learnt from its rows."""
    parameters = description["parameters"].items()
    return Binding(
        specification=spec,
        response=spec.response.restore(description["response"]),
        designs={name: under_its_link(spec, name).restore(x["terms"]) for name, x in parameters},
        links={name: _decode_link(stored["fitted_link"]) for name, stored in parameters},
        typical={name: Estimate(*stored["typical"]) for name, stored in parameters},
    )


def _restore_draws(tree: xr.DataTree, description: Json, binding: Binding, prefix: str) -> Draws:
    """Read the draws, and check their shapes against the terms."""
    mode = _decode_point(description["mode"])
    plug_in = _decode_point(description["plug_in"])
    values = {name: tree[f"{prefix}posterior"][name].to_numpy() for name in plug_in}
    for design in binding.designs.values():
        for name, dims, _ in design.variables:
            shape_of_a_draw = values[name].shape[2:]
            if shape_of_a_draw != tuple(map(len, dims.values())):
                raise ValueError(f"{name} does not match the formula")
    method = description["method"]
    statistics = _arrays_in(tree, f"{prefix}sample_stats") if method == "nuts" else {}
    notes = {key: description[key] for key in _NOTES}
    if "spread" in description:
        unspread = tree[prefix + _UNSPREAD_GROUP]
        fitted_values = {name: unspread[name].to_numpy() for name in values}
        notes["spread"] = Spread(fitted_values=fitted_values, **description["spread"])
    return Draws(method, values, statistics, mode, plug_in, **notes)


def _arrays_in(tree: xr.DataTree, group: str) -> dict[str, np.ndarray]:
    return {str(name): variable.to_numpy() for name, variable in tree[group].data_vars.items()}


def _encode_point(point: Mapping[str, np.ndarray]) -> Json:
    return {name: np.asarray(value).tolist() for name, value in point.items()}


def _decode_point(stored: Json) -> dict[str, np.ndarray]:
    return {name: np.array(value) for name, value in stored.items()}


def _encode_link(link: Link) -> list[Any]:
    """Return a link's name, followed by its arguments."""
    if isinstance(link, Logistic):
        return [link.name, *map(float, astuple(link))]
    return [link.name, *astuple(link)]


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
