"""An expression as C statements for one element, which call the C library's exp and log.

In: an expression. Out: a template for `str.format`, with the fields ``{0}``, ``{1}``, ... for the
inputs and ``{out}`` for the result. C's own braces are doubled in it.

Each node becomes one variable, which is named after the number of its line.
"""

import math
from collections.abc import Callable, Sequence

from pymc_softplus._kernel.symbolic.expression import Expr, to_primitives, walk
from pymc_softplus._kernel.symbolic.sums import Recurrence

# How C writes each primitive. One that is not here is a function of the same name.
_TEMPLATES = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "and": "{} && {}",
    "or": "{} || {}",
    "neg": "-{}",
    "not": "!{}",
    "abs": "fabs({})",
    "where": "{} ? {} : {}",
}

# By the expression's key. They are kept here and not on the op: PyTensor unpickles ops from its
# disk cache and takes them for equal ones, which would bring back the text of a `Rule` that has
# since changed.
_bodies: dict[str, str] = {}


def c_body(expr: Expr) -> str:
    """Return the template of the statements that compute an expression."""
    if expr.key not in _bodies:
        lines: list[str] = []
        (result,) = _declare([expr], _format_field, lines)
        lines.append(f"{{out}} = {result};")
        _bodies[expr.key] = "\n".join(lines)
    return _bodies[expr.key]


def _format_field(position: int) -> str:
    return "{" + str(position) + "}"


def _literal(value: float) -> str:
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return repr(value)


def _declare(
    roots: Sequence[Expr], argument_text: Callable[[int], str], lines: list[str]
) -> list[str]:
    """Add to ``lines`` the statements that compute some expressions, and return their variables."""

    def declare(node: Expr, args: list[str]) -> str:
        if node.op == "run":  # whose value is a whole state: its variables, with spaces between
            return " ".join(_run_series(node.payload.recurrence, args, lines))
        if node.op == "pick":
            return args[0].split()[node.payload]
        if node.op == "argument":
            text = argument_text(node.payload)
        elif node.op == "constant":
            text = _literal(node.payload)
        else:
            template = _TEMPLATES.get(node.op, node.op + "({})")
            text = template.format(*args)
        variable = f"pms{len(lines)}"
        lines.append(f"const double {variable} = {text};")
        return variable

    return walk(roots, declare, to_primitives)


def _run_series(recurrence: Recurrence, inputs: list[str], lines: list[str]) -> list[str]:
    """Add the loop of a series to ``lines``, and return the variables of its state."""
    start = _declare(recurrence.start, inputs.__getitem__, lines)
    state = [f"pms{len(lines)}_{k}" for k in range(len(start))]
    for variable, value in zip(state, start, strict=True):
        lines.append(f"double {variable} = {value};")

    lines.append("for (;;) {{")
    step = [*recurrence.update, recurrence.goes_on]
    arguments = [*inputs, *state]
    *updates, goes_on = _declare(step, arguments.__getitem__, lines)
    for variable, value in zip(state, updates, strict=True):
        lines.append(f"{variable} = {value};")
    lines.append(f"if (!{goes_on}) break;")
    lines.append("}}")
    return state
