"""What the parts of a default prior that act on the parameter in each row have in common."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np

from pymc_softplus._kernel import Expr, on_arrays
from pymc_softplus._types import Arrays, Numeric, Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.predictor import Graph, Predictor
from pymc_softplus.model.priors.sharpness import Linked
from pymc_softplus.ops.lifting import through_links

_CELLS_AT_ONCE = 2_000_000


class RowPrior(ABC):
    """A factor of the prior whose logarithm is a sum over fitted rows."""

    name: str
    parameter: str

    @property
    @abstractmethod
    def numbers(self) -> list[Input]:
        """Return what `log_density` takes last."""

    def arguments(self, linked: Linked) -> Sequence[Numeric]:
        """Return what `log_density` takes first."""
        return [linked.value]

    @abstractmethod
    def log_density(self, *given: Expr) -> Expr:
        """Return one row's share of the log prior."""

    @property
    def rows(self) -> np.ndarray | None:
        """Return the rows that the sum runs over; None for all."""
        return None

    @property
    def inputs(self) -> list[Input]:
        """Return all that its graph reads."""
        return self.numbers

    @property
    def structure(self) -> Hashable:
        """Return all that its graph depends on, beside the predictor's own structure."""
        return self.name

    @property
    def adapted(self) -> dict[str, np.ndarray]:
        """Return what it took from a pilot estimate, under names that no other prior uses."""
        return {}

    def restore(self, adapted: Arrays) -> None:  # noqa: B027
        """Take back what `adapted` gave."""

    def in_graph(self, graph: Graph) -> Tensor:
        """Return each fitted row's share in the current model, or else the whole as a number."""
        return self._in_graph(graph.as_fitted)

    def _in_graph(self, linked: Linked) -> Tensor:
        tensors = [each.tensor for each in self.numbers]
        return through_links(self.log_density, *self.arguments(linked), *tensors)

    def on_draws(self, predictor: Predictor, pooled: Arrays) -> np.ndarray:
        """Return its logarithm at recorded (draw, ...) values."""
        rows = np.arange(len(predictor.setting.weights)) if self.rows is None else self.rows
        total = np.zeros(len(next(iter(pooled.values()))))
        numbers = [each.value for each in self.numbers]
        step = max(_CELLS_AT_ONCE // len(total), 1)
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            linked = predictor.linked(pooled, rows[part])
            own = [x[part] if np.ndim(x) else x for x in numbers]
            total += on_arrays(self.log_density, *self.arguments(linked), *own).sum(axis=-1)
        return total
