"""The Python expressions inside a formula: checked against a whitelist, and never given to eval."""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_softplus.design import limits
from pymc_softplus.design.table import label, numbers
from pymc_softplus.design.transforms import (
    CONTRASTS,
    ELEMENTWISE,
    FUNCTIONS,
    STATEFUL,
    Categories,
    State,
)
from pymc_softplus.errors import DataError, SpecificationError, listing, suggest

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e}


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        return (owner := _dotted(node.value)) and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _operation(node: ast.AST) -> tuple[Any, list[ast.expr]] | None:
    if isinstance(node, ast.BinOp):
        return type(node.op), [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return type(node.op), [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return type(node.ops[0]), [node.left, *node.comparators]
    return None


@dataclass
class Expression:
    """One factor of a formula. ``quoted`` maps stand-in names to names written in backticks."""

    label: str
    tree: ast.expr
    quoted: Mapping[str, str]
    columns: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._check(self.tree, 0)
        if not self.columns:
            raise SpecificationError(f"the term {self.label!r} uses no column. Remove it.")

    def _column(self, node: ast.AST) -> str | None:
        name = _dotted(node)
        if name is None or name in _CONSTANTS:
            return None
        return self.quoted.get(name, name)

    def _refuse(self, reason: str) -> SpecificationError:
        return SpecificationError(f"the term {self.label[:200]!r} is not allowed: {reason}")

    def _check(self, node: ast.AST, depth: int) -> None:
        if depth > 5 * limits.NESTING:
            raise self._refuse("it is nested too deeply. Compute it as a column of the table.")
        operation = _operation(node)
        children: list[Any] = []
        if (name := _dotted(node)) is not None:
            if ".__" in name:
                raise self._refuse("attributes cannot be used. Compute it as a column instead.")
            if (column := self._column(node)) is not None and column not in self.columns:
                self.columns.append(column)
        elif operation is not None and operation[0] in _OPERATORS:
            children = operation[1]
        elif isinstance(node, ast.List | ast.Tuple):
            children = node.elts
        elif isinstance(node, ast.Call):
            children = self._call_arguments(node)
        elif not (
            isinstance(node, ast.Constant) and isinstance(node.value, int | float | str | None)
        ):
            hint = "Write ** for a power." if "^" in self.label else "Compute it as a column."
            raise self._refuse(
                f"only columns, literals, operators and listed functions are. {hint}"
            )
        for child in children:
            self._check(child, depth + 1)

    def _call_arguments(self, node: ast.Call) -> list[ast.expr]:
        name = _dotted(node.func)
        if name == "offset":
            raise self._refuse("give exposure='column', which multiplies mu after the link.")
        if name not in FUNCTIONS:
            raise self._refuse(
                f"a formula may call only listed functions, which give the same result on new "
                f"rows, and {name or 'this'!r} is not one. Use center(x) or scale(x), or compute "
                f"a column of the table. {suggest(name, FUNCTIONS)}"
            )
        count = ELEMENTWISE[name][1] if name in ELEMENTWISE else 1 if name == "I" else None
        if count is not None and (len(node.args) != count or node.keywords):
            raise self._refuse(f"{name} takes {count} argument(s), without keywords.")
        if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in node.keywords):
            raise self._refuse("private and starred keywords cannot be used.")
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        # In C(x, contr.sum) the coding is a name, but not a column's.
        return [each for each in arguments if name != "C" or _dotted(each) not in CONTRASTS]

    def evaluate(self, frame: pd.DataFrame, state: State, weights: Any = None) -> Any:
        """Return a clean column, floats, a dict of float columns, or `Categories`.

        Transforms that find no entry in ``state`` learn one from the rows and their weights.
        """
        try:
            with np.errstate(all="ignore"):
                value = self._value(self.tree, frame, state, weights)
            if not isinstance(value, pd.Series | Categories):
                for part in value.values() if isinstance(value, dict) else [value]:
                    self._check_finite(part, frame)
        except (DataError, SpecificationError):
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
            raise SpecificationError(
                f"the term {self.label!r} cannot be computed: {error}. Check its arguments."
            ) from error
        return value

    def evaluate_numbers(self, frame: pd.DataFrame, state: State, weights: Any = None) -> Any:
        """Return one float for each row."""
        value = self.evaluate(frame, state, weights)
        if isinstance(value, dict | Categories):
            raise SpecificationError(f"{self.label!r} must give one number for each row here.")
        return _numeric(value)

    def _check_finite(self, values: np.ndarray, frame: pd.DataFrame) -> None:
        if np.shape(values) != (len(frame),):
            raise ValueError("it does not give one value for each row")
        wrong = ~np.isfinite(values)
        if wrong.any():
            first = frame.loc[wrong, self.columns].iloc[0].tolist()
            raise DataError(
                f"terms must be finite, but {self.label!r} is infinite or undefined in "
                f"{wrong.sum()} row(s), first where {listing(self.columns)} is {listing(first)}. "
                "Remove those rows or change the term."
            )

    def _value(self, node: Any, frame: pd.DataFrame, state: State, weights: Any) -> Any:
        def value(child: ast.AST) -> Any:
            return self._value(child, frame, state, weights)

        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.List | ast.Tuple):
            return [value(each) for each in node.elts]
        if (name := _dotted(node)) is not None:
            if self._column(node) in self.columns:
                return frame[self._column(node)]
            return _CONSTANTS[name] if name in _CONSTANTS else CONTRASTS[name]()
        if (operation := _operation(node)) is not None:
            operands = [value(each) for each in operation[1]]
            if operation[0] in (ast.Eq, ast.NotEq) and any(isinstance(x, str) for x in operands):
                return np.asarray(_OPERATORS[operation[0]](*map(_text, operands)), dtype=float)
            return np.asarray(_OPERATORS[operation[0]](*map(_numeric, operands)), dtype=float)[()]
        name, args = str(_dotted(node.func)), [value(each) for each in node.args]
        options = {keyword.arg: value(keyword.value) for keyword in node.keywords}
        if name in ELEMENTWISE:
            return ELEMENTWISE[name][0](*map(_numeric, args))
        if name in STATEFUL:
            own = state.setdefault(self.label, {}).setdefault(str(node.col_offset), {})
            return STATEFUL[name](own, weights, _numeric(args[0]), *args[1:], **options)
        if name == "C":
            if not isinstance(args[0], pd.Series):
                self._check_finite(args[0], frame)
            return Categories(pd.Series(args[0]), *args[1:], **options)
        return args[0] if name == "I" else CONTRASTS[name](*args, **options)


def _numeric(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return numbers(value)
    if not isinstance(value, int | float | np.ndarray | np.number):
        raise TypeError(f"a number is needed in place of {value!r:.40}")
    return np.asarray(value, dtype=np.float64)


def _text(value: Any) -> Any:
    if isinstance(value, pd.Series) and not isinstance(value.dtype, pd.CategoricalDtype):
        raise TypeError(f"column {value.name!r} holds numbers, so it never equals text")
    return value.to_numpy(dtype=object) if isinstance(value, pd.Series) else label(value)
