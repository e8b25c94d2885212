import numpy as np
import pandas as pd
import pytest
from helpers import LAPLACE, pooled, simulate_counts, softplus, visit_columns
from scipy import stats

import pymc_softplus as pms


@pytest.mark.parametrize(
    "name, arguments",
    [
        ("qq", []),
        ("worm", []),
        ("rootogram", []),
        ("effect", ["age"]),
        ("effect", ["gender", "alpha"]),
        ("quantiles", ["illness"]),
    ],
)
def test_two_fits_share_labelled_axes_in_different_colours(visit_fits, name, arguments):
    ax = getattr(visit_fits["softplus"], f"plot_{name}")(*arguments, label="first")
    assert getattr(visit_fits["exp"], f"plot_{name}")(*arguments, ax=ax, label="second") is ax
    handles, labels = ax.get_legend_handles_labels()
    colours = {
        str(x.get_color() if hasattr(x, "get_color") else x.get_facecolor()) for x in handles
    }
    assert labels == ["first", "second"] and len(colours) == 2
    assert ax.get_xlabel() and ax.get_ylabel()


def test_the_effect_curve_is_the_prediction_at_typical_values(visit_fits, visits):
    fit, rows = visit_fits["softplus"], visits[::5]
    x, y = fit.plot_effect("age", at={"gender": "male"}).lines[-1].get_data()
    grid = pd.DataFrame({**rows.mean(numeric_only=True), "gender": "male", "age": x})
    means = softplus(pooled(fit, "mu_coef") @ visit_columns(grid).T, fit.links["mu"].a)
    np.testing.assert_allclose(y, np.median(means, axis=0))


@pytest.mark.parametrize("plot", ["plot_effect", "plot_quantiles"])
def test_censored_rows_are_marked(plot):
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    y = np.minimum(x + noise, 1)
    fit = pms.Regression("y ~ x", "normal", censored=(None, 1)).fit({"x": x, "y": y}, **LAPLACE)
    ax = getattr(fit, plot)("x")
    crosses, dots = (each.get_offsets() for each in ax.collections[:2])
    np.testing.assert_array_equal(crosses, np.c_[x, y][y == 1])
    np.testing.assert_array_equal(dots, np.c_[x, y][y < 1])
    assert ax.get_legend_handles_labels()[1][0] == "censored"


def test_the_rootogram_hangs_observed_from_expected_frequencies():
    data = simulate_counts()
    fit = pms.PoissonRegression("y ~ 1", links={"mu": "exp"}).fit(data, **LAPLACE)
    ax, observed = fit.plot_rootogram(), np.bincount(data["y"])
    pmf = stats.poisson.pmf(np.arange(len(observed)), np.exp(pooled(fit, "mu_coef")))
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in ax.patches], observed)
    np.testing.assert_allclose(
        ax.lines[-1].get_ydata() ** 2, len(data) * pmf.mean(axis=0), rtol=0.03
    )


def test_the_smooth_follows_the_true_curve(mixed_fit):
    ax = mixed_fit.plot_smooth("z")
    x, y = ax.lines[-1].get_data()
    assert np.corrcoef(y, np.sin(x))[0, 1] > 0.95 and ax.get_xlabel() == "z"


def test_every_plot_draws_for_a_fit_with_every_kind_of_term(mixed_fit):
    axes = [
        mixed_fit.plot_effect("z"),
        mixed_fit.plot_quantiles("kind", q=0.5),
        mixed_fit.plot_linear_part(),
        mixed_fit.plot_worm(),
        mixed_fit.plot_rootogram(),
    ]
    for ax in axes:
        ax.figure.canvas.draw()
        assert np.isfinite(ax.dataLim.bounds).all() and ax.get_legend() is not None


def test_names_stay_text_in_plots_and_reports():
    name = r"<b>$\cost$</b>"
    fit = pms.PoissonRegression(f"y ~ `{name}`").fit(
        simulate_counts().rename(columns={"x": name}), **LAPLACE
    )
    for ax in (fit.plot_linear_part(), fit.plot_effect(name)):
        ax.figure.canvas.draw()  # as mathematics, the name would not parse
    assert ax.get_xlabel() == r"<b>\$\cost\$</b>"
    assert "<b>" not in fit._repr_html_() and "&lt;b&gt;" in fit._repr_html_()
