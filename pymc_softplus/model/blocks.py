"""Regression blocks for ``with pm.Model():``."""

from collections.abc import Callable

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_softplus._types import Table
from pymc_softplus.errors import DataError, SpecificationError, is_number
from pymc_softplus.families.sample import Estimate
from pymc_softplus.formula.table import as_frame, select
from pymc_softplus.links import Link, LinkLike, as_link
from pymc_softplus.model.fingerprint import FINGERPRINT, add_fingerprint
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors import TermPriors, checked_term_priors
from pymc_softplus.model.setting import Setting
from pymc_softplus.terms.design import parse

Replay = Callable[[Table], list[Input]]


def _current_model(function: str) -> pm.Model:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise SpecificationError(f"{function} needs a model. Call it inside 'with pm.Model():'.")
    return model


def on_new_rows(model: pm.Model, replay: Replay) -> None:
    """Have `set_data` fill some of a model's inputs from new rows."""
    vars(model.root).setdefault("_softplus_replays", []).append((model, replay))


def _checked_typical(name: str, link: Link, typical: float | None) -> Estimate | None:
    if typical is None:
        if link.is_auto or link.is_estimated:
            raise SpecificationError(
                f"{link!r} needs the rough size of {name}, since a predictor sees no response. "
                "Pass typical=, such as the response's mean, or give the link a number."
            )
        return None
    low, high = {"real": (-np.inf, np.inf), "positive": (0, np.inf), "unit": (0, 1)}[link.image]
    if not (is_number(typical) and low < typical < high):
        raise SpecificationError(
            f"typical must be a value that the {link.name} link can give, a number between "
            f"{low} and {high}, but is {typical!r}."
        )
    return Estimate(float(typical))


def predictor(
    name: str,
    formula: str,
    data: Table,
    link: LinkLike = "identity",
    priors: TermPriors = None,
    typical: float | None = None,
) -> TensorVariable:
    """Add a regression for one parameter to the current model.

    Its coefficients are recorded, in the data's own units, as ``{name}_coef`` over the dimension
    ``{name}_term``.

    Parameters
    ----------
    name : str
        The parameter's name, and the prefix of the variables that are added.
    formula : str
        A one-sided formula, such as ``"~ x + s(z) + (1 | group)"``.
    data : table
        A pandas, polars or pyarrow table, or a dict of columns.
    link : str or link, default "identity"
    priors : "flat" or dict, optional
        A `Prior` for any term. Other terms have normal priors that scale with ``typical``.
    typical : float, optional
        The parameter's rough size. ``"auto"`` and ``"estimate"`` need it.

    Returns
    -------
    TensorVariable
        The parameter, with one value for each row.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     mu = predictor("mu", "~ x", {"x": [1.0, 2.0, 4.0]}, link="softplus", typical=3)
    >>> model.coords["mu_term"]
    ('Intercept', 'x')
    """
    model = _current_model("predictor")
    if not isinstance(name, str) or model.name_for(f"{name}_coef") in model.named_vars:
        raise SpecificationError(f"a predictor needs a name of its own, but has {name!r}.")
    parsed, link = parse(formula, False, name), as_link(link)
    priors, size = checked_term_priors(name, priors), _checked_typical(name, link, typical)
    frame = select(data, parsed.columns, missing="keep rows")
    if len(frame) == 0:
        raise DataError("the table has no rows. Check the filter or the file that produced it.")
    weights = np.ones(len(frame))
    design, fitted = parsed.learn(frame, weights)
    link = link.resolved(size.value) if size else link
    block = Predictor(Setting(name, design, weights, link, size, priors, is_block=True), fitted)
    parameter = block.build(add_fingerprint(f"{name}_{FINGERPRINT}", block.learnt)).value
    on_new_rows(
        model, lambda rows: block.replay(design.rows(select(rows, parsed.columns, "keep rows")))
    )
    return parameter


def set_data(rows: Table) -> None:
    """Replay every predictor of the current model on new rows.

    Follow it with ``pm.sample_posterior_predictive``. This package's distributions follow the
    number of rows; give PyMC's own ``shape=mu.shape``.

    Parameters
    ----------
    rows : table
        The columns that the formulas use. No response is needed.
    """
    model = _current_model("set_data").root
    replays = vars(model).get("_softplus_replays")
    if not replays:
        raise SpecificationError("the model has no predictor to replay. Use pm.set_data instead.")
    rows = as_frame(rows)
    # Compute everything first, so that an error leaves the model as it was.
    updates = {owner[x.name]: x.value for owner, replay in replays for x in replay(rows)}
    for variable in model.observed_RVs:
        length = variable.type.shape[-1] if variable.ndim else None
        if length not in (None, len(rows)) and not updates.keys().isdisjoint(ancestors([variable])):
            raise SpecificationError(
                f"{variable.name!r} is fixed at {length} rows, but the new table has {len(rows)}. "
                "Define it with shape=mu.shape, where mu is one of its predictors."
            )
    for variable, value in updates.items():
        variable.set_value(value)
