"""The latent values behind a predictor's linear terms and its smooths' unpenalised trends.

Their default prior is spherical on orthonormalised columns. It is then a prior on the predictor
itself, whichever columns span it. With Z the standardised (column, row) values,

    η            = values @ matrix,             matrix          = basis @ Z
    coefficients = values @ to_coefficients,    to_coefficients = basis @ Standardised.to_data
    values       = origin + raw,                raw ~ Normal(0, prior_sd)

Each row of the (value, column) ``basis`` holds the standardised coefficients of one value. It makes
the rows of ``matrix`` orthogonal, each with a root mean square of `Setting.unit`. (Beyond four
logistic slopes it is less, so that they share the variance of four.) With an intercept, the first
value is thus the level: η at the mean of the columns, in units. ``origin`` holds the values that
give the parameter its typical size in every row.

Under flat priors the columns are only standardised. A coefficient with a prior of its own is itself
a value, in the data's units, and the others keep their marginal default prior.

In a block under an additive link, raw is a spherical Student-t instead.
"""

from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType

import numpy as np
import pymc as pm
from scipy import linalg, stats

from pymc_softplus._types import Arrays, Numeric
from pymc_softplus.distributions.spherical_t import SPHERICAL_T
from pymc_softplus.errors import listing
from pymc_softplus.model.inputs import Input, Recoded
from pymc_softplus.model.latent import Latent
from pymc_softplus.model.priors.base import PriorPart, Report
from pymc_softplus.model.priors.own_prior import OwnPrior, defaults_first, sampled_places
from pymc_softplus.model.priors.setting import Setting
from pymc_softplus.model.priors.sources import Source
from pymc_softplus.model.priors.sparse import Sparse
from pymc_softplus.terms.base import Penalty
from pymc_softplus.terms.design import Design, TermRows
from pymc_softplus.terms.identification import check_identified
from pymc_softplus.terms.scaling import (
    VANISHING_LENGTH,
    Standardised,
    orthonormaliser,
    root_mean_squares,
    standardise,
)

# The log odds vary as much as so many columns can make them, however many there are. With the same
# variance for each of many, nearly all prior mass would be on probabilities of 0 and 1.
_FULL_WIDTH = 4
# A default value that moves η by less than this many units is one that the data do not see.
_UNSEEN_EFFECT = 1e-6
# In steps from the constant model: where a value with its own prior tries to start. The small moves
# serve a prior whose support ends just there, as a half normal's does at zero.
_START_MOVES = np.array([0, 0.01, -0.01])
# A default prior conflicts with data that put a coefficient this many of its sds away.
_FAR_SDS = 3.0
# Such a conflict matters only if the prior shifts the mean by this many posterior sds.
_NOTABLE_SHIFT = 1 / 3


def _stacked_columns(
    design: Design, rows: TermRows, penalties: Mapping[str, Penalty]
) -> tuple[list[str], np.ndarray]:
    """Return the labels and (column, row) values of the linear terms, and then of all trends."""
    labels = list(design.linear.labels)
    (linear,) = rows[design.linear.name]
    trend_columns = []
    for term in design.penalised:
        trends = penalties[term.name].trends
        if len(trends):
            labels += [f"the trend in {term.label}"] * len(trends)
            trend_columns.append(term.eta(trends, rows[term.name]))
    if not trend_columns:
        return labels, linear  # with no copy, since it may be large
    return labels, np.vstack([linear, *trend_columns])


def _default_basis(setting: Setting, standardised: Standardised, shares: np.ndarray) -> np.ndarray:
    """Return ``basis`` for a unit of 1, and for no priors by term."""
    basis = np.eye(len(standardised.matrix))
    if setting.is_flat:
        return basis
    slopes = slice(1 if setting.design.linear.has_intercept else 0, None)
    basis[slopes, slopes] = orthonormaliser(standardised.matrix[slopes], shares)
    slope_count = len(basis[slopes])
    if setting.is_bounded and slope_count > _FULL_WIDTH:
        basis[slopes, slopes] *= np.sqrt(_FULL_WIDTH / slope_count)
    return basis


def _nearest_to_one(
    basis: np.ndarray, standardised: Standardised, shares: np.ndarray, has_intercept: bool
) -> np.ndarray:
    """Return the standardised coefficients that come nearest to an η of 1 in every row."""
    if has_intercept:
        values = np.eye(len(basis))[0]
    else:
        roots = np.sqrt(shares)
        weighted = basis @ standardised.matrix * roots
        values = np.linalg.lstsq(weighted.T, roots, rcond=VANISHING_LENGTH)[0]
    return values @ basis


def _basis_with_own_priors(
    basis: np.ndarray, to_data: np.ndarray, has_own_prior: np.ndarray, has_level: bool
) -> np.ndarray:
    """Return a basis whose last values are the coefficients that have priors of their own.

    Priors are stated on the quantities ``values @ basis @ to_stated``. Let M be the columns of
    ``basis @ to_stated`` that keep the default prior. Their covariance is proportional to M'M,
    which is R'R if M = QR. So spherical values times R give them the joint prior that they had.
    """
    to_stated = to_data.copy()
    if has_level:  # which stands for the intercept, at the mean of the columns
        to_stated[1:, 0] = 0
    triangle = np.linalg.qr((basis @ to_stated)[:, ~has_own_prior], mode="r")
    triangle *= np.sign(np.diag(triangle))[:, None]
    in_sampled_order = linalg.block_diag(triangle, np.eye(has_own_prior.sum()))
    stated = in_sampled_order[:, sampled_places(has_own_prior)]
    # Solve new_basis @ to_stated = stated.
    return linalg.solve_triangular(to_stated.T, stated.T).T


class Coefficients(PriorPart):
    """Values under the default prior come first, as one vector; then those with their own.

    Attributes
    ----------
    raw : str
        The name of that vector, which has ``default_count`` values.
    labels : list of str
        The column that each value stands for.
    has_level : bool
        Whether the first value is η at the mean of the columns.
    matrix : Input
        The (value, row) matrix. ``sparse`` holds it in a quicker form, if there is one.
    to_coefficients : numpy.ndarray
        The (value, column) map to the coefficients.
    constant : numpy.ndarray
        The values that come nearest to an η of 1 in every row.
    mean_row : numpy.ndarray
        With an intercept, the weighted mean of each of the linear terms' columns.
    """

    def __init__(self, setting: Setting, rows: TermRows, penalties: Mapping[str, Penalty]) -> None:
        name = setting.name
        linear = setting.design.linear
        shares = setting.weights / setting.weights.sum()
        labels, columns = _stacked_columns(setting.design, rows, penalties)
        standardised = standardise(columns, shares, linear.has_intercept)
        is_flat = np.array([setting.has_flat_prior(label) for label in labels], bool)
        check_identified(name, standardised.matrix, labels, is_flat)

        self.setting = setting
        self.raw = f"{name}_raw"
        self.mean_row = np.append(1, standardised.mean[1 : linear.width])
        self._column_labels = labels
        self._trend_counts = {term: len(penalty.trends) for term, penalty in penalties.items()}

        has_own_prior = np.array([label in setting.own_priors for label in labels], bool)
        self.labels = [labels[k] for k in defaults_first(has_own_prior)]
        self.default_count = int(np.sum(~has_own_prior))
        self.has_level = linear.has_intercept and not has_own_prior[0]
        self._own_priors = [
            OwnPrior(f"{name}_own_{k}", setting.own_priors[label])
            for k, label in enumerate(self.labels[self.default_count :])
        ]

        basis = _default_basis(setting, standardised, shares)
        nearest_to_one = _nearest_to_one(basis, standardised, shares, linear.has_intercept)
        basis = setting.unit * basis
        to_data = standardised.to_data
        if self._own_priors:
            basis = _basis_with_own_priors(basis, to_data, has_own_prior, self.has_level)
        self.matrix = Recoded(f"{name}_design", columns, standardised.recoding(basis))
        self.sparse = None if setting.is_held else Sparse.of(name, columns, standardised, basis)
        self.to_coefficients = basis @ to_data

        self.constant = np.linalg.solve(basis.T, nearest_to_one)
        self._start = setting.origin * self.constant
        self.origin = Input(f"{name}_origin", self._start[: self.default_count])
        self._steps = self._sizeable_steps(root_mean_squares(basis, standardised.matrix, shares))

    def _sizeable_steps(self, effects: np.ndarray) -> np.ndarray:
        """Return the change in each value that moves η by a unit, or 1 if it does not move η.

        ``effects`` holds the root mean square of each row of `matrix`.
        """
        unit = self.setting.unit
        # A value with its own prior is in the data's units, where any effect may be a real one.
        least = np.zeros(len(effects))
        least[: self.default_count] = _UNSEEN_EFFECT * unit
        return unit / np.where(effects > least, effects, unit)

    @property
    def has_default_prior(self) -> bool:
        """Tell whether some of its values have the default prior, and not a flat one."""
        return self.default_count > 0 and not self.setting.is_flat

    @property
    def inputs(self) -> list[Input]:
        return [self.origin, *(x for prior in self._own_priors for x in prior.inputs)]

    @property
    def structure(self) -> Hashable:
        distributions = tuple(own.prior.distribution for own in self._own_priors)
        return self.default_count > 0, self.setting.is_flat, distributions

    @property
    def default_latent(self) -> Latent:
        """Return the latent for the values under the default prior, if there are any."""
        count = self.default_count
        return Latent(
            self.raw,
            self.setting.name,
            start=np.zeros(count),
            step=self._steps[:count],
            labels=self.labels[:count],
            is_flat=self.setting.is_flat,
        )

    def latents(self) -> Iterator[Latent]:
        count = self.default_count
        if count:
            yield self.default_latent
        for place, prior in enumerate(self._own_priors, start=count):
            yield self._own_latent(prior, place)

    def _own_latent(self, prior: OwnPrior, place: int) -> Latent:
        """Start a value near the constant model if its prior allows, or else within its prior."""
        step = self._steps[place]
        candidates = np.append(self._start[place] + step * _START_MOVES, prior.on_numbers.typical)
        with np.errstate(all="ignore"):
            unconstrained = prior.on_numbers.forward(candidates)
        possible = unconstrained[np.isfinite(unconstrained)]
        return Latent(
            prior.name,
            self.setting.name,
            start=possible[:1],
            step=np.array([step if prior.on_numbers.is_identity else 1.0]),
            labels=[self.labels[place]],
            is_flat=prior.is_flat,
        )

    def variables(self, source: Source, earlier: Mapping[str, Numeric]) -> dict[str, Numeric]:
        variables = {prior.name: prior.variable(source) for prior in self._own_priors}
        if self.default_count:
            variables[self.raw] = self.default_variable(source)
        return variables

    def default_variable(self, source: Source) -> Numeric:
        """Take ``raw`` from a source."""
        setting = self.setting
        # In a graph it is symbolic, so that one graph serves any number of columns.
        shape = self.origin.as_for(source.xp).shape
        if setting.is_flat:
            return source.variable(self.raw, pm.Flat, shape)
        sd = setting.prior_sd.as_for(source.xp)
        if setting.is_block and setting.is_additive:
            # With no response to take a range from, the tails must reach what the scale does not.
            zeros = np.zeros(self.default_count)
            return source.variable(self.raw, pm.CustomDist, zeros.shape, zeros, sd, **SPHERICAL_T)
        return source.variable(self.raw, pm.Normal, shape, 0, sd)

    def constrain(self, latents: Arrays) -> dict[str, np.ndarray]:
        return {
            prior.name: prior.on_numbers.backward(latents[prior.name][..., 0])
            for prior in self._own_priors
        }

    def unconstrain(self, variables: Arrays) -> dict[str, np.ndarray]:
        return {
            prior.name: prior.on_numbers.forward(variables[prior.name])[..., None]
            for prior in self._own_priors
        }

    def values(self, variables: Mapping[str, Numeric], xp: ModuleType) -> Numeric:
        """Return the (..., value) vector that multiplies `matrix`."""
        pieces = []
        if self.default_count:
            pieces.append(variables[self.raw] + self.origin.as_for(xp))
        pieces += [variables[prior.name][..., None] for prior in self._own_priors]
        if not pieces:  # in a block that has only groups
            return xp.zeros(0)
        return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces, axis=-1)

    def report(self, variables: Mapping[str, Numeric], report: Report, xp: ModuleType) -> None:
        linear = self.setting.design.linear
        values = self.values(variables, xp)
        coefficients = values @ self.to_coefficients
        report.linear_level = values[..., 0] if self.labels else None
        report.recorded[linear.name] = coefficients[..., : linear.width]
        start = linear.width
        for term, count in self._trend_counts.items():
            report.trends[term] = coefficients[..., start : start + count]
            start += count

    def unreport(self, report: Report) -> dict[str, np.ndarray]:
        linear = report.recorded[self.setting.design.linear.name]
        trends = [report.trends[term] for term in self._trend_counts]
        coefficients = np.concatenate([linear, *trends], axis=-1)
        by_draw = coefficients.reshape(-1, len(self.labels))
        values = np.linalg.solve(self.to_coefficients.T, by_draw.T).T.reshape(coefficients.shape)
        variables = {}
        if self.default_count:
            variables[self.raw] = values[..., : self.default_count] - self.origin.value
        for prior, label in zip(self._own_priors, self.labels[self.default_count :], strict=True):
            # Not from the solution, whose rounding could take it out of its prior's support
            variables[prior.name] = coefficients[..., self._column_labels.index(label)]
        return variables

    def conflicts(self, variables: Arrays) -> list[str]:
        labels = self._held_back(variables) if self.has_default_prior else []
        if not labels:
            return []
        name = self.setting.name
        return [
            f"the data put {listing(labels, most=4)} of {name} far out in the default prior, which "
            f"holds the estimate back. Use priors={{{name!r}: 'flat'}}, or set a wider prior"
        ]

    def _held_back(self, variables: Arrays) -> list[str]:
        """Return the columns that lie far out in the default prior, and that it holds back.

        The (draw, value) z is standard normal under the prior. To take the prior away is to weight
        the draws by exp(|z|² / 2). To first order, that shifts a mean by its covariance with z
        times the mean of z.
        """
        z = variables[self.raw].reshape(-1, self.default_count) / self.setting.prior_sd.value
        mean_z = z.mean(axis=0)
        to_coefficients = self.to_coefficients[: self.default_count]

        prior_sds = np.linalg.norm(to_coefficients, axis=0)
        is_far = np.abs(mean_z @ to_coefficients) > _FAR_SDS * prior_sds
        # All count as far if z as a whole is as improbable as one value that far out.
        tail_probability = 2 * stats.norm.sf(_FAR_SDS)
        is_far |= mean_z @ mean_z > stats.chi2.isf(tail_probability, self.default_count)

        coefficients = z @ to_coefficients
        shifts = (z - mean_z) @ mean_z @ (coefficients - coefficients.mean(axis=0)) / len(z)
        is_shifted = np.abs(shifts) > _NOTABLE_SHIFT * coefficients.std(axis=0)

        labels = [self._column_labels[k] for k in np.flatnonzero(is_far & is_shifted)]
        return [label for label in labels if label not in self.setting.own_priors]
