"""Regression blocks for ``with pm.Model():``."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pytensor.tensor.variable import TensorVariable

from pymc_softplus._types import Table
from pymc_softplus.errors import DataError, SpecificationError, is_number
from pymc_softplus.families.sample import Estimate
from pymc_softplus.formula.table import as_frame, select
from pymc_softplus.formula.totals import check_no_totals
from pymc_softplus.links import Link, LinkLike, as_link
from pymc_softplus.model.held.fingerprint import FINGERPRINT, add_fingerprint
from pymc_softplus.model.held.replay import current_model, remember
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.user import TermPriors, checked_term_priors
from pymc_softplus.model.row_priors.determinant import log_factor
from pymc_softplus.terms.design import parse


@dataclass(frozen=True)
class Block:
    """A predictor in the user's model, with the rows that it was built on."""

    predictor: Predictor
    frame: pd.DataFrame

    def replay(self, table: pd.DataFrame) -> tuple[list[Input], pd.Index]:
        design = self.predictor.design
        frame = select(table, design.columns, missing="keep rows")
        return self.predictor.replay(design.rows(frame)), frame.index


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
        A `Prior` for any term. Other terms have weak priors that scale with ``typical``.
    typical : float, optional
        The parameter's rough size. ``"auto"`` and ``"estimate"`` need it.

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
    if not isinstance(name, str) or model.name_for(f"{name}_coef") in model.named_vars:
        raise SpecificationError(f"a predictor needs a name of its own, but has {name!r}.")
    parsed = parse(formula, False, name)
    link = as_link(link)
    parsed.formula.check_nothing_vanishes()
    priors = checked_term_priors(name, priors)
    size = _checked_typical(name, link, typical)
    data = as_frame(data)
    check_no_totals(data, parsed.columns)
    frame = select(data, parsed.columns, missing="keep rows")
    if len(frame) == 0:
        raise DataError("the table has no rows. Check the filter or the file that produced it.")
    weights = np.ones(len(frame))
    design, fitted = parsed.learn(frame, weights)
    link = link.resolved(size.value) if size else link
    block = Predictor(Setting(name, design, weights, link, size, priors, is_block=True), fitted)
    graph = block.build()
    guard = add_fingerprint(f"{name}_{FINGERPRINT}", block.learnt, log_factor(block, graph))
    remember(Block(block, frame), model[f"{name}_{FINGERPRINT}"])
    return graph.value(guard)
