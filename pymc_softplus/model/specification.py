"""What a regression is before it meets data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pymc_softplus._types import Json
from pymc_softplus.errors import SpecificationError, check_choice, listing
from pymc_softplus.families.base import Family
from pymc_softplus.links import Link
from pymc_softplus.model.priors.user import TermPriors, checked_term_priors
from pymc_softplus.response import kind_for
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import column_name
from pymc_softplus.terms.design import Design, parse

_COMMON_OPTIONS = ("links", "priors", "weights", "missing")


@dataclass(frozen=True)
class Specification:
    """A family with a formula, a link and priors for each parameter, all checked."""

    response: Response
    designs: dict[str, Design]
    links: dict[str, Link]
    priors: dict[str, TermPriors]
    weights: str | None
    exposure: str | None
    missing: str

    @property
    def family(self) -> Family:
        return self.response.family

    @property
    def options(self) -> Json:
        """Return the options other than formulas, links and priors."""
        common = {"exposure": self.exposure, "weights": self.weights, "missing": self.missing}
        return common | self.response.options

    @property
    def scaled(self) -> list[str]:
        """Return the labels of the terms that have a scale."""
        designs = [*self.designs.values(), getattr(self.response, "exceedance", None)]
        return [term.label for design in designs if design for term in design.penalised]

    @property
    def open_ended(self) -> set[str]:
        """Return the columns that may hold infinite values."""
        return set(self.response.view.columns) - set(self.columns(self.designs))

    def columns(self, parameters: Iterable[str]) -> list[str]:
        """Return the columns that some of the parameters need."""
        parameters = list(parameters)
        names = [name for each in parameters for name in self.designs[each].columns]
        if self.exposure and self.family.parameter_names[0] in parameters:
            names.append(self.exposure)
        return list(dict.fromkeys(names))

    def check_as_meant(self) -> None:
        """Refuse formulas that can be fitted, but that nobody means."""
        for design in self.designs.values():
            design.formula.check_nothing_vanishes()
        # A ratio may be explained by its denominator, but not by both of its parts.
        own = self.response.feature.columns
        if set(own) <= set(self.columns(self.designs)):
            users = [name for name in self.designs if own[0] in self.columns([name])]
            raise SpecificationError(
                f"the response may not explain itself, but {own[0]!r} is used for {listing(users)} "
                "too. Remove it there."
            )

    def lines(self, links: Mapping[str, Link]) -> list[str]:
        """Describe each parameter's formula, link and priors, then the options in use."""
        formulas = {
            name: " ".join((f.text if f.response else f"{name} ~ {f.text.strip(' ~')}").split())
            for name, f in ((name, design.formula) for name, design in self.designs.items())
        }
        width = max(map(len, formulas.values()))
        lines = []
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
        return lines + [f"  {k}: {v}" for k, v in self.options.items() if v and k != "missing"]


def specify(family: Family, formula: str, options: Mapping[str, Any]) -> Specification:
    """Check a regression's arguments. An option that is None is absent."""
    main, *others = family.parameter_names
    allowed = [*others, *_COMMON_OPTIONS, *["exposure"] * family.takes_exposure]
    # A family's own parameter keeps its keyword, even if an option has that name.
    own = [name for name in kind_for(family).option_names if name not in others]
    allowed += own
    options = {name: value for name, value in options.items() if value is not None}
    if main in options:
        raise SpecificationError(f"the main formula already belongs to {main}. Remove {main}=.")
    for name in options:
        check_choice(f"keyword for a {family.name} regression", name, allowed)
    designs = {main: parse(formula, True, main)}
    designs |= {name: parse(options.get(name, "~ 1"), False, name) for name in others}
    response = designs[main].formula.response
    assert response is not None
    for name in ("weights", "exposure"):
        column_name(name, options.get(name, ""))
    missing = options.get("missing", "raise")
    check_choice("value of missing", missing, ("raise", "drop"))
    return Specification(
        kind_for(family).specify(family, response, {k: options[k] for k in own if k in options}),
        designs,
        _links(family, options.get("links", {})),
        _priors(family, options.get("priors")),
        options.get("weights"),
        options.get("exposure"),
        missing,
    )


def _by_parameter(what: str, given: object, family: Family, example: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise SpecificationError(f"{what} must be {example}, but is {given!r}.")
    for name in given:
        check_choice(f"parameter in {what}", name, family.parameter_names)
    return given


def _links(family: Family, given: object) -> dict[str, Link]:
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


def _priors(family: Family, given: object) -> dict[str, TermPriors]:
    names = family.parameter_names
    if given is None or (isinstance(given, str) and given == "flat"):
        return dict.fromkeys(names, given)
    example = f"None, 'flat' or a dict such as {{{names[0]!r}: {{'x': pms.Prior(...)}}}}"
    given = _by_parameter("priors", given, family, example)
    return {name: checked_term_priors(name, given.get(name)) for name in names}
