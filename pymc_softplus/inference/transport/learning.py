"""Learn layers that carry a posterior nearer to a standard normal, from draws and their gradients.

A standard normal's gradient at z is -z. So the *residual* r = gradient + z says what a transport
has left undone, and the mean of |r|² over the posterior is its Fisher divergence from that normal.
The layers are added greedily. Each *step* whitens by a linear layer (`stretch`), and then either

- turns the axes to the most skewed directions, and makes each coordinate normal (`margins`); or
- picks one direction as a lead, makes that normal, and lets it shift and scale all others
  (`ridges`).

The step that lowers the divergence on the draws most is taken, for as long as one clearly does.
Before them all, `centring` refits how far each value follows its prior's scale, and any leads
that are known beforehand get their couplings.

The result is a small normalising flow, as in iterative Gaussianisation (Chen and Gopinath 2000). It
is fitted by regressions of the gradients, and so needs few draws and no descent.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_softplus.inference.transport import centring, margins, ridges, stretch
from pymc_softplus.inference.transport.layers.affine import Affine
from pymc_softplus.inference.transport.layers.base import Layer
from pymc_softplus.inference.transport.layers.conditional import Conditional
from pymc_softplus.inference.transport.layers.coupling import Coupling
from pymc_softplus.inference.transport.layers.margins import Margins
from pymc_softplus.inference.transport.transported import Transported, pulled_back, through

# At most so many coordinates are mixed, since every gradient pays their square.
_MOST_MIXED = 200
# Each step adds two to four layers.
_MOST_STEPS = 4
# A step makes every gradient dearer, so it must leave less than this share of the divergence.
_WORTH_A_STEP = 0.8
# With less divergence for each coordinate, the sampler would gain nothing from another.
_NEGLIGIBLE = 0.01


class Sample(NamedTuple):
    """Some layers, with (draw, coordinate) draws and their gradients outside the last."""

    layers: list[Layer]
    z: np.ndarray
    gradients: np.ndarray
    mixed: slice  # the coordinates that a linear layer may mix

    @property
    def residuals(self) -> np.ndarray:
        return self.gradients + self.z

    @property
    def divergence(self) -> float:
        """Return the Fisher divergence from a standard normal, or infinity if it has no value."""
        return float(np.nan_to_num(np.square(self.residuals).sum(axis=1).mean(), nan=np.inf))

    def inside(self, layer: Affine | Margins | Coupling) -> "Sample":
        """Return the same draws, outside a further layer."""
        z = layer.inverse(self.z)
        return Sample([*self.layers, layer], z, pulled_back([layer], z, self.gradients), self.mixed)

    def turned(self, matrix: np.ndarray) -> "Sample":
        """Return the same draws, centred and outside a linear layer for the mixed coordinates."""
        mean = self.z.mean(axis=0) + self.gradients.mean(axis=0) / self.gradients.var(axis=0)
        return self.inside(Affine(mean, matrix, np.arange(len(mean))))


def _most_normal(samples: Iterable[Sample]) -> Sample:
    return min(samples, key=lambda sample: sample.divergence)


def _with_margins(sample: Sample, count: int) -> Sample:
    """Add splines for the first coordinates, unless they do harm."""
    layer = margins.margins(sample.z[:, :count], sample.gradients[:, :count])
    return _most_normal([sample, sample.inside(layer)]) if layer else sample


def _steps(sample: Sample) -> Iterator[Sample]:
    """Yield a sample after each step that could come next."""
    mixed = sample.mixed
    matrix = stretch.whitening(sample.z[:, mixed], sample.gradients[:, mixed])
    white = sample.turned(matrix)
    z = white.z[:, mixed]
    residuals = white.residuals[:, mixed]

    turned = sample.turned(matrix @ stretch.skewed_axes(z, residuals))
    yield _with_margins(turned, count=sample.z.shape[1])

    lead = ridges.largest_residual(residuals)
    led = _with_margins(sample.turned(matrix @ ridges.axes_for(lead, z, residuals)), count=1)
    if layer := ridges.coupling(led.z, led.gradients):
        yield _with_margins(led.inside(layer), count=1)


def recentred(base: Transported, z: np.ndarray, model_gradients: np.ndarray) -> Sample:
    """Return draws outside the layers of a base, of which a last conditional one is refitted."""
    mixed = slice(min(base.dense, _MOST_MIXED))
    samples = [Sample(base.layers, z, pulled_back(base.layers, z, model_gradients), mixed)]
    *inner, outermost = base.layers
    if isinstance(outermost, Conditional):
        layout, z = centring.refitted(outermost.layout, through([outermost], z), z)
        layers = [*inner, Conditional(layout, outermost.groups)]
        samples.append(Sample(layers, z, pulled_back(layers, z, model_gradients), mixed))
    return _most_normal(samples)


def _after_leads(sample: Sample, leads: Sequence[int]) -> Sample:
    """Make each lead normal in turn, and let it shift and scale all but the earlier ones."""
    size = sample.z.shape[1]
    for number, lead in enumerate(leads):
        places = np.arange(size)
        places[[0, lead]] = lead, 0
        swap = Affine(np.zeros(size), np.eye(1), places)
        led = _with_margins(sample.inside(swap), count=1)
        if layer := ridges.coupling(led.z, led.gradients):
            earlier = places[list(leads[:number])] - 1
            layer.shifts[:, earlier] = 0
            layer.scales[:, earlier] = 1
            sample = _most_normal([sample, led.inside(layer).inside(swap)])
    return sample


def flow(sample: Sample, leads: Sequence[int] = ()) -> Sample:
    """Return a sample outside the further layers that suit it."""
    if not (np.isfinite(sample.divergence) and sample.gradients.var(axis=0).all()):
        return sample
    sample = _after_leads(sample, leads)
    for _ in range(_MOST_STEPS):
        try:
            best = _most_normal(_steps(sample))
        except np.linalg.LinAlgError:  # as when chains run off along an improper posterior
            break
        if not best.divergence < _WORTH_A_STEP * sample.divergence:
            break
        sample = best
        if sample.divergence < _NEGLIGIBLE * sample.z.shape[1]:
            break
    return sample
