"""Fit and score one table under three links for one parameter.

The links are the default softplus, exp, and one between them: a softplus whose sharpness is 1 over
the parameter's typical value, so that it bends where the data lie. For a probability they are the
softclip in both those forms, and the logistic link.

The table is read once for the three, and the two softplus fits share one compiled model.
"""

from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from pymc_softplus._progress import progress
from pymc_softplus._types import Table
from pymc_softplus.errors import Notice, SpecificationError, check_choice, hold_warnings, listing
from pymc_softplus.families.base import Parameter
from pymc_softplus.fitting.inferring import posterior_of, worker_options
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.links import Exp, Link, Logistic, SoftClip, Softplus
from pymc_softplus.links.shares import distance_from_ends
from pymc_softplus.model.binding import Binding
from pymc_softplus.model.problem import Problem
from pymc_softplus.model.rows import Rows
from pymc_softplus.model.specification import Specification
from pymc_softplus.results.criteria import Elpd
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.scoring import backtest, loo
from pymc_softplus.scoring.verdict import BETWEEN


class Scored(NamedTuple):
    """A fit that has its score in its memo, and the warnings that it held back."""

    posterior: Posterior
    notices: list[Notice]

    @property
    def score(self) -> Elpd:
        if self.posterior.binding.specification.is_in_time:
            score, _ = backtest.quiet_backtest(self.posterior)
            return score
        return loo.quiet_loo(self.posterior)


def _has_rival_links(parameter: Parameter) -> bool:
    if parameter.domain == "unit":
        return True
    try:
        parameter.checked_link(Exp())
    except SpecificationError:
        return False
    return True


def chosen_parameter(specification: Specification, parameter: str | None) -> str:
    """Return the parameter whose link is to vary, if the links can be set side by side."""
    family = specification.family
    links = specification.links
    eligible = [x.name for x in specification.parameters if _has_rival_links(x)]
    if not eligible:
        raise SpecificationError(
            f"compare_links needs a parameter that may take any positive value or probability, "
            f"and a {family.name} regression has none. Fit each link, and call pms.compare."
        )
    varying = [name for name in eligible if not specification.designs[name].is_constant]
    if parameter is None:
        candidates = [x for x in eligible if links[x].is_soft]
        if family.parameters[0].domain == "unit":
            candidates.append(family.parameter_names[0])
        if not candidates:
            raise SpecificationError(
                "compare_links varies the first softplus link, and this model has none. Name the "
                f"parameter, as in parameter={(varying or eligible)[0]!r}."
            )
        parameter = candidates[0]
    check_choice("parameter that a softplus or softclip can serve", parameter, eligible)
    if parameter not in varying:
        other = f", or pass parameter={varying[0]!r}" if varying else ""
        raise SpecificationError(
            f"links differ only in how terms act, but {parameter} has none, so every link gives "
            f"the same model. Give {parameter} a formula with terms{other}."
        )
    priors = specification.priors[parameter]
    if isinstance(priors, dict) and priors:
        raise SpecificationError(
            f"a prior by term means something else under each link, but {parameter} has one for "
            f"{listing(priors)}. Remove it, or fit each link with its own priors and call "
            "pms.compare."
        )
    return parameter


def _with_link(specification: Specification, parameter: str, link: Link) -> Specification:
    return replace(specification, links=specification.links | {parameter: link})


def _rival_links(is_share: bool, typical: float) -> dict[str, Link]:
    """Return the additive link, the one between and the multiplicative one, by their names."""
    if is_share:
        between = SoftClip(1 / distance_from_ends(typical))
        return {SoftClip.name: SoftClip(), BETWEEN: between, Logistic.name: Logistic()}
    return {Softplus.name: Softplus(), BETWEEN: Softplus(1 / typical), Exp.name: Exp()}


def _bindings(
    specification: Specification, parameter: str, data: Table
) -> dict[str, tuple[Binding, Rows]]:
    """Return the model under each link, with its rows."""
    is_share = any(x.name == parameter and x.domain == "unit" for x in specification.parameters)
    # Under a positive link, a parameter that may be negative gets a positive typical value.
    if not is_share and specification.links[parameter].image != "positive":
        specification = _with_link(specification, parameter, Softplus())
    binding, rows = Binding.learn(specification, data)
    typical = binding.typical[parameter].value
    links = _rival_links(is_share, typical)
    bound = {}
    for name, link in links.items():
        linked = _with_link(specification, parameter, link)
        linked.check_feedback()
        if specification.is_recursive:  # whose terms take another form under exp
            with hold_warnings():
                bound[name] = Binding.learn(linked, data)
        else:
            resolved = binding.links | {parameter: link.resolved(typical)}
            bound[name] = replace(binding, specification=linked, links=resolved), rows
    return bound


def _scored(bound: tuple[Binding, Rows], options: Options, is_challenger: bool) -> Scored:
    """Fit one link and score it, both in the worker."""
    with hold_warnings() as notices:
        # A product may repeat a smooth's trend, which does not matter to its predictions.
        with hold_warnings() if is_challenger else nullcontext():
            problem = Problem(*bound)
        posterior = posterior_of(problem, options)
        scored = Scored(posterior, notices)
        _ = scored.score
    return scored


@dataclass(frozen=True)
class Rivals:
    """All that stays the same from one model to the next."""

    parameter: str
    table: pd.DataFrame
    options: Options
    executor: Executor | None

    def fitted(
        self, specification: Specification, is_challenger: bool = False, only: str | None = None
    ) -> dict[str, Scored]:
        """Fit a model under the three links, the additive one first, or under only one."""
        # The written model has given the warnings about the table.
        with hold_warnings() if is_challenger else nullcontext():
            bindings = _bindings(specification, self.parameter, self.table)
        if only:
            bindings = {only: bindings[only]}
        options = worker_options(self.options, self.executor)
        run = partial(_scored, options=options, is_challenger=is_challenger)
        outcomes = (self.executor.map if self.executor else map)(run, bindings.values())

        fits = {}
        label = "Trying challengers" if is_challenger else "Comparing links"
        with progress(label, len(bindings), self.options.progressbar) as advance:
            for name, outcome in zip(bindings, outcomes, strict=True):
                outcome.posterior.keep_to(self.options.cores)
                fits[name] = outcome
                advance()
        return fits
