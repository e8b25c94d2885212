"""Regression blocks for ``with pm.Model():``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_softplus._types import Table
from pymc_softplus.errors import DataError, SpecificationError, is_number
from pymc_softplus.families.sample import Estimate
from pymc_softplus.fitting.inferring import pool_options
from pymc_softplus.formula.table import as_frame
from pymc_softplus.formula.timeline import Timeline
from pymc_softplus.formula.totals import check_no_totals
from pymc_softplus.links import Link, LinkLike, as_link
from pymc_softplus.model.held.blocks import Block, rows_for
from pymc_softplus.model.held.fingerprint import FINGERPRINT
from pymc_softplus.model.held.joint_prior import JointPrior
from pymc_softplus.model.held.offset import Offset
from pymc_softplus.model.held.owners import current_model
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.user import checked_term_priors
from pymc_softplus.own_model.sampling import draw
from pymc_softplus.terms.design import check_graphs, parse
from pymc_softplus.terms.neighbours import checked_graphs


def _checked_typical(name: str, link: Link, typical: float | None) -> Estimate | None:
    if typical is None:
        if link.is_auto or link.is_estimated:
            raise SpecificationError(
                f"{link!r} needs the rough size of {name}, since a predictor sees no response. "
                "Pass typical=, such as the response's mean, or give the link a number."
            )
        return None
    low, high = link.bounds
    if not (is_number(typical) and low < typical < high):
        raise SpecificationError(
            f"typical must be a value that the {link.name} link can give, a number between "
            f"{low} and {high}, but is {typical!r}."
        )
    # A value that may be zero or negative says where the parameter lies, but not how it varies.
    spread = max(abs(typical), 1.0) if link.image == "real" else 0.0
    return Estimate(float(typical), spread)


def _pool_of(prior: JointPrior) -> np.ndarray:
    """Return (draw, value) draws of a block's coefficients under Jeffreys' factor."""
    with pm.Model(model=None) as model:
        values = pm.Flat("values", shape=len(prior.start), dtype="float64")
        pm.Potential("prior", prior.logp(values))
    _, outcome = draw(model, pool_options(len(prior.start)))
    return outcome.values["values"].reshape(-1, len(prior.start))


def predictor(
    name: str,
    formula: str,
    data: Table,
    link: LinkLike = "identity",
    priors: str | Mapping[str, Any] | None = None,
    typical: float | None = None,
    *,
    offset: Any = None,
    neighbours: Mapping[str, Any] | None = None,
    time: str | None = None,
    series: str | None = None,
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
        For any coefficient or scale, a `Prior`, a ``.dist``, or a variable of the model, which it
        then equals. Other terms have weak priors that scale with ``typical``.
    typical : float, optional
        The parameter's rough size. ``"auto"`` and ``"estimate"`` need it.
    offset : tensor, column or str, optional
        Added to the linear predictor before the link. `set_data` takes a column from the new rows.
    neighbours : dict, optional
        The graph of each column in an ``mrf`` term, as for `Regression`.
    time, series : str, optional
        The columns along which ``ar()`` runs, as for `Regression`.

    Returns
    -------
    TensorVariable
        The parameter, with one value for each row.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     mu = predictor("mu", "~ x", {"x": [1.0, 2.0, 4.0]}, link="softplus", typical=3)
    >>> model.coords["mu_term"]
    ('Intercept', 'x')
    """
    model = current_model("predictor")
    if not isinstance(name, str) or model.name_for(f"{name}_{FINGERPRINT}") in model.named_vars:
        raise SpecificationError(f"a predictor needs a name of its own, but has {name!r}.")
    graphs = checked_graphs({} if neighbours is None else neighbours)
    parsed = parse(formula, two_sided=False, parameter=name).with_graphs(graphs)
    check_graphs([parsed], graphs)
    if parsed.formula.lags or parsed.feedback:
        raise SpecificationError(
            f"a block sees no response and gives a value for every row, so it has no lag() or "
            f"feedback(), but {formula!r} does. Shift the column yourself, use ar(), or take the "
            "whole model from pms.Regression(...).build(data)."
        )
    parsed = parsed.with_timeline(Timeline.specify(time, series))
    link = as_link(link)
    parsed.formula.check_nothing_vanishes()
    term_priors = checked_term_priors(name, priors, model)
    estimate = _checked_typical(name, link, typical)
    if offset is not None and link.is_estimated:
        raise SpecificationError(
            f"an estimated sharpness rescales all terms of {name}, which it cannot do to an "
            "offset. Give the link a number, or a variable, as in pms.Softplus(pm.LogNormal('a'))."
        )

    table = as_frame(data)
    if len(table) == 0:
        raise DataError("the table has no rows. Check the filter or the file that produced it.")
    check_no_totals(table, parsed.columns)
    added = None if offset is None else Offset.of(offset, table, model)
    frame = rows_for(table, parsed, added)
    weights = np.ones(len(frame))
    design, rows = parsed.learn(frame, weights)
    setting = Setting(
        name,
        design,
        weights,
        link if estimate is None else link.resolved(estimate.value),
        estimate,
        term_priors,
        is_block=True,
        mean_offset=float(added.known_part(len(frame)).mean()) if added else 0.0,
    )
    return Block(Predictor(setting, rows), frame, added).add(_pool_of)
