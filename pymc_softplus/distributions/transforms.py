"""The softplus as a PyMC transform."""

from pymc.logprob.transforms import Transform

from pymc_softplus._kernel import as_tensor
from pymc_softplus._types import Tensor, TensorLike
from pymc_softplus.ops.softplus import checked_sharpness, softplus, softplus_inverse


class SoftplusTransform(Transform):
    """Sample a positive variable on the scale of the inverse softplus, in place of the log.

    Parameters
    ----------
    a : float, default 1
        Positive sharpness.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     scale = pm.HalfNormal("scale", default_transform=SoftplusTransform(5))
    """

    name = "softplus"
    ndim_supp = 0

    def __init__(self, a: TensorLike = 1) -> None:
        self.a = checked_sharpness("a", a)

    def forward(self, value: TensorLike, *inputs: TensorLike) -> Tensor:
        """Map positive values to the real line."""
        return softplus_inverse(value, self.a)

    def backward(self, value: TensorLike, *inputs: TensorLike) -> Tensor:
        """Map the real line to positive values."""
        return softplus(value, self.a)

    def log_jac_det(self, value: TensorLike, *inputs: TensorLike) -> Tensor:
        """Give the log of the slope of `backward`."""
        return -softplus(-as_tensor(self.a) * value)
