"""Check a family of the user's before its tails enter a likelihood.

Censoring and truncation use compiled tails, which come from the family's ``tails`` or from
integrating its ``logp``. Predictions use its ``logcdf`` and ``logsf``. The two must agree.
"""

from collections.abc import Mapping

import numpy as np

from pymc_softplus._kernel import on_arrays
from pymc_softplus.errors import SpecificationError
from pymc_softplus.families.base import Family
from pymc_softplus.families.sample import Estimate

# They are compared at these quantiles: in the body, and far out in each tail.
_PROBABILITIES = np.array([1e-4, 0.05, 0.3, 0.7, 0.95, 1 - 1e-4])
# Their logarithms may differ by this share, which allows for numerical integration.
_RELATIVE_TOLERANCE = 1e-7
# They may differ by this much more, which matters where a probability is nearly 1.
_ABSOLUTE_TOLERANCE = 1e-9


def check_tails(family: Family, estimates: Mapping[str, Estimate]) -> None:
    """Refuse a family whose compiled tails are not those that it states, at its typical values."""
    parameters = [np.array([estimates[name].value]) for name in family.parameter_names]
    with np.errstate(all="ignore"):
        y = family.quantile(_PROBABILITIES.copy(), *parameters)
        for name in ("logcdf", "logsf"):
            stated = getattr(family, name)(y, *parameters)
            compiled = on_arrays(getattr(family.probabilities, name), y, *parameters)
            is_wrong = ~np.isclose(
                compiled, stated, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE
            )
            if is_wrong.any():
                source = "its tails= give" if family.tails else "integrating its logp gives"
                raise SpecificationError(
                    f"censoring and truncation need the tails of {family.name}, but {source} "
                    f"{compiled[is_wrong][0]:.9g} at y = {y[is_wrong][0]:.6g}, where its {name} is "
                    f"{stated[is_wrong][0]:.9g}. Check that logp has all its constants. If it has "
                    "a kink or an edge, give the family tails=lambda y, *parameters: (logcdf, "
                    "logsf)."
                )
