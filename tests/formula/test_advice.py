"""What a message offers is what the user meant, and works when it is pasted."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import LAPLACE

import pymc_softplus as pms
from pymc_softplus.families import FAMILIES
from pymc_softplus.model.binding import Binding

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.uniform(0, 24, 120),
        "z": RNG.normal(size=120),
        "f": np.arange(120) % 2,
        "h": np.repeat(["a", "b", "c"], 40),
        "y": RNG.poisson(3, 120),
        "n": 20,
        "t": RNG.uniform(1, 5, 120),
        "entry": RNG.uniform(0, 1, 120),
        "status": RNG.integers(2, size=120),
    }
).eval("rest = n - y\nend = t + 1\nlog_t = log(t)")


@pytest.mark.parametrize(
    "family, formula, ours",
    [
        ("weibull", "Surv(t, status) ~ x", "'t ~ x', event='status'"),
        ("weibull", "Surv(t, status == 0) ~ x", "'t ~ x', event='seen'"),
        ("weibull", "Surv(entry, t, status) ~ x", "event='status', truncated=('entry', None)"),
        ("weibull", "Surv(t, end, type='interval2') ~ x", "'t ~ x', interval='end'"),
        ("weibull", "t | cens(status) ~ x", "'t ~ x', event='seen'"),
        ("weibull", "censored(t, status) ~ x", "'t ~ x', event='seen'"),
        ("weibull", "t | trunc(lb = 0.5) + weights(n) ~ x", "truncated=(0.5, None), weights='n'"),
        ("binomial", "cbind(y, n - y) ~ x", "'y ~ x', trials='n'"),
        ("binomial", "cbind(y, rest) ~ x", "'y ~ x', trials='trials'"),
        ("binomial", "y | trials(n) ~ as.factor(f)", "'y ~ C(f)', trials='n'"),
        ("binomial", "p(y, 20) ~ x", "'y ~ x', trials=20"),
        ("poisson", "y ~ factor(f) * x + offset(log(t))", "'y ~ C(f) * x', exposure='t'"),
        ("poisson", "y ~ offset(np.log(t)) + x", "'y ~ x', exposure='t'"),
        ("poisson", "y ~ offset(log_t)", "'y ~ 1', exposure='exposure'"),
        ("poisson", "y ~ pb(x) + random(h)", "'y ~ s(x) + (1 | h)'"),
        ("poisson", 'y ~ s(x, bs = "cr", k = 8) + s(h, bs="re")', "'y ~ s(x, k=8) + (1 | h)'"),
        ("poisson", "y ~ s(x, 8) + s(z, by=factor(f))", "'y ~ s(x, k=8) + s(z, by=C(f))'"),
        ("poisson", "y ~ ns(x, df = 4)", "cr(x, df=4"),
    ],
)
def test_another_packages_formula_gets_ours(family, formula, ours):
    with pytest.raises(pms.SpecificationError, match="another package") as caught:
        pms.Regression(formula, family)
    first, call = re.search(r"(?:First run: (.*)\n)?Write: (.*)$", str(caught.value)).groups()
    assert ours in call
    names = {"data": DATA.copy(), "arguments": lambda text, **options: (text, options)}
    exec(first or "", names)
    text, options = eval(f"arguments({call})", names)
    model = pms.Regression(text, family, **options)
    rows = Binding.learn(model._specification, names["data"])[1]
    assert len(rows) == len(DATA)
    if "seen" in names["data"]:
        assert names["data"]["seen"].equals(DATA["status"] == 0)
    if "trials" in options:
        assert np.all(rows.marks["response_trials"] == 20)
    if "exposure" in options:
        np.testing.assert_allclose(rows.exposure, DATA["t"])


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(t, status, type='left') ~ x",
        "Surv(t, end, status, type='interval') ~ x",
        "t | cens(status, end) ~ x",
        "y | rate(t) ~ x",
        "y | weights(n, scale = TRUE) ~ x",
        'y ~ s(x, h, bs="re")',
        'y ~ s(h, bs="re", by=f)',
        'y ~ s(x, bs="cr", fx=TRUE)',
        'y ~ s(x, bs="cc")',
        "y ~ s(x, z)",
        "y ~ pb(x, by=f)",
        "y ~ ns(x, knots=c(3, 9))",
        "y ~ x + frailty(h)",
        "y ~ ar(t, p=2)",
        "y ~ mi(x)",
    ],
)
def test_what_would_be_another_model_here_gets_no_translation(formula):
    with pytest.raises(pms.SpecificationError, match="migrating") as caught:
        pms.Regression(formula, "negative_binomial")
    assert not re.search("Write:|center", str(caught.value))


def test_other_codes_of_censoring_cannot_pass_as_the_right_kind():
    with pytest.raises(pms.SpecificationError) as caught:
        pms.Regression("t | cens(status) ~ x", "weibull")
    data = DATA.assign(status=-DATA["status"])
    exec(re.search(r"First run: (.*)", str(caught.value))[1], {"data": data})
    with pytest.raises(pms.DataError, match="in column 'seen'"):
        pms.Regression("t ~ x", "weibull", event="seen").fit(data)


def test_a_wrong_family_or_link_is_offered_one_that_serves():
    with pytest.raises(pms.DataError, match="'hurdle_gamma' or 'tweedie'"):
        pms.Regression("y ~ x", "gamma").fit(DATA)
    with pytest.raises(pms.SpecificationError, match="'p': 'softclip'"):
        pms.Regression("f ~ x", "bernoulli", links={"p": "identity"})
    for link in ("softclip", "logistic", "probit"):
        with pytest.raises(pms.SpecificationError, match="would keep mu below 1"):
            pms.PoissonRegression("y ~ x", links={"mu": link})


@pytest.mark.parametrize("formula", ["y ~ 0", "y ~ -1", "y ~ 0 + (1 | h)", "y ~ s(x, k=10) - 1"])
def test_a_formula_without_a_linear_term_gets_one_that_works(formula):
    with pytest.raises(pms.SpecificationError, match="Keep the intercept") as caught:
        pms.Regression(formula, "binomial", trials="n")
    offered = eval(str(caught.value).partition("as in ")[2][:-1])
    model = pms.Regression(offered, "binomial", trials="n")
    assert list(Binding.learn(model._specification, DATA)[0].designs["p"].linear.labels) == [
        "Intercept"
    ]


@pytest.mark.parametrize(
    "name, ours",
    [
        ("negbinomial", "negative_binomial"),
        ("nbinom2", "negative_binomial"),
        ("NBI", "negative_binomial"),
        ("NBII", "negative_binomial_linear"),
        ("nbinom1", "negative_binomial_linear"),
        ("zero_inflated_negativebinomial", "zero_inflated_negative_binomial"),
        ("Gamma(link='log')", "gamma"),
        ("gaussian", "normal"),
        ("student", "student_t"),
        ("poison", "poisson"),
        ("beta_binomial", None),
        ("inverse.gaussian", None),
        ("multinomial", None),
    ],
)
def test_another_name_for_a_family_gets_ours_and_the_whole_list(name, ours):
    with pytest.raises(pms.SpecificationError) as caught:
        pms.Regression("y ~ x", name)
    hint, _, choices = str(caught.value).partition("Choose from")
    assert re.findall(r"Did you mean '(\w+)'", hint) == [ours] * bool(ours)
    assert all(repr(each) in choices for each in FAMILIES)


@pytest.mark.parametrize(
    "options, column",
    [
        ({"interval": "end"}, "end"),
        ({"interval": "end"}, "t"),
        ({"censored": (None, "end")}, "end"),
        ({"truncated": ("entry", None)}, "entry"),
        ({"event": "status"}, "status"),
    ],
)
def test_a_gap_that_carries_meaning_is_not_to_be_dropped(options, column):
    data = DATA.assign(**{column: DATA[column].where(DATA.index % 4 > 0)})
    model = pms.Regression("t ~ x", "weibull", **options)
    with pytest.raises(pms.DataError, match=f"30 in column '{column}'") as caught:
        model.fit(data, **LAPLACE)
    assert not re.search("drop|remove", str(caught.value))
    with pytest.warns(UserWarning, match="dropped 30.*may bias"):
        Binding.learn(
            pms.Regression("t ~ x", "weibull", missing="drop", **options)._specification, data
        )
    exec(re.search(r"data\[.*", str(caught.value))[0], {"data": data})
    assert len(Binding.learn(model._specification, data)[1]) == len(DATA)


def sheet(label):
    table = DATA[["h", "x", "y"]]
    return pd.concat(
        [table, pd.DataFrame([[label, *table[["x", "y"]].sum()]], columns=list(table))]
    )


@pytest.mark.parametrize(
    "data",
    [
        sheet("Total"),
        sheet("GRAND TOTAL:").round(1),
        sheet("All regions, total").set_index("h"),
        sheet("Summe")[::-1],
        pd.concat([sheet("Total"), pd.DataFrame({"x": [np.nan]})]),
    ],
)
def test_a_row_of_totals_is_refused_with_the_way_to_remove_it(data):
    with pytest.raises(pms.DataError, match="sums of the others in 'x', 'y'") as caught:
        pms.PoissonRegression("y ~ x").fit(data)
    names = {"data": data}
    exec(str(caught.value).partition("Remove it: ")[2], names)
    assert names["data"]["y"].sum() == DATA["y"].sum()


def test_totals_without_a_label_get_a_notice_and_a_label_without_totals_none():
    specification = pms.PoissonRegression("y ~ x")._specification
    with pytest.warns(UserWarning, match="last row holds the sums"):
        Binding.learn(specification, sheet(None))
    with warnings.catch_warnings(action="error"):
        assert len(Binding.learn(specification, DATA.assign(h="total"))[1]) == len(DATA)
