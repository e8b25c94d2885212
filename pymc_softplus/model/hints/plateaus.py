"""Where a likelihood may level off, which leaves a posterior under flat priors improper.

A family lists the ends of each parameter's domain at which that can happen. A `Probe` moves the
linear terms so that the parameter is all but at such an end: either in all rows, or in the rows on
one side of a column with two values. Inference then compares the density there with the mode's.
"""

from collections.abc import Iterator

import numpy as np

from pymc_softplus._types import Arrays
from pymc_softplus.families.base import Family
from pymc_softplus.model.latent import Probe
from pymc_softplus.model.predictor import Predictor, Predictors

# These are far enough out for a likelihood to have levelled off, and still keep their digits.
# This share of the typical value stands for 0, and 1 less this for a probability of 1.
_NEAR = 1e-7
# This multiple of the typical value stands for infinity.
_FAR = 1e7


def _value_near(end: float, typical: float) -> float:
    """Return the value that stands for an end of a domain: 0, 1 or infinity."""
    if end == 0:
        return typical * _NEAR
    if end == 1:
        return 1 - _NEAR
    return typical * _FAR


def _probes(predictor: Predictor, raw: np.ndarray, end: float) -> Iterator[Probe]:
    """Yield values near ``raw`` that put all rows, or one level's, at an end of the domain."""
    setting = predictor.setting
    linear = predictor.linear
    assert setting.typical is not None
    eta_at_end, _ = setting.sampled_link.natural_unit(_value_near(end, setting.typical.value), 0)
    shift = eta_at_end - setting.origin
    matrix = linear.matrix.value
    latent = next(linear.latents())
    limit = f"{setting.name} goes to {end:g}"

    def shifting(is_shifted: np.ndarray) -> np.ndarray:
        """Return the change in the values that comes nearest to shifting η in just these rows."""
        return shift * np.linalg.lstsq(matrix.T, is_shifted.astype(float))[0]

    all_rows = np.ones(matrix.shape[1], dtype=bool)
    yield Probe(latent, shifting(all_rows), held=np.arange(len(raw)), description=limit)
    if not setting.design.linear.has_intercept:
        return
    for k, column in enumerate(matrix[1:], start=1):
        is_high = column == column.max()
        is_low = column == column.min()
        if not np.all(is_high | is_low):
            continue
        for rows, word in ((is_high, "with"), (~is_high, "without")):
            description = f"{limit} in rows {word} {linear.labels[k]!r}"
            yield Probe(latent, raw + shifting(rows), held=np.array([k]), description=description)


def by_parameter(family: Family, predictors: Predictors, mode: Arrays) -> Iterator[list[Probe]]:
    """Yield the probes of each parameter that has flat priors, and a link with an end."""
    for parameter in family.parameters:
        predictor = predictors.get(parameter.name)  # a fixed parameter has none
        if predictor and predictor.setting.is_flat and predictor.setting.link.image != "real":
            raw = mode[predictor.linear.raw]
            probes: list[Probe] = []
            for end in parameter.plateaus:
                probes += _probes(predictor, raw, end)
            yield probes
