"""The term ``te(x, z)``: a tensor-product P-spline, with its main effects.

The surface is Σ β[i, j] B_i(x) B_j(z), and β is held as one vector in which j runs fastest. Each
margin has the second-difference penalty of `splines`, with eigenvalues λ and eigenvectors V, and a
scale s of its own. The columns of kron(V_x, V_z) make both penalties diagonal: direction (i, j) has
the precision

    λ_x[i] / s_x² + λ_z[j] / s_z².

Each direction is divided by the root of ``total`` = λ_x[i] + λ_z[j]. Its latent value then has the
precision ``loadings @ scales**-2``, with loadings (λ_x[i], λ_z[j]) / total that sum to 1.

Four directions have no penalty: 1, z, x and xz. The intercept has the first, and the others are the
term's trends.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_softplus._kernel import BAND, band_matrix, band_product, dense_product
from pymc_softplus._types import Json, Numeric
from pymc_softplus.errors import check_choice, check_whole
from pymc_softplus.formula import limits
from pymc_softplus.formula.features import Feature
from pymc_softplus.formula.parser import Special
from pymc_softplus.terms.base import Cells, Entry, Penalised, Penalty, Variable
from pymc_softplus.terms.knots import Knots
from pymc_softplus.terms.smooth import LEAST_SIZE, Smooth
from pymc_softplus.terms.splines import centred_form, null_space, spectrum

# Basis functions in each margin, unless k= says otherwise. The surface has the square of it.
_DEFAULT_SIZE = 6
# A margin along which the rows crowd has more, since it must serve both the crowd and the tail.
_CROWDED_SIZE = 10


class Patch(NamedTuple):
    """The (row, 16) non-zero basis values, as four bands, and the (row, 4) starts of those."""

    values: np.ndarray
    first: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Surface(Penalised[Patch]):
    """A surface over two features. Its ``margins`` hold each one's knots and basis."""

    margins: tuple[Smooth, ...]
    has_default_size: bool
    function = "te"
    kind = "surface"

    @classmethod
    def read(cls, special: Special) -> Self:
        if len({x.label for x in special.arguments}) != 2 or len(special.arguments) != 2:
            raise special.refuse("must give te two variables, as in te(x, z, k=(6, 6)).")
        for option in special.options:
            check_choice("argument of te", option, ("k",))
        k = special.options.get("k", _DEFAULT_SIZE)
        is_pair = isinstance(k, tuple | list) and len(k) == 2
        sizes = k if is_pair else (k, k)
        for size in sizes:
            check_whole("k in te(...)", size, LEAST_SIZE)
        if sizes[0] * sizes[1] > limits.SURFACE_SIZE:
            raise special.refuse(
                f"has a surface of {sizes[0]} × {sizes[1]} basis functions; the limit is "
                f"{limits.SURFACE_SIZE}. Lower k, as to k=(10, 10)."
            )
        label = f"te({', '.join(x.label for x in special.arguments)})"
        margins = (
            Smooth(label=label, x=x, knots=Knots(0.0, 1.0, size, cyclic=False))
            for x, size in zip(special.arguments, sizes, strict=True)
        )
        return cls(label=label, margins=tuple(margins), has_default_size="k" not in special.options)

    @property
    def stem(self) -> str:
        return "_".join(each.stem for each in self.margins)

    @property
    def covariates(self) -> list[str]:
        return [name for each in self.margins for name in each.covariates]

    @property
    def width(self) -> int:
        return self.margins[0].width * self.margins[1].width

    @property
    def variables(self) -> list[Variable]:
        x, z = self.margins
        basis = [f"{i}:{j}" for i, j in np.ndindex(x.width, z.width)]
        scales = {f"{self.name}_margin": [margin.x.label for margin in self.margins]}
        return [Variable(self.name, {f"{self.name}_basis": basis}), Variable(self.scale, scales)]

    @property
    def entries(self) -> list[Entry]:
        return [
            Entry(f"{self.label}[{margin.x.label}]", self.scale, (k,))
            for k, margin in enumerate(self.margins)
        ]

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        margins = []
        for margin in self.margins:
            learnt = margin.learn(frame, weights)
            if learnt.knots.inner and self.has_default_size:
                larger = replace(margin, knots=margin.knots._replace(size=_CROWDED_SIZE))
                learnt = larger.learn(frame, weights)
            margins.append(learnt)
        return replace(self, margins=tuple(margins))

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Patch:
        x_band, z_band = (margin.rows(frame) for margin in self.margins)
        # Each of a row's four B-splines in x multiplies its whole band in z.
        x_splines = x_band.first[:, None] + np.arange(BAND)
        first = x_splines * self.margins[1].width + z_band.first[:, None]
        products = x_band.values[:, :, None] * z_band.values[:, None, :]
        return Patch(products.reshape(-1, BAND**2), first)

    def eta(self, coefficients: Numeric, rows: Patch) -> Numeric:
        return band_product(coefficients, *rows)

    def matrix(self, rows: Patch, count: int) -> sparse.csr_array:
        return band_matrix(*rows, count)

    def penalty(self, rows: Patch, weights: np.ndarray) -> Penalty:
        x, z = self.margins
        x_eigenvalues, x_eigenvectors = spectrum(x.knots)
        z_eigenvalues, z_eigenvectors = spectrum(z.knots)
        # (direction, margin): the λ of each column of the Kronecker product
        eigenvalues = np.column_stack(
            [np.repeat(x_eigenvalues, z.width), np.tile(z_eigenvalues, x.width)]
        )
        total = eigenvalues.sum(axis=1)
        null = np.kron(null_space(x.knots), null_space(z.knots))
        penalised = np.argsort(total, kind="stable")[null.shape[1] :]
        directions = np.kron(x_eigenvectors, z_eigenvectors)[:, penalised]
        wiggles = directions / np.sqrt(total[penalised])
        wiggles, trends = centred_form(band_matrix(*rows, self.width), weights, wiggles, null)
        loadings = eigenvalues[penalised] / total[penalised, None]
        return Penalty(np.ascontiguousarray(wiggles.T), trends.T, loadings=loadings)

    def expand(self, values: Numeric, form: Numeric) -> Numeric:
        return dense_product(values, form)

    @property
    def smoothed(self) -> list[Feature]:
        return [margin.x for margin in self.margins]

    def cells(self, frame: pd.DataFrame, parts: int) -> Cells | None:
        if math.prod(self.finer_size(frame, parts)) <= self.width:
            return None
        return Cells([each.knots.parts(each.x.numbers(frame), parts) for each in self.margins])

    def finer_size(self, frame: pd.DataFrame, parts: int) -> tuple[int, ...]:
        largest = math.isqrt(limits.SURFACE_SIZE)
        return tuple(min(margin.finer_size(frame, parts), largest) for margin in self.margins)

    def state(self) -> Json:
        return {"margins": [each.state() for each in self.margins]}

    def restore(self, state: Json) -> Self:
        pairs = zip(self.margins, state["margins"], strict=True)
        return replace(self, margins=tuple(margin.restore(saved) for margin, saved in pairs))
