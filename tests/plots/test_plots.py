import numpy as np
import pandas as pd
import pytest
from helpers import LAPLACE, QUIET, pooled, simulate_counts, simulate_mixed, softplus, visit_columns
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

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
        assert np.isfinite(ax.dataLim.bounds).all()
        assert ax.get_legend() is None  # one entry would tell nothing apart


def test_raw_counts_are_drawn_at_the_exposure_of_the_curve(mixed_fit):
    data = simulate_mixed()
    ax = mixed_fit.plot_effect("z", at={"time": 10})
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], 10 * data["y"] / data["time"])
    assert ax.get_ylabel() == "mean of y at time = 10"


def test_a_switch_is_drawn_as_two_points_and_each_level_gets_a_curve():
    data = simulate_counts().assign(on=np.arange(200) % 2)
    fit = pms.PoissonRegression("y ~ x * g + on").fit(data, **LAPLACE)
    (points,) = fit.plot_effect("on").lines
    assert points.get_linestyle() == "None" and len(points.get_xdata()) == 2
    ax = fit.plot_effect("x", by="g")
    assert ax.get_legend_handles_labels()[1] == ["g = a", "g = b", "g = c"]
    for line, level in zip(ax.lines, "abc", strict=True):
        rows = pd.DataFrame({"x": line.get_xdata(), "g": level, "on": 0.5})
        np.testing.assert_allclose(line.get_ydata(), fit.predict(rows)["estimate"])
    assert len(fit.plot_effect("g", by="x").lines) == 3


def test_a_named_group_has_its_own_effect_in_the_curve(mixed_fit):
    x, y = (
        mixed_fit.plot_effect("z", at={"site": 3, "x": 0, "kind": "a", "time": 1})
        .lines[0]
        .get_data()
    )
    rows = pd.DataFrame({"z": x, "site": 3, "x": 0, "kind": "a", "time": 1})
    np.testing.assert_allclose(y, mixed_fit.predict(rows)["estimate"])
    with pytest.raises(pms.SpecificationError, match="unknown group of 'site'"):
        mixed_fit.plot_effect("z", at={"site": 99})


def test_residuals_by_a_column_show_what_the_model_left_out():
    data = simulate_counts(1200)
    fit = pms.PoissonRegression("y ~ g").fit(data, **LAPLACE)
    residuals = fit.residuals(random_seed=1)
    low, _, _, high = fit.plot_worm(by="x", random_seed=1)
    lowest = residuals[data["x"] <= data["x"].quantile(0.25)]
    drawn = low.collections[-1].get_offsets()
    np.testing.assert_allclose(drawn.sum(axis=1), np.sort(lowest))
    assert drawn[:, 1].mean() < -0.4 < 0.4 < high.collections[-1].get_offsets()[:, 1].mean()
    means = fit.plot_residuals("g", random_seed=1).lines[-1].get_ydata()
    np.testing.assert_allclose(means, residuals.groupby(data["g"]).mean())
    for rows in (None, simulate_counts(600, seed=1)):
        x, means = fit.plot_residuals("x", data=rows, random_seed=1).lines[-1].get_data()
        assert np.corrcoef(x, means)[0, 1] > 0.9


@pytest.mark.parametrize("entry", [None, "entry"])
def test_survival_curves_lie_over_the_kaplan_meier_estimate(entry):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(600) % 2, "w": 1 + np.arange(600) % 3})
    life, end = rng.weibull(1.5, 600) * (10 + 10 * data["g"]), rng.uniform(5, 40, 600)
    data = data.assign(t=np.minimum(life, end), died=life < end, entry=rng.uniform(2, 5, 600))
    data = data.query("t > entry") if entry else data
    truncated = (entry, None) if entry else None
    model = pms.Regression("t ~ g", "weibull", event="died", weights="w", truncated=truncated)
    ax = model.fit(data, **LAPLACE).plot_survival(by="g")
    steps, curve = ax.lines[-2:]
    rows = data.loc[data.index.repeat(data["w"])].query("g == 1")
    expected = SurvfuncRight(rows["t"], rows["died"], entry=rows[entry] if entry else None)
    np.testing.assert_allclose(steps.get_ydata()[1:-1], expected.surv_prob)
    gaps = np.interp(expected.surv_times, *curve.get_data()) - expected.surv_prob
    assert abs(gaps).max() < 0.07


def test_long_labels_do_not_collide():
    levels = [f"Department of long-winded administration {k}" for k in range(9)]
    data = simulate_counts().assign(g=np.resize(levels, 200))
    fit = pms.PoissonRegression("y ~ g + x").fit(data, **LAPLACE)
    assert fit.plot_effect("g").get_xticklabels()[0].get_rotation() > 30
    ax = fit.plot_quantiles("x", q=[0.5, 0.501, 0.502])
    ax.figure.canvas.draw()
    first, second, third = (text.get_window_extent() for text in ax.texts)
    assert not first.overlaps(second) and not second.overlaps(third)


def test_names_stay_text_in_plots_and_reports():
    name = r"<b>$\cost$</b>"
    fit = pms.PoissonRegression(f"y ~ `{name}`").fit(
        simulate_counts().rename(columns={"x": name}), **LAPLACE
    )
    for ax in (fit.plot_linear_part(), fit.plot_effect(name)):
        ax.figure.canvas.draw()  # as mathematics, the name would not parse
    assert ax.get_xlabel() == r"<b>\$\cost\$</b>"
    assert "<b>" not in fit._repr_html_() and "&lt;b&gt;" in fit._repr_html_()


def test_links_without_a_covariate_are_compared_by_their_fitted_values():
    data = simulate_mixed()
    choice = pms.NegativeBinomialRegression("y ~ (1 | site)").compare_links(data, **QUIET)
    _, right = choice.plot()
    fitted = choice.fits["exp"].predict()["estimate"]
    np.testing.assert_allclose(right.collections[-1].get_offsets()[:, 0], fitted)
