"""The term ``te(x, z)``: a tensor-product P-spline, with its main effects."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_softplus._kernel import BAND, band_matrix, band_product, dense_product
from pymc_softplus._types import Json, Numeric
from pymc_softplus.errors import check_choice, check_whole
from pymc_softplus.formula import limits
from pymc_softplus.formula.parser import Special
from pymc_softplus.terms.base import Entry, Penalised, Penalty, Variable
from pymc_softplus.terms.smooth import Smooth
from pymc_softplus.terms.splines import Knots, centred_form, spectrum


class Patch(NamedTuple):
    """The 16 non-zero basis values of each row, as four bands, and where those start."""

    values: np.ndarray
    first: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Surface(Penalised[Patch]):
    """Each margin has a second-order penalty, and a scale of its own."""

    margins: tuple[Smooth, ...]
    function = "te"
    kind = "surface"

    @classmethod
    def read(cls, special: Special) -> Self:
        if len({x.label for x in special.arguments}) != 2 or len(special.arguments) != 2:
            raise special.refuse("must give te two variables, as in te(x, z, k=(6, 6)).")
        for option in special.options:
            check_choice("argument of te", option, ("k",))
        k = special.options.get("k", 6)
        sizes = k if isinstance(k, tuple | list) and len(k) == 2 else (k, k)
        for size in sizes:
            check_whole("k in te(...)", size, 4)
        if sizes[0] * sizes[1] > limits.SURFACE_SIZE:
            raise special.refuse(
                f"has a surface of {sizes[0]} × {sizes[1]} basis functions; the limit is "
                f"{limits.SURFACE_SIZE}. Lower k, as to k=(10, 10)."
            )
        label = f"te({', '.join(x.label for x in special.arguments)})"
        margins = (
            Smooth(label=label, x=x, knots=Knots(0.0, 1.0, size, False))
            for x, size in zip(special.arguments, sizes, strict=True)
        )
        return cls(label=label, margins=tuple(margins))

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
        basis = [f"{i}:{j}" for i, j in np.ndindex(*(each.width for each in self.margins))]
        scales = {f"{self.name}_margin": [each.x.label for each in self.margins]}
        return [Variable(self.name, {f"{self.name}_basis": basis}), Variable(self.scale, scales)]

    @property
    def entries(self) -> list[Entry]:
        margins = enumerate(self.margins)
        return [Entry(f"{self.label}[{each.x.label}]", self.scale, (k,)) for k, each in margins]

    def learn(self, frame: pd.DataFrame, weights: np.ndarray) -> Self:
        return replace(self, margins=tuple(each.learn(frame, weights) for each in self.margins))

    def rows(self, frame: pd.DataFrame, allow_unseen: bool = False) -> Patch:
        x, z = (each.rows(frame) for each in self.margins)
        first = (x.first[:, None] + np.arange(BAND)) * self.margins[1].width + z.first[:, None]
        return Patch((x.values[:, :, None] * z.values[:, None, :]).reshape(-1, BAND**2), first)

    def eta(self, coefficients: Numeric, rows: Patch) -> Numeric:
        return band_product(coefficients, *rows)

    def penalty(self, rows: Patch, weights: np.ndarray) -> Penalty:
        # One basis makes both margins' penalties diagonal.
        (first, left), (second, right) = (spectrum(each.knots) for each in self.margins)
        loadings = np.column_stack([np.repeat(first, len(second)), np.tile(second, len(first))])
        total = loadings.sum(axis=1)
        order = np.argsort(total, kind="stable")[4:]
        wiggles = np.kron(left, right)[:, order] / np.sqrt(total[order])
        lines = (np.vander(np.arange(each.width, dtype=float), 2, True) for each in self.margins)
        form, trends = centred_form(
            band_matrix(*rows, self.width), weights, wiggles, np.kron(*lines)
        )
        loadings = loadings[order] / total[order, None]
        return Penalty(np.ascontiguousarray(form.T), trends.T, loadings=loadings)

    def expand(self, values: Numeric, form: Numeric) -> Numeric:
        return dense_product(values, form)

    def state(self) -> Json:
        return {"margins": [each.state() for each in self.margins]}

    def restore(self, state: Json) -> Self:
        pairs = zip(self.margins, state["margins"], strict=True)
        return replace(self, margins=tuple(each.restore(own) for each, own in pairs))
