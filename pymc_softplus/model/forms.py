"""The two forms in which a posterior becomes a PyMC model, and what they share.

The *compiled* form is the package's own. Only `inference` sees it, and it is made to be quick:
compiled once, and then run on any table of the same structure. The *held* form is what a user gets
from `Regression.build` or `predictor`. It is made to work with PyMC's own samplers and tools, and
with new rows. ``is_held`` says which is meant. Both give the same posterior of the recorded values.

Data
    Compiled: everything that depends on the table is a data variable, so that one graph serves
    every table of the same structure.
    Held: only the rows are, and the rest are constants. PyMC redraws from the prior whatever hangs
    on a variable that it thinks has changed.
η
    Compiled: straight from the latent values, which is quicker and loses no digits. The linear
    terms use their orthonormalised columns, or `Sparse` ones.
    Held: from the recorded coefficients and the plain columns, as predictions compute it. Those
    coefficients are deterministics of the model.
Penalised values
    Compiled: always centred, since `inference` fits its own coordinates to them.
    Held: divided by their scale, which is what suits PyMC's samplers, unless they are intercepts
    of groups with many rows. Those are centred, and the first such term is sampled with the
    predictor's level added.
Priors on rows
    Compiled: potentials on the same data variables as the likelihood, so that one loop runs both.
    Held: on constant copies of the fitted rows, so that the prior stays as it is when the user sets
    new ones. They are a part of the log-density of one vector, in `held.joint_prior`.

`compiled` and `held` build the graphs. Elsewhere, ``is_held`` only chooses what the parts in
`priors` prepare for them: a sparse matrix, and whether values are centred or carry the level.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from pymc_softplus._types import Tensor
from pymc_softplus.model.inputs import Input
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.sharpness import Linked
from pymc_softplus.terms.base import Term
from pymc_softplus.terms.design import TermRows

# The arrays that each term has of some rows, by the term's name
TermInputs = Mapping[str, list[Input]]
TermTensors = Mapping[str, list[Tensor]]


class Graph(ABC):
    """A predictor in a model of either form, as a prior on the rows sees it.

    Making one adds the predictor's data and free variables to the current model. ``as_fitted`` is
    the parameter in all the fitted rows.
    """

    as_fitted: Linked

    @abstractmethod
    def in_rows(self, rows: np.ndarray, owner: str) -> Linked:
        """Return the parameter in some of the fitted rows, for the prior named ``owner``."""


def penalised_inputs(predictor: Predictor, rows: TermRows) -> dict[str, list[Input]]:
    """Return the arrays that each term but the linear one has of some rows."""
    inputs = {}
    for term in predictor.design.others:
        arrays = rows[term.name]._asdict()  # type: ignore[attr-defined]
        inputs[term.name] = [
            Input(f"{term.name}_raw_{field}", array, term.row_axis)
            for field, array in arrays.items()
        ]
    return inputs


def listed(inputs: TermInputs) -> list[Input]:
    """Return all terms' inputs as one list."""
    return [array for arrays in inputs.values() for array in arrays]


def tensors_of(inputs: TermInputs) -> TermTensors:
    """Return what stands for each input in the current model."""
    return {term: [array.tensor for array in arrays] for term, arrays in inputs.items()}


def predictor_eta(
    predictor: Predictor,
    coefficients: Mapping[str, Tensor],
    rows: TermTensors,
    linear_share: Tensor | None = None,
) -> Tensor:
    """Add up the shares of η of the terms that have coefficients. The linear one's may be given."""
    linear = predictor.design.linear
    if predictor.is_scalar:
        (only_row,) = rows[linear.name]
        return (coefficients[linear.name] * only_row).sum()
    eta = linear_share
    if eta is None:
        eta = _share(predictor, linear, coefficients, rows) if linear.width else 0.0
    for term in predictor.design.others:
        if term.name in coefficients:
            eta = eta + _share(predictor, term, coefficients, rows)
    return eta


def _share(
    predictor: Predictor, term: Term, coefficients: Mapping[str, Tensor], rows: TermTensors
) -> Tensor:
    named_tuple = type(predictor.rows[term.name])
    return term.eta(coefficients[term.name], named_tuple(*rows[term.name]))
