"""A formula's text with curves or products added, in a form that a user can paste."""

import ast
import itertools
from collections.abc import Iterable

from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.names import masked, quoted
from pymc_softplus.terms.design import Design
from pymc_softplus.terms.smooth import LEAST_SIZE


def _code_of(feature: Feature) -> str:
    """Return a feature as one term of a formula."""
    if isinstance(feature.tree, ast.Name | ast.Attribute):
        return quoted(feature.label)
    return feature.label if isinstance(feature.tree, ast.Call) else f"I({feature.label})"


def curve_of(feature: Feature, distinct: int) -> str:
    """Return the term that lets a variable bend. Through three values, a parabola is any curve."""
    code = _code_of(feature)
    return f"s({code})" if distinct >= LEAST_SIZE else f"I({code}**2)"


def _summands(text: str) -> list[str]:
    """Split terms at each plus that stands outside all brackets."""
    syntax = masked(text)
    depths = itertools.accumulate((char in "([{") - (char in ")]}") for char in syntax)
    cuts = [k for k, depth in enumerate(depths) if depth == 0 and syntax[k] == "+"]
    ends = itertools.pairwise([-1, *cuts, len(text)])
    return [text[start + 1 : end].strip() for start, end in ends]


def _with_right(design: Design, summands: list[str]) -> str:
    text = design.formula.text
    left = text[: max(masked(text).find("~"), 0)].strip()
    return f"{left} ~ {' + '.join(filter(None, summands))}".strip()


def with_curves(design: Design, distinct: Iterable[tuple[Feature, int]]) -> str:
    """Let some features bend, given how many distinct values each has.

    A smooth takes the place of its line, unless other terms need that.
    """
    formula = design.formula
    in_products = {formula.features[k].label for x in formula.products if len(x) > 1 for k in x}
    summands = _summands(formula.right)
    for feature, count in distinct:
        spellings = {_code_of(feature), f"`{feature.label}`", feature.label}
        spellings = {"".join(each.split()) for each in spellings}
        places = [k for k, text in enumerate(summands) if "".join(text.split()) in spellings]
        is_needed = feature.label in in_products or not design.linear.has_intercept
        if places and count >= LEAST_SIZE and not is_needed:
            summands[places[0]] = curve_of(feature, count)
        else:
            summands.append(curve_of(feature, count))
    return _with_right(design, summands)


def with_products(design: Design, pairs: Iterable[tuple[Feature, Feature]]) -> str:
    """Add the product of each pair of features."""
    products = [f"{_code_of(one)}:{_code_of(other)}" for one, other in pairs]
    return _with_right(design, [design.formula.right, *products])
