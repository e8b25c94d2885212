"""Rank models that were fitted to the same rows."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from pymc_softplus._types import Container
from pymc_softplus.errors import DataError, SpecificationError, check_choice, listing, warn
from pymc_softplus.formula.weights import repeated
from pymc_softplus.results import criteria
from pymc_softplus.results.importance import FEWEST_DRAWS
from pymc_softplus.results.posterior import Posterior
from pymc_softplus.scoring import loo

Model = Posterior | criteria.Elpd | Container
# Criteria that differ by less than this in elpd, or a tenth of their error, agree.
_SMALL_GAP = 2.0


def _differences(ours: pd.DataFrame, theirs: pd.DataFrame, columns: list[str]) -> int:
    """Count the rows that differ in some columns, where both are known."""
    alike = np.array_equal(ours["weight"], theirs["weight"])
    a, b = (
        x.reindex(columns=columns).to_numpy(float)[
            slice(None) if alike else repeated(np.arange(len(x)), x["weight"].to_numpy(float))
        ]
        for x in (ours, theirs)
    )
    return int(
        (~np.isclose(a, b, rtol=1e-12, atol=0) & ~np.isnan(a) & ~np.isnan(b)).any(axis=1).sum()
    )


def _check_same_rows(observed: Mapping[str, pd.DataFrame]) -> None:
    for (first, ours), (name, theirs) in combinations(observed.items(), 2):
        sizes = ours["weight"].sum(), theirs["weight"].sum()
        if sizes[0] != sizes[1]:
            problem = f"have {sizes[0]:.0f} and {sizes[1]:.0f} rows"
        elif count := _differences(ours, theirs, ["y"]):
            problem = f"have different responses in {count} row(s)"
        elif count := _differences(ours, theirs, criteria.ENDS):
            problem = f"treat {count} row(s) as differently observed"
        else:
            continue
        raise DataError(
            f"only fits of the same rows and the same response can be compared, but {first!r} and "
            f"{name!r} {problem}. Fit both to one table, in one order, with the same "
            "transformation of the response, threshold, censoring and truncation."
        )


def _check_same_units(observed: Mapping[str, pd.DataFrame]) -> None:
    """Refuse scores of new groups beside scores of new rows, or of other groups."""
    groups = {name: np.asarray(rows.get(criteria.GROUP, [])) for name, rows in observed.items()}

    def left_out(name: str) -> str:
        count = len(np.unique(groups[name]))
        return f"{name!r} leaves out " + (f"{count} whole groups" if count else "single rows")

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
    shares = {
        name: x["is_probability"] @ x["weight"] / x["weight"].sum() for name, x in observed.items()
    }
    kinds = {name: share for name, share in shares.items() if not np.isnan(share)}
    if len(set(kinds.values())) < 2:
        return models
    densities = {name: models[name] for name, share in kinds.items() if share < 1}
    if len(densities) == len(kinds):
        raise DataError(
            f"a probability cannot be set against a density, but among {listing(kinds)} some give "
            "a row a probability, such as a point mass at zero, where others give it a density. "
            "Compare families that treat those rows alike."
        )
    rounded = {k: x.rounded() for k, x in densities.items() if isinstance(x, Posterior)}
    if containers := densities.keys() - rounded.keys():
        raise DataError(
            f"a density cannot be set against the probability of a count, and "
            f"{listing(sorted(containers))} holds only densities. Pass its Fit in its place."
        )
    warn(
        f"a density is not a probability, so beside a model of counts {listing(rounded)} is scored "
        "by the probability of the unit interval around each count."
    )
    return {**models, **rounded}


def compare(models: Mapping[str, Model], ic: str) -> pd.DataFrame:
    """Rank posteriors, their scores or ArviZ containers, best first."""
    check_choice("criterion", ic, ("loo", "waic", "dic"))
    observed = {name: criteria.observations(model) for name, model in models.items()}
    _check_same_rows(observed)
    _check_same_units(observed)
    models = _on_one_scale(models, observed)
    table = _by_dic(models) if ic == "dic" else _by_elpd(models, ic)
    table.insert(0, "rank", np.arange(len(table)))
    return table


def _warn_if_far_from_loo(name: str, posterior: Posterior, ic: str, elpd: float) -> bool:
    """Warn of a criterion that influential rows have led astray; return whether they have."""
    if np.prod(posterior.shape) < FEWEST_DRAWS or not np.isfinite(elpd):
        return False
    if not criteria.elpd_of_fit(posterior, "loo").warning:
        return False
    exact = loo.quiet_loo(posterior)
    if abs(elpd - exact.elpd) <= max(_SMALL_GAP, exact.se / 10):
        return False
    warn(
        f"{ic} of {name!r} is unreliable: some rows bear strongly on their own fit, and on the "
        f"elpd scale it differs from leave-one-out by {elpd - exact.elpd:+.1f}. Use ic='loo'."
    )
    return True


def _by_dic(models: Mapping[str, Model]) -> pd.DataFrame:
    rows = {}
    for name, model in models.items():
        if not isinstance(model, Posterior):
            raise SpecificationError(
                f"ic='dic' needs a Fit, but {name!r} is a {type(model).__name__}. Use ic='loo'."
            )
        rows[name] = vars(criteria.dic(model))
        _warn_if_far_from_loo(name, model, "dic", -rows[name]["dic"] / 2)
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("dic", kind="stable")
    return table.assign(dic_diff=table["dic"] - table["dic"].min())


def _elpd(name: str, model: Model, ic: str) -> criteria.Elpd:
    if isinstance(model, criteria.Elpd):
        return model
    if not isinstance(model, Posterior):
        result = criteria.elpd_of_idata(model, ic)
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


def _by_elpd(models: Mapping[str, Model], ic: str) -> pd.DataFrame:
    results = {name: _elpd(name, model, ic) for name, model in models.items()}
    ranked = sorted(results.items(), key=lambda item: -item[1].elpd)
    rows = {name: (x.elpd, x.se, x.p, *x.difference(ranked[0][1]), x.warning) for name, x in ranked}
    columns = ["elpd", "se", "p", "elpd_diff", "dse", "warning"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
