"""Jeffreys' factor in a block, which sees no response and so has no pilot estimate.

The factor is ½ log det(X'WX), with the W of `jeffreys`. A regression takes its tangent at the mode.
A tangent at any other point would pull up every row whose η is truly far below zero, so a block
computes the determinant itself, on rows that stand for the table. Since the family is not known, a
positive parameter is taken as a count's mean below twice its typical value, and as a scale above:
k = 1/2 and c = 2 m.

X holds the linear terms under the default prior, and η is their share plus any known offset. So the
factor tilts no other prior. Whatever else moves η is taken as a normal of one unit, over which the
softplus is averaged, as a regression averages it over its groups.

Other columns with the same span change the factor only by a constant. So X, with each row weighted
by how many it stands for, is replaced by an orthonormal (row, column) ``basis`` of its span. That
drops collinear columns, and keeps the matrix near the identity where all rows are typical.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_softplus._kernel import Expr, apply, dense_product, log_determinant, on_tensors
from pymc_softplus._types import Tensor
from pymc_softplus.links.softplus import AUTO_SHARPNESS
from pymc_softplus.model.columns import Product
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.row_priors.jeffreys import log_root_information, softened
from pymc_softplus.model.row_priors.leverage import Leverages, representatives

# k, which is that of a Poisson mean
_POWER = 0.5
# c over the typical value m
_CORNER_IN_TYPICALS = 2.0
# The rows that stand for the table, for each column. More are truer to it, but slow every gradient.
_ROWS_A_COLUMN = 8
# So many stand for it at least, however few the columns.
_FEWEST_ROWS = 64
# Rows whose keys agree to so many decimals of the largest are taken as equal.
_KEY_DECIMALS = 12
# A direction of X that is shorter than this share of the longest is made by rounding.
_RANK_CUTOFF = 1e-9
# Keeps the determinant positive, beside a typical row's information of about 1.
_RIDGE = 1e-12


def is_needed(predictor: Predictor) -> bool:
    """Tell whether a block has the factor, which needs a level and a sharpness that it knows."""
    setting = predictor.setting
    linear = predictor.linear
    if not (linear.has_default_prior and (setting.is_softplus or setting.is_bounded)):
        return False
    has_users_level = predictor.design.linear.has_intercept and not linear.has_level
    return not (has_users_level or isinstance(setting.link.sharpness, str | Variable))


def _stand_ins(columns: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows, and for how many rows each stands."""
    width, row_count = columns.shape
    # Equal rows have equal keys, and with irrational multipliers others do not.
    keys = np.sqrt(np.arange(width) + np.pi) @ columns
    keys = keys / np.abs(keys).max() + offset / (np.abs(offset).max() or 1)
    kinds = np.round(keys, _KEY_DECIMALS)
    _, distinct_rows, repeats = np.unique(kinds, return_index=True, return_counts=True)
    count = max(_ROWS_A_COLUMN * width, _FEWEST_ROWS)
    if len(distinct_rows) <= count:
        return distinct_rows, repeats

    leverages = Leverages(
        [Product("X", lambda rows: columns[:, rows].T, np.eye(width))],
        information=np.ones(row_count),
        prior_precision=np.zeros(width),
    ).values
    chosen = representatives(leverages, keys, count)
    return chosen, leverages.sum() / count / leverages[chosen]


def _orthonormal_basis(columns: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Return orthonormal (row, column) values that span some weighted (column, row) ones."""
    vectors, lengths, _ = np.linalg.svd((columns * np.sqrt(repeats)).T, full_matrices=False)
    return vectors[:, lengths > _RANK_CUTOFF * lengths[0]]


def _log_roots(setting: Setting, eta: Tensor, is_alone: bool) -> Tensor:
    """Return each row's (log w) / 2, in units in which a typical row's w is about 1."""
    eta, a, gain = setting.link.as_softplus(eta, *setting.link.arguments)
    if setting.typical is None:
        typical = AUTO_SHARPNESS / a  # for which "auto" would choose this sharpness
        unit = typical
    else:
        typical = setting.typical.value
        unit = setting.unit * gain
    if setting.link.is_soft and not is_alone:
        a = apply(softened, a, unit)

    def root_of_row(eta: Expr, a: Expr, power: Expr, corner: Expr) -> Expr:
        return log_root_information(setting, eta, a, power, corner)

    log_roots = on_tensors(root_of_row, eta, a, _POWER, _CORNER_IN_TYPICALS * typical)
    return log_roots + pt.log(unit) if setting.is_softplus else log_roots


def _half_log_determinant(basis: np.ndarray, log_roots: Tensor) -> Tensor:
    """Return ½ log det(basis' W basis), given (log W) / 2."""
    row_count, width = basis.shape
    if row_count == width:  # a lone factor, whose determinant is a product
        return log_roots.sum()
    precision = pt.dot(basis.T * pt.exp(2 * log_roots), basis) + _RIDGE * np.eye(width)
    return log_determinant(precision) / 2


def log_factor(
    predictor: Predictor, raw: Tensor, offset: np.ndarray, *, has_random_offset: bool
) -> Tensor:
    """Return the logarithm of the factor, given the linear terms' default values and an offset."""
    linear = predictor.linear
    columns = linear.matrix.value[: linear.default_count]
    rows, repeats = _stand_ins(columns, offset)
    basis = _orthonormal_basis(columns[:, rows], repeats)
    eta = dense_product(raw + linear.origin.value, columns[:, rows].copy()) + offset[rows]
    has_other_terms = bool(predictor.penalised) or linear.default_count < len(linear.labels)
    is_alone = not (has_other_terms or has_random_offset)
    return _half_log_determinant(basis, _log_roots(predictor.setting, eta, is_alone))
