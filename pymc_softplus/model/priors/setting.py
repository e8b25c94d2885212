"""What the parts of one predictor share: its name, link and priors, and the units they imply.

Default priors must not depend on the unit of measurement. They are therefore stated on

    (η - origin) / unit,

where ``origin`` is η at the parameter's typical value, and ``unit`` is a sizeable change in η
there. The link gives both, in `Link.natural_unit`. On that scale the priors have the sd
``prior_sd``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_softplus.errors import SpecificationError, check_choice
from pymc_softplus.families.sample import Estimate
from pymc_softplus.links import Exp, Link
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.priors.user import POSITIVE, Prior, TensorPrior, TermPriors
from pymc_softplus.terms.design import Design

# The default prior's scale, in units. A smaller one would shrink real effects, and a larger one
# would do less for terms that the data barely determine.
PRIOR_SD = 2.5
# Under these links η is in the data's own units. Without a typical value nothing says how large
# those are, so the prior is wide.
_SD_WITHOUT_TYPICAL = {"identity": 100.0, "softplus": 100.0}


@dataclass(frozen=True)
class Setting:
    """A parameter with its learnt design, and the weights of the fitted rows."""

    name: str
    design: Design
    weights: np.ndarray
    link: Link
    typical: Estimate | None
    priors: TermPriors
    is_held: bool = True  # which of the two forms in `model.forms` the model has
    is_block: bool = False  # whether it is for the user's own model, whose response it cannot see
    mean_offset: float = 0.0  # of what a block is known to add to its terms

    def __post_init__(self) -> None:
        self._check_own_priors()
        self._check_estimated_link()

    def _check_own_priors(self) -> None:
        """Refuse priors on unknown terms or on correlations, and unsuitable ones on scales."""
        terms = self.design.penalised
        scales = [label for term in terms for label in term.scale_labels]
        scales += [term.label for term in terms]  # a term's own label stands for all its scales
        feedback = self.design.feedback
        coefficients = [*self.design.linear.labels, *(feedback.labels if feedback else [])]
        known = dict.fromkeys([*(entry.label for entry in self.design.entries), *scales])
        for label, prior in self.own_priors.items():
            check_choice(f"term in the priors of {self.name}", label, known)
            if label not in scales and label not in coefficients:
                raise SpecificationError(
                    f"correlations keep their uniform or LKJ prior, but {label} has {prior!r}. "
                    "Remove that prior; in a group, write || in place of | for no correlations."
                )
            if label in scales and prior.may_be_negative:
                raise SpecificationError(
                    f"the scale of {label} needs a prior on positive values, but has {prior!r}. "
                    f"Choose from {', '.join(POSITIVE)}."
                )

    def _check_estimated_link(self) -> None:
        if self.link.is_estimated and (self.own_priors or not self.design.linear.has_intercept):
            raise SpecificationError(
                f"with an estimated sharpness the coefficients of {self.name} change scale from "
                "draw to draw, so it needs an intercept and takes no priors by term. Give the "
                "link a number, or keep the intercept and use default or flat priors."
            )

    @property
    def own_priors(self) -> dict[str, Prior | TensorPrior]:
        """Return the priors that the user set, by the label of their term."""
        return self.priors if isinstance(self.priors, dict) else {}

    @property
    def is_flat(self) -> bool:
        """Tell whether all coefficients have flat priors."""
        return self.priors == "flat"

    def has_flat_prior(self, label: str) -> bool:
        """Tell whether one coefficient has a flat prior, with all the others or on its own."""
        prior = self.own_priors.get(label)
        return self.is_flat or (prior is not None and prior.distribution == "Flat")

    @property
    def sampled_link(self) -> Link:
        """With an estimated sharpness the predictor is sampled in log-factors, as under exp."""
        return Exp() if self.link.is_estimated else self.link

    @cached_property
    def _origin_and_unit(self) -> tuple[float, float]:
        if self.typical is None:
            return 0.0, 1.0
        return self.sampled_link.natural_unit(self.typical.value, self.typical.spread)

    @property
    def origin(self) -> float:
        """Return the sum of the terms at the parameter's typical value."""
        return self._origin_and_unit[0] - self.mean_offset

    @property
    def unit(self) -> float:
        """Return the size of a sizeable change in the predictor."""
        return self._origin_and_unit[1]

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
        sd = PRIOR_SD
        if self.typical is None:
            sd = _SD_WITHOUT_TYPICAL.get(self.link.name, PRIOR_SD)
        return Input(f"{self.name}_prior_sd", sd)
