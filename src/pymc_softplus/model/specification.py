"""What a regression is before it meets data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pymc_softplus.design.expression import Expression
from pymc_softplus.design.formula import Formula, parse
from pymc_softplus.errors import SpecificationError, check_choice, check_fraction, is_number
from pymc_softplus.families.base import Family
from pymc_softplus.links import Link
from pymc_softplus.model.priors import TermPriors, checked_term_priors

_COMMON_OPTIONS = ("links", "priors", "weights", "missing")


@dataclass(frozen=True)
class Specification:
    """A family with a formula, a link and priors for each parameter, all checked."""

    family: Family
    response: Expression
    formulas: dict[str, Formula]
    links: dict[str, Link]
    priors: dict[str, TermPriors]
    weights: str | None
    exposure: str | None
    missing: str
    threshold: float | None
    threshold_quantile: float | None

    def lines(self, links: Mapping[str, Link]) -> list[str]:
        """Describe each parameter's formula, link and priors, then the options in use."""
        formulas = {
            name: " ".join((f.text if f.response else f"{name} ~ {f.text.strip(' ~')}").split())
            for name, f in self.formulas.items()
        }
        width, lines = max(map(len, formulas.values())), []
        for name, formula in formulas.items():
            priors = self.priors[name]
            own = [f"{k} ~ {v!r}" for k, v in priors.items()] if isinstance(priors, dict) else []
            rest = (
                "flat priors" if priors == "flat" else "otherwise " * bool(own) + "default priors"
            )
            details = f"{name}: {links[name].label} link; {', '.join([*own, rest])}"
            lines += (
                [f"  {formula:{width}}    {details}"]
                if width < 40
                else [f"  {formula}", f"      {details}"]
            )
        keys = ("exposure", "weights", "threshold", "threshold_quantile")
        return lines + [f"  {key}: {getattr(self, key)}" for key in keys if getattr(self, key)]


def specify(family: Family, formula: Any, options: Mapping[str, Any]) -> Specification:
    """Check a regression's arguments. An option that is None is absent."""
    main, *others = family.parameter_names
    allowed = [*others, *_COMMON_OPTIONS, *["exposure"] * family.takes_exposure]
    allowed += ["threshold", "threshold_quantile"] * (family.support == "excess")
    options = {name: value for name, value in options.items() if value is not None}
    if main in options:
        raise SpecificationError(f"the main formula already belongs to {main}. Remove {main}=.")
    for name in options:
        check_choice(f"keyword for a {family.name} regression", name, allowed)
    formulas = {main: parse(formula, two_sided=True)}
    formulas |= {name: parse(options.get(name, "~ 1"), two_sided=False) for name in others}
    response = formulas[main].response
    assert response is not None
    for name in ("weights", "exposure"):
        if not isinstance(options.get(name, ""), str):
            raise SpecificationError(
                f"{name} must name a column, but is a {type(options[name]).__name__}. "
                f"Add the values to the table and pass {name}='column'."
            )
    missing = options.get("missing", "raise")
    check_choice("value of missing", missing, ("raise", "drop"))
    return Specification(
        family,
        response,
        formulas,
        _links(family, options.get("links", {})),
        _priors(family, options.get("priors")),
        options.get("weights"),
        options.get("exposure"),
        missing,
        *_threshold(options.get("threshold"), options.get("threshold_quantile")),
    )


def _by_parameter(what: str, given: Any, family: Family, example: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise SpecificationError(f"{what} must be {example}, but is {given!r}.")
    for name in given:
        check_choice(f"parameter in {what}", name, family.parameter_names)
    return given


def _links(family: Family, given: Any) -> dict[str, Link]:
    example = f"a dict such as {{{family.parameter_names[0]!r}: 'exp'}}"
    given = _by_parameter("links", given, family, example)
    links = {
        each.name: each.checked_link(given.get(each.name, each.link)) for each in family.parameters
    }
    for name, link in links.items():
        if not (isinstance(link.sharpness, str | float | None)):
            raise SpecificationError(
                f"the link of {name} holds a tensor, which only pms.predictor takes. "
                "Give a number or 'estimate'."
            )
    return links


def _priors(family: Family, given: Any) -> dict[str, TermPriors]:
    names = family.parameter_names
    if given is None or (isinstance(given, str) and given == "flat"):
        return dict.fromkeys(names, given)
    example = f"None, 'flat' or a dict such as {{{names[0]!r}: {{'x': pms.Prior(...)}}}}"
    given = _by_parameter("priors", given, family, example)
    return {name: checked_term_priors(name, given.get(name)) for name in names}


def _threshold(value: Any, quantile: Any) -> tuple[float | None, float | None]:
    if value is not None and not is_number(value):
        raise SpecificationError(f"threshold must be a finite number, but is {value!r}.")
    if quantile is None:
        return None if value is None else float(value), None
    check_fraction("threshold_quantile", quantile)
    if value:
        raise SpecificationError(
            f"give threshold ({value}) or threshold_quantile ({quantile}), but not both."
        )
    return None, float(quantile)
