"""Sums that run until their terms no longer matter, and their derivatives."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from hashlib import blake2b
from typing import NamedTuple

from pymc_softplus._kernel.symbolic.expression import (
    ZERO,
    Expr,
    Operand,
    argument,
    as_expr,
    tangents,
    where,
)

# A sum that has not settled by then is NaN.
_MOST_TERMS = 1e6


class Step(NamedTuple):
    """A term, the state from which the next one follows, and when that one is needed anyway.

    Otherwise the sum ends with a term that is a ``negligible`` share of it.
    """

    term: Expr
    state: Sequence[Operand]
    more: Expr | None = None
    negligible: float = 1e-17


class Recurrence(NamedTuple):
    """What a back end runs: from ``start``, take ``update`` and repeat while ``goes_on``.

    ``start`` is in the inputs. The others have the state as further arguments.
    """

    start: list[Expr]
    update: list[Expr]
    goes_on: Expr


class Series:
    """Sums of ``terms``, as closed functions of ``inputs`` arguments, of which some vary.

    They go on while any of the first ``judged`` terms matters; by default, any at all.
    """

    def __init__(
        self,
        inputs: int,
        varying: int,
        terms: list[Expr],
        states: Recurrence,
        is_shared: bool,
        negligible: float,
        judged: int | None = None,
    ) -> None:
        self.inputs = inputs
        self.varying = varying
        self.terms = terms
        self.states = states
        self.is_shared = is_shared
        self.negligible = negligible
        self.judged = judged
        parts = [*terms, *states.start, *states.update, states.goes_on]
        text = repr([inputs, varying, len(terms), is_shared, negligible, judged])
        text += repr([x.key for x in parts])
        self.key = blake2b(text.encode(), digest_size=12).hexdigest()

    def __repr__(self) -> str:
        return self.key

    @cached_property
    def recurrence(self) -> Recurrence:
        """Return the loop. Its state ends with the sums."""
        start, update, more = self.states
        terms = self.terms
        judged = terms[: self.judged]
        first = self.inputs + len(start)
        steps = argument(first) + 1
        sizes = [argument(first + 1 + k) + abs(x) for k, x in enumerate(judged)]
        sums = [argument(first + 1 + len(judged) + k) + x for k, x in enumerate(terms)]
        matters = (abs(x) > self.negligible * size for x, size in zip(judged, sizes, strict=True))
        is_number = (argument(k) == argument(k) for k in range(self.inputs))
        goes_on = reduce(operator.and_, is_number, reduce(operator.or_, matters, more))
        sums[: len(judged)] = [where(steps < _MOST_TERMS, x, math.nan) for x in sums[: len(judged)]]
        return Recurrence(
            [*start, *[ZERO] * (1 + len(judged) + len(terms))],
            [*update, steps, *sizes, *sums],
            goes_on & (steps < _MOST_TERMS),
        )

    @cached_property
    def with_slopes(self) -> "Series":
        """Return the same sums, followed by their slopes in each varying input."""
        own = self.states
        terms = list(self.terms)
        start = list(own.start)
        update = list(own.update)
        for position in range(self.varying):
            first = tangents(own.start, {position: as_expr(1)})
            seeds = {position: as_expr(1)}
            moving: list[int] = []
            following = tangents(own.update, seeds)
            # Only a state that comes to depend on the input carries a slope.
            while new := [
                k
                for k, pair in enumerate(zip(first, following, strict=True))
                if k not in moving and not all(x.is_constant(0) for x in pair)
            ]:
                for k in new:
                    seeds[self.inputs + k] = argument(self.inputs + len(start) + len(moving))
                    moving.append(k)
                following = tangents(own.update, seeds)
            terms += tangents(self.terms, seeds)
            start += [first[k] for k in moving]
            update += [following[k] for k in moving]
        states = Recurrence(start, update, own.goes_on)
        judged = len(self.terms) if self.is_shared else self.judged
        return Series(self.inputs, self.varying, terms, states, False, self.negligible, judged)

    def lowered(self, which: int, *args: Expr) -> Expr:
        """Return one of the sums as a value of the loop that makes them all."""
        source = self.with_slopes if self.is_shared else self
        return Expr("pick", Expr("run", *args, payload=source), payload=which - len(source.terms))

    def partials(self, which: int, *args: Expr) -> list[Operand]:
        count = len(self.terms)
        slopes = [
            Expr("series", *args, payload=(self.with_slopes, (1 + k) * count + which))
            for k in range(self.varying)
        ]
        return [*slopes, *[0] * (self.inputs - self.varying)]


def series(
    start: Callable[..., Sequence[Operand]],
    step: Callable[..., Step],
    varying: Sequence[Operand],
    fixed: Sequence[Operand] = (),
    is_shared: bool = False,
    stride: int = 1,
) -> Expr:
    """Add up ``step(*inputs, *state).term``, from the state ``start(*inputs)``.

    The inputs are ``varying``, then ``fixed`` ones in which no slope is taken. The two functions
    may use no other expressions. A row with NaN among its inputs stops at once, which is how a
    branch that is not taken saves its time. With ``is_shared``, value and slopes are one loop,
    which ends when the value has settled.
    ``stride`` terms are taken between two tests, which suits cheap ones that may run past the end.
    """
    inputs = [argument(k) for k in range(len(varying) + len(fixed))]
    first = [as_expr(x) for x in start(*inputs)]
    term, state, more, negligible = step(
        *inputs, *(argument(len(inputs) + k) for k in range(len(first)))
    )
    for _ in range(stride - 1):
        further, state, more, _ = step(*inputs, *map(as_expr, state))
        term = term + further
    states = Recurrence(first, [as_expr(x) for x in state], ZERO < 0 if more is None else more)
    made = Series(len(inputs), len(varying), [term], states, is_shared, negligible)
    return Expr("series", *varying, *fixed, payload=(made, 0))


def only_if(condition: Expr, value: Operand) -> Expr:
    """Return an input for a `series` that is needed only where a condition holds."""
    return where(condition, value, math.nan)
