"""The functions that take or give whole fits."""

import os
from collections.abc import Mapping

import pandas as pd

from pymc_softplus._types import Container
from pymc_softplus.errors import SpecificationError
from pymc_softplus.fit.front import Fit
from pymc_softplus.results import criteria
from pymc_softplus.results.criteria import Elpd
from pymc_softplus.scoring import comparison
from pymc_softplus.storage import files
from pymc_softplus.storage.files import Families


def load(path: str | os.PathLike[str], *, families: Families = None) -> Fit:
    """Open a fit that `Fit.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
    families : list of Family, optional
        Needed for a fit of a family of your own.

    Returns
    -------
    Fit
    """
    return Fit(files.load(path, families))


def compare(
    fits: Mapping[str, Fit | Elpd | Container], ic: str = "loo", *, var_name: str | None = None
) -> pd.DataFrame:
    """Rank models of the same rows, best first.

    Parameters
    ----------
    fits : dict
        For each name a `Fit`, the result of its `loo`, `waic`, `kfold` or `score`, or an ArviZ
        container with a log-likelihood.
    ic : {"loo", "waic", "dic"}, default "loo"
        ``"dic"`` needs `Fit` objects. If a fit has terms in time, all are ranked by `Fit.backtest`
        instead, on the rows that they share.
    var_name : str, optional
        The observed variable, if the containers have several.

    Returns
    -------
    pandas.DataFrame
        ``rank`` (from 0), ``elpd, se, p, elpd_diff, dse, warning``, with differences taken
        against the best. For DIC, ``rank, dic, p_d, dic_diff``.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise SpecificationError(
            f"compare needs a dict of fits by name, such as {{'softplus': fit}}, but got "
            f"{'an empty one' if fits == {} else 'a ' + type(fits).__name__}."
        )
    models = {name: x._posterior.as_fitted if isinstance(x, Fit) else x for name, x in fits.items()}
    return comparison.compare(models, ic, var_name)


def waic(idata: Fit | Container, *, var_name: str | None = None) -> Elpd:
    """Give the WAIC of any PyMC model, on the elpd scale.

    Parameters
    ----------
    idata : ArviZ container or Fit
        With a ``log_likelihood`` group, as from ``pm.compute_log_likelihood``.
    var_name : str, optional
        The observed variable, if there are several.

    Returns
    -------
    Elpd
    """
    if isinstance(idata, Fit):
        return idata.waic()
    return criteria.checked_waic(criteria.elpd_of_idata(idata, "waic", var_name), "this model")
