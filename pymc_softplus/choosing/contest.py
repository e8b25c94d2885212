"""The steps from a model as it is written to a verdict on its link.

"Additive" claims that a unit of each variable adds a fixed amount, whatever the others are. That is
only worth saying of a model that describes the data, so the three links meet challengers:

1. Straight lines may bend, in the compared parameter and in the family's first. If some link then
   clearly beats the best written model, the links are compared with those curves.
2. If a link wins, and products of the variables under it clearly gain at least half of the *lead*,
   the verdict is "neither". The lead is the gap between the additive and the multiplicative link.

With only one variable the links differ in shape alone, so that variable stays straight in step 1.
In step 2 its curve, under the best link, takes the place of the products.
"""

from collections.abc import Iterable

from pymc_softplus.choosing import challengers
from pymc_softplus.choosing.challengers import Screen
from pymc_softplus.choosing.rivals import Rivals, Scored
from pymc_softplus.model.specification import Specification
from pymc_softplus.results.criteria import Elpd
from pymc_softplus.results.misfit.additions import Line, Product
from pymc_softplus.results.reporting.convergence import has_failed
from pymc_softplus.scoring.verdict import NEITHER, UNDECIDED, Verdict, beats, gap, verdict

# A challenger overturns a verdict if it gains this share of the lead.
_SHARE_OF_LEAD = 0.5
# Products are fitted if their score tests promise this share of it.
_PROMISED_SHARE = 0.2
# A winner that lacks something must beat its curved opposite by this share of a clear gain.
_DOUBTING_SHARE = 0.5


def _best(fits: dict[str, Scored]) -> str:
    return max(fits, key=lambda link: fits[link].score.elpd)


def _joined(names: Iterable[str]) -> str:
    *others, last = dict.fromkeys(names)
    return f"{', '.join(others)} and {last}" if others else last


class Contest:
    """Making one runs the steps.

    Attributes
    ----------
    fits : dict
        By name, the three links as written and each challenger that changed the comparison.
    compared : list of str
        The names of the three fits that were set against each other.
    word, sentence : str
        The verdict, and its reasons with what was tried.
    """

    def __init__(self, rivals: Rivals, specification: Specification) -> None:
        self._rivals = rivals
        self._parameter = rivals.parameter
        self._has_one_variable = len(specification.designs[self._parameter].columns) == 1
        self._notes: list[str] = []
        self._vain_curves: dict[str, Scored] = {}
        self.fits: dict[str, Scored] = {}
        self._compare(specification, rivals.fitted(specification), suffix="")

        if not self._failed:
            self._try_curves()
        scores = {link: fit.score for link, fit in self._links.items()}
        found = verdict(self._parameter, scores, self._failed)
        found = self._doubted(found) or found
        if not self._failed:
            challenge = self._try_own_curve if self._has_one_variable else self._try_products
            found = challenge(found) or found
        self.word = found.word
        self.sentence = " ".join([found.sentence, *self._notes])

    def _compare(self, specification: Specification, links: dict[str, Scored], suffix: str) -> None:
        """Make some fits of the three links the ones that are compared."""
        self._specification = specification
        self._links = links
        self._suffix = suffix
        self._screens = {k: Screen(fit.posterior, self._parameter) for k, fit in links.items()}
        self._failed = [k + suffix for k, fit in links.items() if has_failed(fit.posterior)]
        self.compared = [link + suffix for link in links]
        self.fits |= dict(zip(self.compared, links.values(), strict=True))

    def _challenger_name(self, link: str, kind: str) -> str:
        name = f"{link}{self._suffix}"
        return f"{name} further" if name.endswith(kind) else f"{name}, {kind}"

    def _names(self, lines: list[Line]) -> str:
        return _joined(
            line.feature.label + (f" (in {line.parameter})" * (line.parameter != self._parameter))
            for line in lines
        )

    def _curved(self, parameters: list[str]) -> tuple[list[Line], dict[str, Scored]]:
        """Return any straight lines that should bend, and the fits in which they do."""
        best = self._screens[_best(self._links)]
        straight = best.lines(parameters)
        if not straight:
            return [], {}
        # If another link with curves is right, the best one lacks either curves or products.
        tested: list[Line | Product] = [*straight, *best.products]
        if not challengers.is_lacking(tested):
            return [], {}
        tests = [line for screen in self._screens.values() for line in screen.lines(parameters)]
        lines = challengers.bending(tests)
        if not lines:
            return [], {}
        specification = challengers.with_curves(self._specification, lines)
        return lines, self._rivals.fitted(specification, is_challenger=True)

    def _try_curves(self) -> None:
        """Let lines bend while that gains, since one missing curve may hide another."""
        parameters = list(dict.fromkeys([next(iter(self._specification.designs)), self._parameter]))
        if self._has_one_variable:
            parameters.remove(self._parameter)
        written = self._best_score
        bent: list[Line] = []
        while not self._failed:
            lines, curved = self._curved(parameters)
            if not any(beats(fit.score, self._best_score) for fit in curved.values()):
                self._vain_curves = curved
                break
            bent += lines
            specification = challengers.with_curves(self._specification, lines)
            self._compare(specification, curved, suffix=", curved")

        if bent:
            # The best fit's gain may be less certain than the one that let the curves in.
            clear = {link: x for link, x in self._links.items() if beats(x.score, written)}
            link = _best(clear or self._links)
            self._notes.append(
                f"The links are compared with a curve in {self._names(bent)}, with which {link} "
                f"gains {gap(self._links[link].score, written)} over the best model as written."
            )
        elif self._vain_curves:
            additive, _, multiplicative = curved
            ahead, behind = sorted([additive, multiplicative], key=lambda x: -curved[x].score.elpd)
            self._notes.append(
                f"A curve in {self._names(lines)} gains nothing clear, and with it {ahead} leads "
                f"{behind} by {gap(curved[ahead].score, curved[behind].score)}."
            )
        elif straight := self._screens[_best(self._links)].lines(parameters):
            self._notes.append(f"Tests find no need of a curve in {self._names(straight)}.")

    @property
    def _best_score(self) -> Elpd:
        return self._links[_best(self._links)].score

    def _doubted(self, found: Verdict) -> Verdict | None:
        """Withhold a verdict if the winner failed its tests, and the opposite link can match it.

        Curves cost some elpd, so the right link with curves may gain nothing clear in few rows.
        """
        additive, _, multiplicative = self._links
        opposite = {additive: multiplicative, multiplicative: additive}.get(found.winner or "")
        if opposite not in self._vain_curves or found.winner is None:
            return None
        rival = self._vain_curves[opposite]
        forms = [self._links[found.winner], self._vain_curves[found.winner]]
        winner = max(forms, key=lambda fit: fit.score.elpd)
        if beats(winner.score, rival.score, _DOUBTING_SHARE):
            return None
        self.fits[self._challenger_name(opposite, "curved")] = rival
        return Verdict(
            UNDECIDED,
            f"The data do not say whether effects on {self._parameter} add or multiply: "
            f"{found.winner} wins, but does not describe them fully, and its lead over {opposite} "
            f"with curves is {gap(winner.score, rival.score)} in elpd.",
        )

    @property
    def _lead(self) -> float:
        additive, _, multiplicative = self._links.values()
        return abs(additive.score.elpd - multiplicative.score.elpd)

    def _overturned(
        self, link: str, specification: Specification, kind: str, addition: str
    ) -> Verdict | None:
        """Fit a challenger under one link, and return "neither" if it gains enough."""
        fit = self._rivals.fitted(specification, is_challenger=True, only=link)[link]
        beaten = self._links[link].score
        gain = fit.score.elpd - beaten.elpd
        if not (beats(fit.score, beaten) and gain >= _SHARE_OF_LEAD * self._lead):
            return None
        name = self._challenger_name(link, kind)
        self.fits[name] = fit
        if has_failed(fit.posterior):
            return verdict(self._parameter, {}, [name])
        additive, _, multiplicative = self._links
        return Verdict(
            NEITHER,
            f"No link describes the effects on {self._parameter}: under {link}, {addition} gains "
            f"{gap(fit.score, beaten)} in elpd, where {additive} and {multiplicative} differ by "
            f"{self._lead:.1f}.",
        )

    def _try_own_curve(self, _: Verdict) -> Verdict | None:
        link = _best(self._links)
        lines = self._screens[link].lines([self._parameter])
        if not lines:
            return None
        addition = f"a curve in {self._names(lines)}"
        if challengers.is_lacking(lines):
            specification = challengers.with_curves(self._specification, lines)
            if overturned := self._overturned(link, specification, "curved", addition):
                return overturned
        self._notes.append(
            f"With one variable, links differ in shape alone. Trying {addition} does not change "
            "the verdict."
        )
        return None

    def _try_products(self, found: Verdict) -> Verdict | None:
        if found.winner is None:
            return None
        tested = self._screens[found.winner].products
        if not tested:
            return None
        is_promising = challengers.expected_gain(tested) > _PROMISED_SHARE * self._lead
        if is_promising and challengers.is_lacking(tested):
            products = challengers.interacting(tested)
            specification = challengers.with_products(
                self._specification, self._parameter, products
            )
            names = _joined(":".join(x.label for x in each.features) for each in products)
            addition = f"adding {names}"
            if overturned := self._overturned(found.winner, specification, "products", addition):
                return overturned
        self._notes.append("Products of the variables do not change the verdict.")
        return None
