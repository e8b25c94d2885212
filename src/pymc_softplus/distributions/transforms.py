"""The softplus as a PyMC transform."""

from typing import Any

from pymc.logprob.transforms import Transform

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

    def __init__(self, a: Any = 1) -> None:
        self.a = checked_sharpness("a", a)

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Map positive values to the real line."""
        return softplus_inverse(value, self.a)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Map the real line to positive values."""
        return softplus(value, self.a)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Give the log of the slope of `backward`."""
        return -softplus(-self.a * value)
