"""LOO, WAIC and DIC, from a fit or from an ArviZ container.

With l the (draw, row) log-likelihood, a row's *fitted score* is log mean exp(l) over the draws.
That flatters the model, which has seen the row. Each row's share of the expected log predictive
density is therefore

    elpd = fitted score - p,

where p is its effective number of parameters. For WAIC, p is the variance of l over the draws. For
LOO, `importance` gives the elpd, and p follows. Over n rows, the total has the standard error
sqrt(n var(elpd)) (Vehtari et al. 2017). A row of weight w counts as w rows.

Among many rows, most have weights 1 / exp(l) that are all but equal, which smoothing leaves as they
are. Such a row's elpd is -log mean exp(-l), which `anchors` can give. It is not doubted, and its
Pareto k is worked out only if that is asked for.

DIC works on the deviance D = -2 Σ l (Spiegelhalter et al. 2002):

    p_d = mean D - D(posterior mean),    dic = mean D + p_d.

An `Elpd` keeps a table with one line for each row: what `observations` gives, and the row's scores.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_softplus._compat import arviz
from pymc_softplus._types import Container
from pymc_softplus.errors import DataError, SpecificationError, check_choice, warn
from pymc_softplus.formula.weights import repeated
from pymc_softplus.results.anchors import may_pay
from pymc_softplus.results.chunks import for_each_chunk, slices
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.importance import leave_one_out, log_mean_exp, pareto_limit
from pymc_softplus.results.memo import Criterion, Memo
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.results.questions.predictions import log_likelihood_of

# Above this posterior variance of a row's log-likelihood, WAIC is unreliable (Vehtari et al. 2017).
_WAIC_VARIANCE = 0.4
# Between which values a row lies, and between which it could have been seen
ENDS = ["low", "high", "least", "most"]
# If whole groups were left out, each row's group, numbered in order of appearance
GROUP = "group"
# A row with a smaller effective number of parameters is not doubted, whatever its Pareto k. Deep in
# the flat part of a link, its weights have a long tail and yet are all but equal.
_NO_INFLUENCE = 1e-5
# Up to this p, a row's weights vary by a tenth. If a polynomial describes them too, smoothing would
# move its elpd by under a hundredth of the Monte Carlo error.
_STEADY = 0.01
# Stands for the Pareto k of such a row
_NOT_SMOOTHED = -np.inf
# Whether a row could not be scored reliably
DOUBTFUL = "is_doubtful"
# The Pareto k behind a row's score, after any repair
LAST_K = "last_k"
_SCORE_COLUMNS = ["elpd", "p", "pareto_k", DOUBTFUL, LAST_K]


def total_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the sum over repeated rows, and its standard error."""
    total = weights @ values
    mean = total / weights.sum()
    error = np.sqrt(weights @ (values - mean) ** 2)
    return float(total), float(error)


def _total_over_units(values: np.ndarray, rows: pd.DataFrame) -> tuple[float, float]:
    """Return the sum and its standard error, over the rows or else the groups that they name."""
    weights = rows["weight"].to_numpy()
    if GROUP not in rows:
        return total_and_error(values, weights)
    sums = np.bincount(rows[GROUP], weights * values)
    return total_and_error(sums, np.ones(len(sums)))


@dataclass
class _Smoothing:
    """Gives the Pareto k of all of a fit's rows, for a LOO that did without some."""

    posterior: Posterior
    r_eff: float

    @cached_property
    def k(self) -> np.ndarray:
        at = self.posterior.on()
        return at.by_row(partial(_scores_in, "loo", self.r_eff, at), "LOO", is_observed=True)[:, 3]

    def __getstate__(self) -> dict[str, np.ndarray]:
        """Keep a pickled score free of the fit, whose family may be one that cannot be pickled."""
        return {"k": self.k}


@dataclass(frozen=True)
class Elpd:
    """An estimate of the expected log predictive density. Higher is better.

    Attributes
    ----------
    elpd, se, p : float
        The estimate, its standard error, and the effective number of parameters. If whole groups
        were left out, the error is that of a sum over groups.
    warning : bool
        Whether the criterion's own diagnostic calls it unreliable.
    pointwise : pandas.Series
        Each row's share of ``elpd``, with weighted rows repeated.
    pareto_k : pandas.Series or None
        For LOO, each row's Pareto k before any repair or refit. For thousands of rows, it is
        worked out when it is first read.
    unreliable : pandas.Index
        The labels of the rows whose scores are still doubtful.
    """

    elpd: float
    se: float
    p: float
    warning: bool
    _rows: pd.DataFrame = field(repr=False, compare=False)
    _criterion: str = field(default="", repr=False, compare=False)
    _draws: int = field(default=0, repr=False, compare=False)
    _smoothing: _Smoothing | None = field(default=None, repr=False, compare=False)

    def _repeated(self, column: pd.Series) -> pd.Series:
        """Return a column of the table, with weighted rows repeated."""
        return column.iloc[repeated(np.arange(len(self._rows)), self._weights)]

    @property
    def _weights(self) -> np.ndarray:
        return self._rows["weight"].to_numpy()

    @property
    def pointwise(self) -> pd.Series:
        return self._repeated(self._rows["elpd"])

    @property
    def pareto_k(self) -> pd.Series | None:
        if "pareto_k" not in self._rows:
            return None
        rows = self._rows.assign(pareto_k=self._smoothing.k) if self._smoothing else self._rows
        return self._repeated(rows["pareto_k"])

    @property
    def unreliable(self) -> pd.Index:
        return self._rows.index[self._rows[DOUBTFUL].to_numpy()]

    def to_arviz(self) -> Any:
        """Give the result of `Fit.loo`, with its repairs, in the form that ``az.compare`` takes.

        Returns
        -------
        ELPDData
            Of the installed ArviZ. Its ``pareto_k`` is that of the weights after the repair, and
            0 for a row whose weights are all but equal.
        """
        if self._criterion != "loo":
            raise SpecificationError(
                f"only the result of loo can be handed to ArviZ, but this one is from "
                f"{self._criterion}. Pass it to pms.compare, or call fit.loo().to_arviz()."
            )
        pointwise = self.pointwise.to_numpy()
        k = self._repeated(self._rows[LAST_K]).to_numpy()
        limit = pareto_limit(self._draws)
        return arviz.loo_result(self.elpd, self.se, self.p, pointwise, k, self._draws, limit)

    def _in_rows(self, rows: np.ndarray) -> "Elpd":
        """Return the criterion of some rows alone, given their flags or their numbers."""
        return elpd_from(self._rows.iloc[rows], self._criterion, self._draws)

    def difference(self, other: "Elpd") -> tuple[float, float]:
        """Give the gain in elpd over another score of the same rows.

        Parameters
        ----------
        other : Elpd
            The score to subtract.

        Returns
        -------
        tuple of float
            The difference, and its standard error from the paired rows.
        """
        if np.array_equal(self._weights, other._weights):
            gaps = self._rows["elpd"].to_numpy() - other._rows["elpd"].to_numpy()
            return _total_over_units(gaps, self._rows)
        gaps = self.pointwise.to_numpy() - other.pointwise.to_numpy()
        return total_and_error(gaps, np.ones(len(gaps)))


@dataclass(frozen=True)
class Dic:
    """The deviance information criterion. Lower is better.

    Attributes
    ----------
    dic, p_d : float
        The criterion, and the effective number of parameters.
    """

    dic: float
    p_d: float


def _row_scores(ic: str, r_eff: float, log_likelihood: np.ndarray) -> np.ndarray:
    """Return as columns each row's fitted score, elpd, p and, only for LOO, Pareto k."""
    if not np.isfinite(log_likelihood).all():
        raise DataError(
            f"{ic} needs a finite log-likelihood, but some draws make a row impossible. "
            "That happens with method='laplace' near the edge of the support: use NUTS."
        )
    fitted = log_mean_exp(log_likelihood)
    if ic == "waic":
        p = log_likelihood.var(axis=0)
        return np.column_stack([fitted, fitted - p, p])
    elpd, k = leave_one_out(log_likelihood, r_eff)
    return np.column_stack([fitted, elpd, fitted - elpd, k])


def _scores_in(ic: str, r_eff: float, at: Evaluation, rows: np.ndarray) -> np.ndarray:
    """Return the `_row_scores` of some rows. At anchors only LOO's steady rows are not NaN."""
    log_likelihood = at.log_likelihood(rows)
    if at.anchors is None:
        return _row_scores(ic, r_eff, log_likelihood)
    fitted = at.log_mean(log_likelihood)
    elpd = -at.log_mean(-log_likelihood)
    p = fitted - elpd
    return np.column_stack([fitted, elpd, p, np.where(p < _STEADY, _NOT_SMOOTHED, np.nan)])


def relative_efficiency(variables: Iterable[np.ndarray]) -> float:
    """Return ArviZ's default: the mean effective sample size per draw of the posterior."""
    stacked = np.concatenate([x.reshape(*x.shape[:2], -1) for x in variables], axis=2)
    chains, draws, _ = stacked.shape
    if chains == 1:
        return 1.0
    return float(np.nanmean(arviz.ess(stacked, "mean")) / (chains * draws))


def _elpd(ic: str, scores: np.ndarray, draws: int, observed: pd.DataFrame) -> Elpd:
    """Set the `_row_scores` beside what was observed, mark the doubtful rows, and add up."""
    rows = observed.assign(elpd=scores[:, 1], p=scores[:, 2])
    if ic == "loo":
        rows["pareto_k"] = scores[:, 3]
        is_harmless = (rows["p"].abs() < _NO_INFLUENCE) | (rows["pareto_k"] == _NOT_SMOOTHED)
        rows[LAST_K] = rows["pareto_k"].mask(is_harmless, 0.0)
        rows[DOUBTFUL] = ~(rows[LAST_K] <= pareto_limit(draws))
    else:
        rows[DOUBTFUL] = rows["p"] > _WAIC_VARIANCE
    return elpd_from(rows, ic, draws)


def checked_waic(result: Elpd, subject: str) -> Elpd:
    """Return a WAIC, with a warning if its own diagnostic calls it unreliable."""
    if result.warning:
        warn(
            f"waic of {subject} may be unreliable: {len(result.unreliable)} row(s) have a "
            f"log-likelihood variance above {_WAIC_VARIANCE}. Prefer loo."
        )
    return result


def elpd_from(rows: pd.DataFrame, criterion: str, draws: int) -> Elpd:
    """Add up rows that have ``elpd``, ``p`` and `DOUBTFUL` beside what was observed."""
    weights = rows["weight"].to_numpy()
    total, error = _total_over_units(rows["elpd"].to_numpy(), rows)
    if "pareto_k" in rows and weights.sum() > 1:
        # The variance over rows has the divisor that the installed ArviZ gives it.
        error *= float(np.sqrt(weights.sum() / (weights.sum() - arviz.LOO_DDOF)))
    p = float(weights @ rows["p"].to_numpy())
    return Elpd(total, error, p, bool(rows[DOUBTFUL].any()), rows, criterion, draws)


def observations(model: Posterior | Elpd | Container, var_name: str | None = None) -> pd.DataFrame:
    """Return each row's ``y`` and ``weight``, and whether it ``is_probability``; NaN if unknown.

    A fit's rows also have `ENDS`.
    """
    if isinstance(model, Elpd):
        return model._rows.drop(columns=_SCORE_COLUMNS, errors="ignore")
    if isinstance(model, Posterior):
        return observations_in(model)
    return _observations_of_idata(model, var_name)


def observations_in(at: Posterior | Evaluation) -> pd.DataFrame:
    """Return the `observations` of fitted or new rows."""
    rows = at.rows
    response = at.binding.response
    is_probability = response.is_probability(rows.marks) | at.is_rounded
    columns = {"y": rows.y, "weight": rows.weights, "is_probability": is_probability.astype(float)}
    ends = [*response.view.ends(rows.marks), *response.view.range(rows.marks)]
    for name, end in zip(ENDS, ends, strict=True):
        columns[name] = end + np.zeros(len(rows))  # one number may stand for all rows
    return pd.DataFrame(columns, index=rows.frame.index)


def _observations_of_idata(idata: Container, var_name: str | None) -> pd.DataFrame:
    log_likelihood = log_likelihood_in(idata, var_name)
    name = log_likelihood.name
    row_count = log_likelihood[0, 0].size
    table = pd.DataFrame(
        {"y": np.nan, "weight": 1.0, "is_probability": np.nan}, index=range(row_count)
    )
    observed = arviz.group(idata, "observed_data")
    if observed is None or name not in observed or observed[name].size != row_count:
        return table
    y = observed[name].to_numpy().ravel()
    is_discrete = y.dtype.kind in "iub"
    return table.assign(y=y, is_probability=float(is_discrete))


def log_mean_likelihood(at: Evaluation) -> np.ndarray:
    """Return the log of each row's likelihood, averaged over the draws."""
    return at.means_by_row(lambda at, rows: at.log_mean(log_likelihood_of(at, rows)), "Scoring")


def fitted_scores(posterior: Posterior) -> np.ndarray:
    """Return the fitted rows' `log_mean_likelihood`. For few rows, LOO and WAIC find it too."""
    if posterior.memo.log_mean_likelihood is None:
        posterior.memo.log_mean_likelihood = log_mean_likelihood(posterior.on())
    return posterior.memo.log_mean_likelihood


def _efficiency_of_fit(posterior: Posterior) -> float:
    """Return the one that was saved, or else that of the variables as ArviZ sees them."""
    saved = posterior.draws.relative_efficiency
    return saved or relative_efficiency(posterior.with_free_variables().values())


def elpd_of_fit(posterior: Posterior, ic: str) -> Elpd:
    """Return a fit's plain LOO or its WAIC, without a warning."""
    posterior.check_has_seen_data(ic)
    memo = posterior.memo
    criterion = Criterion(ic)
    if criterion in memo.elpds:
        return memo.elpds[criterion]
    evaluation = posterior.on()
    r_eff = _efficiency_of_fit(posterior) if ic == "loo" else 1.0
    if ic == "loo":
        scores = evaluation.means_by_row(partial(_scores_in, ic, r_eff), "LOO")
    else:
        score = partial(_scores_in, ic, r_eff, evaluation)
        scores = evaluation.by_row(score, ic.upper(), is_observed=True)
    # Anchors would give other last digits, which must not depend on what was asked first.
    if not may_pay(evaluation.size, len(posterior.rows)):
        memo.log_mean_likelihood = scores[:, 0]

    result = _elpd(ic, scores, evaluation.size, observations(posterior))
    if ic == "loo" and (result._rows["pareto_k"] == _NOT_SMOOTHED).any():
        alone = replace(posterior, memo=Memo(), table=None)
        result = replace(result, _smoothing=_Smoothing(alone, r_eff))
    memo.elpds[criterion] = result
    return result


def log_likelihood_in(idata: Container, var_name: str | None = None) -> xr.DataArray:
    """Return the one pointwise log-likelihood in an ArviZ container."""
    group = arviz.group(idata, "log_likelihood")
    if group is None:
        raise SpecificationError(
            f"a Fit, or an ArviZ container with a log_likelihood group, is needed, but this "
            f"{type(idata).__name__} has none. Call pm.compute_log_likelihood(idata) first."
        )
    known = [str(name) for name in group.data_vars]
    if var_name is not None or len(known) != 1:
        check_choice("var_name", var_name, known)
    return group[var_name or known[0]].transpose("chain", "draw", ...)


def elpd_of_idata(idata: Container, ic: str, var_name: str | None = None) -> Elpd:
    """Return the LOO or WAIC of any model's stored log-likelihood, without a warning."""
    by_chain = log_likelihood_in(idata, var_name).to_numpy()
    log_likelihood = by_chain.reshape(by_chain.shape[0] * by_chain.shape[1], -1)
    draws, row_count = log_likelihood.shape
    posterior = arviz.group(idata, "posterior")
    arrays = [] if posterior is None else posterior.data_vars.values()
    variables = [x.transpose("chain", "draw", ...).to_numpy().astype(float) for x in arrays]
    r_eff = relative_efficiency(variables) if ic == "loo" and variables else 1.0
    scores: list[np.ndarray] = []
    for_each_chunk(
        work=lambda rows: _row_scores(ic, r_eff, np.asfortranarray(log_likelihood[:, rows], float)),
        chunks=slices(row_count, draws),
        collect=lambda _, chunk_scores: scores.append(chunk_scores),
        label=ic.upper(),
    )
    return _elpd(ic, np.vstack(scores), draws, observations(idata, var_name))


def _mean_deviance(at: Evaluation) -> float:
    return -2 * float(at.total_log_likelihood().mean())


def dic(posterior: Posterior) -> Dic:
    """Return the DIC of Spiegelhalter et al. (2002)."""
    posterior.check_has_seen_data("dic")
    mean = _mean_deviance(posterior.on())
    p_d = mean - _mean_deviance(posterior.at_plug_in())
    if not 0 <= p_d < np.inf:
        warn(
            f"DIC is unreliable: p_d is negative or not finite ({p_d:.3g}), so the posterior mean "
            "lies where the posterior does not. Use loo, and check the convergence."
        )
    return Dic(mean + p_d, p_d)
