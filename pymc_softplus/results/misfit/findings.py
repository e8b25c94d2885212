"""The checks of a fit: whether its intervals are wide enough, and its lines and bases right.

A coefficient's *ratio* is its sandwich sd over its posterior sd. A check of spread or dependence
fails if some ratio reaches 4/3, where a 95% interval covers 86%, and lies beyond chance:

- by row, the excess must be too large for the simulation in `chance`;
- by cluster, the log of the variance must exceed that by row by some standard errors;
- along time, that will do for rows that share a time, or else the residuals must show a drift.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_softplus._threads import on_cores, one_blas_thread
from pymc_softplus.errors import ModelWarning, SpecificationError, warn
from pymc_softplus.families import family_with_dispersion
from pymc_softplus.results.misfit import additions, chance, units
from pymc_softplus.results.misfit.expansion import Expansion
from pymc_softplus.results.misfit.sandwich import Sandwich
from pymc_softplus.results.misfit.serial import Series
from pymc_softplus.results.misfit.units import Column
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.terms.rewriting import curve_of

# How the names of the checks begin
SPREAD = "spread"
TIME = "dependence along"
_LEAST_RATIO = 4 / 3
# The chance of a false alarm that each kind of check is allowed, over all that it looks at. The two
# tests of ratios ignore that the fit has adapted to the rows, so their real chance is far less.
_RATIO_LEVEL = 0.02
_DRIFT_LEVEL = 0.008
_BASIS_LEVEL = 0.004
_LINE_LEVEL = 0.01
# So many of the largest ratios are held to a simulation.
_MOST_SIMULATED = 5
# A new fit watches at most so many coefficients of a parameter, which bounds its time and memory.
_MOST_WATCHED = 32
# Fewer draws than this tell too little of the posterior covariance.
_FEWEST_DRAWS = 100
_RATIO = "sd ratio"


class Finding(NamedTuple):
    """One row of the table, with the sentence that a fit warns by."""

    check: str
    figure: float
    measure: str
    ok: bool
    fix: str
    message: str = ""


class _Ratios:
    """Judges sandwich covariances against the fit's."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion = expansion
        self._fitted = expansion.variances(expansion.covariance)
        self._rows = Sandwich(expansion)
        self._by_row = self._variances(self._rows, self._rows.meat)

    def _variances(self, sandwich: Sandwich, meat: np.ndarray) -> np.ndarray:
        return self._expansion.variances(sandwich.covariance(meat)).clip(0)

    def _is_large(self, variances: np.ndarray) -> np.ndarray:
        return variances >= _LEAST_RATIO**2 * self._fitted

    def _is_clear_by_simulation(self) -> np.ndarray:
        """Tell which of the largest variances by row are too large for the model."""
        is_clear = np.zeros(len(self._fitted), bool)
        largest = np.argsort(self._by_row / self._fitted)[-_MOST_SIMULATED:]
        suspects = largest[self._is_large(self._by_row)[largest]]
        if len(suspects):
            excesses = (self._by_row - self._fitted)[suspects]
            p_values = chance.p_values(self._rows, suspects, excesses)
            is_clear[suspects] = p_values < _RATIO_LEVEL / len(is_clear)
        return is_clear

    def _finding(
        self, check: str, variances: np.ndarray, is_clear: np.ndarray, cause: str, fix: str
    ) -> Finding:
        """Report the largest ratio, among the clear ones if there are any."""
        ratios = np.sqrt(variances / self._fitted)
        if not is_clear.any():
            return Finding(check, float(ratios.max()), _RATIO, True, "")
        worst = int(np.argmax(ratios * is_clear))
        parameter, term = self._expansion.labels[worst]
        covered = 2 * special.ndtr(special.ndtri(0.975) / ratios[worst]) - 1
        message = (
            f"the intervals are too narrow, since {cause}: the sd of {term!r} of {parameter} "
            f"should be {ratios[worst]:.1f} times as large, and its 95% interval covers about "
            f"{covered:.0%}. Use {fix}"
        )
        return Finding(check, float(ratios[worst]), _RATIO, False, fix, message)

    def spread(self) -> Finding:
        family = self._expansion.posterior.family
        is_clear = self._is_clear_by_simulation()
        cause = f"the rows do not vary as this {family.name} model says"
        finding = self._finding(SPREAD, self._by_row, is_clear, cause, "fit.robust()")
        wider = family_with_dispersion(family)
        main = next(iter(self._expansion.blocks))
        if finding.ok or wider is None or self._rows.dispersion(main) < _LEAST_RATIO:
            return finding
        return finding._replace(message=f"{finding.message}, or the family {wider.name!r}")

    def _of_clusters(self, sandwich: Sandwich) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances, and which of them are clearly not those of independent rows."""
        variances = self._variances(sandwich, sandwich.meat)
        is_large = self._is_large(variances)
        if not is_large.any():
            return variances, is_large
        independent = np.maximum(self._by_row, self._fitted)
        log_ratios = np.log(np.maximum(variances / independent, 1))
        limit = -special.ndtri(_RATIO_LEVEL / len(variances))
        return variances, is_large & (log_ratios * variances > limit * sandwich.errors)

    def within(self, name: str, argument: str, clusters: np.ndarray) -> Finding:
        variances, is_clear = self._of_clusters(Sandwich(self._expansion, clusters))
        cause = f"rows depend on each other within {name}"
        fix = f"fit.robust(groups={argument})"
        return self._finding(f"dependence within {name}", variances, is_clear, cause, fix)

    def along(self, name: str, argument: str, series: Series, level: float) -> Finding:
        sandwich = series.sandwich
        _, is_clear = self._of_clusters(sandwich)
        drift = series.drift()
        variances = self._variances(sandwich, sandwich.meat + drift.meat)
        is_clear |= series.may_drift and special.chdtrc(1, drift.evidence) < level
        is_clear &= self._is_large(variances)
        cause = f"rows depend on each other along {name}"
        fix = f"fit.robust(time={argument})"
        finding = self._finding(f"{TIME} {name}", variances, is_clear, cause, fix)
        if finding.ok or self._expansion.posterior.binding.specification.is_in_time:
            return finding
        terms = f"give the model time={argument} and the term ar(), or lag() and feedback()"
        return finding._replace(message=f"{finding.message}, or {terms}")

    def _is_suspect(self, series: Series) -> bool:
        """Tell quickly whether the check along some times could fail."""
        if series.may_drift:
            return True
        has_shared_times = len(series.sandwich.counts) < self._expansion.weights.sum()
        return bool(has_shared_times and self._of_clusters(series.sandwich)[1].any())

    def along_apparent_times(self, only_suspects: bool) -> Iterator[Finding]:
        found = units.apparent_times(self._expansion.posterior)
        for name, times in found.items():
            series = Series(self._expansion, times)
            if not only_suspects or self._is_suspect(series):
                yield self.along(name, repr(name), series, _DRIFT_LEVEL / len(found))


def _lines(expansion: Expansion) -> Iterator[Finding]:
    lines = [line for name in expansion.blocks for line in additions.lines(expansion, name)]
    for parameter, feature, distinct, lack in lines:
        is_ok = lack.p_value >= _LINE_LEVEL / len(lines)
        fix = "" if is_ok else curve_of(feature, distinct)
        check = f"straight line {feature.label} of {parameter}"
        yield Finding(check, max(lack.gain, 0), "elpd gain", is_ok, fix)


def _bases(expansion: Expansion) -> Iterator[Finding]:
    predictors = expansion.problem.predictors.items()
    smooths = [(name, part.term) for name, each in predictors for part in each.smooths]
    for parameter, term in smooths:
        found = additions.shortfall(expansion, parameter, term)
        if found is None:
            continue
        is_ok = found.ratio < _LEAST_RATIO or found.p_value >= _BASIS_LEVEL / len(smooths)
        message = (
            f"{term.label} of {parameter} cannot follow the data, and its error is at least "
            f"{found.ratio:.1f} times its sd. Its basis is too small: give it k={found.size}"
        )
        fix = "" if is_ok else f"k={found.size}"
        check = f"basis of {term.label} of {parameter}"
        yield Finding(check, found.ratio, "error / sd", is_ok, fix, message)


def _name_and_argument(option: str, column: Column | None) -> tuple[str, str]:
    """Return what to call a caller's groups or times in a sentence, and in code."""
    return (column, repr(column)) if isinstance(column, str) else (option, option)


def whole_expansion(posterior: Posterior, question: str) -> Expansion:
    """Return the expansion in all coefficients, if there are draws enough for it."""
    posterior.check_has_seen_data(question)
    width = sum(term.width for x in posterior.binding.designs.values() for term in x.terms)
    needed = max(2 * width, _FEWEST_DRAWS)
    if np.prod(posterior.shape) < needed:
        raise SpecificationError(
            f"{question} needs {needed} draws for this model, but the fit has "
            f"{np.prod(posterior.shape)}. Fit it again with draws={needed}."
        )
    return Expansion(posterior)


def table(posterior: Posterior, groups: Column | None, time: Column | None) -> pd.DataFrame:
    """Return all checks, one to a row."""
    posterior = posterior.as_fitted
    clusters = None if groups is None else units.clusters(posterior, groups)
    times = None if time is None else units.times(posterior, time)
    expansion = whole_expansion(posterior, "check")
    ratios = _Ratios(expansion)
    found = [ratios.spread(), *_lines(expansion), *_bases(expansion)]
    if clusters is not None:
        found.append(ratios.within(*_name_and_argument("groups", groups), clusters))
    if times is None:
        found += ratios.along_apparent_times(only_suspects=False)
    else:
        name, argument = _name_and_argument("time", time)
        found.append(ratios.along(name, argument, Series(expansion, times), _DRIFT_LEVEL))
    return pd.DataFrame(found).drop(columns="message").set_index("check")


def _misfits(posterior: Posterior) -> dict[str, str]:
    """Word each check that a fit warns of and has failed, by its name."""
    expansion = Expansion(posterior, _MOST_WATCHED)
    ratios = _Ratios(expansion)
    along_time = [each for each in ratios.along_apparent_times(only_suspects=True) if not each.ok]
    # The call that mends dependence mends the spread too.
    of_intervals = max(along_time, key=lambda each: each.figure) if along_time else ratios.spread()
    return {each.check: each.message for each in [*_bases(expansion), of_intervals] if not each.ok}


def warn_of_misfits(posterior: Posterior) -> None:
    """Check a new fit. Note what fails in its draws, and raise a warning for each."""
    if np.prod(posterior.shape) < _FEWEST_DRAWS:
        return
    with one_blas_thread(), on_cores(posterior.cores):
        posterior.draws.misfits.update(_misfits(posterior))
    for message in posterior.draws.misfits.values():
        warn(f"{message}.", ModelWarning)
