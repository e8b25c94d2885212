"""Other places from which to search for a mode, where the posterior may have several.

A heavy tail, a varying scale or an excess of zeros can explain rows away, and each choice of rows
to explain away may have a mode of its own. A search from the constant model finds the one nearest
to least squares. The others are found by first fitting rows that are likely to belong together.

A mean that falls while its excess zeros get rarer may fit as well as one that rises while they get
commoner. That mirror image is found by turning the signs of both parameters' slopes.

A smooth can have two modes too: one that takes a quick oscillation for noise, and one that follows
it. The second is found from a scale so large that the smooth is all but unpenalised.
"""

from collections.abc import Iterator

import numpy as np

from pymc_softplus.families import is_built_in
from pymc_softplus.families.base import Family, Forgiving
from pymc_softplus.model.latent import Start
from pymc_softplus.model.predictor import Predictor, Predictors
from pymc_softplus.model.rows import Rows

# Under a second-order penalty the sd of the k-th wiggle falls as 1 / k². It is taken to be the
# smooth's scale times exp(this) / k².
_LOG_WIGGLE_SD = 2.5
# A start need only be rough, so it takes at most so many rows.
_MOST_ROWS = 2000
# The trimmed fit takes at most so many columns. With more, few random starts avoid all odd rows.
_MOST_COLUMNS = 30
# It needs so many rows for each column, or else a line could pass through most of any half.
_FEWEST_ROWS_A_COLUMN = 4
# It starts from so many random lines. More are likelier to hit each good one, and take longer.
_LINES = 60
# Each line is refitted so many times. That need only tell the good ones from the bad.
_CONCENTRATIONS = 4
# So many different halves are kept, each of which costs a search.
_HALVES = 2
# A half is different if it shares less than one in so many rows with a better one.
_OVERLAP_ONE_IN = 3
# As a share of the columns' mean square: keeps a line defined where its rows are collinear.
_RIDGE = 1e-9


def _loose_scales(predictors: Predictors) -> dict[str, np.ndarray]:
    """Return log scales at which the roughest wiggle of each smooth has a prior sd of one unit."""
    log_scales = {}
    for predictor in predictors.values():
        for smooth in predictor.smooths:
            scales = smooth.scales
            if scales.default_count and smooth.penalty.contrasts is None:  # which cannot oscillate
                loose = 2 * np.log(smooth.size) - _LOG_WIGGLE_SD
                log_scales[scales.name] = np.full(scales.default_count, loose)
    return log_scales


def _can_explain_rows_away(family: Family, predictors: Predictors) -> bool:
    """Tell whether the model has a way to treat some rows as odd ones."""
    if not is_built_in(family):  # the user's, of which nothing more is known
        return len(family.parameters) > 1
    if any(isinstance(parameter, Forgiving) for parameter in family.parameters):
        return True
    if any(predictor.penalised for predictor in predictors.values()):
        return False  # a smooth or a group follows odd rows by itself
    spreads = [x.name for x in family.parameters[1:] if x.domain == "positive"]
    return any(not predictors[name].is_scalar for name in spreads if name in predictors)


def _central_half(columns: np.ndarray) -> np.ndarray:
    """Return the rows nearest to the median of orthonormal (column, row) values."""
    distances = np.square(columns - np.median(columns, axis=1, keepdims=True)).sum(axis=0)
    return np.flatnonzero(distances <= np.median(distances))


def _trimmed_fits(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return (line, row) flags for the half of the rows that each line fits, the best line first.

    This is least trimmed squares. Each line starts through one more random row than it has
    coefficients, and is refitted to the half that it fits best (Rousseeuw and Van Driessen 2006).
    """
    width, row_count = columns.shape
    # The seed is fixed, so that every fit of a table finds the same modes.
    permutations = np.random.default_rng(0).random((_LINES, row_count)).argsort(axis=1)
    is_kept = permutations <= width
    ridge = _RIDGE * np.mean(columns**2) * np.eye(width)
    for _ in range(_CONCENTRATIONS):
        kept_columns = is_kept[:, None, :] * columns  # (line, column, row)
        grams = kept_columns @ columns.T + ridge
        coefficients = np.linalg.solve(grams, (kept_columns @ y)[..., None])[..., 0]
        squares = np.square(y - coefficients @ columns)
        is_kept = squares <= np.median(squares, axis=1, keepdims=True)
    trimmed_sums = (is_kept * squares).sum(axis=1)
    return is_kept[np.argsort(trimmed_sums)]


def _best_fitted_halves(columns: np.ndarray, y: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a few clearly different halves of the rows, each of which lies near one line."""
    halves = _trimmed_fits(columns, y)
    for _ in range(_HALVES):
        if len(halves) == 0:
            return
        best = halves[0]
        yield np.flatnonzero(best)
        overlaps = (halves & best).sum(axis=1)
        halves = halves[overlaps < best.sum() / _OVERLAP_ONE_IN]


def _rows_that_belong_together(family: Family, main: Predictor, rows: Rows) -> Iterator[np.ndarray]:
    """Yield sets of rows that leave out the remote ones, the zeros, or those far from a line."""
    sample = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)
    columns = main.linear.matrix.take(sample)
    y = rows.y[sample] / rows.exposure[sample]
    if not main.is_scalar:
        yield sample[_central_half(columns)]
    if family.values.step or family.values.has_atom:
        yield sample[y > 0]
        return
    most_columns = min(_MOST_COLUMNS, len(sample) // _FEWEST_ROWS_A_COLUMN)
    if len(columns) <= most_columns and np.isfinite(y).all():
        if family.support == "positive" and y.min() > 0:
            y = np.log(y)
        for half in _best_fitted_halves(columns, y):
            yield sample[half]


def _mirror(family: Family, predictors: Predictors) -> dict[str, np.ndarray]:
    """Return the signs that turn the slopes of a mean and of its share of excess zeros."""
    shares = [x.name for x in family.parameters if isinstance(x, Forgiving) and x.domain == "unit"]
    names = [family.parameter_names[0], *(name for name in shares if name in predictors)]
    parts = [predictors[name].linear for name in names]
    if len(parts) < 2 or not all(part.has_level and part.default_count > 1 for part in parts):
        return {}
    return {part.raw: np.append(1.0, -np.ones(part.default_count - 1)) for part in parts}


def starts(family: Family, predictors: Predictors, rows: Rows) -> Iterator[Start]:
    """Yield the starts that are worth a search. A concave model has none."""
    log_scales = _loose_scales(predictors)
    if log_scales:
        yield Start(values=log_scales)
    if signs := _mirror(family, predictors):
        yield Start(factors=signs)
    if _can_explain_rows_away(family, predictors):
        main = predictors[family.parameter_names[0]]
        for chosen in _rows_that_belong_together(family, main, rows):
            if 0 < len(chosen) < len(rows):
                yield Start(rows=chosen)
