"""Other places from which to search for a mode, where the posterior may have several.

A heavy tail, a varying scale or an excess of zeros can explain rows away, and each choice of rows
to explain away may have a mode of its own. A search from the constant model finds the one nearest
to least squares. The others are found by first fitting rows that are likely to belong together.

A smooth can have two modes too: one that takes a quick oscillation for noise, and one that follows
it. The second is found from a scale so large that the smooth is all but unpenalised.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from pymc_softplus.families import FAMILIES
from pymc_softplus.families.base import Family, Forgiving
from pymc_softplus.model.latent import Start
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.rows import Rows

# A start need only be rough, so it takes at most so many rows, and columns for the trimmed fit.
_MOST_ROWS, _MOST_COLUMNS = 2000, 30
# Random lines, the steps that improve each, and how many different ones are kept
_LINES, _CONCENTRATIONS, _KEPT = 60, 4, 2


def _loose_scales(predictors: Mapping[str, Predictor]) -> dict[str, np.ndarray]:
    """Return log scales at which the roughest wiggle of each smooth has a prior sd of one unit."""
    found = {}
    for each in (x for predictor in predictors.values() for x in predictor.wiggly):
        if each.scales.defaults:
            # Under a second-order penalty, the sd of the k-th wiggle falls as 1 / k².
            found[each.scales.name] = np.full(each.scales.defaults, 2 * np.log(each.size) - 2.5)
    return found


def _can_explain_rows_away(family: Family, predictors: Mapping[str, Predictor]) -> bool:
    if FAMILIES.get(family.name) is not family:
        return len(family.parameters) > 1
    if any(isinstance(each, Forgiving) for each in family.parameters):
        return True
    # A smooth or a group follows odd rows by itself.
    spreads = [predictors[x.name] for x in family.parameters[1:] if x.domain == "positive"]
    is_linear = not any(each.shrunk for each in predictors.values())
    return is_linear and any(not each.is_scalar for each in spreads)


def _central_half(columns: np.ndarray) -> np.ndarray:
    """Return the rows nearest to the median of orthonormal (column, row) values."""
    distances = np.square(columns - np.median(columns, axis=1, keepdims=True)).sum(axis=0)
    return np.flatnonzero(distances <= np.median(distances))


def _best_fitted_halves(columns: np.ndarray, y: np.ndarray) -> Iterator[np.ndarray]:
    """Yield halves of the rows that lie near one line: least trimmed squares.

    Each line starts through a few random rows, and is refitted to the half that it fits best
    (Rousseeuw and Van Driessen 2006).
    """
    width, count = columns.shape
    ranks = np.random.default_rng(0).random((_LINES, count)).argsort(axis=1)
    is_kept = ranks <= width
    ridge = 1e-9 * np.mean(columns**2) * np.eye(width)
    for _ in range(_CONCENTRATIONS):
        kept_columns = is_kept[:, None, :] * columns
        lines = np.linalg.solve(kept_columns @ columns.T + ridge, (kept_columns @ y)[..., None])
        squares = np.square(y - lines[..., 0] @ columns)
        is_kept = squares <= np.median(squares, axis=1, keepdims=True)
    ranked = is_kept[np.argsort((is_kept * squares).sum(axis=1))]
    for _ in range(_KEPT):
        if len(ranked):
            yield np.flatnonzero(best := ranked[0])
            ranked = ranked[(ranked & best).sum(axis=1) < best.sum() / 3]


def _rows_that_belong_together(family: Family, main: Predictor, rows: Rows) -> Iterator[np.ndarray]:
    some = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)
    columns = main.linear.matrix.take(some)
    y = rows.y[some] / rows.exposure[some]
    if not main.is_scalar:
        yield some[_central_half(columns)]
    if family.values.step or family.values.has_atom:
        yield some[y > 0]
    elif len(columns) <= min(_MOST_COLUMNS, len(some) // 4) and np.isfinite(y).all():
        is_logged = family.support == "positive" and y.min() > 0
        for half in _best_fitted_halves(columns, np.log(y) if is_logged else y):
            yield some[half]


def starts(family: Family, predictors: Mapping[str, Predictor], rows: Rows) -> Iterator[Start]:
    """Yield the starts that are worth a search. A concave model has none."""
    if scales := _loose_scales(predictors):
        yield Start(values=scales)
    if _can_explain_rows_away(family, predictors):
        main = predictors[family.parameter_names[0]]
        for chosen in _rows_that_belong_together(family, main, rows):
            if 0 < len(chosen) < len(rows):
                yield Start(rows=chosen)
