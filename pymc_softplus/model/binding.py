"""A specification bound to its fitted rows, which turns any table into rows of the model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_softplus._types import Table
from pymc_softplus.errors import DataError, hold_warnings, warn
from pymc_softplus.families.base import Family
from pymc_softplus.families.sample import Estimate, Sample
from pymc_softplus.formula.headers import has_columns
from pymc_softplus.formula.table import POSITION, as_frame, select
from pymc_softplus.formula.totals import check_no_totals
from pymc_softplus.links import Link
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.specification import Specification
from pymc_softplus.model.typical import typical_values
from pymc_softplus.response.base import Response
from pymc_softplus.response.censoring import RESPONSE
from pymc_softplus.response.columns import exposure_in, weights_in
from pymc_softplus.response.trials import TRIALS
from pymc_softplus.terms.design import Design

_RESERVED = ("chain", "draw", "obs", RESPONSE, "weights", "exposure", "threshold", "fingerprint")


def usable_rows(spec: Specification, data: Table) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the clean rows that count, with their positions, and their weights."""
    columns = [*spec.response.fitted_columns, *spec.columns(spec.designs), POSITION]
    columns += [spec.weights] if spec.weights else []
    data = as_frame(data)
    check_no_totals(data, columns)
    frame = select(data, columns, spec.missing, spec.open_ended, spec.response.gap_advice)
    weights = weights_in(frame, spec.weights)
    if not weights.all():
        frame = frame[weights > 0]
        weights = weights[weights > 0]
    if len(frame) == 0:
        raise DataError(
            "the table has no rows to fit. Check the filter or file that produced it, and "
            "that not every row is empty, incomplete or of weight zero."
        )
    return frame, weights


@dataclass(frozen=True)
class Binding:
    """All that a specification learnt from its fitted rows."""

    specification: Specification
    response: Response
    designs: dict[str, Design]
    links: dict[str, Link]
    typical: dict[str, Estimate]
    has_jeffreys: bool = True  # false under the default priors of formats 1 and 2

    @classmethod
    def learn(cls, spec: Specification, data: Table) -> tuple[Self, Rows]:
        """Fix the response, the designs and the links from a table; return its fitted rows too."""
        frame, weights = usable_rows(spec, data)
        response = spec.response.learn(frame, weights)
        marks = response.observe(frame)
        if not (kept := response.covers(marks)).all():
            frame, weights, marks = frame[kept], weights[kept], response.observe(frame[kept])
        response.check_informative(marks)
        exposure = exposure_in(frame, spec.exposure)
        designs = {}
        terms = {}
        for name, design in spec.designs.items():
            designs[name], terms[name] = design.learn(frame, weights)
        positions = frame[POSITION].to_numpy()
        rows = Rows(frame.drop(columns=POSITION), terms, weights, exposure, marks, positions)
        unlinked = cls(spec, response, designs, {}, {})
        typical = typical_values(response, marks, spec.links, unlinked.sample(rows))
        links = {name: link.resolved(typical[name].value) for name, link in spec.links.items()}
        return replace(unlinked, links=links, typical=typical), rows

    def sample(self, rows: Rows) -> Sample:
        """Return the fitted rows as a family sees them."""
        main = self.family.parameter_names[0]
        design = self.designs[main]
        return Sample(
            rows.y - self.response.origin(rows.marks),
            rows.weights,
            rows.marks.get(TRIALS, rows.exposure),
            lambda values: design.least_squares(values, rows.terms[main], rows.weights),
            sum(term.width for term in design.terms),
            self.response.label,
        )

    @property
    def family(self) -> Family:
        return self.response.family

    @property
    def response_name(self) -> str:
        """Return a name for the response that PyMC, xarray and NetCDF all accept."""
        name = self.response.label
        taken = name in _RESERVED or name.startswith(tuple(f"{each}_" for each in self.designs))
        return name if name.isidentifier() and not taken else "y_observed"

    def new_rows(
        self,
        data: Table,
        parameters: list[str],
        allow_unseen: bool,
        also: Iterable[str] = (),
        of_response: bool = True,
    ) -> Rows:
        """Prepare rows for predicting the response or parameters alone. They carry no weights."""
        spec = self.specification
        needed = spec.columns(parameters)
        also = [*also, *self.response.condition_columns] if of_response else also
        frame = select(data, [*needed, *also], spec.missing)
        return Rows(
            frame,
            {name: self.designs[name].rows(frame, allow_unseen) for name in parameters},
            np.ones(len(frame)),
            exposure_in(frame, spec.exposure if spec.exposure in needed else None),
            self.response.conditions(frame) if of_response else {},
        )

    def observed_rows(self, data: Table, allow_unseen: bool = False) -> Rows:
        """Prepare the rows that the likelihood is for, with their response."""
        spec = self.specification
        response = self.response
        parameters = list(self.designs)
        columns = [*response.columns, *spec.columns(parameters)]
        frame = select(data, columns, spec.missing, spec.open_ended, response.gap_advice)
        if not (kept := response.covers(response.observe(frame))).all():
            warn(response.left_out(np.sum(~kept)))
            frame = frame[kept]
        rows = self.new_rows(frame, parameters, allow_unseen)
        return replace(rows, frame=frame, marks=response.observe(frame))

    def rows_to_set(self, table: pd.DataFrame) -> Rows:
        """Prepare new rows for a held model, with their response and weights where they have them.

        A response that is not known is set to one that has no likelihood.
        """
        spec = self.specification
        response = self.response
        rows = self.new_rows(table, list(self.designs), False, also=[POSITION])
        table = table.iloc[rows.frame[POSITION]]
        unknown = -1 if self.family.values.step else np.nan
        blank = response.view.blank(len(rows))
        weights = rows.weights
        marks = {RESPONSE: np.full(len(rows), float(unknown)), **blank, **rows.marks}
        if spec.weights and has_columns(table, [spec.weights]):
            weights = weights_in(select(table, [spec.weights], "keep rows"), spec.weights)
        if has_columns(table, response.columns):
            try:
                with hold_warnings():
                    known = select(table, [*response.columns, POSITION], "drop", spec.open_ended)
                seen = response.observe(known)
                for name in (RESPONSE, *blank):
                    marks[name][known[POSITION]] = seen[name]
            except DataError as error:
                warn(f"the response is left unknown, so only predictions have a meaning: {error}")
        return replace(rows, weights=weights, marks=marks)

    def restored_rows(self, frame: pd.DataFrame) -> Rows:
        """Prepare the fitted rows again, from their stored table."""
        weights = weights_in(frame, self.specification.weights)
        with hold_warnings():  # the fit has given them
            return replace(self.observed_rows(frame), frame=frame, weights=weights)
