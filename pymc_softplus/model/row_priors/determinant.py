"""Jeffreys' factor in a block, which sees no response and so has no pilot estimate.

Without leverages to fix, the factor ½ log det(X'WX) is computed as it stands, on rows that stand
for the table. W is as in `jeffreys`. Since the family is not known either, a positive parameter is
taken as a count's mean below twice its typical value, and as a scale above: k = 1/2 and c = 2 m.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_softplus._kernel import Expr, on_tensors
from pymc_softplus._types import Tensor
from pymc_softplus.model.predictor import Graph, Predictor
from pymc_softplus.model.row_priors.jeffreys import log_root_information
from pymc_softplus.model.row_priors.leverage import Leverages, representatives

_POWER, _CORNER_IN_TYPICALS = 0.5, 2.0
_ROWS_A_COLUMN, _FEWEST_ROWS = 8, 64
# With no scale to penalise them by, only so many of a smooth's broadest wiggles count.
_WIGGLES = 3
# Keeps the determinant positive, beside a typical row's information of about 1.
_RIDGE = 1e-12
# Up to so many columns the gradient comes from an inverse. That of a Cholesky factor takes
# triangular solves, for which BLAS starts threads at any size: milliseconds each on busy cores.
_NARROW = 24


def _columns(predictor: Predictor) -> np.ndarray:
    """Return X as (column, row) values."""
    columns = predictor.population_columns(np.arange(len(predictor.setting.weights)))
    ends = np.cumsum([predictor.linear.defaults, *(each.size for each in predictor.wiggly)])
    linear, *smooths = np.split(columns, ends[:-1])
    broadest = [x[np.argsort(-np.square(x).sum(axis=1))[:_WIGGLES]] for x in smooths]
    return np.vstack([linear, *broadest])


def _stand_ins(columns: np.ndarray, is_grouped: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows, and for how many rows each stands."""
    width, length = columns.shape
    # Equal rows have equal keys, and others do not.
    keys = np.sqrt(np.arange(width) + np.pi) @ columns
    kinds = np.arange(length) if is_grouped else np.round(keys / np.abs(keys).max(), 12)
    _, rows, repeats = np.unique(kinds, return_index=True, return_counts=True)
    count = max(_ROWS_A_COLUMN * width, _FEWEST_ROWS)
    if len(rows) <= count:
        return rows, repeats
    leverages = Leverages(lambda some: columns[:, some], np.ones(length), np.zeros(width)).values
    rows = representatives(leverages, keys, count)
    return rows, leverages.sum() / count / leverages[rows]


def log_factor(predictor: Predictor, graph: Graph) -> Tensor | None:
    """Return the logarithm of a block's factor, if it has one."""
    setting = predictor.setting
    if not (predictor.linear.has_default_prior and (setting.is_softplus or setting.is_bounded)):
        return None
    columns = _columns(predictor)
    rows, repeats = _stand_ins(columns, any(each.is_grouped for each in predictor.shrunk))
    vectors, lengths, _ = np.linalg.svd((columns[:, rows] * np.sqrt(repeats)).T, False)
    basis = vectors[:, lengths > 1e-9 * lengths[0]]

    linked = graph.in_rows(predictor.inputs_in(rows, setting.name))
    typical = setting.typical.value if setting.typical else 10 / linked.a  # as under "auto"

    def root_of_row(*given: Expr) -> Expr:
        return log_root_information(setting, *given)

    roots = on_tensors(root_of_row, linked.eta, linked.a, _POWER, _CORNER_IN_TYPICALS * typical)
    if setting.is_softplus:
        roots += pt.log(linked.gain * (setting.unit if setting.typical else typical))
    if basis.shape[0] == basis.shape[1]:  # a lone factor, whose determinant is a product
        return roots.sum()
    precision = (basis.T * pt.exp(2 * roots)) @ basis + _RIDGE * np.eye(basis.shape[1])
    if basis.shape[1] > _NARROW:
        return pt.log(pt.diagonal(pt.linalg.cholesky(precision))).sum()
    # With a unit diagonal, the determinant of so few columns stays within the range of floats.
    sizes = pt.sqrt(pt.diagonal(precision))
    return pt.log(sizes).sum() + pt.log(pt.linalg.det(precision / pt.outer(sizes, sizes))) / 2
