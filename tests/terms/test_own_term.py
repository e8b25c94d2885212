"""A new kind of term needs only its own class, and a place in KINDS."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET

import pymc_softplus as pms
from pymc_softplus import terms
from pymc_softplus._kernel import dense_product
from pymc_softplus.formula.features import Feature
from pymc_softplus.terms.base import Penalised, Penalty, Variable

NEW_X = np.array([-1.8, -1.0, 0.0, 1.0, 1.8])


class Scaled(NamedTuple):
    column: np.ndarray  # (1, row)


@dataclass(frozen=True, kw_only=True)
class Monomial(Penalised[Scaled]):
    """``monomial(x, degree=d)`` is one shrunk coefficient times (x / reach)**d.

    The power is taken in `eta`, so the degree is a constant of the graph.
    """

    x: Feature
    degree: int
    reach: float = 1.0
    function = "monomial"
    kind = "monomial"
    row_axis = 1

    @classmethod
    def read(cls, special):
        (x,) = special.arguments
        return cls(label=f"monomial({x.label})", x=x, degree=special.options["degree"])

    @property
    def structure(self):
        return self.degree

    @property
    def stem(self):
        return self.x.label

    @property
    def covariates(self):
        return list(self.x.columns)

    @property
    def variables(self):
        return [Variable(self.name, {f"{self.name}_basis": [self.degree]}), Variable(self.scale)]

    def learn(self, frame, weights):
        return replace(self, reach=float(np.abs(self.x.numbers(frame)).max()))

    def rows(self, frame, allow_unseen=False):
        return Scaled(self.x.numbers(frame)[None] / self.reach)

    def eta(self, coefficients, rows):
        return dense_product(coefficients, rows.column**self.degree)

    def penalty(self, rows, weights):
        return Penalty(form=np.eye(1), trends=np.empty((0, 1)))

    def expand(self, values, form):
        return dense_product(values, form)

    def state(self):
        return {"reach": self.reach}

    def restore(self, state):
        return replace(self, reach=state["reach"])


@pytest.fixture(scope="module", autouse=True)
def listed_in_kinds():
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(terms, "KINDS", (*terms.KINDS, Monomial))
        yield


def true_mean(x, degree):
    return 100 + 8 * x**degree


@pytest.fixture(scope="module")
def fits():
    """Two fits by degree, whose models have the same inputs and differ only in that option."""
    x = np.linspace(-2, 2, 150)
    by_degree = {}
    for degree in (2, 3):
        y = np.random.default_rng(degree).poisson(true_mean(x, degree))
        model = pms.PoissonRegression(f"y ~ monomial(x, degree={degree})")
        by_degree[degree] = model.fit({"x": x, "y": y}, chains=2, cores=1, **QUIET)
    return by_degree


@pytest.mark.parametrize("degree", [2, 3])
def test_each_value_of_an_option_recovers_its_own_truth(fits, degree):
    # Without `structure`, the cubic would be fitted with the parabola's graph.
    predicted = fits[degree].predict({"x": NEW_X})["estimate"]
    np.testing.assert_allclose(predicted, true_mean(NEW_X, degree), atol=4)


def test_a_fit_with_the_term_is_saved_loaded_and_predicts(fits, tmp_path):
    fits[3].save(tmp_path / "fit.nc")
    loaded = pms.load(tmp_path / "fit.nc")
    assert list(loaded.summary().loc["mu"].index) == ["Intercept", "monomial(x)"]
    pd.testing.assert_frame_equal(loaded.predict({"x": NEW_X}), fits[3].predict({"x": NEW_X}))
