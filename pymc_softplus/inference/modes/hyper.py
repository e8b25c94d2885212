"""The hyperparameters of a latent's normal prior, and what the data say of them."""

from typing import NamedTuple

import numpy as np

from pymc_softplus._compat.numba import Pointer
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.newton import Quadratic
from pymc_softplus.model.latent import Latent

_STEP = 1e-4


def prior_precision(hyper: Pointer, count: int, width: int, inverse: Pointer, out: Pointer) -> None:
    """Fill in Ω, given log sds and then any partial correlations' log odds."""
    k = width
    for i in range(width):
        left = np.exp(hyper[i])
        for j in range(width):
            inverse[i * width + j] = 1.0 if j == i else 0.0
        for m in range(i if count > width else 0):
            entry = left * np.tanh(hyper[k] / 2)
            k = k + 1
            left /= np.cosh(hyper[k - 1] / 2)
            for j in range(m + 1):
                inverse[i * width + j] -= entry * inverse[m * width + j]
        for j in range(i + 1):
            inverse[i * width + j] /= left
    for k in range(width * width):
        out[k] = 0.0
        for m in range(width):
            out[k] += inverse[m * width + k // width] * inverse[m * width + k % width]


class Hyper(NamedTuple):
    """A latent's (cell, value) places, and those of its log scales and partial correlations."""

    cells: np.ndarray
    places: np.ndarray
    offsets: np.ndarray
    loadings: np.ndarray | None

    @classmethod
    def of(cls, density: Density, latent: Latent) -> "Hyper":
        assert latent.precision is not None
        names, order, offsets, loadings = latent.precision
        places = np.concatenate([density.places[name] for name in names])
        places[: len(order)] = places[order]
        cells = density.places[latent.name].reshape(-1, len(order) if loadings is None else 1)
        return cls(cells, places, np.pad(offsets, (0, len(places) - len(order))), loadings)

    def precision(self, hyper: np.ndarray) -> np.ndarray:
        """Return each cell's prior precision matrix, or one for all."""
        if self.loadings is None:
            scratch, out = np.empty((2, 1, width := self.cells.shape[1], width))
            prior_precision(hyper + self.offsets, len(hyper), width, scratch.ravel(), out.ravel())
            return out
        return (self.loadings @ np.exp(-2 * (hyper + self.offsets)))[:, None, None]

    def evidence(self, fit: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """Return what integrating the values out adds to the slope, and the information."""
        hyper = fit.x[self.places]
        posterior = fit.covariances(self.cells)
        moves = _STEP * np.eye(len(hyper))
        slopes = np.array([self.precision(hyper + x) - self.precision(hyper - x) for x in moves])
        slopes = slopes / (2 * _STEP)
        prior = np.linalg.inv(self.precision(hyper))
        # The values count as far as the data, and not the prior, determine them.
        determined, whole = np.broadcast_arrays((prior - posterior) @ slopes, prior @ slopes)
        information = np.einsum("acij,bcji->ab", determined, whole) / 2
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        slope = -np.trace(posterior @ slopes, axis1=2, axis2=3).sum(axis=1) / 2
        return slope, vectors * np.maximum(values, 0) @ vectors.T


def hypers(density: Density) -> list[Hyper]:
    """Return those of every latent that has some."""
    return [Hyper.of(density, latent) for latent in density.latents if latent.precision]
