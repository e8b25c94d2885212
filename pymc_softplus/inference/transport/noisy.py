"""Prepare `arrangement` for a latent that can stand in for the noise, as a map of single rows can.

Given the noise and its scale, such a latent is placed exactly if the rows' information and its
prior's precision are diagonal together, and the first follows the noise by its gain. So:

- It becomes the last of the dense latents with a scale. The others are then placed with it
  integrated out, and hardly follow the noise.
- A field whose values are tied to their neighbours becomes dense, if it is not too large. With
  K = L L' its prior's precision at a scale of 1, the values L'x are independent under that prior.
- The curvature is taken at little noise. The priors of linear terms pass for a part of the rows'
  information, which the gain would magnify, and there they are a negligible part.

A large group is already last, with independent levels, and only gets the gain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.hessian import Differences
from pymc_softplus.inference.modes import noise, outer
from pymc_softplus.inference.modes.hyper import Hyper, hypers_of
from pymc_softplus.inference.modes.quadratic import Quadratic
from pymc_softplus.inference.transport import gains
from pymc_softplus.inference.transport.layers.gain import CONSTANT, Gain

# A field with more values stays sparse and gets no gain, since each gradient pays their square.
_MOST_DENSE = 800
# Little noise has this log gain, and so a 400th of the sd.
_LOG_GAIN_OF_LITTLE_NOISE = 12.0


class Prepared(NamedTuple):
    """What the layers' numbers are worked out from."""

    approximation: Quadratic
    hypers: list[Hyper]
    gain: Gain = CONSTANT
    gained: np.ndarray = np.empty(0, int)  # the places of the latent
    to_values: np.ndarray | None = None  # L'⁻¹, if the approximation is one of L'x


def _dense_and_last(mode: Quadratic, places: np.ndarray, hypers: list[Hyper]) -> Quadratic:
    """Return a guess around a mode, with some places after the other dense ones with a scale."""
    others = np.setdiff1d(mode.dense, places, assume_unique=True)
    is_shrunk = np.isin(others, np.concatenate([hyper.cells.ravel() for hyper in hypers]))
    dense = np.concatenate([others[is_shrunk], places, others[~is_shrunk]])
    return Quadratic.guess(mode.x, mode.sds, dense, groups=[], share=1.0)


def _prior_precision(density: Density, field: Hyper, mode: Quadratic) -> np.ndarray:
    """Return K, as the curvature that the field loses when its scale is doubled."""
    places = field.cells[:, 0]
    sds = mode.sds[places, None]
    moves = np.zeros((len(places), len(mode.x)))
    moves[:, places] = np.diagflat(sds)
    wider = mode.x.copy()
    wider[field.places] += np.log(2)
    at_mode = Differences(density, mode.x).products(moves)
    lost = at_mode - Differences(density, wider).products(moves)
    variance = np.exp(2 * (mode.x[field.places] + field.offsets))
    return lost[:, places] / sds * variance / (1 - 1 / 4)


def _independent(prepared: Prepared, field: Hyper, precision: np.ndarray) -> Prepared:
    """Return the same for the values L'x of a field, given its K."""
    upper = linalg.cholesky(precision)
    approximation = prepared.approximation
    x = approximation.x.copy()
    x[prepared.gained] = upper @ x[prepared.gained]
    rows = np.isin(approximation.dense, prepared.gained)
    axes = approximation.axes.copy()
    axes[rows] = upper @ axes[rows]
    untied = field._replace(loadings=np.ones((len(upper), 1)), ties=None)
    return prepared._replace(
        approximation=replace(approximation, x=x, axes=axes),
        hypers=[untied if hyper is field else hyper for hyper in prepared.hypers],
        to_values=linalg.inv(upper),
    )


def prepared(density: Density, mode: Quadratic) -> Prepared:
    """Prepare the largest latent, if a noise is held. A chain has a layer of its own for that."""
    hypers = hypers_of(density)
    plain = Prepared(mode, hypers)
    if density.has_chains or not (hypers and len(noise.places(density))):
        return plain
    largest = max(hypers, key=lambda hyper: hyper.cells.size)
    places = largest.cells.ravel()
    gain = gains.gain(density, largest, mode)
    if gain is CONSTANT or largest.is_sloped:
        return plain
    if largest.is_large_group:
        return Prepared(mode, hypers, gain, places)
    if len(places) > _MOST_DENSE or not np.isin(mode.large, places).all():
        return plain

    little_noise, gain = gain.anchored_near(_LOG_GAIN_OF_LITTLE_NOISE)
    start = _dense_and_last(mode, places, hypers)
    approximation = outer.given(density, start, np.array([gain.place]), np.array([little_noise]))
    if not approximation.converged:
        return plain
    dense = Prepared(approximation, hypers, gain, places)
    if largest.ties is None:
        return dense
    try:
        return _independent(dense, largest, _prior_precision(density, largest, mode))
    except np.linalg.LinAlgError:  # K is not positive, as when a difference leaves the support
        return plain
