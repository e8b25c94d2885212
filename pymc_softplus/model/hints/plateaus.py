"""Where a likelihood may level off, which leaves a posterior under flat priors improper."""

from collections.abc import Iterator

import numpy as np

from pymc_softplus.model.latent import Probe
from pymc_softplus.model.predictor import Predictor


def probes(predictor: Predictor, raw: np.ndarray, end: float) -> Iterator[Probe]:
    """Yield values near ``raw`` that put all rows, or one level's, at an end of the domain."""
    setting = predictor.setting
    linear = predictor.linear
    assert setting.typical is not None
    far = 1 - 1e-7 if end == 1 else setting.typical.value * (1e7 if end else 1e-7)
    shift = setting.sampled_link.natural_unit(far, 0)[0] - setting.origin
    matrix = linear.matrix.value
    latent = next(linear.latents())
    going = f"{setting.name} goes to {end:g}"

    def moving(rows: np.ndarray) -> np.ndarray:
        return shift * np.linalg.lstsq(matrix.T, rows.astype(float))[0]

    yield Probe(latent, moving(np.ones(matrix.shape[1])), np.arange(len(raw)), going)
    for k, column in enumerate(matrix if setting.design.linear.has_intercept else []):
        high = column == column.max()
        if k and np.all(high | (column == column.min())):
            for rows, word in ((high, "with"), (~high, "without")):
                where = f"{going} in rows {word} {linear.labels[k]!r}"
                yield Probe(latent, raw + moving(rows), np.array([k]), where)
