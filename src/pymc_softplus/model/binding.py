"""A specification bound to its fitted rows, which turns any table into rows of the model."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_softplus.design.matrices import Design, Matrices
from pymc_softplus.design.table import numbers, select
from pymc_softplus.errors import DataError, SpecificationError, listing, warn
from pymc_softplus.families.base import Estimate, Parameter, Sample
from pymc_softplus.links import Link
from pymc_softplus.model.specification import Specification

_RESERVED = ("chain", "draw", "obs", "response", "weights", "exposure", "threshold")


@dataclass(frozen=True)
class Rows:
    """Clean rows, ready for the model. ``y`` is empty when no response was asked for."""

    frame: pd.DataFrame
    matrices: dict[str, Matrices]
    weights: np.ndarray
    exposure: np.ndarray
    y: np.ndarray

    def __len__(self) -> int:
        return len(self.frame)


def _checked(frame: pd.DataFrame, column: str | None, what: str, rule: str, holds: Any) -> Any:
    if column is None:
        return np.ones(len(frame))
    values = numbers(frame[column])
    wrong = values[~holds(values)]
    if wrong.size:
        raise DataError(
            f"{what} must be {rule}, but column {column!r} has {wrong.size} other value(s), "
            f"such as {listing(np.unique(wrong)[:3].tolist())}. Correct or remove those rows."
        )
    return values


def _weights(frame: pd.DataFrame, column: str | None) -> np.ndarray:
    rule = "whole numbers that are not negative, since they count repeated rows"
    return _checked(frame, column, "weights", rule, lambda w: (w >= 0) & (w % 1 == 0))


def _exposure(frame: pd.DataFrame, column: str | None) -> np.ndarray:
    return _checked(frame, column, "an exposure", "positive", lambda e: e > 0)


def weighted_quantile(values: np.ndarray, weights: np.ndarray, q: float) -> float:
    """Return NumPy's default quantile of the values repeated by their weights."""
    order = np.argsort(values)
    position = q * (weights.sum() - 1)
    ranks = np.searchsorted(
        np.cumsum(weights[order]), [np.floor(position), np.ceil(position)], "right"
    )
    low, high = values[order[ranks]]
    return float(low + (high - low) * (position % 1))


@dataclass
class Binding:
    """All that a specification learnt from its fitted rows."""

    specification: Specification
    designs: dict[str, Design] = field(default_factory=dict)
    links: dict[str, Link] = field(default_factory=dict)
    typical: dict[str, Estimate] = field(default_factory=dict)
    response_state: dict[str, Any] = field(default_factory=dict)
    threshold: float = 0.0
    exceedance_rate: float = 1.0

    @property
    def response_name(self) -> str:
        """Return a name for the response that PyMC, xarray and NetCDF all accept."""
        name = self.specification.response.label
        taken = name in _RESERVED or name.startswith(tuple(f"{each}_" for each in self.designs))
        return name if name.isidentifier() and not taken else "y_observed"

    def columns(self, parameters: Iterable[str]) -> list[str]:
        """Return the columns that some of the parameters need."""
        spec, parameters = self.specification, list(parameters)
        names = [name for each in parameters for name in spec.formulas[each].columns]
        if spec.exposure and spec.family.parameter_names[0] in parameters:
            names.append(spec.exposure)
        return list(dict.fromkeys(names))

    def new_rows(
        self, data: Any, parameters: list[str], allow_unseen: bool, also: Iterable[str] = ()
    ) -> Rows:
        """Prepare rows for prediction; they need no response and carry no weights."""
        spec, needed = self.specification, self.columns(parameters)
        frame = select(data, [*needed, *also], spec.missing)
        return Rows(
            frame,
            {name: self.designs[name].matrices(frame, allow_unseen) for name in parameters},
            np.ones(len(frame)),
            _exposure(frame, spec.exposure if spec.exposure in needed else None),
            np.empty(0),
        )

    def observed_rows(self, data: Any, allow_unseen: bool = False) -> Rows:
        """Prepare rows with their response; of an excess, only those above the threshold."""
        spec, parameters = self.specification, list(self.designs)
        frame = select(data, [*spec.response.columns, *self.columns(parameters)], spec.missing)
        y = self._response(frame, None)
        if spec.family.support == "excess" and (below := y <= self.threshold).any():
            warn(f"left out {below.sum()} row(s) at or below the threshold, {self.threshold:g}.")
            frame, y = frame[~below], y[~below]
        return replace(self.new_rows(frame, parameters, allow_unseen), frame=frame, y=y)

    def restored_rows(self, frame: pd.DataFrame) -> Rows:
        """Prepare the fitted rows again, from their stored table."""
        weights = _weights(frame, self.specification.weights)
        return replace(self.observed_rows(frame), frame=frame, weights=weights)

    def _response(self, frame: pd.DataFrame, weights: np.ndarray | None) -> np.ndarray:
        spec = self.specification
        y = spec.response.evaluate_numbers(frame, self.response_state, weights)
        spec.family.check_response(y, spec.response.label)
        return y

    def learn(self, data: Any) -> Rows:
        """Fix the threshold, the designs and the links from a table, and return its fitted rows."""
        spec = self.specification
        columns = [*spec.response.columns, *self.columns(spec.formulas)]
        frame = select(data, [*columns, spec.weights] if spec.weights else columns, spec.missing)
        weights = _weights(frame, spec.weights)
        frame, weights = frame[weights > 0], weights[weights > 0]
        if len(frame) == 0:
            raise DataError(
                "the table has no rows to fit. Check the filter or file that produced it, and "
                "that not every row is empty, incomplete or of weight zero."
            )
        y = self._response(frame, weights)
        if spec.family.support == "excess":
            above = self._exceeds(y, weights)
            frame, y, weights = frame[above], y[above], weights[above]
        if spec.family.support == "count" and not y.any():
            raise DataError(
                f"all counts in {spec.response.label!r} are zero, so their mean cannot be "
                "estimated. Check that it is the right column and the right rows."
            )
        exposure, matrices = _exposure(frame, spec.exposure), {}
        for name, formula in spec.formulas.items():
            self.designs[name], matrices[name] = Design.learn(formula, frame, weights)
        rows = Rows(frame, matrices, weights, exposure, y)
        self._resolve_links(rows)
        return rows

    def _exceeds(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        spec = self.specification
        self.threshold = spec.threshold or 0.0
        if spec.threshold_quantile is not None:
            self.threshold = weighted_quantile(y, weights, spec.threshold_quantile)
        above = y > self.threshold
        if len(np.unique(y[above])) < 2:
            raise DataError(
                f"the fit needs exceedances of at least two sizes, but {spec.response.label!r} "
                f"has {above.sum() or 'no'} exceedances of the threshold {self.threshold:g} (its "
                f"largest value is {y.max():g}). Lower the threshold."
            )
        self.exceedance_rate = float(np.average(above, weights=weights))
        return above

    def _resolve_links(self, rows: Rows) -> None:
        spec = self.specification
        main = rows.matrices[spec.family.parameter_names[0]]
        sample = Sample(
            rows.y - self.threshold,
            rows.weights,
            rows.exposure,
            lambda values: main.least_squares(values, rows.weights),
            main.linear.shape[1] + sum(band.size for band in main.bands),
            spec.response.label,
        )
        estimates = spec.family.start(sample)
        for parameter in spec.family.parameters:
            name, link = parameter.name, spec.links[parameter.name]
            estimate = Estimate(*np.atleast_1d(estimates[name]).astype(float).tolist())
            self.typical[name] = _within_link(parameter, link, estimate, rows.weights.sum())
            self.links[name] = link.resolved(self.typical[name].value)


def _within_link(parameter: Parameter, link: Link, estimate: Estimate, rows: float) -> Estimate:
    """Reconcile a parameter's estimate with a link that reaches only part of its domain."""
    name, (value, spread) = parameter.name, estimate
    if link.image == parameter.domain:
        return estimate
    error = 2 * spread / np.sqrt(rows)
    if link.is_auto and value <= 2 * error:
        raise SpecificationError(
            f"a='auto' needs {name} to be clearly positive, but its estimate is {value:.3g}. "
            f"Give a number, as in links={{{name!r}: pms.Softplus(5)}}, or use the identity link."
        )
    if value < -error:
        reading = " (a light tail)" if 0 in parameter.plateaus else ""
        warn(
            f"the data put {name} at about {value:.2g}{reading}, but the {link.name} link keeps "
            f"it positive. Use the identity link: links={{{name!r}: 'identity'}}."
        )
    value = max(value, 0.1 * spread) if value <= 2 * error else value
    return Estimate(min(value, 0.9) if link.image == "unit" else value, spread)
