"""The models that a verdict on the link must survive: with curves, and with products.

A link can win merely because it bends as some variable does, or mimics a product of two. Fitting
every such model would take long, so the score tests of `results.misfit.additions` choose. Their
limits are lenient: a challenger that is fitted in vain costs time, and one that is missed can cost
the right verdict.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from pymc_softplus.model.specification import Specification
from pymc_softplus.results.misfit import additions
from pymc_softplus.results.misfit.additions import Lack, Line, Product
from pymc_softplus.results.misfit.expansion import Expansion
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.terms import rewriting
from pymc_softplus.terms.design import parse

# A challenger takes each addition whose p-value lies below this.
_WORTH_ADDING = 0.05
# It is fitted if all the tests together reject at this level...
_WORTH_FITTING = 0.02
# ...or if its additions should gain so much elpd between them.
_LARGE_GAIN = 8.0


def _taken(lacks: Iterable[Lack]) -> list[Lack]:
    return [lack for lack in lacks if lack.p_value < _WORTH_ADDING]


def expected_gain(tested: Iterable[Line | Product]) -> float:
    """Return the elpd that the additions worth taking should gain."""
    return sum(max(lack.gain, 0) for lack in _taken(each.lack for each in tested))


def is_lacking(tested: Sequence[Line | Product]) -> bool:
    """Tell whether some tests show that a fit lacks anything."""
    is_rejected = any(each.lack.p_value < _WORTH_FITTING / len(tested) for each in tested)
    return is_rejected or expected_gain(tested) > _LARGE_GAIN


class Screen:
    """The tests of one fit, each made at most once. ``parameter`` is the one that is compared."""

    def __init__(self, posterior: Posterior, parameter: str) -> None:
        self._posterior = posterior
        self._parameter = parameter
        self._lines: dict[str, list[Line]] = {}

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self._posterior)

    def lines(self, parameters: Iterable[str]) -> list[Line]:
        """Return the straight lines of some parameters."""
        found = []
        for name in parameters:
            if name not in self._lines:
                self._lines[name] = additions.lines(self._expansion, name)
            found += self._lines[name]
        return found

    @cached_property
    def products(self) -> list[Product]:
        return additions.products(self._expansion, self._parameter)


def bending(lines: Iterable[Line]) -> list[Line]:
    """Return once each of the lines that some test would let bend."""
    taken = [line for line in lines if line.lack.p_value < _WORTH_ADDING]
    return list({(line.parameter, line.feature.label): line for line in taken}.values())


def interacting(products: Iterable[Product]) -> list[Product]:
    """Return the products that are worth adding."""
    return [product for product in products if product.lack.p_value < _WORTH_ADDING]


def _rewritten(specification: Specification, formulas: Mapping[str, str]) -> Specification:
    """Give some parameters new formulas.

    Flat priors become the default ones, since the data need not determine every new coefficient.
    """
    designs = dict(specification.designs)
    priors = dict(specification.priors)
    for name, text in formulas.items():
        design = parse(text, designs[name].formula.response is not None, name)
        designs[name] = design.with_graphs(specification.neighbours).with_timeline(
            specification.timeline
        )
        own = priors[name]
        lost = {x.label for x in specification.designs[name].formula.features}
        lost -= {x.label for x in design.formula.features}
        priors[name] = (
            {k: x for k, x in own.items() if k not in lost} if isinstance(own, dict) else None
        )
    return replace(specification, designs=designs, priors=priors)


def with_curves(specification: Specification, lines: list[Line]) -> Specification:
    """Let some lines bend."""
    formulas = {}
    for name, design in specification.designs.items():
        own = [(line.feature, line.distinct) for line in lines if line.parameter == name]
        if own:
            formulas[name] = rewriting.with_curves(design, own)
    return _rewritten(specification, formulas)


def with_products(
    specification: Specification, parameter: str, products: list[Product]
) -> Specification:
    """Add some products to one parameter."""
    pairs = [product.features for product in products]
    text = rewriting.with_products(specification.designs[parameter], pairs)
    return _rewritten(specification, {parameter: text})
