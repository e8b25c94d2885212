"""What a regression is before it meets data."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pymc_softplus._types import Json
from pymc_softplus.errors import SpecificationError, check_choice, listing
from pymc_softplus.families.base import Family, Parameter, Walled
from pymc_softplus.formula.lags import Lag
from pymc_softplus.formula.parser import Formula
from pymc_softplus.formula.timeline import Timeline
from pymc_softplus.links import Link
from pymc_softplus.model.priors.user import TermPriors, checked_term_priors
from pymc_softplus.response import kind_for
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import column_name
from pymc_softplus.response.known import Known, check_takes_precision, fixed_values
from pymc_softplus.terms.design import Design, check_graphs, parse
from pymc_softplus.terms.neighbours import Neighbours, checked_graphs

_COMMON_OPTIONS = ("links", "priors", "weights", "missing", "neighbours", "time", "series")
# The links under which feedback() has a meaning, and the same bounds on its coefficients
_FEEDBACK_LINKS = ("softplus", "exp", "identity", "softclip")
# If a formula is printed this wide, every link and prior goes on a line of its own.
_WIDE_FORMULA = 40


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
    # The user's graphs. After loading there are none here, and each term has its own.
    neighbours: dict[str, Neighbours] = field(default_factory=dict)
    timeline: Timeline | None = None

    @property
    def family(self) -> Family:
        return self.response.family

    @property
    def parameters(self) -> list[Parameter]:
        """Return the family's parameters that are not fixed, and so have a formula."""
        return self.response.known.estimated

    @property
    def options(self) -> Json:
        """Return the options other than formulas, links and priors."""
        common = {"exposure": self.exposure, "weights": self.weights, "missing": self.missing}
        if self.timeline:
            common |= {"time": self.timeline.time, "series": self.timeline.series}
        return common | self.response.options

    @property
    def lags(self) -> list[Lag]:
        """Return those that its formulas take."""
        exceedance = getattr(self.response, "exceedance", None)
        designs = filter(None, [*self.designs.values(), exceedance])
        return list(dict.fromkeys(lag for design in designs for lag in design.formula.lags))

    @property
    def response_lags(self) -> list[Lag]:
        return [lag for lag in self.lags if lag.column in self.response.feature.columns]

    @property
    def is_recursive(self) -> bool:
        """Tell whether a row follows from the responses or parameters before it."""
        return bool(self.response_lags) or any(x.feedback for x in self.designs.values())

    @property
    def is_in_time(self) -> bool:
        """Tell whether it has ``ar()``, ``lag()`` or ``feedback()``."""
        return any(design.is_in_time for design in self.designs.values())

    @property
    def open_ended(self) -> set[str]:
        """Return the columns that may hold infinite values."""
        return set(self.response.view.columns) - set(self.columns(self.designs))

    def columns(self, parameters: Iterable[str]) -> list[str]:
        """Return the columns that some of the parameters need."""
        parameters = list(parameters)
        names = [name for parameter in parameters for name in self.designs[parameter].columns]
        if self.exposure and self.family.parameter_names[0] in parameters:
            names.append(self.exposure)
        return list(dict.fromkeys(names))

    def check_as_meant(self) -> None:
        """Refuse formulas and links that can be fitted, but that nobody means."""
        for design in self.designs.values():
            design.formula.check_nothing_vanishes()
        for parameter in self.parameters:
            link = self.links[parameter.name]
            if (
                link.bounds == (0, 1)
                and parameter.domain != "unit"
                and not isinstance(parameter, Walled)
            ):
                raise SpecificationError(
                    f"the {link.label} link is for a probability, and would keep {parameter.name} "
                    f"below 1. Use links={{{parameter.name!r}: 'softplus'}}."
                )
        self.check_feedback()
        exceedance = getattr(self.response, "exceedance", None)
        check_graphs(filter(None, [*self.designs.values(), exceedance]), self.neighbours)
        # A ratio may be explained by its denominator, but not by both of its parts.
        response_columns = self.response.feature.columns
        if set(response_columns) <= set(self.columns(self.designs)):
            column = response_columns[0]
            users = [name for name in self.designs if column in self.columns([name])]
            raise SpecificationError(
                f"the response may not explain itself, but {column!r} is used for {listing(users)} "
                "too. Remove it there."
            )

    def check_feedback(self) -> None:
        """Refuse a feedback() that its link or its other terms leave no meaning."""
        for name, design in self.designs.items():
            if design.feedback:
                _check_feedback(name, design, self.links[name])

    def lines(self, links: Mapping[str, Link]) -> list[str]:
        """Describe each parameter's formula, link and priors, then the options in use."""
        formulas = {name: _formula_text(name, x.formula) for name, x in self.designs.items()}
        width = max(map(len, formulas.values()))
        lines = []
        for name, formula in formulas.items():
            details = f"{name}: {links[name].label} link; {_priors_text(self.priors[name])}"
            if width < _WIDE_FORMULA:
                lines.append(f"  {formula:{width}}    {details}")
            else:
                lines += [f"  {formula}", f"      {details}"]
        lines += [f"  {name} = {x:g}, fixed" for name, x in self.response.known.fixed.items()]
        for option, value in self.options.items():
            if value and option != "missing":
                lines.append(f"  {option}: {value}")
        return lines


def _check_feedback(parameter: str, design: Design, link: Link) -> None:
    if link.name not in _FEEDBACK_LINKS or link.is_estimated:
        raise SpecificationError(
            f"feedback() needs one of the links {listing(_FEEDBACK_LINKS)} with a fixed or 'auto' "
            f"sharpness, but {parameter} has {link.label}. Choose one of those in links=."
        )
    if design.chain:
        raise SpecificationError(
            f"feedback() and ar() both give {parameter} a memory, and cannot be told apart. "
            "Keep one."
        )


def _formula_text(parameter: str, formula: Formula) -> str:
    """Write a formula on one line, with its parameter on the left if it has no response."""
    text = formula.text if formula.response else f"{parameter} ~ {formula.text.strip(' ~')}"
    return " ".join(text.split())


def _priors_text(priors: TermPriors) -> str:
    if priors == "flat":
        return "flat priors"
    if not (isinstance(priors, dict) and priors):
        return "default priors"
    by_term = [f"{label} ~ {prior!r}" for label, prior in priors.items()]
    return ", ".join([*by_term, "otherwise default priors"])


def specify(family: Family, formula: str, options: Mapping[str, Any]) -> Specification:
    """Check a regression's arguments. An option that is None is absent."""
    main, *others = family.parameter_names
    response_kind = kind_for(family)
    # A family's own parameter keeps its keyword, even if an option has that name.
    response_keywords = [name for name in response_kind.option_names if name not in others]
    options = {name: value for name, value in options.items() if value is not None}
    _check_keywords(family, options, response_keywords)

    designs = {main: parse(formula, two_sided=True, parameter=main)}
    fixed = fixed_values(family, options)
    for name in others:
        if name not in fixed:
            designs[name] = parse(options.get(name, "~ 1"), two_sided=False, parameter=name)
    for design in designs.values():
        design.formula.check_has_linear_term()
    neighbours = checked_graphs(options.get("neighbours", {}))
    timeline = Timeline.specify(options.get("time"), options.get("series"))
    designs = {k: x.with_graphs(neighbours).with_timeline(timeline) for k, x in designs.items()}
    for name in ("weights", "exposure"):
        column_name(name, options.get(name, ""))
    missing = options.get("missing", "raise")
    check_choice("value of missing", missing, ("raise", "drop"))

    feature = designs[main].formula.response
    assert feature is not None
    response_options = {name: options[name] for name in response_keywords if name in options}
    response = response_kind.specify(family, feature, response_options)
    known = replace(response.known, fixed=fixed)
    return Specification(
        response=replace(response, known=known),
        designs=designs,
        links=_links(known, options.get("links", {})),
        priors=_priors(known, options.get("priors")),
        weights=options.get("weights"),
        exposure=options.get("exposure"),
        missing=missing,
        neighbours=neighbours,
        timeline=timeline,
    )


def _check_keywords(family: Family, keywords: Collection[str], of_response: list[str]) -> None:
    """Refuse a keyword that is neither a further parameter's nor an option for this family."""
    main, *others = family.parameter_names
    if main in keywords:
        raise SpecificationError(f"the main formula already belongs to {main}. Remove {main}=.")
    if "precision" in keywords and "precision" in of_response:
        check_takes_precision(family)
    allowed = [*others, *_COMMON_OPTIONS]
    if family.takes_exposure:
        allowed.append("exposure")
    allowed += of_response
    for keyword in keywords:
        check_choice(f"keyword for a {family.name} regression", keyword, allowed)


def _by_parameter(option: str, value: object, known: Known, example: str) -> Mapping[str, Any]:
    """Refuse anything but a mapping from some of the estimated parameters."""
    if not isinstance(value, Mapping):
        raise SpecificationError(f"{option} must be {example}, but is {value!r}.")
    for name in value:
        check_choice(f"parameter in {option}", name, known.family.parameter_names)
        if name in known.fixed:
            raise SpecificationError(
                f"{option} are for parameters that are estimated, but {name} is fixed at "
                f"{known.fixed[name]:g}. Remove {name!r} from {option}=, or remove {name}=."
            )
    return value


def _links(known: Known, option: object) -> dict[str, Link]:
    """Return every parameter's link: the one in ``links=``, or else the family's."""
    example = f"a dict such as {{{known.estimated[0].name!r}: 'exp'}}"
    chosen = _by_parameter("links", option, known, example)
    links = {}
    for parameter in known.estimated:
        links[parameter.name] = parameter.checked_link(chosen.get(parameter.name, parameter.link))
    for name, link in links.items():
        if not isinstance(link.sharpness, str | float | None):
            raise SpecificationError(
                f"the link of {name} holds a tensor, which only pms.predictor takes. "
                "Give a number or 'estimate'."
            )
    return links


def _priors(known: Known, option: object) -> dict[str, TermPriors]:
    """Return every parameter's priors, given ``priors=``."""
    names = [parameter.name for parameter in known.estimated]
    if option is None or (isinstance(option, str) and option == "flat"):
        return dict.fromkeys(names, option)
    example = f"None, 'flat' or a dict such as {{{names[0]!r}: {{'x': pms.Prior(...)}}}}"
    chosen = _by_parameter("priors", option, known, example)
    return {name: checked_term_priors(name, chosen.get(name)) for name in names}
