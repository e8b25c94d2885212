"""Score tests of what a predictor lacks: a curve, a product of two variables, or a finer basis.

New columns E lose what the fitted ones and the groups explain of them, by least squares with the
rows' curvatures as weights. With their total score U and information I, fitting them would raise
the log-likelihood by about Q / 2, where Q = U'I⁻¹U. If they are not needed, Q is chi-squared, times
the factor by which their scores vary more than the model expects (Rao and Scott 1981).
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_softplus._kernel import band_matrix
from pymc_softplus.errors import hold_warnings
from pymc_softplus.formula.factors import Factor
from pymc_softplus.formula.features import Feature
from pymc_softplus.results.misfit.expansion import Expansion
from pymc_softplus.terms.base import Penalised
from pymc_softplus.terms.design import Design
from pymc_softplus.terms.knots import Knots

# Basis functions of the curve that a line is tested against. More would dilute a gentle bend.
_CURVE_SIZE = 8
# A product with more columns than this is not tested: it could hardly repay them.
_WIDEST_PRODUCT = 200
# A direction with less than this share of its information left lies among the fitted columns.
_EXPLAINED = 1e-8
# A smooth's scores are summed in so many parts of each interval between its knots.
_PARTS = (1, 2, 4, 8, 16)
# The parts suffice once they catch this share of what any number of them does.
_CAUGHT_SHARE = 0.85


class Lack(NamedTuple):
    """The elpd that an addition should gain, and the chance of so large a Q without need of it."""

    gain: float
    p_value: float


def _lack(expansion: Expansion, parameter: str, columns: np.ndarray) -> Lack:
    """Test some (row, column) values."""
    block = expansion.blocks[parameter]
    curvatures = (expansion.weights * block.curvatures)[:, None]
    sizes = np.sqrt((curvatures * columns**2).sum(axis=0))
    columns = columns[:, sizes > 0] / sizes[sizes > 0]
    profiled = columns
    if block.levels:
        profiled = columns - block.levels.absorbed(block.levels.answers(columns))
    weighted = block.design * curvatures
    explained = np.linalg.lstsq(weighted.T @ block.profiled, weighted.T @ profiled)[0]
    columns = columns - block.design @ explained
    profiled = profiled - block.profiled @ explained

    informations, axes = np.linalg.eigh(columns.T @ (curvatures * profiled))
    is_new = informations > _EXPLAINED
    count = is_new.sum()
    if count == 0:
        return Lack(0.0, 1.0)
    whitening = axes[:, is_new] / np.sqrt(informations[is_new])
    statistic = np.sum(((expansion.weights * block.scores) @ columns @ whitening) ** 2)
    leverages = np.square(profiled @ whitening).sum(axis=1)
    excess = (expansion.weights * (block.scores**2 - block.curvatures)) @ leverages
    dispersion = 1 + max(excess / count, 0)
    gain = statistic / 2 - count * dispersion
    return Lack(float(gain), float(special.chdtrc(count, statistic / dispersion)))


class Line(NamedTuple):
    """A numeric variable that enters a parameter as a straight line, and what a curve would add."""

    parameter: str
    feature: Feature
    distinct: int
    lack: Lack


def _straight_features(design: Design, frame: pd.DataFrame) -> list[Feature]:
    """Return the single numbers among the linear terms whose columns nothing else shapes."""
    linear = design.linear
    shaped = [name for term in design.penalised for x in term.smoothed for name in x.columns]
    alone = [factor.feature.columns for factor in linear.factors]
    return [
        factor.feature
        for factor in linear.factors
        if factor.levels is None
        and factor.width(frame.head(1)) == 1
        and alone.count(factor.feature.columns) == 1
        and not set(factor.feature.columns) <= set(shaped)
    ]


def lines(expansion: Expansion, parameter: str) -> list[Line]:
    """Test each of a parameter's straight lines that has more than two distinct values."""
    frame = expansion.posterior.rows.frame
    found = []
    for feature in _straight_features(expansion.posterior.binding.designs[parameter], frame):
        x = feature.numbers(frame)
        distinct = len(np.unique(x))
        if distinct > 2:
            knots = Knots(0, 1, _CURVE_SIZE, cyclic=False).placed_among(x, expansion.weights)
            basis = band_matrix(*knots.basis(x), knots.size).toarray()
            found.append(Line(parameter, feature, distinct, _lack(expansion, parameter, basis)))
    return found


class Product(NamedTuple):
    """Two variables, and what their product would add."""

    features: tuple[Feature, Feature]
    lack: Lack


def _main_columns(factor: Factor, frame: pd.DataFrame) -> np.ndarray:
    """Return a variable's indicators, its basis, or its centred numbers."""
    if factor.levels is not None:
        return np.eye(len(factor.levels))[factor.codes(frame, notices=False), 1:]
    value = factor.feature.evaluate(frame)
    if isinstance(value, dict):
        return np.column_stack(list(value.values()))
    x = factor.feature.numbers(frame)
    return (x - x.mean())[:, None]


def products(expansion: Expansion, parameter: str) -> list[Product]:
    """Test the product of each two of a parameter's variables, be they linear or smooth."""
    frame = expansion.posterior.rows.frame
    design = expansion.posterior.binding.designs[parameter]
    smoothed = [Factor(feature) for term in design.penalised for feature in term.smoothed]
    factors = {factor.feature.label: factor for factor in [*smoothed, *design.linear.factors]}
    with hold_warnings():  # the fit has given them
        variables = [(x.feature, _main_columns(x, frame)) for x in factors.values()]
    found = []
    for (one, left), (other, right) in combinations(variables, 2):
        is_one_variable = set(one.columns) == set(other.columns)
        if not is_one_variable and left.shape[1] * right.shape[1] <= _WIDEST_PRODUCT:
            columns = (left[:, :, None] * right[:, None, :]).reshape(len(frame), -1)
            found.append(Product((one, other), _lack(expansion, parameter, columns)))
    return found


class Shortfall(NamedTuple):
    """What a smooth's basis cannot follow.

    ``ratio`` is about the root mean square of its error over its posterior sd, and ``size`` the
    value of k that would serve.
    """

    ratio: float
    p_value: float
    size: object


def shortfall(expansion: Expansion, parameter: str, term: Penalised) -> Shortfall | None:
    """Look for scores that share their sign in small cells; None if no basis could be finer.

    Each cell's squared sum of scores, over their sum of squares, has a mean of at most 1 if the
    curve is right. Any excess is the squared bias in units of the noise, in which the curve's
    posterior variance is at most the size of its basis.
    """
    frame = expansion.posterior.rows.frame
    finest = term.cells(frame, _PARTS[-1])
    if finest is None:
        return None
    scores = expansion.blocks[parameter].scores * finest.multipliers
    curvatures = expansion.blocks[parameter].curvatures * finest.multipliers**2
    excesses = []
    p_values = []
    for parts in _PARTS:
        codes = finest.merged(_PARTS[-1] // parts)
        sums = np.bincount(codes, expansion.weights * scores)
        squares = np.bincount(codes, expansion.weights * scores**2)
        # Among rare events most scores are small and of one sign, which the curvatures allow for.
        squares = np.maximum(squares, np.bincount(codes, expansion.weights * curvatures))
        statistics = sums[squares > 0] ** 2 / squares[squares > 0]
        excesses.append(max(statistics.sum() - len(statistics), 0))
        p_values.append(special.chdtrc(len(statistics), statistics.sum()))
    most = max(excesses)
    if excesses[0] > most / 2:  # the basis could follow that, if a monotone shape let it
        return Shortfall(1.0, 1.0, None)
    parts = _PARTS[int(np.argmax(np.array(excesses) >= _CAUGHT_SHARE * most))]
    ratio = np.sqrt(1 + most / term.width)
    return Shortfall(
        float(ratio), float(min(p_values) * len(_PARTS)), term.finer_size(frame, parts)
    )
