"""Bring the description in a file of format 1 up to that of format 2.

Format 1 kept a parameter's transforms, levels and knots in tables keyed by label. Later formats
keep one state for each term, in the design's order. Format 2 itself needs no migration: it only
lacks ``has_jeffreys``, which ``contents`` takes to be false.
"""

import re
import unicodedata

from pymc_softplus._types import Json
from pymc_softplus.formula.features import Feature
from pymc_softplus.model.specification import Specification
from pymc_softplus.terms.design import Design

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


def formula_from_format_1(text: str) -> str:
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


def from_format_1(stored: Json, spec: Specification) -> Json:
    """Return the description that format 2 gives of the same fit."""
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
    return stored | {
        "tuning": {},
        "conflicts": [],
        "has_current_priors": False,
        "parameters": parameters,
        "response": response,
        "plug_in": stored["centre"],
    }
