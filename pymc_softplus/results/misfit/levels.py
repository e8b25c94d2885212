"""Take one parameter's group effects out of its scores and columns.

Let Z be the (row, effect) design of all its groups and maps, P the effects' prior precision at the
fitted scales, and W the rows' curvatures. The effects' precision given all else is C = Z'WZ + P.
When the coefficient of a column x moves by 1, they answer by -C⁻¹ Z'W x, so what the rows see is
the *profiled* column

    x - Z C⁻¹ Z'W x.

C is solved by MINRES, which needs no factor, since that of crossed groups is dense.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import minres

from pymc_softplus._types import Arrays
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.shrinkage import Shrinkage

_TOLERANCE = 1e-9


class Grouping(NamedTuple):
    """One grouped term at the fitted scales."""

    name: str
    codes: np.ndarray  # each row's level
    is_independent: bool  # whether its levels are, under the prior
    design: sparse.csr_array
    precision: sparse.csr_array
    effects: np.ndarray
    sums: sparse.csr_array  # the (sum, effect) combinations that are held at zero


def _grouping(predictor: Predictor, part: Shrinkage, point: Arrays) -> Grouping:
    term = part.term
    rows = predictor.rows[term.name]
    population = term.population(point, rows)
    assert population is not None
    (effects,) = population.effects
    (factor,) = population.factor
    graph = part.penalty.graph
    between_levels = term.between_levels(point)
    if between_levels is None:
        between_levels = sparse.eye_array(len(effects))
    sums = np.empty((0, effects.size))
    if graph is not None:
        sums = graph.members(np.setdiff1d(graph.centred_parts, graph.levelled or ()))
    return Grouping(
        name=term.name,
        codes=population.codes,
        is_independent=population.is_independent,
        design=term.matrix(rows, effects.size),
        precision=sparse.kron(between_levels, np.linalg.inv(factor @ factor.T), "csr"),
        effects=effects.ravel(),
        sums=sparse.csr_array(sums),
    )


class Levels:
    """The groups of a predictor that has some, at one draw.

    ``curvatures`` are those of single rows, none of them negative, and ``weights`` their counts.
    """

    def __init__(
        self, predictor: Predictor, point: Arrays, curvatures: np.ndarray, weights: np.ndarray
    ) -> None:
        self.terms = [_grouping(predictor, part, point) for part in predictor.groups]
        self._curvatures = curvatures
        self._weights = weights
        self._design = sparse.hstack([term.design for term in self.terms], "csr")
        self._precision = sparse.block_diag([term.precision for term in self.terms], "csr")
        self._weighted = sparse.csr_array(self._design.T * (weights * curvatures))  # Z'W
        self._system = self._weighted @ self._design + self._precision
        self._diagonal = self._system.diagonal()
        self._diagonal[self._diagonal == 0] = 1  # a level with neither a prior nor a curvature
        # The sums that are held at zero border C, with a Lagrange multiplier each.
        sums = sparse.block_diag([term.sums for term in self.terms], "csr")
        if sums.shape[0]:
            self._system = sparse.block_array([[self._system, sums.T], [sums, None]], format="csr")
        scales = np.append(self._diagonal, sums @ (1 / self._diagonal))
        self._preconditioner = sparse.diags_array(1 / scales)

    def _solved(self, right: np.ndarray) -> np.ndarray:
        """Return C⁻¹ times a vector."""
        padded = np.zeros(self._system.shape[0])
        padded[: len(right)] = right
        solution, _ = minres(self._system, padded, rtol=_TOLERANCE, M=self._preconditioner)
        return solution[: len(right)]

    def _is_of(self, names: Collection[str]) -> np.ndarray:
        """Tell which effects belong to some terms."""
        sizes = [len(term.effects) for term in self.terms]
        return np.repeat([term.name in names for term in self.terms], sizes)

    def at_their_mode(self, scores: np.ndarray) -> np.ndarray:
        """Return the rows' scores after a Newton step in the effects.

        In a large group the sum of the scores is small, and the Monte Carlo error of a posterior
        mean would swamp it.
        """
        effects = np.concatenate([term.effects for term in self.terms])
        gradient = self._design.T @ (self._weights * scores) - self._precision @ effects
        return scores - self._curvatures * (self._design @ self._solved(gradient))

    def answers(self, columns: np.ndarray) -> np.ndarray:
        """Return the (effect, column) values of C⁻¹ Z'W x."""
        return np.column_stack([self._solved(right) for right in (self._weighted @ columns).T])

    def absorbed(self, answers: np.ndarray, but: Collection[str] = ()) -> np.ndarray:
        """Return Z times some `answers`, without those of some terms."""
        return self._design @ (answers * ~self._is_of(but)[:, None])

    def leverages(self, but: Collection[str] = ()) -> np.ndarray:
        """Return the share of each row's own noise that its effects absorb, by C's diagonal."""
        return self._curvatures * (self._design.power(2) @ (~self._is_of(but) / self._diagonal))

    def share_from_rows(self, name: str) -> float:
        """Return the mean share that the rows have in the precision of one term's effects."""
        shares = 1 - self._precision.diagonal() / self._diagonal
        return float(shares[self._is_of([name])].mean())
