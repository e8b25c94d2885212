"""A specification bound to its fitted rows, which turns any table into rows of the model."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus._types import Table
from pymc_softplus.errors import DataError, hold_warnings, warn
from pymc_softplus.families.base import Family
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.headers import has_columns
from pymc_softplus.formula.table import POSITION, as_frame, numbers, select
from pymc_softplus.formula.totals import check_no_totals
from pymc_softplus.links import Link
from pymc_softplus.model.history import History
from pymc_softplus.model.memory import under_its_link, with_starts
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.specification import Specification
from pymc_softplus.model.typical import Precisions, typical_values
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import RESPONSE, Marks
from pymc_softplus.response.columns import exposure_in, weights_in
from pymc_softplus.response.trials import TRIALS
from pymc_softplus.terms.design import Design

# Variables and dimensions that a model or its draws may have, beside the predictors'
_RESERVED = ("chain", "draw", "obs", RESPONSE, "weights", "exposure", "threshold", "fingerprint")


def _has_zeros(spec: Specification) -> bool:
    """Tell whether the response is a count or an amount that may be zero."""
    return bool(spec.family.values.step or spec.family.values.has_atom)


def _is_at_risk(spec: Specification, response: Feature, frame: pd.DataFrame) -> np.ndarray:
    """Tell which rows say anything: all but those with no exposure and no event."""
    if not (spec.exposure and _has_zeros(spec)):
        return np.ones(len(frame), dtype=bool)
    is_idle = (numbers(frame[spec.exposure]) == 0) & (response.numbers(frame) == 0)
    if is_idle.any():
        warn(f"skipped {is_idle.sum()} row(s) with no exposure and no event, which say nothing.")
    return ~is_idle


def usable_rows(spec: Specification, data: Table) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the clean rows that count, with their positions, and their weights."""
    columns = [*spec.response.fitted_columns, *spec.columns(spec.designs), POSITION]
    if spec.weights:
        columns.append(spec.weights)
    if spec.timeline:
        columns += spec.timeline.columns
        sources = {lag.name: lag.column for lag in spec.lags}
        columns = [sources.get(name, name) for name in columns]
    data = as_frame(data)
    check_no_totals(data, columns)
    frame = select(data, columns, spec.missing, spec.open_ended, spec.response.gap_advice)
    weights = weights_in(frame, spec.weights)
    if not weights.all():
        frame = frame[weights > 0]
        weights = weights[weights > 0]
    if spec.exposure and len(frame):
        is_at_risk = _is_at_risk(spec, spec.response.feature.learn(frame, weights), frame)
        frame = frame[is_at_risk]
        weights = weights[is_at_risk]
    if len(frame) == 0:
        raise DataError(
            "the table has no rows to fit. Check the filter or file that produced it, and "
            "that not every row is empty, incomplete or of weight zero."
        )
    return frame, weights


@dataclass(frozen=True)
class Binding:
    """All that a specification learnt from its fitted rows.

    Its response, designs and links are the learnt forms of the specification's: with thresholds,
    knots and levels fixed, and with a number for each "auto" sharpness.
    """

    specification: Specification
    response: Response
    designs: dict[str, Design]
    links: dict[str, Link]
    typical: dict[str, Estimate]
    history: History | None = None

    @classmethod
    def learn(cls, spec: Specification, data: Table) -> tuple[Self, Rows]:
        """Fix the response, the designs and the links from a table; return its fitted rows too."""
        frame, weights = usable_rows(spec, data)
        history = History.learn(spec, frame, weights) if spec.timeline else None
        all_rows = frame
        if history and spec.lags:
            frame, has_history = history.fitted_rows(frame, spec.lags)
            weights = weights[has_history]
        response = spec.response.learn(frame, weights)
        marks = response.observe(frame)
        is_covered = response.covers(marks)
        if not is_covered.all():
            frame = frame[is_covered]
            weights = weights[is_covered]
            marks = response.observe(frame)
        response.check_informative(marks)

        exposure = exposure_in(frame, spec.exposure)
        designs = {}
        terms = {}
        for name in spec.designs:
            design = under_its_link(spec, name).with_timeline(history.timeline if history else None)
            designs[name], terms[name] = design.learn(frame, weights)
        positions = frame[POSITION].to_numpy()
        rows = Rows(frame.drop(columns=POSITION), terms, weights, exposure, marks, positions)

        unlinked = cls(spec, response, designs, links={}, typical={}, history=history)
        typical = typical_values(response, rows, spec.links, unlinked.sample(rows))
        links = {name: link.resolved(typical[name].value) for name, link in spec.links.items()}
        designs = with_starts(spec, response, designs, typical, all_rows)
        return replace(unlinked, designs=designs, links=links, typical=typical), rows

    def sample(self, rows: Rows) -> Sample:
        """Return the fitted rows as a family sees them: as if all had the mean precision."""
        known = self.response.known
        precisions = Precisions.of(known, rows)
        weights = rows.weights * precisions.relative
        main = self.family.parameter_names[0]
        design = self.designs[main]
        return Sample(
            y=rows.y - self.response.origin(rows.marks),
            weights=weights,
            exposure=rows.marks.get(TRIALS, rows.exposure),
            fitted=lambda values: design.least_squares(values, rows.terms[main], weights),
            coefficients=sum(term.width for term in design.terms),
            name=self.response.label,
            fixed=known.at_precision(known.fixed, precisions.mean),
        )

    @property
    def family(self) -> Family:
        return self.response.family

    @property
    def noise(self) -> list[str]:
        """Return the dispersions and shapes of the noise beside an ``ar()`` in the first parameter.

        With an effect for each row, their joint mode with the effects says nothing of them.
        """
        main, *others = self.specification.parameters
        if not self.designs[main.name].chain:
            return []
        return [each.name for each in others if each.domain != "unit"]

    def with_lags(self, table: pd.DataFrame, columns: Collection[str]) -> pd.DataFrame:
        """Return a caller's table with any lags among some columns."""
        lags = [lag for lag in self.specification.lags if lag.name in columns]
        return self.history.completed(table, lags) if self.history else table

    @property
    def date_origins(self) -> dict[str, pd.Timestamp]:
        """Return the date from which each feature of dates counts, by its label."""
        features = [self.response.feature]
        for design in self.designs.values():
            features += [x.feature for x in design.linear.factors if x.levels is None]
            features += [feature for term in design.penalised for feature in term.smoothed]
        return {x.label: x.origin for x in features if x.origin is not None}

    @property
    def response_name(self) -> str:
        """Return a name for the response that PyMC, xarray and NetCDF all accept."""
        name = self.response.label
        prefixes = tuple(f"{parameter}_" for parameter in self.designs)
        is_taken = name in _RESERVED or name.startswith(prefixes)
        return name if name.isidentifier() and not is_taken else "y_observed"

    def new_rows(
        self,
        data: Table,
        parameters: list[str],
        allow_unseen: bool,
        also: Iterable[str] = (),
        of_response: bool = True,
    ) -> Rows:
        """Prepare rows for predicting the response or parameters alone. They carry no weights.

        ``also`` names further columns to keep. ``allow_unseen`` admits new levels of groups.
        """
        spec = self.specification
        needed = spec.columns(parameters)
        columns = [*needed, *also]
        if of_response:
            columns += self.response.condition_columns
        frame = select(data, columns, spec.missing)
        return Rows(
            frame,
            terms={name: self.designs[name].rows(frame, allow_unseen) for name in parameters},
            weights=np.ones(len(frame)),
            exposure=exposure_in(
                frame, spec.exposure if spec.exposure in needed else None, _has_zeros(spec)
            ),
            marks=self.response.conditions(frame) if of_response else {},
        )

    def observed_rows(self, data: Table, allow_unseen: bool = False) -> Rows:
        """Prepare the rows that the likelihood is for, with their response."""
        spec = self.specification
        response = self.response
        parameters = list(self.designs)
        columns = [*response.columns, *spec.columns(parameters)]
        frame = select(data, columns, spec.missing, spec.open_ended, response.gap_advice)
        frame = frame[_is_at_risk(spec, response.feature, frame)]
        exposure_in(frame, spec.exposure)  # an event needs some
        is_covered = response.covers(response.observe(frame))
        if not is_covered.all():
            warn(response.left_out(np.sum(~is_covered)))
            frame = frame[is_covered]
        rows = self.new_rows(frame, parameters, allow_unseen)
        return replace(rows, frame=frame, marks=response.observe(frame))

    def rows_to_set(self, table: pd.DataFrame, allow_unseen: bool) -> Rows:
        """Prepare new rows for a held model, with any response and weights that they have."""
        spec = self.specification
        table = self.with_lags(table, spec.columns(self.designs))
        rows = self.new_rows(table, list(self.designs), allow_unseen, also=[POSITION])
        table = table.iloc[rows.frame[POSITION]]
        weights = rows.weights
        if spec.weights and has_columns(table, [spec.weights]):
            weights = weights_in(select(table, [spec.weights], "keep rows"), spec.weights)
        return replace(rows, weights=weights, marks=self._marks_to_set(table, rows.marks))

    def _marks_to_set(self, table: pd.DataFrame, conditions: Marks) -> Marks:
        """Return all marks of new rows. An unknown response is one that has no likelihood."""
        response = self.response
        impossible = -1.0 if self.family.values.step else np.nan
        blank = {RESPONSE: np.full(len(table), impossible), **response.view.blank(len(table))}
        marks = {**blank, **conditions}
        if not has_columns(table, response.columns):
            return marks
        try:
            with hold_warnings():
                columns = [*response.columns, POSITION]
                complete = select(table, columns, "drop", self.specification.open_ended)
            observed = response.observe(complete)
            for name in blank:
                marks[name][complete[POSITION]] = observed[name]
        except DataError as error:
            warn(f"the response is left unknown, so only predictions have a meaning: {error}")
        return marks

    def restored_rows(self, frame: pd.DataFrame) -> Rows:
        """Prepare the fitted rows again, from their stored table."""
        weights = weights_in(frame, self.specification.weights)
        with hold_warnings():  # the fit has given them
            return replace(self.observed_rows(frame), frame=frame, weights=weights)
