"""Any family's response, observed in any way, as a PyMC random variable."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from pymc_softplus._compat.pymc import (
    is_computing_log_likelihood,
    name_for_printing,
    register_logcdf,
    register_logp,
)
from pymc_softplus._kernel import Expr, HostFunction, where
from pymc_softplus._types import Tensor
from pymc_softplus.errors import warn
from pymc_softplus.ops.lifting import through_links
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import RESPONSE

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Signature:
    """A response, and the names of the inputs that follow its parameters."""

    response: Response = field(repr=False)
    marks: tuple[str, ...]

    def split(self, inputs: Sequence[T]) -> tuple[Sequence[T], dict[str, T]]:
        """Return the parameters among some inputs, and the marks by name."""
        count = len(self.response.known.estimated)
        return inputs[:count], dict(zip(self.marks, inputs[count:], strict=True))

    def logcdf(self, y: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        parameters, marks = self.split(inputs)
        return self.response.logcdf(y, marks, parameters)


class ResponseRV(RandomVariable):
    """Draws the response; its log-density is weighted if ``weights`` is among its inputs."""

    __props__ = ("name", "signature", "dtype", "inplace", "takes")

    def __init__(self, takes: Signature, **options: object) -> None:
        self.takes = takes
        family = takes.response.family
        count = len(takes.response.known.estimated) + len(takes.marks)
        defaults = {
            "name": family.name,
            "signature": ",".join(["()"] * count) + "->()",
            "dtype": family.values.dtype,
        }
        super().__init__(**defaults | options)
        name_for_printing(self, family.name.title().replace("_", ""))

    def rng_fn(self, rng: np.random.Generator, *inputs: np.ndarray) -> np.ndarray:
        *arguments, size = inputs
        parameters, marks = self.takes.split(arguments)
        sized = [np.broadcast_to(parameter, size) for parameter in parameters]
        return self.takes.response.simulate(rng, marks, sized, as_seen=True)


@register_logp(ResponseRV)
def _logp(
    op: ResponseRV, values: list[Tensor], rng: Tensor, size: Tensor, *inputs: Tensor, **_: object
) -> Tensor:
    def log_likelihood(y: Expr, *arguments: Expr) -> Expr:
        parameters, marks = op.takes.split(arguments)
        value = op.takes.response.logp(marks | {RESPONSE: y}, parameters)
        if "weights" not in marks:
            return value
        # A row that a refit leaves out may be impossible.
        return where(marks["weights"] > 0, value * marks["weights"], 0)

    if "weights" in op.takes.marks and is_computing_log_likelihood():
        warn(
            "with weights, PyMC's log-likelihood of a row is that of all the rows it stands for, "
            "so ArviZ would leave them out together. Call fit.loo() or az.loo(fit.idata) on the "
            "regression's own fit, which repeat the rows."
        )
    return through_links(log_likelihood, values[0], *inputs)


@register_logcdf(ResponseRV)
def _logcdf(
    op: ResponseRV, value: Tensor, rng: Tensor, size: Tensor, *inputs: Tensor, **_: object
) -> Tensor:
    return HostFunction(op.takes.logcdf, has_gradient=False)(value, *inputs)
