"""Knots that follow the rows, and a basis that is too small."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, pooled
from scipy import interpolate

import pymc_softplus as pms
from pymc_softplus.terms.knots import Knots
from pymc_softplus.terms.splines import null_space, penalty_free_form

pytestmark = pytest.mark.filterwarnings("error::pymc_softplus.ModelWarning")
SKEWED = np.exp(np.random.default_rng(0).normal(1.5, 1.5, 400))
DOSES = np.repeat([0.0, 1, 3, 10, 30, 100, 300], 30)


def saturating(x):
    return 10 + 20 * x / (x + 3)


def fitted(terms, x, truth=saturating):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": x, "g": rng.choice(["a", "b"], len(x)), "z": rng.random(len(x))})
    return pms.Regression(f"y ~ {terms}", "normal").fit(
        data.assign(y=rng.normal(truth(x), 2)), **QUIET
    )


def placed(x, weights=None, size=20):
    return Knots(0, 1, size, cyclic=False).placed_among(
        x, np.ones(len(x)) if weights is None else weights
    )


@pytest.mark.study
@pytest.mark.parametrize(
    "terms, of_mgcv",
    [
        ("s(x)", 0.47),
        ("s(x, shape='increasing')", 0.47),
        ("g + s(x, by=g)", 0.65),
        ("te(x, z)", 0.62),
    ],
)
def test_every_smooth_resolves_a_curve_along_a_skewed_column(terms, of_mgcv, tmp_path):
    """The errors are mgcv 1.8-41's on these rows, by REML with bs="cr" and k=20 or c(10, 6)."""
    fit = fitted(terms, SKEWED)
    band = fit.predict()
    truth = saturating(SKEWED)
    assert np.sqrt(np.mean((band["estimate"] - truth) ** 2)) < of_mgcv
    assert np.mean((band["lower"] < truth) & (truth < band["upper"])) > 0.85
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pms.load(tmp_path / "fit.nc").predict(), band)


@pytest.mark.study
def test_a_monotone_smooth_finds_the_step_between_the_lowest_doses():
    fit = fitted("s(x, shape='increasing')", DOSES)
    effect = fit.effects(change={"x": (0, 1)}).loc["x"]
    assert effect["lower"] < 5 < effect["upper"] < effect["lower"] + 2.5
    text = " ".join(repr(fit).split())
    assert 4 < float(re.search(r"s\(x\) of mu, (\d+\.\d)", text)[1]) <= 6  # seven doses, less one
    assert "without a unit" in text and "predictor's units" not in text


def test_a_smooth_on_unequal_knots_is_their_b_spline_and_goes_on_straight():
    fit = fitted("s(x)", SKEWED)
    shares = [0, *placed(SKEWED).inner, 1]
    inner = SKEWED.min() + np.ptp(SKEWED) * np.array(shares)
    widths = np.diff(inner)
    beyond = np.arange(1, 4)
    knots = np.r_[inner[0] - widths[0] * beyond[::-1], inner, inner[-1] + widths[-1] * beyond]
    spline = interpolate.BSpline(knots, pooled(fit, "mu_smooth_x").T, 3)
    level = pooled(fit, "mu_coef")[:, 0]
    np.testing.assert_allclose(fit.predict()["estimate"], np.median(spline(SKEWED) + level, axis=1))
    with pytest.warns(UserWarning, match="straight line"):
        found = fit.predict({"x": [inner[0] - 2, inner[-1] + 50]})["estimate"]
    tangents = spline(inner[[0, -1]]) + [[-2], [50]] * spline(inner[[0, -1]], nu=1)
    np.testing.assert_allclose(found, np.median(tangents + level, axis=1))


@pytest.mark.parametrize("x", [SKEWED, DOSES, SKEWED**3, np.append(np.arange(99.0), 1e9)])
def test_a_straight_line_has_no_penalty(x):
    knots = placed(x)
    band = knots.basis(x)
    line = (band.values * null_space(knots)[band.first[:, None] + np.arange(4), 1]).sum(axis=1)
    np.testing.assert_allclose(
        (line - line.min()) / np.ptp(line), (x - x.min()) / np.ptp(x), atol=1e-12
    )
    wiggles, _ = penalty_free_form(knots, band, np.ones(len(x)))
    assert knots.inner and np.linalg.matrix_rank(wiggles) == 18


@pytest.mark.parametrize("rows", [8, 30, 1000])
@pytest.mark.parametrize("kind", ["uniform", "normal"])
def test_an_evenly_spread_column_keeps_equal_spacing(kind, rows):
    rng = np.random.default_rng(0)
    assert sum(bool(placed(getattr(rng, kind)(size=rows)).inner) for _ in range(50)) <= 2


def test_knots_do_not_depend_on_the_layout_or_the_unit():
    values, counts = np.unique(np.round(SKEWED), return_counts=True)
    expected = placed(np.round(SKEWED)).inner
    np.testing.assert_allclose(placed(values, counts).inner, expected)
    np.testing.assert_allclose(placed(1000 * np.round(SKEWED)[::-1] + 5).inner, expected)


def test_a_basis_that_is_too_small_is_named_with_a_size_that_serves():
    x = np.random.default_rng(0).uniform(0, 100, 1500)

    def waves(x):
        return 3 * np.sin(x)

    with pytest.warns(pms.ModelWarning, match=r"s\(x\) of mu .* give it k=") as said:
        fit = fitted("s(x)", x, waves)
    size = re.search(r"k=\d+", str(said[0].message))[0]
    assert fit.check().loc["basis of s(x) of mu", "fix"] == size
    band = fitted(f"s(x, {size})", x, waves).predict()
    assert np.mean((band["lower"] < waves(x)) & (waves(x) < band["upper"])) > 0.85
