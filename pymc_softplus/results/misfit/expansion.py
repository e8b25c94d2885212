"""A fit's log-likelihood to second order around the centre of its posterior.

Each row has a *score* s and a *curvature* W: the first derivative of its log-likelihood in the
predictors, and minus the second. The coefficients of the linear terms and smooths are taken in
*coordinates* c that have unit posterior variance within each parameter, so that no unit or origin
of a column matters. X is their design, and X̃ what `levels` leaves of it. Their information is

    J = X' W X̃.

The posterior covariance Σ of c stands for the inverse of J plus the prior's precision, whatever the
prior. Where the posterior is far from normal, Σ may exceed J⁻¹. With Σ = LL' and the eigenvalues Λ
of L'JL = QΛQ', the *bread* LQ max(Λ, 1)⁻¹ Q'L' is then the smaller of the two in each direction.
"""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_softplus._kernel import cross_product
from pymc_softplus._threads import mapped
from pymc_softplus._types import Arrays
from pymc_softplus.model.columns import chunks
from pymc_softplus.model.predictor import Predictor
from pymc_softplus.model.priors.base import Report
from pymc_softplus.results.evaluation import Evaluation
from pymc_softplus.results.misfit.levels import Levels
from pymc_softplus.results.posterior import Posterior

# Coefficients whose draws have less than this share of their spread in some direction are tied in
# it, as a centred smooth's are.
_TIED = 1e-9
_GOLDEN_RATIO = (1 + 5**0.5) / 2

# An array for each parameter
ByParameter = Mapping[str, np.ndarray]


def _as_sampled(predictor: Predictor, recorded: Arrays) -> Arrays:
    """Return the terms' values on the scale of the scores, which an estimated sharpness changes."""
    report = Report(dict(recorded))
    predictor.link.unreport(report)
    return report.recorded


def _centre(posterior: Posterior) -> dict[str, np.ndarray]:
    """Return one draw: the mode, or the mean for a model with scales, which has none.

    A shape's posterior may have a long tail, so a constant parameter then stands at its median.
    """
    centre = posterior.draws.mode
    if not all(np.isfinite(x).all() for x in centre.values()):
        centre = dict(posterior.draws.plug_in)
        for design in posterior.binding.designs.values():
            if design.is_constant:
                name = design.linear.name
                centre[name] = np.median(posterior.pooled[name], axis=0)
    return {name: np.asarray(x)[None] for name, x in centre.items()}


def _spread_over_terms(labels: list[str], count: int) -> np.ndarray:
    """Return the places of so many coefficients: the first of each term, then an even spread."""
    terms = pd.Series(labels).str.replace(r"\[.*?\]", "", regex=True)
    by_term = terms.groupby(terms)
    steps = by_term.cumcount() * _GOLDEN_RATIO % 1  # which fill the unit interval evenly
    return np.sort(np.argsort(steps.groupby(terms).rank().to_numpy(), kind="stable")[:count])


def _whitened(centred: np.ndarray) -> np.ndarray:
    """Return (draw, coordinate) values of unit covariance that span some centred draws."""
    sds = np.sqrt(np.einsum("dc,dc->c", centred, centred) / len(centred))
    sds[sds == 0] = 1
    triangle = np.linalg.qr(centred, mode="r") / sds / np.sqrt(len(centred))
    _, lengths, axes = np.linalg.svd(triangle, full_matrices=False)
    is_free = lengths > _TIED * lengths[0]
    return centred @ (axes[is_free].T / lengths[is_free] / sds[:, None])


def weighted_product(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left' diag(weights) right, in chunks of rows that stay in the processor's cache."""
    product = np.zeros((left.shape[1], right.shape[1]))
    for rows in chunks(*right.shape):
        product += cross_product(left[rows], weights[rows], right[rows])
    return product


class Block:
    """One parameter's share of an expansion.

    Of more than ``most`` coefficients, only so many make the coordinates. The others follow them by
    regression, which leaves the sandwich of those few as it is.

    Attributes
    ----------
    labels : list of str
        The term of each coefficient that is kept.
    coordinates, to_coefficients : numpy.ndarray
        The (draw, coordinate) values of c, and the (coefficient, coordinate) map from them.
    design, profiled : numpy.ndarray
        X and X̃.
    scores, curvatures : numpy.ndarray
        Of single rows, in this predictor alone. Negative curvatures count as zero here.
    levels : Levels or None
        Its groups and maps.
    """

    def __init__(
        self,
        predictor: Predictor,
        pooled: Arrays,
        point: Arrays,
        scores: np.ndarray,
        curvatures: np.ndarray,
        most: int | None,
    ) -> None:
        design = predictor.design
        smooths = [part.term for part in predictor.smooths]
        terms = [design.linear, *smooths]
        sampled = _as_sampled(predictor, pooled)
        widths = [sampled[term.name].shape[1] for term in terms]
        labels = list(design.linear.labels)
        for term, width in zip(smooths, widths[1:], strict=True):
            labels += [term.label] * width
        of_feedback = [design.feedback.coefficients] if design.feedback else []
        labels += design.feedback.labels if design.feedback else []
        watched = np.arange(len(labels))
        if most and len(labels) > most:
            watched = _spread_over_terms(labels, most)
        self.labels = [labels[place] for place in watched]

        draws = np.hstack(
            [sampled[name] for name in [*(term.name for term in terms), *of_feedback]]
        )
        draws -= draws.mean(axis=0)
        self.coordinates = _whitened(draws[:, watched])
        slopes = draws.T @ self.coordinates / len(draws)
        self.to_coefficients = slopes[watched]
        to_linear, *to_smooths, _ = np.split(slopes, np.cumsum(widths))
        (linear,) = predictor.rows[design.linear.name]
        self.design = np.empty((linear.shape[1], slopes.shape[1]))

        def fill(rows: slice) -> None:
            part = np.matmul(linear.T[rows], to_linear, out=self.design[rows])
            for term, to_term in zip(smooths, to_smooths, strict=True):
                own_rows = term.take(predictor.rows[term.name], rows)
                part += term.matrix(own_rows, len(to_term)) @ to_term

        all_chunks = chunks(*self.design.shape)
        mapped(fill, all_chunks, is_costly=len(all_chunks) > 1)
        if design.feedback:  # whose path follows all coordinates, and is taken as linear in them
            path_slopes = self.coordinates.T @ sampled[design.feedback.name] / len(draws)
            self.design += design.feedback.eta(path_slopes, predictor.rows[design.feedback.name]).T  # type: ignore[arg-type]

        self.scores = scores
        self.curvatures = curvatures.clip(0)
        self.profiled = self.design
        self.levels = None
        if predictor.groups:
            weights = predictor.setting.weights
            self.levels = Levels(predictor, _as_sampled(predictor, point), self.curvatures, weights)
            self.scores = self.levels.at_their_mode(scores)
            self._answers = self.levels.answers(self.design)
            self.profiled = self.design - self.levels.absorbed(self._answers)

    def profiled_but_for(self, names: Collection[str]) -> np.ndarray:
        """Return X̃, with what some grouped terms absorb put back."""
        if self.levels is None or not names:
            return self.profiled
        return self.design - self.levels.absorbed(self._answers, but=names)


class Expansion:
    """The blocks of all parameters, whose coordinates stand side by side.

    Attributes
    ----------
    covariance, information : numpy.ndarray
        Σ and J.
    gain : numpy.ndarray
        K = LQ max(Λ, 1)^(-1/2) Q'L'. It carries an excess of the scores' variance over their
        information to the same relative excess of Σ.
    """

    def __init__(self, posterior: Posterior, most: int | None = None) -> None:
        self.posterior = posterior
        self.problem = posterior.problem
        self.weights = posterior.rows.weights
        self.point = _centre(posterior)
        changes = self.problem.row_changes(self.point)
        scores = changes.slopes(posterior.parameters)
        totals = changes.curvatures(posterior.parameters, priors=[])
        self.curvatures = {pair: total / self.weights for pair, total in totals.items()}
        # The fitted effects of an ar() have taken much of the noise out of the rows, which then say
        # nothing true of its parameters. Without scores or curvatures, those keep their posterior.
        noise = set(posterior.binding.noise)
        scores |= {name: 0 * scores[name] for name in noise}
        self.curvatures |= {pair: 0 * x for pair, x in totals.items() if noise.intersection(pair)}

        pooled = posterior.pooled
        self.blocks = {}
        self.places = {}
        end = 0
        for name, predictor in self.problem.predictors.items():
            block = Block(
                predictor, pooled, self.point, scores[name], self.curvatures[name, name], most
            )
            self.blocks[name] = block
            self.places[name] = slice(end, end + block.design.shape[1])
            end = self.places[name].stop

        self.coordinates = np.hstack([block.coordinates for block in self.blocks.values()])
        self.covariance = self.coordinates.T @ self.coordinates / len(self.coordinates)
        self.information = self.information_of({k: x.design for k, x in self.blocks.items()})
        self.gain = self._capped(self.information, power=0.5)

    def _capped(self, information: np.ndarray, power: float) -> np.ndarray:
        """Return LQ max(Λ, 1)^-power Q'L' for some information."""
        variances, axes = np.linalg.eigh(self.covariance)
        root = axes * np.sqrt(variances.clip(0))
        excesses, rotation = np.linalg.eigh(root.T @ information @ root)
        root = root @ rotation
        return root / excesses.clip(1) ** power @ root.T

    @cached_property
    def convex_information(self) -> np.ndarray:
        """Return J without negative curvatures, or any between two parameters."""
        blocks = self.blocks.values()
        weighted = [
            weighted_product(x.design, self.weights * x.curvatures, x.profiled) for x in blocks
        ]
        return linalg.block_diag(*((each + each.T) / 2 for each in weighted))

    @cached_property
    def bread(self) -> np.ndarray:
        """Return the bread for that information, under which no unit's leverage exceeds 1."""
        return self._capped(self.convex_information, power=1)

    @cached_property
    def at_centre(self) -> Evaluation:
        """Return the fitted rows at the one draw around which the expansion is made."""
        return self.posterior.at_plug_in().with_values(self.point)

    def information_of(self, designs: ByParameter) -> np.ndarray:
        """Return A' W X̃ for the designs A, made symmetric."""
        product = np.empty_like(self.covariance)
        for (first, second), curvatures in self.curvatures.items():
            product[self.places[first], self.places[second]] = weighted_product(
                designs[first], self.weights * curvatures, self.blocks[second].profiled
            )
        return (product + product.T) / 2

    @cached_property
    def to_coefficients(self) -> np.ndarray:
        """Return the (coefficient, coordinate) map for all parameters."""
        return linalg.block_diag(*(block.to_coefficients for block in self.blocks.values()))

    @property
    def labels(self) -> list[tuple[str, str]]:
        """Return the parameter and the term of each coefficient."""
        return [(name, label) for name, block in self.blocks.items() for label in block.labels]

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """Return the coefficients' variances, given a covariance of the coordinates."""
        return (self.to_coefficients @ covariance * self.to_coefficients).sum(axis=1)
