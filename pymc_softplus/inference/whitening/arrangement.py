"""Work out the numbers of the whitening map from a normal approximation."""

from itertools import pairwise

import numpy as np
from scipy import linalg

from pymc_softplus.inference.density import Density
from pymc_softplus.inference.modes.hyper import Hyper, hypers
from pymc_softplus.inference.modes.newton import Quadratic
from pymc_softplus.inference.whitening.coordinates import Layout
from pymc_softplus.inference.whitening.sloped import Groups, described


class Arrangement:
    """The coordinates in turn: hyperparameters, dense ones, large groups, groups with slopes."""

    def __init__(self, density: Density, fit: Quadratic) -> None:
        self.fit = fit
        shrunk = hypers(density)
        self.sloped = [each for each in shrunk if each.loadings is None]
        scales = np.array([place for each in shrunk for place in each.places], dtype=int)
        last = [place for each in self.sloped for place in each.cells.ravel()]
        self.order = np.concatenate(
            [scales, fit.dense, np.setdiff1d(fit.large, last), last]
        ).astype(int)
        self.first = len(scales)
        self.dense = len(scales) + len(fit.dense)
        size = len(self.order)
        self.position = np.argsort(self.order)
        self.information = np.ones(size)
        self.prior = np.zeros(size)
        self.scale = np.full((size, 2), -1)
        self.loading = np.zeros((size, 2))
        self.offset = np.where(np.arange(size) < self.first, 0, fit.x[self.order])
        self.coupling, self.rotation = np.zeros((size, self.dense)), np.eye(self.dense)
        for each in shrunk:
            self._note_prior(each)
        self._whiten_dense([each for each in shrunk if each.loadings is not None])
        self.precisions = self._couple_large()
        self.coupling = self.coupling @ self.rotation

    def _note_prior(self, hyper: Hyper) -> None:
        rows = self.position[hyper.cells.ravel()]
        scales = self.position[hyper.places]
        self.information[scales] += np.diag(hyper.evidence(self.fit)[1])
        self.offset[rows] = 0
        if hyper.loadings is not None:  # of which a value has at most two
            loadings = hyper.loadings * np.exp(-2 * hyper.offsets)
            largest = np.argsort(-loadings, axis=1, kind="stable")[:, :2]
            shares = np.take_along_axis(loadings, largest, 1)
            count = largest.shape[1]
            self.scale[rows, :count] = np.where(shares > 0, scales[largest], -1)
            self.loading[rows, :count] = shares
            self.prior[rows] = hyper.precision(self.fit.x[hyper.places]).ravel()

    def _whiten_dense(self, shrunk: list[Hyper]) -> None:
        first = self.first
        dense = self.dense
        coupling = self.coupling
        # Row i of this triangle whitens dense coordinate i given those before it.
        triangle = self.fit.triangle()
        coupling[first:dense, first:] = linalg.solve_triangular(
            triangle, np.eye(len(triangle)), lower=True
        )
        linear = first + sum(x.cells.size for x in shrunk if self.position[x.cells[0, 0]] < dense)
        # Values of one prior precision may be rotated, so that the data's is diagonal in them too.
        kinds = (
            np.column_stack([self.scale, self.loading])[first - 1 : linear]
            if linear > first
            else np.empty((0, 4))
        )
        starts = first + np.flatnonzero(np.diff(kinds, axis=0).any(axis=1))
        for start, end in pairwise([*starts, linear]):
            rows = slice(start, end)
            own = coupling[rows, rows]
            self.information[rows], vectors = np.linalg.eigh(own.T @ own)
            self.rotation[rows, rows] = vectors
            coupling[rows] = vectors.T @ own.T @ coupling[rows]
            coupling[rows, start:] = 0
        self.rotation[linear:, linear:] = triangle[linear - first :, linear - first :]
        coupling[linear:dense, linear:] = 0

    def _couple_large(self) -> dict[int, np.ndarray]:
        """Return each large group's (level, value, value) precisions, by its first place."""
        fit = self.fit
        precisions = {}
        per_unit = np.zeros((len(fit.x), len(fit.dense)))
        per_unit[fit.large] = np.linalg.solve(fit.axes.T, fit.coupling.T).T
        for group, spreads in zip(fit.groups, fit.spreads, strict=True):
            rows = self.position[group]
            precision = np.linalg.inv(spreads @ spreads.mT)
            self.coupling[rows, self.first :] = precision @ per_unit[group]
            self.information[rows] = np.diagonal(precision, 0, 1, 2)
            precisions[group[0, 0]] = precision
        return precisions

    def layout(self) -> Layout:
        """Return the map."""
        y = self.fit.x[self.order] - self.offset
        y[: self.dense] = self.rotation.T @ y[: self.dense]
        pull = self.information * y
        for each in self.sloped:
            rows = self.position[each.cells]
            pull[rows] = (self.precisions[each.cells[0, 0]] @ y[rows][..., None])[..., 0]
        pull += self.coupling @ y[: self.dense]
        scalars = len(y) - sum(each.cells.size for each in self.sloped)
        information = np.maximum(self.information - self.prior, 0)[:scalars]
        return Layout(information, pull, self.scale, self.loading, self.coupling)

    def groups(self) -> Groups:
        """Return the same for the groups with slopes."""
        found = []
        for each in self.sloped:
            first = each.cells[0, 0]
            values, vectors = np.linalg.eigh(
                self.precisions[first] - each.precision(self.fit.x[each.places])
            )
            information = vectors * np.maximum(values, 0)[:, None] @ vectors.mT
            found.append(
                (self.position[first], information, self.position[each.places], each.offsets)
            )
        return described(found)
