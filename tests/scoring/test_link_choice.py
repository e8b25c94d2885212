"""Which link the data prefer, in one call."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import LAPLACE, QUIET
from matplotlib import pyplot

import pymc_softplus as pms
from pymc_softplus.results import criteria
from pymc_softplus.scoring.verdict import verdict

MODEL = pms.PoissonRegression("y ~ weak + x")


def counts(mean, rows=600):
    rng = np.random.default_rng(0)
    weak, x = rng.uniform(size=(2, rows))
    return pd.DataFrame({"weak": weak, "x": x, "y": rng.poisson(mean(x))})


ADDITIVE = counts(lambda x: 1 + 40 * x)


@pytest.fixture(scope="module")
def choice():
    return MODEL.compare_links(ADDITIVE, **QUIET)


@pytest.mark.parametrize(
    "expected, mean",
    [
        ("multiplicative", lambda x: np.exp(4 * x)),
        ("undecided", lambda x: 5 + x),
    ],
)
def test_the_verdict_names_the_truth(expected, mean):
    assert MODEL.compare_links(counts(mean), **QUIET).verdict == expected


@pytest.mark.study
def test_the_link_between_wins_if_two_variables_act_through_it():
    """With only x at work, a curve in it would do as well under any link."""
    means = 200 * np.logaddexp(0, ADDITIVE.eval("4 * x + 3 * weak - 3"))
    data = ADDITIVE.assign(y=np.random.default_rng(0).poisson(means))
    assert MODEL.compare_links(data, **QUIET).verdict == "between"


def test_it_is_the_long_way_in_one_call(choice):
    a = 1 / ADDITIVE["y"].mean()
    assert choice.fits["between"].links["mu"].a == pytest.approx(a)
    links = {"softplus": "softplus", "between": choice.fits["between"].links["mu"], "exp": "exp"}
    fits = {
        name: pms.PoissonRegression("y ~ weak + x", links={"mu": link}).fit(ADDITIVE, **QUIET)
        for name, link in links.items()
    }
    pd.testing.assert_frame_equal(choice.table, pms.compare(fits))
    assert choice.verdict == "additive" and "prefer additive effects on mu" in repr(choice)
    assert "<table" in choice._repr_html_() and repr(pickle.loads(pickle.dumps(choice))) == repr(
        choice
    )


def test_an_executor_changes_nothing(choice):
    with ThreadPoolExecutor(2) as executor:
        other = MODEL.compare_links(ADDITIVE, executor=executor, **QUIET)
    pd.testing.assert_frame_equal(other.table, choice.table)


def test_its_fits_can_be_saved(choice, tmp_path):
    for fit in choice.fits.values():
        fit.save(tmp_path / "fit.nc")
        assert repr(pms.load(tmp_path / "fit.nc")) == repr(fit)


def test_the_plot_shows_the_scores_and_the_effect_that_differs(choice):
    scores, curves = choice.plot()
    drawn = [line.get_xdata()[0] for line in scores.lines[1:]]
    assert drawn == choice.table.loc[["softplus", "between", "exp"], "elpd_diff"].tolist()
    assert curves.get_xlabel() == "x"
    assert [x.get_text() for x in curves.get_legend().get_texts()] == list(choice.fits)
    with pytest.raises(pms.SpecificationError, match="must be a pair"):
        choice.plot(axes=pyplot.gca())


def test_it_varies_a_scale():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=1000)
    data = {"x": x, "y": rng.normal(x, np.exp(6 * x))}
    found = pms.LocationScaleRegression("y ~ x", "~ x").compare_links(data, **QUIET)
    assert (found.parameter, found.verdict) == ("sigma", "multiplicative")
    assert {fit.links["mu"] for fit in found.fits.values()} == {pms.Identity()}


def test_it_varies_a_shape_and_shares_the_rate_of_exceedance():
    model = pms.GeneralizedParetoRegression("affected ~ 1", xi="~ hacking", threshold_quantile=0.75)
    found = model.compare_links(pms.datasets.data_breaches(), **QUIET)
    assert (found.parameter, found.verdict) == ("xi", "undecided")  # two levels fit any link
    rates = [fit.exceedance.summary() for fit in found.fits.values()]
    assert rates[0].equals(rates[2]) and found.plot()[1].get_ylabel().startswith("xi")


def test_there_is_no_verdict_from_draws_that_cannot_be_trusted():
    with pytest.warns(pms.ConvergenceWarning, match="under the link '"):
        found = MODEL.compare_links(
            ADDITIVE, draws=30, target_accept=0.99999, max_treedepth=1, **QUIET
        )
    assert found.verdict == "undecided" and "cannot be trusted" in repr(found)


def scores(softplus, between, exp, doubtful=0):
    """Give scores with these totals, whose differences have a standard error of 1 or 2."""
    noise = np.resize([0.1, -0.1], 100)
    found = {}
    for name, total, sign in (("softplus", softplus, 1), ("between", between, 0), ("exp", exp, -1)):
        rows = pd.DataFrame({"elpd": total / 100 + sign * noise, "p": 0.0, "weight": 1.0})
        rows[criteria.DOUBTFUL] = np.arange(100) < doubtful
        found[name] = criteria.elpd_from(rows, "loo", 4000)
    return found


@pytest.mark.parametrize(
    "totals, expected",
    [
        ((4.1, 2, 0), "additive"),
        ((3.9, 2, 0), "undecided"),
        ((0, 2, 4.1), "multiplicative"),
        ((0, 4.1, 0), "between"),
        ((1, 4.5, 0), "undecided"),
        ((10, 13, 0), "additive"),
        ((10, 15, 0), "between"),
        ((5, 2, 0, 10), "additive"),
        ((5, 2, 0, 30), "undecided"),
        ((50, 2, 0, 100), "undecided"),
    ],
)
def test_a_link_wins_only_clearly_and_on_reliable_rows(totals, expected):
    assert verdict("mu", scores(*totals), []).word == expected


@pytest.mark.parametrize(
    "model, options, message",
    [
        (MODEL, {"parameter": "m"}, "Did you mean 'mu'"),
        (MODEL, {"method": "prior"}, "seen the data"),
        (MODEL, {"executor": 2}, "concurrent.futures"),
        (pms.PoissonRegression("y ~ x", links={"mu": "exp"}), {}, "parameter='mu'"),
        (pms.LocationScaleRegression("y ~ x"), {}, "sigma has none.*parameter='mu'"),
        (pms.Regression("y ~ 1", "bernoulli"), {}, "p has none"),
        (pms.PoissonRegression("y ~ x", priors={"mu": {"x": pms.Prior("Normal")}}), {}, "'x'"),
    ],
)
def test_what_cannot_be_compared_is_refused_before_any_fit(model, options, message):
    with pytest.raises(pms.SpecificationError, match=message):
        model.compare_links(None, **options)


def test_the_offered_parameter_works():
    found = pms.LocationScaleRegression("y ~ x").compare_links(ADDITIVE, "mu", **LAPLACE)
    assert found.verdict == "additive"
