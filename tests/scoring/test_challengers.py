"""A verdict on the link must survive curves and products."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET

import pymc_softplus as pms
from pymc_softplus.choosing import rivals
from pymc_softplus.terms import rewriting
from pymc_softplus.terms.design import parse

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "size": RNG.uniform(0.5, 20, 1500),
        "age": RNG.uniform(20, 80, 1500),
        "a": RNG.integers(2, size=1500),
        "b": RNG.integers(2, size=1500),
        "dose": RNG.integers(3, size=1500),
    }
)
LINKS = ["softplus", "between", "exp"]
CURVED = [f"{link}, curved" for link in LINKS]


def counts(truth):
    return TABLE.assign(y=np.random.default_rng(1).poisson(TABLE.eval(truth)))


@pytest.mark.study
@pytest.mark.parametrize(
    "truth, terms, verdict, challengers, best",
    [
        ("size * 1.25**a", "size + a", "multiplicative", CURVED, "s(size) + a"),
        ("exp((age - 20) / 18) + 2 * a", "age + a", "additive", CURVED, "s(age) + a"),
        ("(1 + 9 * (dose > 0)) * 1.5**a", "dose + a", "multiplicative", CURVED, "I(dose**2)"),
        ("2 + 6 * (a + b > 0)", "a + b", "neither", ["softplus, products"], "a + b + a:b"),
        ("2 + size + 3 * sin(size / 2)", "size", "neither", ["exp, curved"], "s(size)"),
    ],
)
def test_a_curve_or_a_product_is_not_taken_for_a_link(truth, terms, verdict, challengers, best):
    data = counts(truth)
    choice = pms.PoissonRegression(f"y ~ {terms}").compare_links(data, **QUIET)
    assert choice.verdict == verdict
    assert list(choice.fits) == LINKS + challengers and set(choice.table.index) == set(choice.fits)

    formula = repr(choice.best).splitlines()[1].split("    ")[0].strip()
    assert best in formula
    pasted = pms.PoissonRegression(formula, links=choice.best.links).fit(data, **QUIET)
    assert pasted.loo().elpd == pytest.approx(choice.table["elpd"].max(), abs=1)
    assert len(choice.plot()[0].get_yticks()) == len(choice.fits)


@pytest.mark.study
def test_a_curved_mean_does_not_hide_the_link_of_a_scale():
    means, sds = TABLE.eval("((age - 50) / 10)**2"), TABLE.eval("size * 2**a / 5")
    data = TABLE.assign(y=np.random.default_rng(1).normal(means, sds))
    choice = pms.LocationScaleRegression("y ~ age", "~ size + a").compare_links(data, **QUIET)
    assert choice.verdict == "multiplicative"
    assert "a curve in age (in mu) and size" in " ".join(repr(choice).split())


def test_where_no_curve_is_needed_only_the_three_links_are_fitted(monkeypatch):
    fitted = []
    original = rivals.posterior_of
    monkeypatch.setattr(rivals, "posterior_of", lambda *x: fitted.append(x) or original(*x))
    model = pms.PoissonRegression("y ~ size + age + a")
    choice = model.compare_links(counts("1 + size + age / 10 + 4 * a"), **QUIET)
    assert (choice.verdict, len(fitted)) == ("additive", 3)
    assert choice.best is choice.fits["softplus"]
    assert "no need of a curve in size and age" in " ".join(repr(choice).split())


@pytest.mark.parametrize(
    "written, curved",
    [
        ("y ~ `floor area` + z", "y ~ s(`floor area`) + z"),
        ("y ~ np.log( x + 1 ) + (1 + z | g)", "y ~ s(np.log(x + 1)) + (1 + z | g)"),
        ("y ~ x * f", "y ~ x * f + s(x)"),
        ("y ~ 0 + x", "y ~ 0 + x + s(x)"),
        ("~ x + z", "~ s(x) + z"),
        ("x + z", "~ s(x) + z"),
    ],
)
def test_a_formula_is_rewritten_as_a_user_would(written, curved):
    design = parse(written, two_sided=written.startswith("y"))
    assert rewriting.with_curves(design, [(design.formula.features[0], 10)]) == curved
