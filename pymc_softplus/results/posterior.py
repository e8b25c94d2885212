"""Everything that a fit knows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pymc_softplus._types import Arrays, Seed, Table
from pymc_softplus.errors import (
    DataError,
    SpecificationError,
    check_choice,
    generator,
    hold_warnings,
    listing,
)
from pymc_softplus.families.base import Family
from pymc_softplus.formula.headers import has_columns
from pymc_softplus.formula.table import as_frame, select
from pymc_softplus.model.as_code import regression_call
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.rows import Rows
from pymc_softplus.results.draws import Draws
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.memo import Memo
from pymc_softplus.results.paths import with_feedback
from pymc_softplus.terms.base import Unseen

# The label of a row whose group is not given. No fitted group has it.
NO_GROUP = "\0no group"


@dataclass
class Posterior:
    """A binding with its rows and draws."""

    binding: Binding
    rows: Rows
    draws: Draws
    memo: Memo = field(default_factory=Memo)
    is_rounded: bool = False
    table: pd.DataFrame | None = None  # all columns, while the fit has not been saved and loaded
    exceedance: "Posterior | None" = None  # of lying above the threshold
    adapted: Arrays | None = None  # what the default priors took from the pilot estimate
    cores: int | None = None  # that the fit was given, and that later work keeps to

    def keep_to(self, cores: int | None) -> None:
        """Let later work use so many cores, in place of those that a worker was given."""
        self.cores = cores
        if self.exceedance:
            self.exceedance.keep_to(cores)

    def rounded(self) -> "Posterior":
        """Return the same fit, scored by the probability of the unit interval around each row."""
        self.memo.rounded = self.memo.rounded or Memo()
        return replace(self, memo=self.memo.rounded, is_rounded=True)

    @property
    def as_fitted(self) -> "Posterior":
        """Return the fit before any spreading of its draws, from which criteria and checks come."""
        if self.draws.spread is None:
            return self
        self.memo.as_fitted = self.memo.as_fitted or Memo()
        return replace(
            self,
            draws=replace(self.draws, values=self.draws.spread.fitted_values, spread=None),
            memo=self.memo.as_fitted,
            exceedance=self.exceedance and self.exceedance.as_fitted,
        )

    def thinned(self, most_draws: int) -> "Posterior":
        """Return the fit with evenly thinned draws, for a question that would take too long."""
        step = -(-int(np.prod(self.shape)) // most_draws)
        return self._with_draws(lambda x: x[:, ::step])

    def at_draws(self, places: np.ndarray) -> "Posterior":
        """Return the fit with some of its pooled draws, as one chain."""
        return self._with_draws(lambda x: x.reshape(1, -1, *x.shape[2:])[:, places])

    def _with_draws(self, chosen: Callable[[np.ndarray], np.ndarray]) -> "Posterior":
        values = {name: chosen(x) for name, x in self.draws.values.items()}
        exceedance = self.exceedance and self.exceedance._with_draws(chosen)
        draws = replace(self.draws, values=values, spread=None)
        return replace(self, draws=draws, memo=Memo(), exceedance=exceedance)

    @property
    def family(self) -> Family:
        return self.binding.family

    @property
    def parameters(self) -> list[str]:
        """Return the names of the parameters that have a predictor."""
        return list(self.binding.designs)

    @property
    def description(self) -> str:
        """Name the fit in a message, by what usually tells two fits apart."""
        binding = self.binding
        formula = " ".join(next(iter(binding.designs.values())).formula.text.split())
        links = ", ".join(f"{name}: {link.label}" for name, link in binding.links.items())
        return f"the {self.family.name} fit {formula!r} ({links})"

    @property
    def rate_columns(self) -> list[str]:
        """Return the columns on which the chance to lie above the threshold depends."""
        return self.exceedance.binding.specification.columns(["p"]) if self.exceedance else []

    @property
    def grouping_columns(self) -> list[str]:
        """Return the columns that only say to which group a row belongs."""
        designs = list(self.binding.designs.values())
        if self.exceedance:
            designs += self.exceedance.binding.designs.values()
        covariates = {name for design in designs for name in design.covariates}
        terms = [term for design in designs for term in design.others]
        columns = dict.fromkeys(name for term in terms for name in term.columns)
        return [name for name in columns if name not in covariates]

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the numbers of chains and of draws in each."""
        return next(iter(self.draws.values.values())).shape[:2]

    @property
    def pooled(self) -> dict[str, np.ndarray]:
        """Return the draws with all chains along one axis."""
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.draws.values.items()}

    @property
    def problem(self) -> Problem:
        """Return the model behind the draws. Its prior is theirs only if `knows_prior`."""
        with hold_warnings():  # the fit has given them
            return Problem(self.binding, self.rows, adapted=self.adapted)

    @property
    def knows_prior(self) -> bool:
        """Tell whether it has all that its default priors took from the mode, if it has any."""
        if self.adapted is not None:
            return True
        return not any(each.has_default_prior for each in self.problem.predictors.values())

    @property
    def lack_of_prior(self) -> str:
        """Say, after the name of a call, why that fails without `knows_prior` and what to do."""
        return (
            "needs the fit's default priors, which its file does not hold. Fit the model again: "
            f"fit = {regression_call(self.binding.specification)}.fit(data)"
        )

    def check_knows_prior(self, question: str) -> None:
        """Refuse a question that has to evaluate a prior which is not known."""
        if not self.knows_prior:
            raise SpecificationError(f"{question} {self.lack_of_prior}")

    def with_free_variables(self) -> dict[str, np.ndarray]:
        """Return the recorded draws, then those of the free variables of the model as built."""
        if self.memo.free_variables is None:
            with hold_warnings():
                held = Problem(self.binding, self.rows, is_held=True)
            self.memo.free_variables = held.free_values(self.draws.values)
        return self.draws.values | self.memo.free_variables

    def check_has_seen_data(self, question: str) -> None:
        """Refuse a question that draws from the prior cannot answer."""
        if self.draws.method == "prior":
            raise SpecificationError(
                f"{question} needs draws from the posterior, but this fit has method='prior'. "
                "Fit it again without that argument."
            )

    def fitted_table(self, columns: Iterable[str], fix: str) -> pd.DataFrame:
        """Return the fitted rows with some columns, which the model need not use.

        ``fix`` says what to do if the fit was saved without one of them.
        """
        frame = self.rows.frame
        columns = list(columns)
        lacking = [name for name in columns if not has_columns(frame, [name])]
        # A column of the table itself goes before one of the model that differs from it in case.
        if self.table is not None:
            lacking += [name for name in columns if name not in frame and name in self.table]
        if not lacking:
            return frame
        if self.table is None:
            raise DataError(
                f"a saved fit or a block holds only the columns that its model uses, and "
                f"{lacking[0]!r} is not one. {fix}."
            )
        return self.table.iloc[self.rows.positions]

    def on(self, rows: Rows | None = None, most_draws: int | None = None) -> Evaluation:
        """Evaluate on prepared rows, by default the fitted ones, with evenly thinned draws."""
        step = -(-int(np.prod(self.shape)) // most_draws) if most_draws else 1
        values = {name: x[::step] for name, x in self.pooled.items()}
        return self._evaluation(self.rows if rows is None else rows, values)

    def at_plug_in(self) -> Evaluation:
        """Evaluate on the fitted rows at the posterior mean, as a single draw."""
        values = {name: np.asarray(x)[None] for name, x in self.draws.plug_in.items()}
        return self._evaluation(self.rows, values)

    def for_new_groups(self, new_groups: str, random_seed: Seed) -> Evaluation:
        """Evaluate on the fitted rows, set up for how groups that were not fitted are treated."""
        check_choice("value of new_groups", new_groups, ("raise", "sample", "zero", "average"))
        unseen = Unseen(
            seed=int(generator(random_seed).integers(2**62)),
            is_zero=new_groups in ("zero", "average"),
            is_allowed=new_groups != "raise",
        )
        return replace(self.on(), unseen=unseen, averages_groups=new_groups == "average")

    def _check_times(self, table: pd.DataFrame, used: list[str], unseen: Unseen) -> None:
        """Refuse times off the grid, which a term in time would take for a new series."""
        terms = [design.chain or design.feedback for design in self.binding.designs.values()]
        timeline = next((term.timeline for term in terms if term), None)
        if not (timeline and timeline.time in used):
            return
        if has_columns(table, [timeline.time]) or not unseen.is_zero:
            with hold_warnings():  # which the rows will give
                frame = select(table, [timeline.time], self.binding.specification.missing)
            timeline.check_on_grid(frame)

    def completed(
        self, data: Table, unseen: Unseen, parameter: str | None, needs_precision: bool
    ) -> pd.DataFrame:
        """Return a table with the columns that a question can do without.

        Rows without a group column belong to no fitted group. With a ``parameter``, only its own
        groups matter.
        """
        used = self.binding.specification.columns([parameter] if parameter else self.parameters)
        table = self.binding.with_lags(
            as_frame(data), used if parameter else used + self.rate_columns
        )
        self._check_times(table, used, unseen)
        lacking = [name for name in self.grouping_columns if not has_columns(table, [name])]
        needed = [name for name in lacking if name in used]
        if needed and not unseen.is_zero:
            raise DataError(
                f"each row needs its group, but the table has no column {listing(needed)}. Add "
                "that, or pass new_groups='average' for the population of groups, or "
                "new_groups='zero' for the typical one."
            )
        if lacking and unseen.is_zero:
            table = table.assign(**dict.fromkeys(lacking, NO_GROUP))
        precision = self.binding.response.known.precision
        is_covariate = precision in self.binding.specification.columns(self.parameters)
        if precision is None or is_covariate:
            return table
        if needs_precision:
            if has_columns(table, [precision]):
                return table
            raise DataError(
                f"the distribution of a row depends on its precision, but the table has no column "
                f"{precision!r}. For single units, pass data.assign(**{{{precision!r}: 1}})."
            )
        return table.assign(**{precision: 1.0})

    def on_table(
        self,
        data: Table | None,
        new_groups: str,
        random_seed: Seed,
        parameter: str | None = None,
        also: Iterable[str] = (),
        observed: bool = False,
        needs_precision: bool = True,
    ) -> Evaluation:
        """Evaluate on a caller's table; None stands for the fitted rows.

        With a ``parameter``, the table needs only its columns. ``also`` names further ones to keep.
        """
        at = self.for_new_groups(new_groups, random_seed)
        also = list(also)
        if data is None and set(also) <= set(self.rows.frame):
            return at
        table = self.rows.frame
        if data is not None:
            table = self.completed(data, at.unseen, parameter, needs_precision)
        if observed:
            rows = self.binding.observed_rows(table, at.unseen.is_allowed)
        else:
            parameters = [parameter] if parameter else self.parameters
            rows = self.binding.new_rows(
                table, parameters, at.unseen.is_allowed, also, of_response=parameter is None
            )
        return with_feedback(at.with_rows(rows), self.rows)

    def _evaluation(self, rows: Rows, values: Arrays) -> Evaluation:
        values = {name: np.asfortranarray(x) for name, x in values.items()}
        return Evaluation(self.binding, rows, values, Unseen(), self.is_rounded, self.cores)
