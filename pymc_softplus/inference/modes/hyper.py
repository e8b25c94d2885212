"""The hyperparameters of a latent's normal prior, and what the data say of them.

A smooth's or a group's values fall into *cells*, which are independent and normal around zero, with
a precision matrix Ω that depends on the hyperparameters θ. There are two kinds:

- With ``loadings``, a cell is a single value, θ holds log scales, and
  Ω = loadings @ exp(-2 (θ + offsets)).
- In a *sloped* group, a cell is a level with several values. θ holds their log sds, and then the
  log odds of any partial correlations. `prior_precision` builds Ω from θ + offsets.

Integrating the values out by Laplace's method adds half the log determinant of their posterior
covariance to the log-density of θ. With Σ a cell's posterior covariance and Ω_a the derivative of Ω
in θ[a], and summed over the cells,

    slope[a] = -tr(Σ Ω_a) / 2
    information[a, b] = tr((Ω⁻¹ - Σ) Ω_a Ω⁻¹ Ω_b) / 2.

The first is what that adds to the gradient. The second approximates the Fisher information on θ:
the values count as far as the data, and not the prior, determine them.

The cells of a large Markov random *field* are tied to their neighbours, and its Ω and Σ are each
cell's given all others. The data then have the share d = 1 - Ω Σ of a cell's precision. Let C be
the field's curvature, scaled to a unit diagonal. The data's part of it is diag(d), so they
determine tr(C⁻¹ diag(d)) values in all. A cell thus counts as d times its entry of C⁻¹, where an
independent one counts as d.

A Markov *chain* has a tridiagonal Ω, and `outer` finds its hyperparameters in another way.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_softplus._compat.numba import Pointer
from pymc_softplus.distributions.markov import precision_bands, tridiagonal
from pymc_softplus.inference.cholesky import SparseRoot
from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.model.latent import Latent

# The step in θ for the central differences of Ω. It trades their truncation for rounding.
_DIFFERENCE_STEP = 1e-4
# The diagonal of C⁻¹ is estimated from so many draws. Only its sum matters, which errs less.
_PROBES = 32
# A group with more levels is not dense. That saves the gradient that each dense value costs in
# every measurement of the curvature.
MOST_DENSE_LEVELS = 100


def prior_precision(theta: Pointer, count: int, width: int, inverse: Pointer, out: Pointer) -> None:
    """Fill ``out`` with the Ω of a level that has ``width`` values, from ``count`` values of θ.

    Row i of the covariance's Cholesky factor C has the length sd[i]. Its entries in turn take the
    share r = tanh(log odds / 2) of the length that is left, which leaves sqrt(1 - r²) =
    1 / cosh(log odds / 2) of it, and the diagonal takes the rest. C⁻¹ is built in ``inverse`` by
    forward substitution, and Ω = C'⁻¹ C⁻¹.

    The sampler runs this compiled, so both matrices are flat, row by row.
    """
    is_correlated = count > width
    next_correlation = width
    for i in range(width):
        length_left = np.exp(theta[i])
        for j in range(width):
            inverse[i * width + j] = 1.0 if j == i else 0.0
        if is_correlated:
            for m in range(i):
                half_log_odds = theta[next_correlation] / 2
                next_correlation += 1
                entry = length_left * np.tanh(half_log_odds)  # C[i, m]
                length_left /= np.cosh(half_log_odds)
                for j in range(m + 1):
                    inverse[i * width + j] -= entry * inverse[m * width + j]
        for j in range(i + 1):
            inverse[i * width + j] /= length_left

    for k in range(width * width):
        row = k // width
        column = k % width
        out[k] = 0.0
        for m in range(width):
            out[k] += inverse[m * width + row] * inverse[m * width + column]


def positive_part(matrices: np.ndarray) -> np.ndarray:
    """Return symmetric (..., row, column) matrices with their negative eigenvalues set to zero."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    return eigenvectors * np.maximum(eigenvalues, 0)[..., None, :] @ eigenvectors.mT


class Hyper(NamedTuple):
    """Where a latent's values and hyperparameters lie in the model's vector, and their prior."""

    cells: np.ndarray  # the (cell, value) places of its values
    places: np.ndarray  # of θ
    offsets: np.ndarray  # one for each θ
    loadings: np.ndarray | None  # (cell, scale), or None for a sloped group
    is_grouped: bool  # whether each row bears on just one cell
    ties: sparse.csr_array | None  # between the cells of a large field, as in `Latent`
    gaps: np.ndarray | None  # between those of a Markov chain, likewise

    @classmethod
    def of(cls, density: Density, latent: Latent) -> "Hyper":
        prior = latent.precision
        assert prior is not None
        scale_count = len(prior.order)
        places = np.concatenate([density.places[name] for name in prior.latents])
        places[:scale_count] = places[prior.order]
        offsets = np.pad(prior.offsets, (0, len(places) - scale_count))  # none for correlations
        width = scale_count if prior.loadings is None else 1
        cells = density.places[latent.name].reshape(-1, width)
        return cls(
            cells, places, offsets, prior.loadings, latent.is_grouped, latent.ties, latent.gaps
        )

    @property
    def is_sloped(self) -> bool:
        return self.loadings is None

    @property
    def is_large_group(self) -> bool:
        """Tell whether its levels are handled one by one, given the dense values."""
        if self.gaps is not None:
            return True
        return self.is_grouped and (self.is_sloped or len(self.cells) > MOST_DENSE_LEVELS)

    @property
    def is_tied(self) -> bool:
        """Tell whether its prior ties its cells together, as a chain's or a large field's does."""
        return self.gaps is not None or self.ties is not None

    @property
    def has_single_levels(self) -> bool:
        """Tell whether it is a group whose levels are independent, with one value each."""
        return self.is_grouped and not self.is_tied and self.cells.shape[1] == 1

    @property
    def first_place(self) -> int:
        """Return the place of its first value, which tells it from every other latent."""
        return self.cells[0, 0]

    def precision(self, theta: np.ndarray) -> np.ndarray:
        """Return the (cell, value, value) matrices Ω. A sloped group has one for all its cells."""
        shifted = theta + self.offsets
        if self.loadings is not None:
            return (self.loadings @ np.exp(-2 * shifted))[:, None, None]
        width = self.cells.shape[1]
        precision = np.empty((1, width, width))
        prior_precision(shifted, len(theta), width, np.empty(width * width), precision.ravel())
        return precision

    def bands(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the diagonal of a Markov chain's Ω at a point, and the band below it."""
        assert self.gaps is not None
        log_scale, log_odds = x[self.places] + self.offsets
        diagonal, below = precision_bands(np.tanh(log_odds / 2), self.gaps)
        return diagonal * np.exp(-2 * log_scale), below * np.exp(-2 * log_scale)

    def of_chain(self, x: np.ndarray) -> sparse.sparray:
        """Return that Ω whole."""
        return tridiagonal(*self.bands(x))

    def of_field(self, x: np.ndarray) -> sparse.csr_array:
        """Return a large field's Ω, without the part that passes through its sums."""
        roots = sparse.diags_array(np.sqrt(self.precision(x[self.places]).ravel()))
        return sparse.csr_array(roots @ (sparse.eye_array(len(self.cells)) + self.ties) @ roots)

    def evidence(self, approximation: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """Return what integrating the values out adds to the slope in θ, and the information."""
        theta = approximation.x[self.places]
        posterior_covariance = approximation.covariances(self.cells)
        prior_covariance = np.linalg.inv(self.precision(theta))
        if self.ties is not None:
            undetermined = 1 - self._determined_of_field(approximation)
            posterior_covariance = prior_covariance * undetermined[:, None, None]
        derivatives = self._derivatives(theta)

        slope = -np.trace(posterior_covariance @ derivatives, axis1=2, axis2=3).sum(axis=1) / 2
        determined, whole = np.broadcast_arrays(
            (prior_covariance - posterior_covariance) @ derivatives, prior_covariance @ derivatives
        )
        information = np.einsum("acij,bcji->ab", determined, whole) / 2
        return slope, positive_part((information + information.T) / 2)

    def _prior_shares(self, approximation: Quadratic) -> np.ndarray:
        """Return 1 - d for each cell of a large field."""
        precision = self.precision(approximation.x[self.places])
        return np.minimum(precision * approximation.covariances(self.cells), 1).ravel()

    def curvature_of_field(self, approximation: Quadratic) -> sparse.csr_array:
        """Return a large field's C."""
        roots = sparse.diags_array(np.sqrt(self._prior_shares(approximation)))
        return sparse.csr_array(sparse.eye_array(len(self.cells)) + roots @ self.ties @ roots)

    def _determined_of_field(self, approximation: Quadratic) -> np.ndarray:
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(self.cells), _PROBES))
        draws = SparseRoot(self.curvature_of_field(approximation)).times(probes)
        return (1 - self._prior_shares(approximation)) * np.mean(draws**2, axis=1)

    def rough_precision(self, approximation: Quadratic) -> np.ndarray:
        """Return that of each θ: 1 for its prior, plus the data's information."""
        if approximation.held_axes is not None or self.gaps is not None:
            return approximation.held_sds[self.places] ** -2
        _, information = self.evidence(approximation)
        return 1 + np.diag(information)

    def _derivatives(self, theta: np.ndarray) -> np.ndarray:
        """Return the (hyperparameter, cell, value, value) derivatives of Ω."""
        differences = [
            self.precision(theta + nudge) - self.precision(theta - nudge)
            for nudge in _DIFFERENCE_STEP * np.eye(len(theta))
        ]
        return np.array(differences) / (2 * _DIFFERENCE_STEP)


def hypers_of(density: Density) -> list[Hyper]:
    """Return a `Hyper` for every latent whose prior has hyperparameters."""
    return [Hyper.of(density, latent) for latent in density.latents if latent.precision]
