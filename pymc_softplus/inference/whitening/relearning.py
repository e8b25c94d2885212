"""Fit the numbers of the whitening map to draws, where the curvature at the mode misleads.

`whitening` takes each shrunk value y as normal, with the precision p = information + prior and the
mean (pull - coupling @ earlier values) / p. The prior's part follows the scale from draw to draw.
Near a softplus's bend, the curvature at the mode says little of the information over the whole
posterior. Here the three numbers maximise that normal's likelihood over draws: for each information
on a grid, the pull and a multiple of the old coupling come from weighted least squares.
"""

import numpy as np

from pymc_softplus.inference.whitening.coordinates import Layout

# The informations that are tried, as multiples of the median prior precision
_GRID = np.append(0, 10 ** np.arange(-2.5, 4.1, 0.25))
_CELLS_AT_ONCE = 500_000


def _prior_precisions(layout: Layout, y: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the (draw, place) precisions that the scales give."""
    scales = layout.scale[places]
    loadings = layout.loading[places]
    return (np.exp(-2 * y[:, np.maximum(scales, 0)]) * loadings).sum(axis=2)


def _regress(
    values: np.ndarray, coupled: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each place's pull, the multiple of its coupling, and its standardised draws."""
    weights = 1 / precision
    target = values * precision
    mean_coupled, mean_target = (np.average(x, axis=0, weights=weights) for x in (coupled, target))
    centred = coupled - mean_coupled
    squares = (weights * centred**2).sum(axis=0)
    multiple = -(weights * centred * target).sum(axis=0) / np.where(squares > 0, squares, np.inf)
    pull = mean_target + multiple * mean_coupled
    return pull, multiple, (target - pull + multiple * coupled) / np.sqrt(precision)


def relearnt(layout: Layout, y: np.ndarray, z: np.ndarray) -> tuple[Layout, np.ndarray]:
    """Return the fitted layout, and the z that give the same (draw, coordinate) y under it."""
    information = layout.information.copy()
    pull = layout.pull.copy()
    coupling = layout.coupling.copy()
    z = z.copy()
    shrunk = np.flatnonzero(layout.scale[: len(information), 0] >= 0)
    for places in np.array_split(shrunk, 1 + len(shrunk) * len(y) // _CELLS_AT_ONCE):
        # Only earlier coordinates count.
        is_earlier = np.arange(coupling.shape[1]) < places[:, None]
        coupled = y[:, : coupling.shape[1]] @ (coupling[places] * is_earlier).T
        prior = _prior_precisions(layout, y, places)
        tried = _GRID[:, None] * np.median(prior, axis=0)
        fits = []
        for each in [information[places], *tried]:
            standardised = _regress(y[:, places], coupled, each + prior)[2]
            fits.append(np.mean(np.log(each + prior) - standardised**2, axis=0))
        choices = np.vstack([information[places], tried])
        information[places] = choices[np.argmax(fits, axis=0), np.arange(len(places))]
        precision = information[places] + prior
        pull[places], multiple, z[:, places] = _regress(y[:, places], coupled, precision)
        coupling[places] *= multiple[:, None]
    return layout._replace(information=information, pull=pull, coupling=coupling), z
