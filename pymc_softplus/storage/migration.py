"""Bring a file's description and groups up to today's format. No other file knows the older ones.

- Format 1 kept a parameter's transforms, levels and knots in tables keyed by label. Later formats
  keep one state for each term, in the design's order.
- Formats 1 and 2 had other default priors, which today's code cannot evaluate. Such a fit has no
  group of what its priors took from the mode. If it was saved again, ``has_jeffreys`` is false, and
  it may have a group that is of no use.
- Format 3 had no pull in Jeffreys' factor, and stored no checks of the model.
"""

import re
import unicodedata

import xarray as xr

from pymc_softplus._types import Json
from pymc_softplus.formula.features import Feature
from pymc_softplus.model.specification import Specification
from pymc_softplus.results.criteria import relative_efficiency
from pymc_softplus.storage.contents import (
    ADAPTED_GROUP,
    EXCEEDANCE,
    Families,
    restore_specification,
)
from pymc_softplus.terms.design import Design

# The samplers' own limit on the depth of a trajectory, which held for a fit that recorded none
_TREE_DEPTH = 10
# A name in backticks, a string, a word, or any other single character
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\w+|.""", re.DOTALL)


def _transform_states(feature: Feature, by_label: Json) -> list[Json]:
    """Return the states of a feature's calls, in reading order.

    Format 1 keyed a call by its offset in the printed code, which is in that order.
    """
    by_offset = by_label[feature.label] if feature.calls else {}
    return [by_offset[offset] for offset in sorted(by_offset, key=int)]


def _term_states(design: Design, old: Json) -> list[Json]:
    """Return the states of a parameter's linear terms, then its smooths, then its groups."""
    formula = design.formula
    smoothed = [special.arguments[0] for special in formula.specials if special.function == "s"]
    # Labels were printed code too, so they are matched by position.
    stateful_labels = dict.fromkeys(x.label for x in [*formula.features, *smoothed] if x.calls)
    transforms = dict(zip(stateful_labels, old["transforms"].values(), strict=True))
    factors = [
        {
            "transforms": _transform_states(feature, transforms),
            "levels": old["levels"].get(feature.label),
            "sum_to_one": False,
        }
        for feature in formula.features
    ]
    smooths = [
        {"transforms": _transform_states(feature, transforms), "range": knot_range}
        for feature, knot_range in zip(smoothed, old["knot_ranges"].values(), strict=True)
    ]
    groups = [{"levels": old["levels"][term.label]} for term in design.penalised[len(smooths) :]]
    return [{"labels": old["terms"], "factors": factors}, *smooths, *groups]


def _formula_from_format_1(text: str) -> str:
    """Write out the names that were read: inside a call, Python folded nº to no."""
    tokens = _TOKEN.findall(text)
    # For the top level and each open bracket, whether Python read what stands in it
    is_python = [False]
    for position, token in enumerate(tokens):
        if token in ("(", "{"):
            follows_a_name = position > 0 and tokens[position - 1].isidentifier()
            is_python.append(is_python[-1] or token == "{" or follows_a_name)
        elif token in (")", "}"):
            is_python = is_python[:-1] or [False]
        elif is_python[-1] and token.isidentifier():
            tokens[position] = unicodedata.normalize("NFKC", token)
    return "".join(tokens)


def _from_format_1(stored: Json, spec: Specification) -> Json:
    """Return what format 2 describes otherwise."""
    parameters = {
        name: old | {"terms": _term_states(spec.designs[name], old)}
        for name, old in stored["parameters"].items()
    }
    feature = spec.response.feature
    # The response has one entry if it calls a stateful function, and otherwise none.
    by_label = dict(zip([feature.label], stored["response_transforms"].values(), strict=False))
    response = {
        "threshold": stored["threshold"],
        "exceedance_rate": stored["exceedance_rate"],
        "transforms": _transform_states(feature, by_label),
    }
    return {
        "tuning": {},
        "conflicts": [],
        "has_current_priors": False,
        "parameters": parameters,
        "response": response,
        "plug_in": stored["centre"],
    }


def _migrate_priors(tree: xr.DataTree, description: Json, version: int, prefix: str) -> None:
    """Drop what an older default prior took from the mode, or complete it."""
    group = prefix + ADAPTED_GROUP
    has_older_priors = not description.pop("has_jeffreys", version >= 3)
    if group not in tree:
        return
    if has_older_priors:
        del tree[group]
        return
    adapted = tree[group].to_dataset()
    factors = [str(x).removesuffix("_leverage") for x in adapted if str(x).endswith("_leverage")]
    pulls = {f"{factor}_pull": 0.0 for factor in factors if f"{factor}_pull" not in adapted}
    tree[group] = adapted.assign(pulls)


def migrate(
    tree: xr.DataTree, description: Json, version: int, families: Families, prefix: str = ""
) -> None:
    """Change a fit's description, and its groups in the tree that start with ``prefix``."""
    description.setdefault("fixed", {})
    description.setdefault("misfits", {})
    description.setdefault("relative_efficiency", None)
    if version == 1:
        for parameter in description["parameters"].values():
            parameter["formula"] = _formula_from_format_1(parameter["formula"])
        description |= _from_format_1(description, restore_specification(description, families))
    if description["method"] == "nuts":
        description["tuning"].setdefault("max_treedepth", _TREE_DEPTH)

    # The LOO of a fit that was first saved in format 1 rests on its recorded variables alone.
    if not description.pop("has_current_priors", True):
        draws = tree[f"{prefix}posterior"]
        recorded = [draws[name].to_numpy() for name in description["plug_in"]]
        description["relative_efficiency"] = relative_efficiency(recorded)
    _migrate_priors(tree, description, version, prefix)
    if EXCEEDANCE in description:
        migrate(tree, description[EXCEEDANCE], version, families=None, prefix=f"{EXCEEDANCE}_")
