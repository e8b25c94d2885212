"""Bring the description in a file of an earlier format up to the current one."""

import re
import unicodedata

from pymc_softplus._types import Json
from pymc_softplus.formula.features import Feature
from pymc_softplus.model.specification import Specification
from pymc_softplus.terms.design import Design


def _transforms(feature: Feature, by_label: Json) -> list[Json]:
    """Format 1 keyed a call by its offset in the printed code, which is in reading order."""
    by_offset = by_label[feature.label] if feature.calls else {}
    return [by_offset[offset] for offset in sorted(by_offset, key=int)]


def _term_states(design: Design, old: Json) -> list[Json]:
    # Labels were printed code too, so they are matched by position.
    smoothed = [each.arguments[0] for each in design.formula.specials if each.function == "s"]
    stateful = dict.fromkeys(x.label for x in [*design.formula.features, *smoothed] if x.calls)
    transforms = dict(zip(stateful, old["transforms"].values(), strict=True))
    factors = [
        {
            "transforms": _transforms(each, transforms),
            "levels": old["levels"].get(each.label),
            "sum_to_one": False,
        }
        for each in design.formula.features
    ]
    smooths = [
        {"transforms": _transforms(feature, transforms), "range": ends}
        for feature, ends in zip(smoothed, old["knot_ranges"].values(), strict=True)
    ]
    groups = [{"levels": old["levels"][term.label]} for term in design.penalised[len(smooths) :]]
    return [{"labels": old["terms"], "factors": factors}, *smooths, *groups]


def formula_from_format_1(text: str) -> str:
    """Write out the names that were read: inside a call, Python folded nº to no."""
    pieces = re.findall(r"""`[^`]*`|"[^"]*"|'[^']*'|\w+|.""", text, re.DOTALL)
    calls = [False]
    for k, piece in enumerate(pieces):
        if piece in ("(", "{"):
            calls.append(calls[-1] or piece == "{" or (k > 0 and pieces[k - 1].isidentifier()))
        elif piece in (")", "}"):
            calls = calls[:-1] or [False]
        elif calls[-1] and piece.isidentifier():
            pieces[k] = unicodedata.normalize("NFKC", piece)
    return "".join(pieces)


def from_format_1(stored: Json, spec: Specification) -> Json:
    """Return the description that format 2 gives of the same fit."""
    parameters = {
        name: old | {"terms": _term_states(spec.designs[name], old)}
        for name, old in stored["parameters"].items()
    }
    feature = spec.response.feature
    by_label = dict(zip([feature.label], stored["response_transforms"].values(), strict=False))
    response = {key: stored[key] for key in ("threshold", "exceedance_rate")}
    response["transforms"] = _transforms(feature, by_label)
    notes = {"tuning": {}, "conflicts": [], "has_current_priors": False}
    return (
        stored
        | notes
        | {"parameters": parameters, "response": response, "plug_in": stored["centre"]}
    )
