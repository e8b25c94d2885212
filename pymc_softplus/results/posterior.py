"""Everything that a fit knows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_softplus._threads import on_cores
from pymc_softplus._types import Arrays, Seed, Table
from pymc_softplus.errors import SpecificationError, check_choice, generator, hold_warnings
from pymc_softplus.families.base import Family
from pymc_softplus.inference.run import settle
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.rows import Rows
from pymc_softplus.results.draws import Draws
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.terms.base import Unseen


@dataclass
class Posterior:
    """A binding with its rows and draws. ``cache`` holds results that are costly to repeat."""

    binding: Binding
    rows: Rows
    draws: Draws
    cache: dict[str, Any] = field(default_factory=dict)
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
        cache = self.cache.setdefault("rounded", {})
        return replace(self, cache=cache, is_rounded=True)

    @property
    def family(self) -> Family:
        return self.binding.family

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
    def shape(self) -> tuple[int, ...]:
        """Return the numbers of chains and of draws in each."""
        return next(iter(self.draws.values.values())).shape[:2]

    @property
    def pooled(self) -> dict[str, np.ndarray]:
        """Return the draws with all chains along one axis."""
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in self.draws.values.items()}

    @property
    def problem(self) -> Problem:
        """Return the model behind the draws, with its default priors adapted as they were."""
        with hold_warnings():  # the fit has given them
            problem = Problem(self.binding, self.rows, adapted=self.adapted)
        if self.adapted is None:  # formats 1 and 2 do not store it
            with on_cores(self.cores):
                problem = settle(problem)
            self.adapted = problem.adapted
        return problem

    def with_free_variables(self) -> dict[str, np.ndarray]:
        """Return the recorded draws, then those of the free variables of the model as built."""
        if "free" not in self.cache:
            with hold_warnings():
                held = Problem(self.binding, self.rows, is_held=True)
            self.cache["free"] = held.as_sampled(self.draws.values)
        return self.draws.values | self.cache["free"]

    def check_has_seen_data(self, question: str) -> None:
        """Refuse a question that draws from the prior cannot answer."""
        if self.draws.method == "prior":
            raise SpecificationError(
                f"{question} needs draws from the posterior, but this fit has method='prior'. "
                "Fit it again without that argument."
            )

    def parameters_for(self, what: str) -> list[str]:
        """Return the parameters on which the mean, the variance or a parameter depends."""
        parameters = self.family.parameter_names
        check_choice("quantity", what, ["mean", "variance", *parameters])
        return [what] if what in parameters else parameters

    def on(self, rows: Rows | None = None, most_draws: int | None = None) -> Evaluation:
        """Evaluate on prepared rows, by default the fitted ones, with evenly thinned draws."""
        step = -(-int(np.prod(self.shape)) // most_draws) if most_draws else 1
        values = {name: x[::step] for name, x in self.pooled.items()}
        return self._evaluation(self.rows if rows is None else rows, values)

    def at_plug_in(self) -> Evaluation:
        """Evaluate on the fitted rows at the posterior mean, as a single draw."""
        values = {name: np.asarray(x)[None] for name, x in self.draws.plug_in.items()}
        return self._evaluation(self.rows, values)

    def on_table(
        self,
        data: Table | None,
        new_groups: str,
        random_seed: Seed,
        what: str = "mean",
        also: Iterable[str] = (),
        observed: bool = False,
    ) -> Evaluation:
        """Evaluate on a caller's table; None stands for the fitted rows."""
        check_choice("value of new_groups", new_groups, ("raise", "sample", "zero"))
        parameters = self.parameters_for(what)
        sample = new_groups != "raise"
        also = list(also)
        if data is None and set(also) <= set(self.rows.frame):
            rows = self.rows
        elif observed:
            rows = self.binding.observed_rows(data, sample)
        else:
            table = self.rows.frame if data is None else data
            rows = self.binding.new_rows(table, parameters, sample, also, what not in parameters)
        seed = int(generator(random_seed).integers(2**62))
        unseen = Unseen(seed, new_groups == "zero", is_allowed=sample)
        return self._evaluation(rows, self.pooled).with_unseen(unseen)

    def _evaluation(self, rows: Rows, values: Mapping[str, np.ndarray]) -> Evaluation:
        values = {name: np.asfortranarray(x) for name, x in values.items()}
        return Evaluation(self.binding, rows, values, Unseen(), self.is_rounded, self.cores)
