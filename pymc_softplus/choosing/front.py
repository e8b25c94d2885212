"""`compare_links`: check its arguments, run the contest, and finish the fits that took part."""

from concurrent.futures import Executor
from dataclasses import replace

from pymc_softplus._threads import one_blas_thread
from pymc_softplus._types import Table
from pymc_softplus.choosing.contest import Contest
from pymc_softplus.choosing.rivals import Rivals, chosen_parameter
from pymc_softplus.errors import (
    ModelWarning,
    SpecificationError,
    check_executor,
    generator,
    hold_warnings,
    is_number,
    warn,
)
from pymc_softplus.fit.link_choice import LinkChoice
from pymc_softplus.fit.making import finished
from pymc_softplus.fitting.exceedance import exceedance_of
from pymc_softplus.formula.table import as_frame
from pymc_softplus.inference.sampling.options import Options
from pymc_softplus.model.specification import Specification
from pymc_softplus.scoring import comparison
from pymc_softplus.scoring.verdict import BETWEEN


def compare_links(
    specification: Specification,
    data: Table,
    parameter: str | None,
    executor: Executor | None,
    options: Options,
) -> LinkChoice:
    """Fit and score the links. Each fit has the draws that it would have alone."""
    check_executor(executor)
    if options.method == "prior":
        raise SpecificationError(
            "compare_links needs fits that have seen the data, but has method='prior'. "
            "Remove that argument."
        )
    parameter = chosen_parameter(specification, parameter)
    table = as_frame(data)
    if not is_number(options.random_seed):  # a generator's state would depend on the executor
        options = replace(options, random_seed=int(generator(options.random_seed).integers(2**62)))
    with one_blas_thread():
        contest = Contest(Rivals(parameter, table, options, executor), specification)

    written = contest.fits[BETWEEN].posterior.binding
    exceedance = exceedance_of(written, table, replace(options, progressbar=False))
    best = max(contest.fits, key=lambda name: contest.fits[name].score.elpd)
    fits = {}
    for name, (posterior, notices) in contest.fits.items():
        with hold_warnings() as later_notices:
            fits[name] = finished(posterior, table, exceedance)
        for message, category in notices + later_notices:
            # That a beaten link does not describe the data is no news.
            if name == best or category is not ModelWarning:
                warn(f"under the link {name!r}: {message}", category)
    ranking = comparison.compare({name: x.posterior for name, x in contest.fits.items()}, "loo")
    return LinkChoice(contest.word, ranking, fits, parameter, contest.sentence, contest.compared)
