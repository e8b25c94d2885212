"""Learn a linear map that whitens a posterior, from draws and their gradients.

For a normal posterior, the covariance W of the draws equals the inverse of the covariance S of
their gradients. For others the two differ: W sees how far a plateau reaches, and S⁻¹ how steep its
walls are. The new covariance lies midway, at their geometric mean

    middle = S^(-1/2) (S^(1/2) W S^(1/2))^(1/2) S^(-1/2),

and the map multiplies by its symmetric square root.
"""

import numpy as np

# Few effective draws would make up correlations. So those shrink by a share that is this many times
# the coordinates per draw,
_SHRINKAGE_PER_COORDINATE = 2
# plus this share however many draws there are.
_LEAST_SHRINKAGE = 0.01
# Added to each variance, so that a coordinate which never moved leaves the matrix invertible
_JITTER = 1e-10
# An eigenvalue below this share of the largest is rounding error, and is raised to it.
_LEAST_EIGENVALUE = 1e-14


def learnt_stretch(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the map's matrix, given two (draw, coordinate) arrays. It may not be finite."""
    wide = _shrunk_covariance(draws)
    steep_root = _square_root(_shrunk_covariance(gradients))
    core = _square_root(steep_root @ wide @ steep_root)
    middle = np.linalg.solve(steep_root, np.linalg.solve(steep_root, core).T)
    return _square_root(middle)


def _shrunk_covariance(draws: np.ndarray) -> np.ndarray:
    """Return the covariance of (draw, coordinate) values, with its correlations shrunk."""
    covariance = np.atleast_2d(np.cov(draws.T))
    share = min(_SHRINKAGE_PER_COORDINATE * len(covariance) / len(draws) + _LEAST_SHRINKAGE, 1)
    return (1 - share) * covariance + np.diag(share * np.diag(covariance) + _JITTER)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric square root of a matrix, or NaN if that is not finite."""
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    eigenvalues, eigenvectors = np.linalg.eigh((matrix + matrix.T) / 2)
    eigenvalues = np.maximum(eigenvalues, _LEAST_EIGENVALUE * eigenvalues[-1])
    return eigenvectors * eigenvalues**0.5 @ eigenvectors.T
