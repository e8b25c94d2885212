import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import simulate_counts

import pymc_softplus as pms
from pymc_softplus.formula.table import select
from pymc_softplus.terms.design import Design, parse

DATA = simulate_counts().assign(k=np.arange(200) % 4)


@pytest.mark.parametrize(
    "formula",
    [
        "x * g",
        "0 + g + x:g",
        "(x + g + k)**2 - x:k",
        "g / x",
        "C(k) + C(g, contr.sum)",
        "C(g, Treatment('b')):x",
        "C(g, levels=['c', 'a', 'b'])",
        "np.log(k + 1) + {x**2} + I((x > 0) * k) + np.where(g == 'a', x, 0)",
        "poly(x, 2):g + scale(k)",
    ],
)
def test_terms_are_formulaics(formula):
    parsed = parse(formula, two_sided=False)
    design, matrices = Design.learn(parsed, select(DATA, parsed.columns), np.ones(len(DATA)))
    expected = formulaic.model_matrix(formula, DATA)
    assert list(design.linear.labels) == list(expected.columns)
    np.testing.assert_allclose(matrices["mu_coef"].design.T, expected, atol=1e-12)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ I(x - x.mean())", "same result on new rows"),
        ("y ~ I(x - np.mean(x))", "same result on new rows"),
        ("y ~ I(__import__('os').getcwd())", "not allowed"),
        ("y ~ I(x.__class__)", "attributes"),
        ("y ~ I(x[0])", "only columns"),
        ("y ~ I([v for v in x])", "only columns"),
        ("y ~ I(x^2)", r"\*\*"),
        ("y ~ np.log(x, out=x)", "1 argument"),
        ("y ~ scale(x, _state=1)", "private"),
        ("y ~ np.lgo(x)", "Did you mean 'np.log'"),
        ("y ~ offset(x)", "exposure="),
        ("y ~ (1 | g) + (x | g)", r"both model \(1 \| g\).*\(0 \+ x"),
        ("y ~ (s(x) | g)", "by=group"),
        ("y ~ (1 | g + k)", "must name a column"),
        ("y ~ (x**2 | g)", r"I\(x\*\*2\)"),
        ("y ~ s(x, by='g')", "without quotes"),
        ("y ~ te(x)", "two variables"),
        ("y ~ te(x, k, k=(30, 30))", "limit is 400"),
        ("y ~ s(x):g", "interaction"),
        ("y ~ s(x, kk=5)", "Did you mean 'k'"),
        ("y ~ s(x, k=3)", "at least 4"),
        ("y ~ s(x, cyclic=(24, 0))", "period"),
        ("y ~ s(x) + s(x, k=5)", "two smooths"),
        ("~ x", "one response"),
        ("y + k ~ x", "one response"),
        ("y ~ .", "name its terms"),
        ("y ~ x +", "cannot be read"),
        ("y ~ my var", "backticks"),
        ("y ~ s(x, k=100000)", "limit is 500"),
        ("y ~ (" + "+".join("abcdefghijklmnopqrst") + ")**20", "expands"),
        ("y ~ " + "*".join("abcdefghijklmnopqrst"), "expands"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nests"),
        ("y ~ " + "x + " * 9000 + "x", "characters"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_formulas_are_refused_without_data(formula, message):
    with pytest.raises(pms.SpecificationError, match=message):
        pms.PoissonRegression(formula)


def test_oversized_designs_are_refused_before_they_are_made():
    rows = np.arange(300_000)
    table = pd.DataFrame({"y": 1, "id": rows // 2, "a": rows % 900, "b": rows % 7})
    for terms, message in (("C(id)", "identifier"), ("C(a):C(b)", "columns"), ("C(a)", "cells")):
        with pytest.raises(pms.DataError, match=message):
            pms.PoissonRegression(f"y ~ {terms}").fit(table)
    with pytest.raises(pms.SpecificationError, match="at most 30"):
        pms.PoissonRegression("y ~ poly(a, 1000000)").fit(table)


def model(**options):
    return pms.NegativeBinomialRegression("y ~ x", **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: model(alhpa="~ x"), "Did you mean 'alpha'"),
        (lambda: model(link={"mu": "exp"}), "Did you mean 'links'"),
        (lambda: model(links={"muu": "exp"}), "Did you mean 'mu'"),
        (lambda: model(links={"mu": "softpuls"}), "Did you mean 'softplus'"),
        (lambda: model(links="exp"), "must be a dict"),
        (lambda: model(links={"mu": "identity"}), "must stay positive"),
        (lambda: model(variance="linaer"), "Did you mean 'linear'"),
        (lambda: model(priors="uniform"), "'flat'"),
        (lambda: model(weights=[1, 2]), "name a column"),
        (lambda: model(missing="omit"), "'drop'"),
        (
            lambda: model(priors={"mu": {"intercept": pms.Prior("Normal")}}).fit(DATA),
            "Did you mean 'Intercept'",
        ),
        (
            lambda: model(
                links={"mu": "softplus_exp"}, priors={"mu": {"x": pms.Prior("Normal")}}
            ).fit(DATA),
            "Give the link a number",
        ),
        (lambda: model().fit(DATA, drawz=5), "Did you mean 'draws'"),
        (lambda: model().fit(DATA, method="NUTS"), "Did you mean 'nuts'"),
        (lambda: model().fit(DATA, chains=0), "at least 1"),
        (lambda: pms.Regression("y ~ x", "gama"), "Did you mean 'gamma'"),
        (lambda: pms.LocationScaleRegression("y ~ x", exposure="t"), "unknown keyword"),
        (
            lambda: pms.GeneralizedParetoRegression("y ~ x", threshold=1, threshold_quantile=0.5),
            "not both",
        ),
        (lambda: pms.Prior("Norml"), "Did you mean 'Normal'"),
        (lambda: pms.Prior("Normal", sd=1), "sigma"),
        (lambda: pms.Prior("Normal", sigma=-1), "not valid"),
    ],
)
def test_bad_arguments_get_the_nearest_right_one(call, message):
    with pytest.raises(pms.SpecificationError, match=message):
        call()
