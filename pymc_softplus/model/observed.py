"""Any family's response, observed in any way, as the law of a PyMC random variable."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from pymc_softplus._compat.pymc import is_computing_log_likelihood
from pymc_softplus._kernel import Expr, HostFunction, where
from pymc_softplus._types import Tensor
from pymc_softplus.errors import warn
from pymc_softplus.ops.lifting import through_links
from pymc_softplus.random_variables.law import Law
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import RESPONSE

T = TypeVar("T")


class ResponseLaw(Law):
    """The response's parameters are followed by the inputs that ``marks`` names.

    Its log-density is weighted if ``weights`` is among them.
    """

    def __init__(self, response: Response, marks: tuple[str, ...]) -> None:
        self._response = response
        self._marks = marks
        self.name = response.family.name.title().replace("_", "")
        self.dtype = response.family.values.dtype

    def _split(self, inputs: Sequence[T]) -> tuple[Sequence[T], dict[str, T]]:
        """Return the parameters among some inputs, and the marks by name."""
        count = len(self._response.known.estimated)
        return inputs[:count], dict(zip(self._marks, inputs[count:], strict=True))

    def draw(self, rng: np.random.Generator, *inputs: np.ndarray) -> np.ndarray:
        parameters, marks = self._split(inputs)
        return self._response.simulate(rng, marks, parameters, as_seen=True)

    def _log_likelihood(self, y: Expr, *inputs: Expr) -> Expr:
        parameters, marks = self._split(inputs)
        value = self._response.logp(marks | {RESPONSE: y}, parameters)
        if "weights" not in marks:
            return value
        # A row that a refit leaves out may be impossible.
        return where(marks["weights"] > 0, value * marks["weights"], 0)

    def logp(self, value: Tensor, *inputs: Tensor) -> Tensor:
        if "weights" in self._marks and is_computing_log_likelihood():
            warn(
                "with weights, PyMC's log-likelihood of a row is that of all the rows it stands "
                "for, so ArviZ would leave them out together. Call fit.loo() or az.loo(fit.idata) "
                "on the regression's own fit, which repeat the rows."
            )
        return through_links(self._log_likelihood, value, *inputs)

    def _logcdf_of_arrays(self, y: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        parameters, marks = self._split(inputs)
        return self._response.logcdf(y, marks, parameters)

    def logcdf(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return HostFunction(self._logcdf_of_arrays)(value, *inputs)
