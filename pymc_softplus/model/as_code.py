"""A specification as the call that makes it, for messages whose advice is to be pasted."""

from dataclasses import astuple

from pymc_softplus.families import is_built_in
from pymc_softplus.links import Link
from pymc_softplus.model.priors.user import Prior, TensorPrior, TermPriors
from pymc_softplus.model.specification import Specification


def _dictionary(entries: dict[str, str]) -> str:
    return "{" + ", ".join(f"{key!r}: {code}" for key, code in entries.items()) + "}"


def _link(link: Link) -> str:
    return f"pms.{link!r}" if astuple(link) else repr(link.name)


def _prior(prior: Prior | TensorPrior) -> str:
    parameters = [f"{name}={value!r}" for name, value in prior.parameters]
    return f"pms.Prior({', '.join([repr(prior.distribution), *parameters])})"


def _term_priors(priors: TermPriors) -> str:
    if not isinstance(priors, dict):
        return repr(priors)
    return _dictionary({term: _prior(prior) for term, prior in priors.items()})


def regression_call(spec: Specification) -> str:
    """Return the call of `Regression`. A family of the user's is written as ``family``."""
    formulas = {name: design.formula.text for name, design in spec.designs.items()}
    (_, main_formula), *other_formulas = formulas.items()
    options = dict(other_formulas) | dict(spec.response.known.fixed) | spec.options
    keywords = {name: repr(value) for name, value in options.items() if value is not None}
    keywords["links"] = _dictionary({name: _link(link) for name, link in spec.links.items()})
    priors = {name: _term_priors(each) for name, each in spec.priors.items() if each}
    if priors:
        keywords["priors"] = _dictionary(priors)

    family = repr(spec.family.name) if is_built_in(spec.family) else "family"
    arguments = [repr(main_formula), family, *(f"{name}={x}" for name, x in keywords.items())]
    return f"pms.Regression({', '.join(arguments)})"
