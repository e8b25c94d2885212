"""Priors that users set on single terms."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from pymc_softplus._compat.pymc import default_transform
from pymc_softplus._compat.pytensor import pytensor_alone
from pymc_softplus._types import Tensor
from pymc_softplus.errors import SpecificationError, check_choice, is_number

# The distributions that a scale may have
POSITIVE = (
    "HalfNormal HalfStudentT HalfCauchy Exponential Gamma InverseGamma LogNormal Weibull".split()
)
# A coefficient may have these too.
_OTHERS = (
    "Normal StudentT Cauchy Laplace Logistic SkewNormal TruncatedNormal Uniform Beta Flat".split()
)
# These graphs are tiny and seldom run, so compiling them would take longer than it saves.
INTERPRETED = Mode(linker="py", optimizer=None)


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior for one coefficient or scale, in the data's own units.

    Parameters
    ----------
    distribution : str
        The name of a continuous PyMC distribution, such as ``"Normal"`` or ``"HalfNormal"``.
    **parameters : float
        Its parameters, under PyMC's names.

    Examples
    --------
    >>> Prior("Normal", mu=0.5, sigma=0.1)
    Normal(mu=0.5, sigma=0.1)
    """

    distribution: str
    parameters: tuple[tuple[str, float], ...]

    def __init__(self, distribution: str, **parameters: float) -> None:
        check_choice("prior distribution", distribution, [*_OTHERS, *POSITIVE])
        signature = inspect.signature(getattr(pm, distribution).dist)
        known = [name for name in signature.parameters if name not in ("args", "kwargs")]
        for name, value in parameters.items():
            check_choice(f"parameter of {distribution}", name, known)
            if not is_number(value):
                raise SpecificationError(
                    f"{name} of a {distribution} prior must be a finite number, but is {value!r}."
                )
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "parameters", tuple((k, float(v)) for k, v in parameters.items()))
        try:
            on_numbers(self)
        except (TypeError, ValueError, AssertionError) as error:
            raise SpecificationError(
                f"the prior {self!r} is not valid ({str(error).splitlines()[0]}). "
                f"{distribution} takes {', '.join(known)}."
            ) from error

    @property
    def may_be_negative(self) -> bool:
        return self.distribution not in POSITIVE

    def dist(self) -> Tensor:
        parameters = {name: np.float64(value) for name, value in self.parameters}
        return getattr(pm, self.distribution).dist(**parameters)

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value:g}" for name, value in self.parameters)
        return f"{self.distribution}({parameters})"


class OnNumbers(NamedTuple):
    """PyMC's map between a prior's support and the real line, on arrays."""

    forward: Callable[[np.ndarray], np.ndarray]  # from the support to the real line
    backward: Callable[[np.ndarray], np.ndarray]
    typical: float  # a point inside the support
    is_identity: bool  # whether the support is the real line already


@lru_cache(maxsize=256)
@pytensor_alone()
def on_numbers(prior: Prior) -> OnNumbers:
    """Return a prior's functions, and fail if its parameters are not valid."""
    variable = prior.dist()

    def on_arrays(method: Callable[..., Tensor]) -> Callable[[np.ndarray], np.ndarray]:
        """Turn a function of a value and the variable's inputs into one of any array."""
        x = pt.dvector()
        graph = method(x, *variable.owner.inputs)
        compiled = pytensor.function([x], graph, mode=INTERPRETED, on_unused_input="ignore")

        @pytensor_alone()
        def evaluated(values: np.ndarray) -> np.ndarray:
            return compiled(np.ravel(values)).reshape(np.shape(values))

        return evaluated

    logp = on_arrays(lambda x, *_: pm.logp(variable, x))
    with np.errstate(all="ignore"):
        typical = float(pytensor.function([], support_point(variable), mode=INTERPRETED)())
        if not np.isfinite(logp(np.array(typical))):
            raise ValueError("its density is not finite")
    transform = default_transform(variable.owner.op, variable)
    if transform is None:
        return OnNumbers(np.asarray, np.asarray, typical, is_identity=True)
    forward = on_arrays(transform.forward)
    backward = on_arrays(transform.backward)
    return OnNumbers(forward, backward, typical, is_identity=False)


@dataclass(frozen=True, eq=False, repr=False)
class TensorPrior:
    """In a block, a tensor that is a coefficient or scale, or else a ``.dist`` that it has."""

    tensor: Tensor
    is_distribution: bool
    distribution = ""  # by which a `Prior` is known
    parameters = ()

    @property
    def may_be_negative(self) -> bool:
        """Tell whether it is a random variable that takes every real value."""
        op = getattr(self.tensor.owner, "op", None)
        return isinstance(op, MeasurableOp) and default_transform(op, self.tensor) is None

    def __repr__(self) -> str:
        return self.tensor.name or "a tensor"


# One parameter's priors: None for the defaults, "flat", or some by the label of their term
TermPriors = str | dict[str, Prior | TensorPrior] | None


def _in_block(label: str, prior: object, model: pm.Model) -> object:
    if not isinstance(prior, Variable):
        return prior
    if prior.ndim:
        raise SpecificationError(
            f"the prior of {label} must be one number, but is a tensor of the shape "
            f"{prior.type.shape}. Give each coefficient its own entry, as in {{'x': beta[0]}}."
        )
    is_random = isinstance(getattr(prior.owner, "op", None), MeasurableOp)
    return TensorPrior(prior, is_distribution=is_random and prior not in model.basic_RVs)


def checked_term_priors(name: str, priors: object, model: pm.Model | None = None) -> TermPriors:
    """Accept None, "flat", or priors by term. A block, in its ``model``, also takes tensors."""
    if priors is None or (isinstance(priors, str) and priors == "flat"):
        return priors
    if isinstance(priors, Mapping):
        checked: dict = dict(priors)
        if model is not None:
            checked = {label: _in_block(label, prior, model) for label, prior in checked.items()}
        if all(isinstance(each, Prior | TensorPrior) for each in checked.values()):
            return checked
    raise SpecificationError(
        f"the priors of {name} must be None, 'flat' or a dict from terms to priors, such as "
        f"{{'Intercept': pms.Prior('Normal', mu=0, sigma=1)}}, but are {priors!r}."
    )
