"""A formula with what it learnt from the fitted rows, and the matrices it makes of any rows."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from pymc_softplus.design import limits
from pymc_softplus.design.formula import Formula, Group, Smooth
from pymc_softplus.design.splines import Band, basis
from pymc_softplus.design.table import codes_in, label, levels_of, numbers
from pymc_softplus.design.text import check_spellings, misreading
from pymc_softplus.design.transforms import Categories
from pymc_softplus.errors import DataError, SpecificationError, listing, suggest, warn


@dataclass(frozen=True)
class Matrices:
    """One predictor's view of some rows. Codes past the fitted levels point into ``unseen``."""

    linear: np.ndarray
    bands: list[Band]
    codes: list[np.ndarray]
    unseen: list[list[Any]]

    def least_squares(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return a rough fit of values: unpenalised terms, then shrunken group means."""
        dense = np.hstack([self.linear, *(band.matrix().toarray() for band in self.bands)])
        level = 0.0
        if np.all(dense[:, 0] == 1):  # centring keeps years and time stamps well conditioned
            level = np.average(values, weights=weights)
            dense -= weights @ dense / weights.sum()
        root = np.sqrt(weights)
        dense /= np.maximum(np.maximum(dense.max(axis=0), -dense.min(axis=0)), 1e-300)
        dense *= root[:, None]
        solution = np.linalg.lstsq(dense, (values - level) * root, rcond=1e-11)[0]
        fitted = level + dense @ solution / root
        for codes in self.codes:
            sums = np.bincount(codes, weights * (values - fitted))
            fitted = fitted + (sums / (np.bincount(codes, weights) + 1))[codes]
        return fitted


@dataclass
class Design:
    """A formula and its fitted state, which is plain JSON."""

    formula: Formula
    terms: list[str] = field(default_factory=list)
    transforms: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    knot_ranges: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, formula: Formula, frame: pd.DataFrame, weights: np.ndarray
    ) -> tuple["Design", Matrices]:
        """Fix levels, knots and transforms from the fitted rows, and return their matrices."""
        design, widths = cls(formula), {}
        for name, expression in formula.factors.items():
            value = expression.evaluate(frame, design.transforms, weights)
            widths[name] = len(value) if isinstance(value, dict) else 1
            is_text = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
            if is_text or isinstance(value, Categories):
                design.levels[name] = _learn_levels(name, value)
                widths[name] = len(design.levels[name])
        _check_size(formula, widths, len(frame))
        for smooth in formula.smooths:
            x = smooth.x.evaluate_numbers(frame, design.transforms, weights)
            if len(np.unique(x)) < 4:
                raise DataError(
                    f"a smooth needs at least 4 distinct values, but {smooth.x.label!r} has "
                    f"{len(np.unique(x))}. Use it as a plain term."
                )
            design.knot_ranges[smooth.label] = list(smooth.cyclic or map(float, (x.min(), x.max())))
        for group in formula.groups:
            levels = design.levels[group.label] = levels_of(_grouping(group, frame))
            check_spellings(":".join(group.columns), levels)
            _check_varies(group.label, levels)
        return design, design.matrices(frame)

    def matrices(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Matrices:
        """Replay the formula on clean rows."""
        grouped = [self._codes(group, frame, allow_unseen) for group in self.formula.groups]
        return Matrices(
            self._linear(frame),
            [self.band(smooth, frame) for smooth in self.formula.smooths],
            [codes for codes, _ in grouped],
            [unseen for _, unseen in grouped],
        )

    def _linear(self, frame: pd.DataFrame) -> np.ndarray:
        if len(frame) == 0:
            return np.empty((0, len(self.terms)))
        if not self.formula.factors:
            self.terms = ["Intercept"]
            return np.ones((len(frame), 1))
        # formulaic looks up factors that are already computed, so it evaluates no code.
        values = {name: self._factor(name, frame) for name in self.formula.factors}
        one = [Factor("1", eval_method="literal")]
        terms = [
            Term([Factor(name, eval_method="lookup") for name in term] or one)
            for term in self.formula.terms
        ]
        try:
            matrix = SimpleFormula(terms).get_model_matrix(
                pd.DataFrame(index=range(len(frame))), values, na_action="ignore", output="numpy"
            )
        except (FormulaicError, ValueError, TypeError, AttributeError) as error:
            raise SpecificationError(
                f"the factors of {self.formula.text!r} cannot be coded: {error}. Check the "
                "arguments of C, as in C(x, contr.treatment('level'))."
            ) from error
        names = list(matrix.model_spec.column_names)
        if len(set(names)) < len(names) or "Intercept" in values:
            raise DataError(f"two coefficients would share a name in {names}. Rename a column.")
        if self.terms and self.terms != names:
            raise DataError(f"these rows give the terms {names}, but the fit has {self.terms}.")
        self.terms = names
        return np.asarray(matrix, dtype=np.float64)

    def _factor(self, name: str, frame: pd.DataFrame) -> Any:
        value = self.formula.factors[name].evaluate(frame, self.transforms)
        if name not in self.levels:
            return numbers(value) if isinstance(value, pd.Series) else value
        value = value if isinstance(value, Categories) else Categories(value)
        codes = codes_in(value.values, self.levels[name])
        if (codes < 0).any():
            raise _unseen(name, value.values[codes < 0], self.levels[name], "Remove those rows.")
        coded = pd.Series(pd.Categorical.from_codes(codes, self.levels[name]))
        return TRANSFORMS["C"](coded, value.contrasts)

    def band(self, smooth: Smooth, frame: pd.DataFrame) -> Band:
        """Return a smooth's basis on clean rows."""
        x = smooth.x.evaluate_numbers(frame, self.transforms)
        low, high = self.knot_ranges[smooth.label]
        if not smooth.cyclic and (outside := np.sum((x < low) | (x > high))):
            warn(
                f"{outside} row(s) lie beyond the range on which {smooth.label} was fitted, "
                f"{low:g} to {high:g}. The smooth continues as a straight line there."
            )
        return basis(x, low, high, smooth.k, smooth.cyclic is not None)

    def _codes(self, group: Group, frame: pd.DataFrame, allow_unseen: bool) -> Any:
        column, levels = _grouping(group, frame), self.levels[group.label]
        codes = codes_in(column, levels)
        new = column[codes < 0]
        if len(new) and not allow_unseen:
            fix = "A fit's methods take new_groups='sample' to draw them from the population."
            raise _unseen(group.label, new, levels, fix)
        unseen = levels_of(new)
        codes[codes < 0] = len(levels) + codes_in(new, unseen)
        return codes, unseen


def _grouping(group: Group, frame: pd.DataFrame) -> pd.Series:
    if len(group.columns) == 1:
        return frame[group.columns[0]]
    rows = zip(*(frame[name].tolist() for name in group.columns), strict=True)
    escaped = [":".join(str(label(part)).replace(":", r"\:") for part in row) for row in rows]
    return pd.Series(escaped, dtype="category")


def _unseen(name: str, values: pd.Series, levels: list[Any], fix: str) -> DataError:
    new = levels_of(values)
    return DataError(
        f"{name!r} has level(s) not seen in fitting: {listing(new, 5)}. "
        f"{suggest(new[0], levels)} {fix}"
    )


def _check_varies(name: str, levels: list[Any]) -> None:
    if len(levels) < 2:
        raise DataError(
            f"a factor or group needs two levels, but {name!r} is constant at {listing(levels)}. "
            "Remove it from the formula."
        )


def _learn_levels(name: str, value: Categories | pd.Series) -> list[Any]:
    column = value.values if isinstance(value, Categories) else value
    levels = levels_of(column, most=limits.COLUMNS)
    if not isinstance(value, Categories):
        # A short list of codes that the caller made categorical is meant that way.
        coded = column.cat.ordered and len(levels) <= 20 and all(str(x).isdigit() for x in levels)
        if not coded and (cause := misreading(name, levels)):
            quoted = name if name.isidentifier() else f"`{name}`"
            raise DataError(f"{cause}, or write C({quoted}) to treat it as categories.")
    if len(levels) > limits.COLUMNS // 2 or len(levels) == len(column) > 50:
        raise DataError(
            f"{name!r} has {column.nunique():,} levels in {len(column):,} rows, like an "
            "identifier. "
            f"A factor may have at most {limits.COLUMNS // 2:,}, and fewer than there are rows. "
            "Use it as a group, (1 | column), or remove it."
        )
    if isinstance(value, Categories) and value.levels is not None:
        listed = [label(x) for x in value.levels] if isinstance(value.levels, list) else []
        if not set(levels) <= set(listed) or len(set(listed)) < len(listed):
            raise DataError(f"{name!r} must list each of the levels {listing(levels)} once.")
        levels = [level for level in listed if level in set(levels)]
    else:
        check_spellings(name, levels)
    _check_varies(name, levels)
    return levels


def _check_size(formula: Formula, widths: dict[str, int], rows: int) -> None:
    sizes = [math.prod(widths[name] for name in term) for term in formula.terms]
    columns = sum(sizes) + sum(smooth.k for smooth in formula.smooths)
    if columns > limits.COLUMNS or columns * rows > limits.CELLS:
        widest = ":".join(formula.terms[int(np.argmax(sizes))]) or "Intercept"
        raise DataError(
            f"a design may have at most {limits.COLUMNS:,} columns and {limits.CELLS:,} cells, "
            f"but this one would have about {columns:,} columns in {rows:,} rows (its widest term "
            f"is {widest!r}). Use fewer terms, (1 | column) for many levels, or weights= for "
            "repeated rows."
        )
