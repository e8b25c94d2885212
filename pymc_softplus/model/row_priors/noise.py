"""The default prior of a scale of deviations beside ``ar()``, which may explain them all.

The rows then cannot tell a small scale from none. Its prior is nearly flat in its logarithm, and so
would put the posterior where the scale all but vanishes. A `Floor` would put it on the floor. This
factor, scale / (scale + typical), makes the prior flat in the scale itself near zero, as that of
every other component of the variance is.
"""

from pymc_softplus._kernel import Expr, log
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.row_priors.base import RowPrior


class NoisePrior(RowPrior):
    """Each row carries its share of the one factor."""

    def __init__(self, predictor: Predictor) -> None:
        super().__init__(predictor, "noise")

    def log_density(self, *arguments: Expr) -> Expr:
        scale, share, typical = arguments
        return share * (log(scale) - log(scale + typical))

    @property
    def inputs(self) -> list[Input]:
        assert self.setting.typical is not None
        weights = self.setting.weights
        return [
            Input(f"{self.name}_shares", weights / weights.sum(), row_axis=0),
            Input(f"{self.name}_typical", self.setting.typical.value),
        ]
