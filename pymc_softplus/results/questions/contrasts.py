"""What each effect compares: a variable's value before and after."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from pymc_softplus._types import Level
from pymc_softplus.errors import SpecificationError, check_choice, is_number, suggest
from pymc_softplus.formula import dates
from pymc_softplus.formula.levels import codes_in
from pymc_softplus.formula.table import numbers
from pymc_softplus.results.questions.scenario import Changes, Scenario
from pymc_softplus.results.questions.variables import (
    as_numbers,
    checked_value,
    covariates,
    factor_levels,
    is_switch,
)

Change = Mapping[str, float | Sequence[Level]] | None
Variables = str | Sequence[str] | None


class Contrast(NamedTuple):
    """A variable goes from the first of two ``ends`` to the second, or else moves by a ``step``."""

    label: str
    variable: str
    ends: tuple[Level, Level] | None = None
    step: float = 1.0

    @property
    def words(self) -> str:
        if self.ends is None:
            return f"{self.variable} {'-' if self.step < 0 else '+'} {abs(self.step):g}"
        return f"{self.variable} from {self.ends[0]} to {self.ends[1]}"

    def before_and_after(self, scenario: Scenario, setting: Changes) -> tuple[Changes, Changes]:
        """Return the changes to the rows, under one setting of ``at=``."""
        name = self.variable
        if self.ends is not None:
            return {**setting, name: self.ends[0]}, {**setting, name: self.ends[1]}
        column = scenario.frame[name]
        start = as_numbers(setting[name])[0] if name in setting else numbers(column)
        moved = start + self.step
        return setting, {
            **setting,
            name: dates.like(column, moved) if dates.is_date(column) else moved,
        }


def _is_pair(value: Any) -> bool:
    is_ordered = pd.api.types.is_list_like(value) and not isinstance(value, Mapping | set)
    return is_ordered and len(value) == 2


def _of_number(scenario: Scenario, name: str, change: Any) -> Contrast:
    if change is None:
        return Contrast(name, name, (0, 1) if is_switch(scenario.posterior, name) else None)
    if isinstance(change, dates.DURATION_TYPES):
        change = dates.length_in_days(change)
    if is_number(change):
        return Contrast(name, name, step=float(change))
    if _is_pair(change):
        with suppress(SpecificationError):
            before, after = (checked_value(scenario.posterior, name, x, "change") for x in change)
            return Contrast(name, name, (before, after))
    raise SpecificationError(
        f"the change in {name!r} must be a step or a pair of numbers or dates, but is "
        f"{change!r:.60}. Write change={{{name!r}: 10}} or change={{{name!r}: (20, 60)}}."
    )


def _of_factor(name: str, levels: list[Level], change: Any) -> Iterator[Contrast]:
    if change is not None:
        if not _is_pair(change):
            raise SpecificationError(
                f"{name!r} is a factor, so its change must be a pair of levels, but is "
                f"{change!r:.60}. Write change={{{name!r}: {tuple(levels[:2])}}}."
            )
        codes = codes_in(pd.Series(list(change), name=name), levels)
        for level, code in zip(change, codes, strict=True):
            if code < 0:
                raise SpecificationError(
                    f"unknown level {level!r} of {name!r} in change. {suggest(level, levels)}"
                )
        levels = [levels[code] for code in codes]
    for level in levels[1:]:
        yield Contrast(f"{name}[{level}]", name, (levels[0], level))


def _chosen(variables: Variables, known: list[str]) -> list[str]:
    if variables is None:
        return known
    names = [variables] if isinstance(variables, str) else variables
    if not (isinstance(names, list | tuple) and names):
        raise SpecificationError(
            f"variables must be a column's name or a list of them, but is {variables!r:.60}. "
            f"Write variables={known[:1]}."
        )
    for name in names:
        check_choice("variable in variables", name, known)
    return list(dict.fromkeys(names))


def contrasts(scenario: Scenario, change: Change, variables: Variables) -> list[Contrast]:
    """Return the contrasts of the chosen variables, by default of all that the quantity has."""
    if not isinstance(change, Mapping | None):
        raise SpecificationError(f"change must be a dict such as {{'x': 10}}, but is {change!r}.")
    change = change or {}
    known = covariates(scenario.posterior, scenario.parameters)
    for name in change:
        check_choice("variable in change", name, known)
    found: list[Contrast] = []
    for name in _chosen(variables, known):
        levels = factor_levels(scenario.posterior, name)
        if levels is None:
            found.append(_of_number(scenario, name, change.get(name)))
        else:
            found += _of_factor(name, levels, change.get(name))
    return found
