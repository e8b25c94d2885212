"""What the parts of one predictor share: its name, link and priors, and the units they imply."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.families.sample import Estimate
from pymc_softplus.links import Exp, Link
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.priors.user import POSITIVE, Prior, TermPriors
from pymc_softplus.terms.design import Design

# The default prior's scale, in the link's natural units
PRIOR_SD = 2.5
# Without a typical value, in the predictor's own units
_WIDE_SD = {"identity": 100.0, "softplus": 100.0}


@dataclass(frozen=True)
class Setting:
    """A parameter with its learnt design, and the weights of the fitted rows."""

    name: str
    design: Design
    weights: np.ndarray
    link: Link
    typical: Estimate | None
    priors: TermPriors
    is_held: bool = True  # whether the user holds the model, and samples it as it stands
    is_block: bool = False  # whether the response is out of sight
    has_jeffreys: bool = True  # false under the default priors of formats 1 and 2

    def __post_init__(self) -> None:
        terms = self.design.penalised
        scales = [x.label for term in terms for x in term.entries if x.variable == term.scale]
        scales += [term.label for term in terms]
        known = dict.fromkeys([*(entry.label for entry in self.design.entries), *scales])
        for label, prior in self.own.items():
            check_choice(f"term in the priors of {self.name}", label, known)
            if label not in scales and label not in self.design.linear.labels:
                raise SpecificationError(
                    f"correlations keep their LKJ prior, but {label} has {prior!r}. Remove that "
                    "prior, or write || in place of | for no correlations."
                )
            if label in scales and prior.distribution not in POSITIVE:
                raise SpecificationError(
                    f"the scale of {label} needs a prior on positive values, but has {prior!r}. "
                    f"Choose from {', '.join(POSITIVE)}."
                )
        if self.link.is_estimated and (self.own or not self.design.linear.has_intercept):
            raise SpecificationError(
                f"with an estimated sharpness the coefficients of {self.name} change scale from "
                "draw to draw, so it needs an intercept and takes no priors by term. Give the "
                "link a number, or keep the intercept and use default or flat priors."
            )

    @property
    def own(self) -> dict[str, Prior]:
        return self.priors if isinstance(self.priors, dict) else {}

    @property
    def is_flat(self) -> bool:
        return self.priors == "flat"

    @property
    def sampled_link(self) -> Link:
        """With an estimated sharpness the predictor is sampled in log-factors, as under exp."""
        return Exp() if self.link.is_estimated else self.link

    @cached_property
    def _natural(self) -> tuple[float, float]:
        return self.sampled_link.natural_unit(*self.typical) if self.typical else (0.0, 1.0)

    @property
    def origin(self) -> float:
        """Return the predictor at the parameter's typical value."""
        return self._natural[0]

    @property
    def unit(self) -> float:
        """Return the size of a sizeable change in the predictor."""
        return self._natural[1]

    @property
    def is_additive(self) -> bool:
        """Tell whether the predictor is on the parameter's own scale, and not a logarithmic one."""
        return self.sampled_link.is_additive

    @property
    def is_softplus(self) -> bool:
        """Tell whether the link is a softplus, in either of its forms."""
        return self.link.is_softplus

    @property
    def is_bounded(self) -> bool:
        """Tell whether the link has two finite ends."""
        return bool(np.isfinite(self.link.bounds).all())

    @cached_property
    def prior_sd(self) -> Input:
        """Return the default priors' scale, in units. A fit may widen it."""
        sd = PRIOR_SD if self.typical else _WIDE_SD.get(self.link.name, PRIOR_SD)
        return Input(f"{self.name}_prior_sd", sd)
