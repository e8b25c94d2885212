"""Coordinates in which the posterior is close to a standard normal.

The coordinates are taken in turn: log scales, smooths and small groups, linear terms, large
groups. Each is its conditional mean plus its conditional standard deviation times z:

    precision = information + 1 / scale**2
    y[i] = (pull[i] - coupling[i] @ y[:i]) / precision + z[i] / sqrt(precision)

The scale is the current one, so a value that the data determine is sampled centred, one that they
do not is sampled non-centred, and the funnel between values and scale is gone either way. The map
is exact, with its Jacobian up to a constant; only its efficiency rests on the normal approximation.
"""

import numpy as np
from scipy import linalg

from pymc_softplus.inference.coordinates import Layout, callbacks, context_for
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.mode import effective_size
from pymc_softplus.inference.newton import Quadratic


class Whitened:
    """A density in whitened coordinates. ``context`` is what the callbacks read."""

    def __init__(self, density: Density, fit: Quadratic) -> None:
        shrunk = [latent for latent in density.latents if latent.scale]
        scales = np.array([density.places[str(latent.scale)][0] for latent in shrunk], dtype=int)
        order = np.concatenate([scales, fit.dense, fit.large])
        self.size, first, dense = len(order), len(scales), len(scales) + len(fit.dense)
        position, mode = np.argsort(order), fit.x[order]
        information, scale = np.ones(self.size), np.full(self.size, -1)
        prior, offset = np.zeros(self.size), mode.copy()
        offset[:first] = 0
        # Row i of this triangle whitens dense coordinate i given those before it.
        triangle = fit.triangle()
        whiten = linalg.solve_triangular(triangle, np.eye(len(triangle)), lower=True)
        coupling, rotation = np.zeros((self.size, dense)), np.eye(dense)
        coupling[first:dense, first:] = whiten
        linear = first
        for k, latent in enumerate(shrunk):
            rows = position[density.places[latent.name]]
            information[k] = 1 + 2 * effective_size(density, fit, latent.name, str(latent.scale))
            scale[rows], prior[rows], offset[rows] = k, np.exp(-2 * mode[k]), 0
            if rows[0] < dense:
                own, linear = coupling[np.ix_(rows, rows)], rows[-1] + 1
                information[rows], vectors = np.linalg.eigh(own.T @ own)
                rotation[np.ix_(rows, rows)] = vectors
                coupling[rows] = vectors.T @ own.T @ coupling[rows]
                coupling[rows, rows[0] :] = 0
        rotation[linear:, linear:] = triangle[linear - first :, linear - first :]
        coupling[linear:dense, linear:] = 0
        information[dense:] = fit.diagonal
        per_unit = np.linalg.solve(fit.axes.T, fit.coupling.T).T
        coupling[dense:, first:] = fit.diagonal[:, None] * per_unit
        coupling = coupling @ rotation
        y = mode - offset
        y[:dense] = rotation.T @ y[:dense]
        pull = information * y + coupling @ y[:dense]
        information = np.maximum(information - prior, 0)
        self._layout = Layout(information, pull, offset, order, scale, coupling, rotation)
        self._density, self.context = density, context_for(self._layout, density)

    @property
    def addresses(self) -> tuple[int, int]:
        logp, expand = callbacks()
        return int(logp.address or 0), int(expand.address or 0)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density of z and its gradient."""
        gradient, value = np.zeros(self.size), np.zeros(1)
        pointers = map(np.ctypeslib.as_ctypes, (np.array(z, dtype=float), gradient, value))
        failed = callbacks()[0].ctypes(self.size, *pointers, self.context.ctypes.data)
        return (-np.inf, np.zeros(self.size)) if failed else (float(value[0]), gradient)

    def to_model(self, z: np.ndarray) -> np.ndarray:
        """Return the model's unconstrained vector at z."""
        x = np.empty(self.size)
        pointers = map(np.ctypeslib.as_ctypes, (np.array(z, dtype=float), x))
        callbacks()[1].ctypes(self.size, self.size, *pointers, self.context.ctypes.data)
        return x
