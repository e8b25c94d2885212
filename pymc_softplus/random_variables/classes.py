"""The PyMC class of a law."""

from inspect import Parameter, Signature
from typing import ClassVar

import numpy as np
from pymc.distributions.distribution import Distribution
from pytensor.graph.basic import Variable

from pymc_softplus._types import Tensor, TensorLike
from pymc_softplus.errors import SpecificationError, listing
from pymc_softplus.random_variables.of_family import FamilyLaw

_INT32_END = 2**31


def _is_resizable_vector(value: object) -> bool:
    """Tell whether a value is a tensor with one axis, whose length is not fixed."""
    tensor_type = getattr(value, "type", None)
    return getattr(tensor_type, "shape", None) == (None,)


class FamilyDistribution(Distribution):
    """A subclass sets ``law``, and takes its arguments by name or in their order.

    An observed variable has the length of its parameters, so that `set_data` resizes it.
    """

    law: ClassVar[FamilyLaw]

    def __init_subclass__(cls) -> None:
        cls.rv_op = cls.law.variable

    def __new__(cls, name: str, *args: Tensor, **kwargs: Tensor) -> Tensor:
        """Add the variable to the current model."""
        observed: Tensor = kwargs.get("observed")
        if not (observed is None or isinstance(observed, Variable)):
            cls.law.check_observed(name, observed)
            if np.asarray(observed).dtype.kind in "iu" and np.max(observed) >= _INT32_END:
                # PyMC narrows integers to int32, but takes floats to int64.
                kwargs["observed"] = np.asarray(observed, float)
        has_size = any(kwargs.get(key) is not None for key in ("shape", "size", "dims"))
        if not has_size and np.ndim(observed) == 1:
            keyword_values = [value for key, value in kwargs.items() if key != "observed"]
            for value in [*args, *keyword_values]:
                if _is_resizable_vector(value):
                    kwargs["shape"] = value.shape
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def dist(cls, *args: TensorLike, **kwargs: TensorLike) -> Tensor:
        """Create the distribution outside a model."""
        arguments = cls.law.arguments
        names = [argument.name for argument in arguments]
        signature = Signature([Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in names])
        named = {name: kwargs.pop(name) for name in names if name in kwargs}
        try:
            values = signature.bind(*args, **named).args
        except TypeError as error:
            raise SpecificationError(f"{cls.__name__} takes {listing(names)}: {error}.") from None
        tensors = [each.checked(value) for each, value in zip(arguments, values, strict=True)]
        return super().dist(tensors, **kwargs)
