"""Censoring and truncation together: what could be seen of a response, and with what chance."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import Expr, argument, as_expr, on_arrays, where
from pymc_softplus._types import Json
from pymc_softplus.errors import SpecificationError, listing
from pymc_softplus.families import FAMILIES
from pymc_softplus.families.base import Family
from pymc_softplus.families.between import sample_between
from pymc_softplus.formula.features import Feature
from pymc_softplus.response.censored import Censored
from pymc_softplus.response.censoring import RESPONSE, Censoring, Marks
from pymc_softplus.response.event import Event
from pymc_softplus.response.interval import Interval
from pymc_softplus.response.limits import Limits
from pymc_softplus.response.truncated import LEAST, MOST, Truncation

_KINDS: tuple[type[Censoring], ...] = Event, Censored, Interval
OPTIONS = (*(kind.option for kind in _KINDS), Truncation.option)
ParameterValues = Sequence[np.ndarray]


@dataclass(frozen=True)
class View:
    """``origin`` is the value from which the family measures the response."""

    family: Family
    censoring: Censoring | None = None
    truncation: Truncation | None = None

    @classmethod
    def specify(cls, family: Family, feature: Feature, options: Mapping[str, Any]) -> Self:
        values = family.values
        kinds = [kind for kind in _KINDS if kind.option in options]
        values = replace(values, low=-math.inf) if values.is_relative else values
        if len(kinds) > 1:
            raise SpecificationError(
                f"give one kind of censoring, but not {listing(kind.option for kind in kinds)} "
                "together. interval= can express any mixture of them."
            )
        censoring = kinds[0].specify(values, feature, options[kinds[0].option]) if kinds else None
        pair = options.get(Truncation.option)
        pair = None if pair is None else Limits.checked(Truncation.option, pair)
        return cls(family, censoring, Truncation(values, pair) if pair else None)

    @property
    def is_whole(self) -> bool:
        return self.censoring is None and self.truncation is None

    @property
    def _cuts(self) -> tuple[bool, ...]:
        return tuple(
            x is not None for x in (self.truncation.pair if self.truncation else [None] * 2)
        )

    @property
    def structure(self) -> tuple:
        """Return all that the graph of the likelihood depends on."""
        # A family of the user's may read a global or a closure, which may have changed since.
        family = self.family
        traced = []
        if FAMILIES.get(family.name) is not family:
            # The binomial's support passes the trials after the parameters.
            count = 1 + len(family.parameters) + (family.support == "successes")
            arguments = [argument(k) for k in range(count)]
            traced = [family.logp(*arguments), *(family.tails(*arguments) if family.tails else ())]
        return (
            family,
            tuple(as_expr(each).key for each in traced),
            type(self.censoring),
            self.censoring and self.censoring.opens,
            self._cuts,
        )

    @property
    def options(self) -> Json:
        found = {self.censoring.option: self.censoring.given} if self.censoring else {}
        return found | ({Truncation.option: tuple(self.truncation.pair)} if self.truncation else {})

    @property
    def columns(self) -> list[str]:
        """Return the columns that it reads, in which an infinite value is an open end."""
        limits = self.truncation.pair.columns if self.truncation else []
        return [*(self.censoring.columns if self.censoring else []), *limits]

    def read(self, frame: pd.DataFrame, y: np.ndarray) -> Marks:
        marks = self.censoring.read(frame, y) if self.censoring else {RESPONSE: y}
        if self.truncation is None:
            return marks
        return {**marks, **self.truncation.read(frame, y, *self.ends(marks))}

    def blank(self, rows: int) -> Marks:
        """Return its marks for rows whose response is not known."""
        parts = (part.blank(rows) for part in (self.censoring, self.truncation) if part)
        return {name: x for part in parts for name, x in part.items()}

    def _ends(self, marks: Mapping[str, Expr]) -> tuple[Expr, Expr]:
        low, high = self.censoring.ends(marks) if self.censoring else [marks[RESPONSE]] * 2
        if LEAST not in marks:
            return low, high
        least = marks[LEAST]
        most = marks[MOST]
        return where(low < least, least, low), where(high > most, most, high)

    def ends(self, marks: Marks) -> list[np.ndarray]:
        """Return the least and the greatest value that each row may have."""
        if self.censoring is None:
            return [marks[RESPONSE]] * 2

        def end(k: int) -> np.ndarray:
            return on_arrays(
                lambda *x: self._ends(dict(zip(marks, x, strict=True)))[k], *marks.values()
            )

        return [end(0), end(1)]

    def is_censored(self, marks: Marks) -> np.ndarray:
        """Tell which rows are known only to lie between two ends."""
        low, high = self.ends(marks)
        return low < high

    def range(self, marks: Marks) -> list[np.ndarray]:
        """Return the least and the greatest value that could have been seen in each row."""
        return [marks.get(LEAST, np.array(-np.inf)), marks.get(MOST, np.array(np.inf))]

    def logp(self, marks: Mapping[str, Expr], origin: Expr, arguments: Sequence[Expr]) -> Expr:
        """Return the log-likelihood of what was observed."""
        chances = self.family.probabilities
        value = self.family.logp(marks[RESPONSE] - origin, *arguments)
        if self.is_whole:
            return value
        cuts = self._cuts
        low, high = (end - origin for end in self._ends(marks))
        if kind := self.censoring:
            is_closed = any(a and b for a, b in zip(kind.opens, cuts, strict=True))
            is_outward = kind.is_one_sided and not is_closed
            is_wide = low < high
            mass = chances.outward if is_outward else chances.between
            top = as_expr(math.inf) if is_outward and not kind.opens[0] else high
            exact = (
                self.family.logp(low, *arguments)
                if self.family.values.step and any(cuts)
                else value
            )
            value = where(is_wide, mass(low, top, arguments, is_wide), exact)
        if not any(cuts):
            return value
        least = marks[LEAST] - origin
        most = marks[MOST] - origin
        mass = chances.between if all(cuts) else chances.outward
        seen = mass(least, most if cuts[1] else as_expr(math.inf), arguments, least <= most)
        return where(low > high, -math.inf, where(value == -math.inf, value, value - seen))

    def log_share(
        self,
        low: np.ndarray,
        high: np.ndarray,
        marks: Marks,
        origin: np.ndarray,
        arguments: ParameterValues,
        margin: float = 0,
    ) -> np.ndarray:
        """Return log P(low < Y <= high) among what could have been seen, to within a margin."""
        family = self.family
        least, most = self.range(marks)
        least = family.values.just_below(least - margin - origin)
        most = most + margin - origin
        low = np.maximum(low - origin, least)
        high = np.minimum(high - origin, most)
        found = np.where(low < high, family.log_between(low, high, *arguments), -np.inf)
        return found - family.log_between(least, most, *arguments) if self.truncation else found

    def logcdf(
        self, y: np.ndarray, marks: Marks, origin: np.ndarray, arguments: ParameterValues
    ) -> np.ndarray:
        """Return the log cdf of the response as it is recorded."""
        if self.is_whole:
            return self.family.logcdf(y - origin, *arguments)
        found = self.log_share(np.array(-np.inf), y, marks, origin, arguments)
        if limits := self.censoring and self.censoring.limits(marks):
            return np.where(y < limits[0], -np.inf, np.where(y >= limits[1], 0, found))
        return found

    def simulate(
        self, rng: np.random.Generator, marks: Marks, origin: np.ndarray, arguments: ParameterValues
    ) -> np.ndarray:
        """Draw the response as it would be recorded, as far as its limits are known."""
        y = self.family.sample(rng, *arguments) + origin
        least, most, origin, *arguments = np.broadcast_arrays(
            *self.range(marks), origin, *arguments
        )
        if (out := (y < least) | (y > most)).any():
            ends = (x[out] - origin[out] for x in (least, most))
            y[out] = origin[out] + sample_between(
                self.family, rng, *ends, *(x[out] for x in arguments)
            )
        limits = self.censoring and self.censoring.limits(marks)
        return y.clip(*limits).astype(y.dtype) if limits else y
