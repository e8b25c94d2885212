"""Learn a linear layer from draws and their gradients: a mass matrix, and axes for later layers.

For a normal posterior, the covariance W of the draws equals the inverse of the covariance S of
their gradients. For others the two differ: W sees how far a plateau reaches, and S⁻¹ how steep its
walls are. The Fisher divergence is least for their geometric mean

    middle = S^(-1/2) (S^(1/2) W S^(1/2))^(1/2) S^(-1/2),

which is nutpie's estimate of the inverse mass matrix. For a normal it is exact, however few the
draws. The layer multiplies by its symmetric square root.

Any rotation of that root whitens as well. `skewed_axes` finds the one whose coordinates are most
nearly independent, as independent component analysis does.
"""

import numpy as np

# Added to both covariances, for each coordinate per draw, which draws the result towards no change
_SHRINKAGE = 1.0
# The steps towards the most skewed axes. They need not settle, since any axes are valid.
_ROTATIONS = 20


def whitening(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the layer's matrix, given two (draw, coordinate) arrays."""
    steep_root = _square_root(_shrunk_covariance(gradients))
    core = _square_root(steep_root @ _shrunk_covariance(draws) @ steep_root)
    middle = np.linalg.solve(steep_root, np.linalg.solve(steep_root, core).T)
    return _square_root(middle)


def _shrunk_covariance(values: np.ndarray) -> np.ndarray:
    count, size = values.shape
    return np.atleast_2d(np.cov(values.T)) + _SHRINKAGE * size / count * np.eye(size)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    eigenvalues, eigenvectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return eigenvectors * np.sqrt(np.abs(eigenvalues)) @ eigenvectors.T


def skewed_axes(z: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return orthonormal columns along which whitened (draw, coordinate) values are most skewed.

    The residual r = gradient + z is zero for a standard normal. By Stein's identity the skewness
    along an axis u is E[(u'r) (u'z)²], which has far less noise than the draws' third moment. Its
    slope in u is a multiple of E[r ((u'z)² - 1)]. Each step moves all axes that way, and makes them
    orthonormal again, as FastICA does (Hyvärinen 1999).
    """
    axes = np.eye(z.shape[1])
    for _ in range(_ROTATIONS):
        slopes = residuals.T @ (np.square(z @ axes) - 1) / len(z)
        skews = np.sum(axes * slopes, axis=0)
        pulls = slopes * skews
        # Each axis is held back by the mean pull, so that one without skew stays where it is.
        left, _, right = np.linalg.svd(pulls + axes * np.linalg.norm(pulls, axis=0).mean())
        axes = left @ right
    return axes
