"""Give a normal approximation the curvature of a log-density.

Let H be minus the Hessian, of which `hessian` gives the products with some moves. The moves are the
axes of the previous estimate, so each is one standard deviation long, whatever the units and the
collinearity. If that estimate was right, H is the identity along its axes. Otherwise it is some
V Λ V' there, and multiplying the axes by V |Λ|^(-1/2) puts them right.

The large groups come first. Within one grouping no two levels share a row, so one product
reveals a column of every level's small matrix, and the spreads are put right as axes are.

For the dense coordinates, let ``moves`` be the (axis, place) moves along the axes, and H_large the
part of H among the large groups. Then

    cross = (H @ moves')[large]
    complement = moves @ H @ moves' - cross' H_large⁻¹ cross,

which is the Schur complement: the curvature with the large groups at their conditional mode. The
coupling grows by H_large⁻¹ cross. With one large group, H_large⁻¹ is in its spreads. With several,
which share rows, it is applied by conjugate gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymc_softplus.inference.cholesky import ChainRoot
from pymc_softplus.inference.density import LogDensity
from pymc_softplus.inference.hessian import Differences, Hessian, quickest
from pymc_softplus.inference.modes.quadratic import Quadratic

# A curvature counts as at least this, so that an axis grows at most a hundredfold at a time.
_LEAST_CURVATURE = 1e-4
# Conjugate gradients stop at this relative residual,
_CG_TOLERANCE = 1e-6
# or for the coupling at this one in sds,
_COUPLING_TOLERANCE = 1e-3
# or after so many iterations.
_CG_ITERATIONS = 100
# As differences, they take about so many more gradients' time for each column than with X'WX.
_CG_GRADIENTS = 4


class Measurement(NamedTuple):
    """What a new measurement of the curvature shows."""

    newton_step: np.ndarray
    change: float  # the largest relative change of the dense curvature, in any direction


def _hessian(log_density: LogDensity, approximation: Quadratic, gradient: np.ndarray) -> Hessian:
    if not approximation.is_costly:
        return Differences(log_density, approximation.x)
    gradient_count = len(approximation.dense)
    if len(approximation.groups) > 1:
        gradient_count += _CG_GRADIENTS * (len(approximation.dense) + 1)
    differences = Differences(log_density, approximation.x, gradient, is_threaded=True)
    places = np.concatenate([approximation.dense, approximation.large])
    return quickest(differences, places, approximation.sds, gradient_count)


def measure(log_density: LogDensity, approximation: Quadratic, gradient: np.ndarray) -> Measurement:
    """Give an approximation the curvature at its point, where the gradient is ``gradient``."""
    hessian = _hessian(log_density, approximation, gradient)
    _measure_spreads(hessian, approximation)

    # Moving the large groups along with each axis keeps the difference of the two terms small.
    moves = approximation.axis_moves()
    products = hessian.products(moves)
    cross = products[:, approximation.large].T
    right_sides = np.column_stack([cross, gradient[approximation.large]])
    solved = _solve_large(hessian, approximation, right_sides)
    coupling_change = solved[:, :-1]
    large_step = solved[:, -1]
    complement = products @ moves.T - cross.T @ coupling_change

    eigenvalues, rescaling = rescaling_for(complement)
    approximation.axes = approximation.axes @ rescaling
    approximation.coupling = (approximation.coupling + coupling_change) @ rescaling
    slopes = approximation.slopes_along_axes(gradient)
    return Measurement(
        newton_step=newton_step(approximation, slopes, large_step),
        change=float(np.abs(eigenvalues - 1).max(initial=0)),
    )


def newton_step(approximation: Quadratic, slopes: np.ndarray, large_step: np.ndarray) -> np.ndarray:
    """Return H⁻¹ gradient, given the slopes along the axes and H_large⁻¹ gradient[large].

    The curvature in z is the identity, so the step in z equals the slopes.
    """
    dense = approximation.axes @ slopes
    large = large_step - approximation.coupling @ slopes
    return approximation.move(dense, large)


def large_drift(log_density: LogDensity, approximation: Quadratic, place: int) -> np.ndarray:
    """Return the move of the large groups' mode for each unit of a place that is held fixed."""
    move = np.zeros(len(approximation.x))
    move[place] = 1
    hessian = Differences(log_density, approximation.x)
    pull = -hessian.product(move)[approximation.large]
    return approximation.move(0, _solve_large(hessian, approximation, pull[:, None])[:, 0])


def _measure_spreads(hessian: Hessian, approximation: Quadratic) -> None:
    for index, group in enumerate(approximation.groups):
        if index in approximation.chains:
            _measure_chain(hessian, approximation, index)
            continue
        products = hessian.products(approximation.level_moves(index))
        by_level = np.stack([product[group] for product in products], axis=2)
        spreads = approximation.spreads[index]
        _, rescaling = rescaling_for(spreads.mT @ by_level)
        approximation.spreads[index] = spreads @ rescaling


def _measure_chain(hessian: Hessian, approximation: Quadratic, index: int) -> None:
    """Measure a tridiagonal H from three moves, each of every third value."""
    places = approximation.groups[index][:, 0]
    sds = approximation.spreads[index].ravel()
    thirds = np.arange(len(places)) % 3
    moves = np.zeros((3, len(approximation.x)))
    moves[thirds, places] = sds
    products = np.nan_to_num(hessian.products(moves))
    diagonal = np.maximum(np.abs(products[thirds, places] / sds), _LEAST_CURVATURE / sds**2)
    below = products[thirds[:-1], places[1:]] / sds[:-1]
    try:
        root = ChainRoot(diagonal, below)
    except np.linalg.LinAlgError:  # a dominant diagonal turns a saddle into an ascent
        diagonal = np.maximum(diagonal, (1 + _LEAST_CURVATURE) * np.convolve(np.abs(below), [1, 1]))
        root = ChainRoot(diagonal, below)
    approximation.chains[index] = root
    approximation.spreads[index] = diagonal[:, None, None] ** -0.5


def rescaling_for(
    hessian: np.ndarray, least: float = _LEAST_CURVATURE
) -> tuple[np.ndarray, np.ndarray]:
    """Return Λ and V |Λ|^(-1/2), for (..., axis, axis) curvatures. |Λ| is ``least`` or more."""
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.mT) / 2)
    # Absolute values turn a saddle into an ascent.
    curvatures = np.maximum(np.abs(eigenvalues), least)
    return eigenvalues, eigenvectors / np.sqrt(curvatures)[..., None, :]


def _solve_large(hessian: Hessian, approximation: Quadratic, columns: np.ndarray) -> np.ndarray:
    """Return H_large⁻¹ @ columns.

    With S the spreads, that is S (S' H_large S)⁻¹ S' columns. The matrix in the middle is the
    identity for one group, and has a unit diagonal for several. All columns but the last change the
    coupling, and need less precision.
    """
    scaled = approximation.times_spreads(columns, transposed=True)
    if len(approximation.groups) < 2:
        return approximation.times_spreads(scaled)

    def middle_times(vector: np.ndarray) -> np.ndarray:
        size = np.abs(vector).max() or 1.0  # so that the difference steps by a share of an sd
        move = approximation.move(0, approximation.times_spreads(vector / size))
        product = hessian.product(move)
        return size * approximation.times_spreads(product[approximation.large], transposed=True)

    *couplings, last = scaled.T
    solutions = [_solve_while_concave(middle_times, x, _COUPLING_TOLERANCE) for x in couplings]
    solutions.append(_solve_while_concave(middle_times, last, tolerance=0))
    return approximation.times_spreads(np.column_stack(solutions))


class _NotConcaveError(Exception):
    """The density curves upwards along a direction."""


def _solve_while_concave(
    matrix_times: Callable[[np.ndarray], np.ndarray], column: np.ndarray, tolerance: float
) -> np.ndarray:
    """Run conjugate gradients up to the first upward curvature, past which they can diverge.

    Far from the mode, the levels of a mean and of a scale together can form a saddle. The last
    iterate still leads uphill (Dembo and Steihaug 1983), and so does the column itself.
    """
    last_iterate = column.copy()

    def remember(iterate: np.ndarray) -> None:
        last_iterate[:] = iterate

    def checked_product(vector: np.ndarray) -> np.ndarray:
        product = matrix_times(vector)
        if vector.any() and not vector @ product > 0:
            raise _NotConcaveError
        return product

    matrix = LinearOperator((len(column), len(column)), checked_product, dtype=float)
    try:
        solution, _ = cg(
            matrix,
            column,
            rtol=_CG_TOLERANCE,
            atol=tolerance,
            maxiter=_CG_ITERATIONS,
            callback=remember,
        )
    except _NotConcaveError:
        return last_iterate
    return solution
