"""A feature is a value computed from columns. Its code is checked, and never given to eval.

The code is a Python syntax tree. `_Checker` admits only columns, literals, the operators below and
the functions in ``transforms``. `Feature` then computes the value by walking that same tree.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_softplus._types import Json
from pymc_softplus.errors import DataError, SpecificationError, listing, suggest
from pymc_softplus.formula import dates, limits
from pymc_softplus.formula.lags import LAG, Lag
from pymc_softplus.formula.levels import tidy
from pymc_softplus.formula.table import numbers
from pymc_softplus.formula.transforms import (
    CONTRASTS,
    ELEMENTWISE,
    FUNCTIONS,
    STATEFUL,
    Basis,
    Categories,
)

_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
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
# A function that is any less similar to a listed one is another function, not a slip.
_SIMILAR = 0.8
# Functions by which a column is usually centred or scaled
_SUMMARY = re.compile(r"\b(mean|median|std|sd|var|standardi[sz]e|zscore)$")
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e}
# Operators deepen a tree without any bracket, so it may be deeper than brackets may nest.
_DEEPEST_TREE = 5 * limits.NESTING


class _Operation(NamedTuple):
    """An operator, as its class in `ast`, with its one or two operands."""

    kind: type
    operands: list[ast.expr]


def _dotted(node: ast.AST) -> str | None:
    """Return a name such as ``x`` or ``np.log``, or None if the node is something else."""
    if isinstance(node, ast.Attribute):
        owner = _dotted(node.value)
        return f"{owner}.{node.attr}" if owner else None
    return node.id if isinstance(node, ast.Name) else None


def _operation(node: ast.AST) -> _Operation | None:
    if isinstance(node, ast.BinOp):
        return _Operation(type(node.op), [node.left, node.right])
    if isinstance(node, ast.UnaryOp):
        return _Operation(type(node.op), [node.operand])
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return _Operation(type(node.ops[0]), [node.left, *node.comparators])
    return None


def _is_literal(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float | str | None)


def _argument_count(function: str) -> int | None:
    """Return how many arguments a listed function takes, or None if it has options."""
    if function in ELEMENTWISE:
        return ELEMENTWISE[function].argument_count
    return 1 if function == "I" else None


class _Checker:
    """Walks a syntax tree in reading order, and notes its columns and stateful calls."""

    def __init__(self, label: str, tree: ast.expr, quoted: Mapping[str, str]) -> None:
        self.label = label
        self.quoted = quoted
        self.lookups: dict[ast.AST, str] = {}
        self.calls: list[ast.Call] = []
        self.lags: list[Lag] = []
        self._check(tree, depth=0, steps=0)
        if not self.lookups:
            raise SpecificationError(f"the term {label!r} uses no column. Remove it.")

    def _refuse(self, reason: str) -> SpecificationError:
        return SpecificationError(f"the term {self.label[:200]!r} is not allowed: {reason}")

    def _check(self, node: ast.AST, depth: int, steps: int) -> None:
        """Check a node that stands within lags of so many steps in all."""
        if depth > _DEEPEST_TREE:
            raise self._refuse("it is nested too deeply. Compute it as a column of the table.")
        if isinstance(node, ast.Call) and _dotted(node.func) == LAG:
            steps += self._steps_of_lag(node)
            children = node.args[:1]
        else:
            children = self._admit(node, steps)
        for child in children:
            self._check(child, depth + 1, steps)

    def _steps_of_lag(self, call: ast.Call) -> int:
        given = [*call.args[1:], *(x.value if x.arg == "k" else x for x in call.keywords)]
        steps = [x.value if isinstance(x, ast.Constant) else None for x in given] or [1]
        if not (call.args and len(steps) == 1 and type(steps[0]) is int and steps[0] >= 1):
            raise self._refuse(
                "lag takes a column and a number of steps from 1 up, as in lag(x) or lag(x, 12)."
            )
        return steps[0]

    def _look_up(self, node: ast.AST, column: str, steps: int) -> None:
        if steps:
            self.lags.append(Lag(column, steps))
        self.lookups[node] = self.lags[-1].name if steps else column

    def _admit(self, node: ast.AST, steps: int) -> list[ast.expr]:
        """Check one node, and return its children that need checking too."""
        name = _dotted(node)
        if name is not None:
            if ".__" in name:
                raise self._refuse("attributes cannot be used. Compute it as a column instead.")
            if name not in _CONSTANTS:
                self._look_up(node, self.quoted.get(name, name), steps)
            return []
        operation = _operation(node)
        if operation is not None and operation.kind in _OPERATORS:
            return operation.operands
        if isinstance(node, ast.List | ast.Tuple):
            return node.elts
        if isinstance(node, ast.Call):
            return self._admit_call(node)
        if _is_literal(node):
            return []
        hint = "Write ** for a power." if "^" in self.label else "Compute it as a column."
        raise self._refuse(f"only columns, literals, operators and listed functions are. {hint}")

    def _admit_call(self, node: ast.Call) -> list[ast.expr]:
        name = _dotted(node.func)
        if name is None or name not in FUNCTIONS:
            fix = "Compute it as a column of the table."
            if _SUMMARY.search(ast.unparse(node.func)):
                fix = "Use center(x) or scale(x), or compute a column of the table."
            raise self._refuse(
                f"a formula may call only listed functions, which give the same result on new "
                f"rows, and {name or 'this'!r} is not one. {fix} "
                + suggest(name, FUNCTIONS, _SIMILAR)
            )
        count = _argument_count(name)
        if count is not None and (len(node.args) != count or node.keywords):
            raise self._refuse(f"{name} takes {count} argument(s), without keywords.")
        if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in node.keywords):
            raise self._refuse("private and starred keywords cannot be used.")
        if name in STATEFUL:
            self.calls.append(node)
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if name != "C":
            return arguments
        # In C(x, contr.sum) the coding is a name, but not a column's.
        options = [option for option in arguments[1:] if _dotted(option) not in CONTRASTS]
        return [*arguments[:1], *options]


@dataclass(frozen=True)
class Feature:
    """Checked code.

    ``lookups`` gives the column for each node of the ``tree`` that names one. ``states`` holds what
    each of its stateful ``calls`` learnt, by position. If it reads dates, a last state holds their
    origin. ``lags`` says which of its columns are earlier values of others. With a ``log_shift``,
    its value y becomes log(``log_shift`` + y).
    """

    label: str
    tree: ast.expr
    lookups: Mapping[ast.AST, str]
    calls: list[ast.Call]
    states: list[Json]
    lags: tuple[Lag, ...] = ()
    log_shift: float | None = None

    def __repr__(self) -> str:
        return self.label

    @classmethod
    def checked(cls, label: str, tree: ast.expr, quoted: Mapping[str, str]) -> Self:
        """Check code, in which ``quoted`` maps stand-ins to the names written in backticks."""
        checker = _Checker(label, tree, quoted)
        return cls(label, tree, checker.lookups, checker.calls, [], tuple(checker.lags))

    @classmethod
    def of_column(cls, name: str) -> Self:
        return cls.checked(name, ast.Name("column"), {"column": name})

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.lookups.values()))

    @property
    def plain_lag(self) -> Lag | None:
        """Return the lag that it is, if it is one column's and no more."""
        call = self.tree
        is_lag = isinstance(call, ast.Call) and _dotted(call.func) == LAG
        return self.lags[0] if is_lag and call.args[0] in self.lookups else None  # type: ignore[attr-defined]

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        """Return the feature with its transforms fixed by some rows."""
        learnt = self.restore([{} for _ in self.calls])
        dated = [name for name in self.columns if dates.is_date(frame[name])]
        if dated:
            learnt.states.append({"origin": dates.origin_of(frame), "columns": dated})
        if self.calls:
            learnt._evaluate(frame, weights)  # which fills the empty states
        return learnt

    def restore(self, states: list[Json]) -> Self:
        if len(states) - len(self.calls) not in (0, 1):
            raise ValueError(f"the saved transforms do not match {self.label}")
        return replace(self, states=states)

    @property
    def _dates(self) -> Json:
        return self.states[-1] if len(self.states) > len(self.calls) else {"columns": []}

    @property
    def origin(self) -> pd.Timestamp | None:
        """Return the date from which it counts days, if it reads any dates."""
        return pd.Timestamp(self._dates["origin"]) if self._dates["columns"] else None

    @property
    def is_plain_date(self) -> bool:
        """Tell whether it is a column of dates and no more."""
        return self.tree in self.lookups and self.origin is not None

    def _column(self, name: str, frame: pd.DataFrame) -> pd.Series:
        """Return a column, in days from the origin if it was fitted as dates."""
        column = frame[name]
        if name not in self._dates["columns"]:
            return column
        days = (
            np.full(len(column), np.nan)
            if dates.is_duration(column)
            else dates.days(column, self.origin)
        )
        if np.isnan(days).any():
            raise DataError(
                f"column {name!r} was fitted with dates, but has "
                f"{listing(column[np.isnan(days)].head(1).tolist())}. Give it dates, as from "
                "pandas.to_datetime."
            )
        return pd.Series(days, column.index, name=name)

    def evaluate(self, frame: pd.DataFrame) -> pd.Series | np.ndarray | Basis | Categories:
        """Return a clean column, floats, several columns of floats, or `Categories`."""
        return self._evaluate(frame, weights=None)

    def numbers(self, frame: pd.DataFrame) -> np.ndarray:
        """Return one float for each row."""
        value = self.evaluate(frame)
        if isinstance(value, dict | Categories):
            raise SpecificationError(f"{self.label!r} must give one number for each row here.")
        return _numeric(value)

    def _evaluate(self, frame: pd.DataFrame, weights: np.ndarray | None) -> Any:
        """Compute the checked value. Only while learning are there ``weights``."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(self.tree, frame, weights)
                if self.log_shift is not None:
                    value = np.log(self.log_shift + _numeric(value))
            if not isinstance(value, pd.Series | Categories):
                columns = value.values() if isinstance(value, dict) else [value]
                for column in columns:
                    self._check_finite(column, frame)
        except (DataError, SpecificationError):
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
            raise SpecificationError(
                f"the term {self.label!r} cannot be computed: {error}. Check its arguments."
            ) from error
        return value

    def _check_finite(self, values: np.ndarray, frame: pd.DataFrame) -> None:
        if np.shape(values) != (len(frame),):
            raise ValueError("it does not give one value for each row")
        wrong = ~np.isfinite(values)
        if wrong.any():
            first = frame.loc[wrong, list(self.columns)].iloc[0].tolist()
            raise DataError(
                f"terms must be finite, but {self.label!r} is infinite or undefined in "
                f"{wrong.sum()} row(s), first where {listing(self.columns)} is {listing(first)}. "
                "Remove those rows or change the term."
            )

    def _value(self, node: Any, frame: pd.DataFrame, weights: np.ndarray | None) -> Any:
        """Compute one node of the tree."""

        def value_of(child: ast.AST) -> Any:
            return self._value(child, frame, weights)

        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.List | ast.Tuple):
            return [value_of(element) for element in node.elts]
        if node in self.lookups:
            return self._column(self.lookups[node], frame)
        if isinstance(node, ast.Call) and _dotted(node.func) == LAG:  # which its lookups have done
            return value_of(node.args[0])
        name = _dotted(node)
        if name is not None:
            return _CONSTANTS[name] if name in _CONSTANTS else CONTRASTS[name]()
        operation = _operation(node)
        if operation is not None:
            return _operate(operation.kind, self._operands(operation, frame, value_of))
        args = [value_of(arg) for arg in node.args[1:]]
        if node.args:
            first = node.args[0]
            is_label = _dotted(node.func) == "C" and first in self.lookups  # which dates stay
            args.insert(0, frame[self.lookups[first]] if is_label else value_of(first))
        options = {keyword.arg: value_of(keyword.value) for keyword in node.keywords}
        return self._call(node, args, options, frame, weights)

    def _operands(
        self, operation: _Operation, frame: pd.DataFrame, value_of: Callable[[ast.AST], Any]
    ) -> list[Any]:
        """Return an operator's values. Beside dates, a text such as '2020-03-01' is one too."""
        values = [value_of(operand) for operand in operation.operands]
        names = [self.lookups[x] for x in operation.operands if x in self.lookups]
        is_text = [isinstance(value, str) for value in values]
        if not (any(is_text) and names):
            return values
        column = frame[names[0]]
        if not (dates.is_date(column) or names[0] in self._dates["columns"]):
            return values
        text = values[is_text.index(True)]
        if dates.instant(text) is None:
            raise ValueError(f"{text!r} is not a date such as '2020-03-01'")
        return [dates.days(pd.Series([text]))[0] if x else dates.days(column) for x in is_text]

    def _call(
        self,
        node: ast.Call,
        args: list[Any],
        options: dict[str, Any],
        frame: pd.DataFrame,
        weights: np.ndarray | None,
    ) -> Any:
        """Apply a call's function to the values of its arguments."""
        name = str(_dotted(node.func))
        if name in ELEMENTWISE:
            return ELEMENTWISE[name].function(*map(_numeric, args))
        if name in STATEFUL:
            state = self.states[self.calls.index(node)]
            return STATEFUL[name](state, weights, _numeric(args[0]), *args[1:], **options)
        if name == "C":
            if not isinstance(args[0], pd.Series):
                self._check_finite(args[0], frame)
            return Categories(pd.Series(args[0]), *args[1:], **options)
        if name == "I":
            return args[0]
        return CONTRASTS[name](*args, **options)


def _operate(kind: type, operands: list[Any]) -> np.ndarray:
    """Apply an operator. The result is floats, so a comparison gives 0 or 1."""
    if kind in (ast.Eq, ast.NotEq) and any(isinstance(operand, str) for operand in operands):
        left, right = operands
        is_equal = _equals(left, right) if isinstance(right, str) else _equals(right, left)
        return np.asarray(is_equal if kind is ast.Eq else ~is_equal, dtype=float)
    result = _OPERATORS[kind](*map(_numeric, operands))
    return np.asarray(result, dtype=float)[()]  # a single number stays a scalar


def _numeric(value: object) -> np.ndarray:
    if isinstance(value, pd.Series):
        if dates.is_date(value):
            raise DataError(
                f"column {value.name!r} holds dates, but was not fitted with dates. Give it the "
                "values that it was fitted with."
            )
        return numbers(value)
    if not isinstance(value, int | float | np.ndarray | np.number):
        raise TypeError(f"a number is needed in place of {value!r:.40}")
    return np.asarray(value, dtype=np.float64)


def _equals(column: object, text: str) -> np.ndarray:
    """Tell which rows of a text column hold a text, apart from spaces and normal form."""
    if not isinstance(column, pd.Series):
        raise TypeError("only a column can be compared with text")
    if not isinstance(column.dtype, pd.CategoricalDtype):
        raise TypeError(f"column {column.name!r} holds numbers, so it never equals text")
    labels = [tidy(str(each)) for each in column.cat.categories]
    return (np.array(labels, dtype=object) == tidy(text))[column.cat.codes]
