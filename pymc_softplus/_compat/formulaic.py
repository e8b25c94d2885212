"""The two keywords of formulaic that start with an underscore."""

from collections.abc import Mapping, Sequence

import numpy as np
from formulaic import Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS

from pymc_softplus._types import Json

# Without formulaic's optional syntax, such as two sides or several parts
PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)


def expanded(code: str) -> list[list[str]]:
    """Return the codes of each term's factors, without evaluating any."""
    terms = Formula(code, _parser=PARSER)
    return [[factor.expr for factor in term.factors] for term in terms]


def transformed(
    name: str, state: Json, x: np.ndarray, args: Sequence[object], options: Mapping[str, object]
) -> dict[int, np.ndarray]:
    """Run a stateful transform. It fills ``state`` if that is empty, and replays it otherwise."""
    return dict(TRANSFORMS[name](x, *args, **options, _state=state))
