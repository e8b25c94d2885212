"""Rank models that were fitted to the same rows.

Scores can be set side by side only if they are of the same responses, leave out the same units, and
are all probabilities or all densities, row by row. `compare` checks those three things in turn on
each model's `criteria.observations`, and then ranks by elpd or by DIC.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_softplus._types import Container
from pymc_softplus.errors import DataError, SpecificationError, check_choice, listing, warn
from pymc_softplus.formula.weights import repeated
from pymc_softplus.results import autocorrelation, criteria
from pymc_softplus.results.importance import FEWEST_DRAWS
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.scoring import backtest, loo

Model = Posterior | criteria.Elpd | Container
# Two criteria agree if they differ by no more than this in elpd...
_SMALL_GAP = 2.0
# ...or by no more than the standard error of LOO divided by this.
_SMALL_GAPS_IN_AN_ERROR = 10
# Observed values that differ by this share differ only by rounding.
_ROUNDING = 1e-12


def _count_differing_rows(ours: pd.DataFrame, theirs: pd.DataFrame, columns: list[str]) -> int:
    """Count the rows that differ in some columns, where both are known."""
    # One model may have a weighted row where the other has its repeats.
    has_same_weights = np.array_equal(ours["weight"], theirs["weight"])

    def values_of(rows: pd.DataFrame) -> np.ndarray:
        values = rows.reindex(columns=columns).to_numpy(float)
        if has_same_weights:
            return values
        return values[repeated(np.arange(len(rows)), rows["weight"].to_numpy(float))]

    our_values = values_of(ours)
    their_values = values_of(theirs)
    is_known = ~np.isnan(our_values) & ~np.isnan(their_values)
    differs = is_known & ~np.isclose(our_values, their_values, rtol=_ROUNDING, atol=0)
    return int(differs.any(axis=1).sum())


def _mismatch(ours: pd.DataFrame, theirs: pd.DataFrame) -> str | None:
    """Say how two models' rows differ, if they do."""
    our_size = ours["weight"].sum()
    their_size = theirs["weight"].sum()
    if our_size != their_size:
        return f"have {our_size:.0f} and {their_size:.0f} rows"
    other_responses = _count_differing_rows(ours, theirs, ["y"])
    if other_responses:
        return f"have different responses in {other_responses} row(s)"
    other_ends = _count_differing_rows(ours, theirs, criteria.ENDS)
    if other_ends:
        return f"treat {other_ends} row(s) as differently observed"
    return None


def _check_same_rows(observed: Mapping[str, pd.DataFrame]) -> None:
    """Refuse models that differ in their rows, or in what was observed of them."""
    for first, second in combinations(observed, 2):
        problem = _mismatch(observed[first], observed[second])
        if problem is None:
            continue
        raise DataError(
            f"only fits of the same rows and the same response can be compared, but {first!r} and "
            f"{second!r} {problem}. Fit both to one table, in one order, with the same "
            "transformation of the response, threshold, censoring and truncation."
        )


def _check_same_units(observed: Mapping[str, pd.DataFrame]) -> None:
    """Refuse scores of new groups beside scores of new rows, or of other groups."""
    groups = {name: np.asarray(rows.get(criteria.GROUP, [])) for name, rows in observed.items()}

    def left_out(name: str) -> str:
        count = len(np.unique(groups[name]))
        units = f"{count} whole groups" if count else "single rows"
        return f"{name!r} leaves out {units}"

    for first, second in pairwise(groups):
        if not np.array_equal(groups[first], groups[second]):
            raise SpecificationError(
                f"scores must leave out the same things to be compared, but {left_out(first)} "
                f"and {left_out(second)}. Score every fit by kfold with the same groups=, or every "
                "fit without it."
            )


def _on_one_scale(
    models: Mapping[str, Model], observed: Mapping[str, pd.DataFrame]
) -> Mapping[str, Model]:
    """Score densities by probabilities if they stand beside counts; refuse any other mixture."""
    probability_shares = {}
    for name, rows in observed.items():
        share = rows["is_probability"] @ rows["weight"] / rows["weight"].sum()
        if not np.isnan(share):  # a container need not say what it has observed
            probability_shares[name] = share
    if len(set(probability_shares.values())) < 2:
        return models
    densities = {name: models[name] for name, share in probability_shares.items() if share < 1}
    if len(densities) == len(probability_shares):
        names = listing(probability_shares)
        raise DataError(
            f"a probability cannot be set against a density, but among {names} some give "
            "a row a probability, such as a point mass at zero, where others give it a density. "
            "Compare families that treat those rows alike."
        )
    rounded = {
        name: model.rounded() for name, model in densities.items() if isinstance(model, Posterior)
    }
    containers = densities.keys() - rounded.keys()
    if containers:
        raise DataError(
            f"a density cannot be set against the probability of a count, and "
            f"{listing(sorted(containers))} holds only densities. Pass its Fit in its place."
        )
    warn(
        f"a density is not a probability, so beside a model of counts {listing(rounded)} is scored "
        "by the probability of the unit interval around each count."
    )
    return {**models, **rounded}


def _is_backtest(model: Model) -> bool:
    return isinstance(model, criteria.Elpd) and model._criterion.startswith(backtest.BACKTEST)


def _needs_backtest(model: Model) -> bool:
    is_in_time = isinstance(model, Posterior) and model.binding.specification.is_in_time
    return is_in_time or _is_backtest(model)


def warn_if_it_sees_the_future(posterior: Posterior, criterion: str) -> None:
    """Warn of a criterion under which a term in time learns of a row from those after it."""
    spec = posterior.binding.specification
    if spec.is_recursive or any(design.chain for design in spec.designs.values()):
        warn(
            f"{criterion} predicts each row from the later ones too, and so flatters terms in "
            "time. To rank such fits, use fit.backtest(), as pms.compare does."
        )


def on_shared_rows(scores: Mapping[str, criteria.Elpd]) -> dict[str, criteria.Elpd]:
    """Cut backtests down to the rows that all have, by their labels, and put those in one order."""
    labels = {}
    for name, score in scores.items():
        index = score._rows.index.to_flat_index()
        repeats = pd.Series(index).groupby(pd.factorize(index)[0]).cumcount()
        labels[name] = pd.Index(list(zip(index, repeats, strict=True)), tupleize_cols=False)
    shared = reduce(partial(pd.Index.intersection, sort=False), labels.values())
    if 2 * len(shared) < max(map(len, labels.values())):
        raise DataError(
            f"only fits of the same rows can be compared, but the backtests of {listing(scores)} "
            f"share {len(shared)} row(s). Fit all to one table, with the same time= and series=."
        )
    return {name: x._in_rows(labels[name].get_indexer(shared)) for name, x in scores.items()}


def _as_backtests(models: Mapping[str, Model], ic: str) -> dict[str, criteria.Elpd]:
    """Score all models by a backtest on the same rows, as terms in time need."""
    others = [k for k, x in models.items() if not (isinstance(x, Posterior) or _is_backtest(x))]
    if ic != "loo" or others:
        given = f"{listing(others)} is not one" if others else f"ic is {ic!r}"
        raise SpecificationError(
            f"with terms in time, only a backtest keeps the future out of a score, but {given}. "
            "Pass the fits themselves or their backtest(), and leave out ic=."
        )
    for name, model in models.items():
        if isinstance(model, Posterior):
            autocorrelation.timeline_of(
                model, f"beside terms in time, {name!r} is backtested, which"
            )
    kinds = {name: criteria.observations(x).assign(weight=1.0) for name, x in models.items()}
    scores: dict[str, Any] = {
        name: backtest.backtest(x, subject=repr(name)) if isinstance(x, Posterior) else x
        for name, x in _on_one_scale(models, kinds).items()
    }
    horizons = {score._criterion for score in scores.values()}
    if len(horizons) > 1:
        raise SpecificationError(
            f"backtests must look equally far ahead to be compared, but are "
            f"{listing(sorted(horizons))}. Call backtest with the same horizon on every fit."
        )
    return on_shared_rows(scores)


def compare(models: Mapping[str, Model], ic: str, var_name: str | None = None) -> pd.DataFrame:
    """Rank posteriors, their scores or ArviZ containers, best first."""
    check_choice("criterion", ic, ("loo", "waic", "dic"))
    if any(map(_needs_backtest, models.values())):
        models = _as_backtests(models, ic)
    observed = {name: criteria.observations(model, var_name) for name, model in models.items()}
    _check_same_rows(observed)
    _check_same_units(observed)
    models = _on_one_scale(models, observed)
    table = _by_dic(models) if ic == "dic" else _by_elpd(models, ic, var_name)
    table.insert(0, "rank", np.arange(len(table)))
    return table


def _warn_if_far_from_loo(name: str, posterior: Posterior, ic: str, elpd: float) -> bool:
    """Warn of a criterion that influential rows have led astray; return whether they have."""
    if np.prod(posterior.shape) < FEWEST_DRAWS or not np.isfinite(elpd):
        return False
    if not criteria.elpd_of_fit(posterior, "loo").warning:
        return False
    reference = loo.quiet_loo(posterior)
    gap = elpd - reference.elpd
    if abs(gap) <= max(_SMALL_GAP, reference.se / _SMALL_GAPS_IN_AN_ERROR):
        return False
    warn(
        f"{ic} of {name!r} is unreliable: some rows bear strongly on their own fit, and on the "
        f"elpd scale it differs from leave-one-out by {gap:+.1f}. Use ic='loo'."
    )
    return True


def _by_dic(models: Mapping[str, Model]) -> pd.DataFrame:
    """Return the table of DICs, the lowest first."""
    rows = {}
    for name, model in models.items():
        if not isinstance(model, Posterior):
            raise SpecificationError(
                f"ic='dic' needs a Fit, but {name!r} is a {type(model).__name__}. Use ic='loo'."
            )
        result = criteria.dic(model)
        _warn_if_far_from_loo(name, model, "dic", elpd=-result.dic / 2)
        rows[name] = vars(result)
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("dic", kind="stable")
    return table.assign(dic_diff=table["dic"] - table["dic"].min())


def _elpd(name: str, model: Model, ic: str, var_name: str | None) -> criteria.Elpd:
    """Return one model's LOO or WAIC, with a warning if it is unreliable."""
    if isinstance(model, criteria.Elpd):
        return model
    if not isinstance(model, Posterior):
        result = criteria.elpd_of_idata(model, ic, var_name)
        if ic == "waic":
            return criteria.checked_waic(result, repr(name))
        loo.warn_of_doubtful_rows(result, repr(name), "Pass a Fit if you can, which repairs them")
        return result
    if ic == "loo":
        return loo.loo(model, subject=repr(name))
    result = criteria.elpd_of_fit(model, ic)
    if _warn_if_far_from_loo(name, model, ic, result.elpd):
        return replace(result, warning=True)
    return criteria.checked_waic(result, repr(name))


def _by_elpd(models: Mapping[str, Model], ic: str, var_name: str | None) -> pd.DataFrame:
    """Return the table of LOOs or WAICs, the highest first."""
    scores = {name: _elpd(name, model, ic, var_name) for name, model in models.items()}
    ranking = sorted(scores, key=lambda name: -scores[name].elpd)
    rows = {}
    for name in ranking:
        score = scores[name]
        gap_to_best, gap_error = score.difference(scores[ranking[0]])
        rows[name] = (score.elpd, score.se, score.p, gap_to_best, gap_error, score.warning)
    columns = ["elpd", "se", "p", "elpd_diff", "dse", "warning"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
