"""Scalar expressions: the one form in which every scalar function is written.

It is a Python function of :class:`Expr` arguments. Calling it records a graph, from which
the native, C and JAX forms and all derivatives are made. PyTensor's algebraic rewrites and
numba's fast-math never see inside it, so the order of operations is the one written.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import update_wrapper
from hashlib import blake2b
from typing import Any, TypeVar

T = TypeVar("T")
_CONDITIONS = ("lt", "le", "eq", "and", "or", "not")
# How many of an operation's first arguments are conditions; all others are numbers.
_TAKES_CONDITIONS = {"and": 2, "or": 2, "not": 1, "where": 1, "rarely": 1}


class Expr:
    """A node of a function. Equal functions have equal ``key``."""

    __slots__ = ("args", "key", "op", "payload")
    __array_ufunc__ = None  # makes NumPy scalars defer to the operators below

    def __init__(self, op: str, *args: "Operand", payload: Any = None) -> None:
        self.op = op
        self.payload = payload
        logical = _TAKES_CONDITIONS.get(op, 0)
        self.args = (*map(_as_condition, args[:logical]), *map(as_expr, args[logical:]))
        text = f"{op} {payload!r} {[arg.key for arg in self.args]}"
        self.key: str = blake2b(text.encode(), digest_size=12).hexdigest()

    def is_constant(self, value: float) -> bool:
        return self.op == "constant" and self.payload == value

    def __add__(self, other: "Operand") -> "Expr":
        other = as_expr(other)
        if self.is_constant(0):
            return other
        return self if other.is_constant(0) else Expr("add", self, other)

    def __sub__(self, other: "Operand") -> "Expr":
        if self.is_constant(0):
            return -as_expr(other)
        return self if as_expr(other).is_constant(0) else Expr("sub", self, other)

    def __mul__(self, other: "Operand") -> "Expr":
        other = as_expr(other)
        if self.is_constant(0) or other.is_constant(1):
            return self
        return other if other.is_constant(0) or self.is_constant(1) else Expr("mul", self, other)

    def __truediv__(self, other: "Operand") -> "Expr":
        unchanged = self.is_constant(0) or as_expr(other).is_constant(1)
        return self if unchanged else Expr("div", self, other)

    def __neg__(self) -> "Expr":
        return as_expr(-self.payload + 0.0) if self.op == "constant" else Expr("neg", self)

    def __radd__(self, other: float) -> "Expr":
        return self + other

    def __rsub__(self, other: float) -> "Expr":
        return as_expr(other) - self

    def __rmul__(self, other: float) -> "Expr":
        return self * other

    def __rtruediv__(self, other: float) -> "Expr":
        return as_expr(other) / self

    def __pow__(self, power: "Operand") -> "Expr":
        if isinstance(power, Expr) or power % 1 or abs(power) > 64:
            return exp(power * log(self))
        product = math.prod([self] * int(abs(power)), start=ONE)  # the base may be negative
        return product if power >= 0 else 1 / product

    def __rpow__(self, base: float) -> "Expr":
        if not base > 0:
            raise TypeError(f"a power with a varying exponent needs a positive base, not {base}.")
        return exp(self * math.log(base))

    def __pos__(self) -> "Expr":
        return self

    def __abs__(self) -> "Expr":
        return Expr("abs", self)

    def __lt__(self, other: "Operand") -> "Expr":
        return Expr("lt", self, other)

    def __le__(self, other: "Operand") -> "Expr":
        return Expr("le", self, other)

    def __gt__(self, other: "Operand") -> "Expr":
        return Expr("lt", other, self)

    def __ge__(self, other: "Operand") -> "Expr":
        return Expr("le", other, self)

    def __eq__(self, other: "Operand") -> "Expr":  # type: ignore[override]
        return Expr("eq", self, other)

    def __ne__(self, other: "Operand") -> "Expr":  # type: ignore[override]
        return ~(self == other)

    def __invert__(self) -> "Expr":
        return Expr("not", self)

    def __and__(self, other: "Expr") -> "Expr":
        return Expr("and", self, other)

    def __or__(self, other: "Expr") -> "Expr":
        return Expr("or", self, other)

    def __bool__(self) -> bool:
        raise TypeError("a log-density cannot branch with 'if'. Use where(condition, a, b).")


Operand = Expr | float
ScalarFunction = Callable[..., Expr]
# A value, and its partial derivative in each argument
Derived = tuple[Expr, Sequence[Operand]]


def as_expr(value: Operand) -> Expr:
    """Wrap a plain number, and count a condition as 0 or 1."""
    if not isinstance(value, Expr):
        return Expr("constant", payload=float(value))
    return Expr("where", value, 1, 0) if value.op in _CONDITIONS else value


def _as_condition(value: Operand) -> Expr:
    return value if isinstance(value, Expr) and value.op in _CONDITIONS else as_expr(value) != 0


def argument(position: int) -> Expr:
    """Stand for one input of a function."""
    return Expr("argument", payload=position)


def trace(function: ScalarFunction, count: int) -> Expr:
    """Record a function of ``count`` arguments."""
    return as_expr(function(*map(argument, range(count))))


ZERO, ONE = as_expr(0), as_expr(1)


class Rule:
    """A function with analytic partial derivatives.

    The decorated function returns its value and one partial derivative for each argument.
    """

    def __init__(self, function: Callable[..., Derived]) -> None:
        self.function = function
        self.logarithm: ScalarFunction | None = None
        update_wrapper(self, function)

    def __call__(self, *args: Operand) -> Expr:
        return Expr("call", *args, payload=self)

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}"

    def __reduce__(self) -> str:
        return self.function.__qualname__


def where(condition: Expr, yes: Operand, no: Operand) -> Expr:
    """Choose by a condition. The other branch cannot spoil the value or the gradient.

    Parameters
    ----------
    condition : expression
        A comparison, or several joined by ``&`` and ``|``.
    yes, no : expression or float
        The value where it holds, and where it does not.
    """
    return _choose("where", condition, as_expr(yes), as_expr(no))


def rarely(condition: Expr, yes: Operand, no: Operand) -> Expr:
    """Choose like `where`, but let native loops skip ``yes`` until a row needs it."""
    return _choose("rarely", condition, as_expr(yes), as_expr(no))


def _choose(op: str, condition: Expr, yes: Expr, no: Expr) -> Expr:
    return yes if yes.key == no.key else Expr(op, condition, yes, no)


def by_count(value: Expr, count: Expr) -> Expr:
    """Let native loops compute ``value`` once per distinct count, if nothing else in it varies."""
    return value if value.op == "constant" else Expr("by_count", value, count)


def exp(x: Operand) -> Expr:
    """Return the exponential of ``x``."""
    return Expr("exp", x)


def is_positive(x: Expr) -> bool:
    """Tell whether ``x`` is positive by construction, even where it underflows to zero."""
    if x.op in ("mul", "div"):
        return all(is_positive(arg) for arg in x.args)
    if x.op == "constant":
        return x.payload > 0
    return x.op == "exp" or (x.op == "call" and x.payload.logarithm is not None)


def log(x: Operand) -> Expr:
    """Return the logarithm of ``x``, taken from the link when ``x`` comes from one."""
    x = as_expr(x)
    if x.is_constant(1):
        return ZERO
    if x.op == "exp":
        return x.args[0]
    if x.op == "call" and is_positive(x):
        return x.payload.logarithm(*x.args)
    if x.op in ("mul", "div") and any(is_positive(arg) for arg in x.args):
        left, right = map(log, x.args)
        return left + right if x.op == "mul" else left - right
    return plain_log(x)


def plain_log(x: Operand) -> Expr:
    """Return the logarithm of ``x`` as it stands."""
    return Expr("log", x)


def normal_log(x: Operand) -> Expr:
    """Return the logarithm of an ``x`` known to be positive, finite and not subnormal."""
    return Expr("normal_log", x)


def unit_log1p(x: Operand) -> Expr:
    """Return log(1 + x) for an ``x`` known to lie between 0 and 1."""
    return Expr("unit_log1p", x)


def log1p(x: Operand) -> Expr:
    """Return log(1 + x), exact for small ``x``."""
    return Expr("log1p", x)


def expm1(x: Operand) -> Expr:
    """Return exp(x) - 1, exact for small ``x``."""
    return Expr("expm1", x)


def sqrt(x: Operand) -> Expr:
    """Return the square root of ``x``."""
    return Expr("sqrt", x)


def floor(x: Operand) -> Expr:
    """Return the largest whole number that is not above ``x``."""
    return Expr("floor", x)


def polynomial(x: Expr, coefficients: Sequence[float]) -> Expr:
    """Evaluate a polynomial whose coefficients start at the constant.

    Estrin's scheme pairs the terms, which keeps the chain of dependent operations short.
    """
    terms = [as_expr(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [Expr("muladd", terms[k + 1], x, terms[k]) for k in range(0, len(terms) - 1, 2)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def walk(
    roots: Iterable[Expr],
    visit: Callable[[Expr, list[T]], T],
    expand: Callable[[Expr], Expr | None] = lambda node: None,
    done: dict[str, T] | None = None,
) -> list[T]:
    """Visit each distinct node once, arguments first, and return the roots' results.

    A node for which ``expand`` gives another is replaced by it.
    """
    roots = list(roots)
    done = {} if done is None else done
    expanded: dict[str, Expr | None] = {}
    stack = roots[::-1]
    while stack:
        node = stack[-1]
        if node.key in done:
            stack.pop()
            continue
        if node.key not in expanded:
            expanded[node.key] = expand(node)
        other = expanded[node.key]
        missing = [arg for arg in (node.args if other is None else [other]) if arg.key not in done]
        if missing:
            stack.extend(missing[::-1])
        elif other is None:
            done[node.key] = visit(node, [done[arg.key] for arg in node.args])
        else:
            done[node.key] = done[other.key]
    return [done[root.key] for root in roots]


def open_rule(node: Expr) -> Expr | None:
    """Expand a rule into its value."""
    return node.payload.function(*node.args)[0] if node.op == "call" else None


def to_primitives(node: Expr) -> Expr | None:
    """Expand rules and drop hints, leaving operations that every back end has."""
    if node.op == "rarely":
        return Expr("where", *node.args)
    if node.op in ("normal_log", "unit_log1p"):
        return Expr(node.op.partition("_")[2], *node.args)
    if node.op == "series":
        return node.payload[0].lowered(node.payload[1], *node.args)
    if node.op == "muladd":
        return node.args[0] * node.args[1] + node.args[2]
    return node.args[0] if node.op == "by_count" else open_rule(node)


def substitute(root: Expr, values: Sequence[Expr]) -> Expr:
    """Put expressions in place of a function's arguments."""

    def rebuild(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "argument":
            return values[node.payload]
        return Expr(node.op, *args, payload=node.payload)

    return walk([root], rebuild)[0]


_PARTIALS: dict[str, Callable[..., Sequence[Operand]]] = {
    "mul": lambda out, x, y: (y, x),
    "muladd": lambda out, x, y, z: (y, x, 1),
    "add": lambda out, x, y: (1, 1),
    "sub": lambda out, x, y: (1, -1),
    "neg": lambda out, x: (-1,),
    "abs": lambda out, x: (where(x < 0, -1, 1),),
    "exp": lambda out, x: (out,),
    "sqrt": lambda out, x: (0.5 / out,),
    "expm1": lambda out, x: (exp(x),),
    "log": lambda out, x: (1 / x,),
    "normal_log": lambda out, x: (1 / x,),
    "log1p": lambda out, x: (1 / (1 + x),),
    "unit_log1p": lambda out, x: (1 / (1 + x),),
    "call": lambda out, *args: out.payload.function(*args)[1],
    "series": lambda out, *args: out.payload[0].partials(out.payload[1], *args),
}


def derivative(root: Expr, position: int) -> Expr:
    """Differentiate in one argument."""
    return tangents([root], {position: ONE})[0]


def tangents(roots: Iterable[Expr], seeds: Mapping[int, Expr]) -> list[Expr]:
    """Carry the slopes of some arguments forward, so that unused branches stay unused."""

    def tangent(node: Expr, slopes: list[Expr]) -> Expr:
        if node.op == "argument":
            return seeds.get(node.payload, ZERO)
        if all(slope.is_constant(0) for slope in slopes):
            return ZERO
        if node.op in ("where", "rarely"):
            return _choose(node.op, node.args[0], slopes[1], slopes[2])
        if node.op == "by_count":
            return by_count(slopes[0], node.args[1])
        if node.op == "div":
            return (slopes[0] - node * slopes[1]) / node.args[1]
        if node.op not in _PARTIALS:  # comparisons and floor
            return ZERO
        partials = _PARTIALS[node.op](node, *node.args)
        return sum((slope * partial for slope, partial in zip(slopes, partials, strict=True)), ZERO)

    return walk(roots, tangent)


def derivative_in(function: ScalarFunction, *args: Expr) -> Expr:
    """Return the slope of a function in its first argument, at ``args``."""
    return substitute(derivative(trace(function, len(args)), 0), args)
