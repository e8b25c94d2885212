"""Formulas, labels and tables are read as people mean them."""

import io
import re
import unicodedata

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import statsmodels.api as sm
from helpers import LAPLACE, QUIET, pooled, simulate_counts
from scipy import special, stats

import pymc_softplus as pms

DATA = simulate_counts().assign(z=np.linspace(1, 3, 200))
ANY = (pms.DataError, pms.SpecificationError)


def glm(formula):
    return pms.PoissonRegression(formula, links={"mu": "exp"}, priors="flat")


def modes(formula, data=DATA):
    return glm(formula).fit(data, **LAPLACE).summary()["mode"].to_numpy()


def expected(*columns, data=DATA):
    design = np.column_stack([np.ones(len(data)), *columns]).astype(float)
    return sm.GLM(data["y"], design, sm.families.Poisson()).fit().params.to_numpy()


def labels(formula, data, dim="mu_term"):
    with pm.Model() as model:
        pms.predictor("mu", formula, data)
    return list(model.coords[dim])


X, Z = DATA["x"], DATA["z"]


@pytest.mark.parametrize(
    "term, meant",
    [
        ("x**2", X**2),
        ("x^2", X**2),
        ("x*x", X**2),
        ("x:x", X**2),
        ("x*z*x", X**2),
        ("`x`*x", X**2),
        ("(x)**3", X**3),
        ("np.log(z)^2", np.log(Z) ** 2),
        ("z**0.5", Z**0.5),
        ("1/z", 1 / Z),
        ("2*z", 2 * Z),
        ("z/10", Z / 10),
        ("x - z", X - Z),
        ("z - 2012", Z - 2012),
    ],
)
def test_a_term_that_would_vanish_is_refused_with_the_arithmetic_that_was_meant(term, meant):
    with pytest.raises(pms.SpecificationError, match="loses a term") as caught:
        glm(f"y ~ {term}")
    offered = re.search(r"write (I\(.*\))\.$", str(caught.value))[1]
    np.testing.assert_allclose(modes(f"y ~ {offered}"), expected(meant), rtol=1e-5)
    with pytest.raises(pms.SpecificationError, match="loses a term"):
        pms.LocationScaleRegression("y ~ 1", sigma=f"~ g + {term}")
    with pytest.raises(pms.SpecificationError, match="loses a term"):
        labels(f"~ {term}", DATA)


@pytest.mark.parametrize(
    "terms", ["(x + z)**2", "(x + z + g)^2 - x:z", "x*z + x", "g/x", "x - 1", "(x + z)*(x + g)"]
)
def test_the_algebra_of_terms_keeps_its_meaning(terms):
    assert labels(f"~ {terms}", DATA) == list(formulaic.model_matrix(terms, DATA).columns)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ x + y", {}),
        ("y ~ np.log1p(y)", {}),
        ("y ~ (1 | y)", {}),
        ("y ~ x", {"alpha": "~ s(y)"}),
        ("y ~ x", {"exposure": "y"}),
        ("I(y + z) ~ y + z", {}),
    ],
)
def test_the_response_may_not_explain_itself(formula, options):
    with pytest.raises(pms.SpecificationError, match="explain itself"):
        pms.NegativeBinomialRegression(formula, **options)


def test_a_ratio_may_be_explained_by_its_denominator_but_not_by_a_respelling():
    assert len(pms.LocationScaleRegression("I(y / z) ~ z").fit(DATA, **LAPLACE).summary()) == 3
    with pytest.raises(pms.DataError, match="no column 'Y'"):
        modes("y ~ Y")


@pytest.mark.parametrize(
    "name", ["nº", "µg", "आयु", "น้ำหนัก", "m²", "ﬁt", "yield", "class", "x.1", "Sum", "Treatment"]
)
def test_a_name_means_its_own_column_inside_any_call(name, tmp_path):
    data = DATA.assign(**{unicodedata.normalize("NFKC", name): X}).assign(**{name: Z})
    fit = glm(f"y ~ I({name}) + np.log({name})").fit(data, **LAPLACE)
    np.testing.assert_allclose(fit.summary()["mode"], expected(Z, np.log(Z)), rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(pms.load(tmp_path / "fit.nc").predict(data), fit.predict())
    found = labels(f"~ C({name}, Sum) + (1 | {name})", DATA.assign(**{name: DATA["g"]}))
    assert found[1] == f"C({name}, Sum)[S.a]"


@pytest.mark.parametrize("column", [" größe", "Größe", "gro\u0308ße ", "\ufeffgröße"])
def test_a_column_that_nearly_has_the_name_serves_with_a_notice(column):
    with pytest.warns(UserWarning, match="is used"):
        found = modes("y ~ größe", DATA.rename(columns={"x": column}))
    np.testing.assert_allclose(found, expected(X), rtol=1e-6)
    with pytest.raises(pms.DataError, match="several that nearly are"):
        modes("y ~ größe", DATA.rename(columns={"x": column, "z": "GRÖßE "}))


@pytest.mark.parametrize(
    "levels",
    [
        ["<25", "25-29", "30-35", ">35"],
        ["0", "1", "2", "3+"],
        ["(0,5]", "(5,10]", "(10,20]"],
        ["<1l", "1-1.5l", "1.5-2l", ">2l"],
        ["5mg", "10mg", "20mg"],
        ["10%", "20%", "50%"],
        ["$0-$999", "$1,000-$4,999", "$5,000+"],
        ["1", "2", "3"],
        ["1.1", "1.10", "1.2"],
        [f"{k:03}" for k in range(40)],
        [f"{k}-{k + 4}" for k in range(0, 150, 5)],
        [f"{k}{x}" for k in range(1, 9) for x in "ABC"],
        ["AA", "Aa", "aa"],
        ["control", "g"],
    ],
    ids=lambda levels: levels[1],
)
def test_bands_sizes_and_codes_are_factors(levels):
    assert len(labels("~ x + g", DATA.assign(g=np.resize(levels, 200)))) == len(levels) + 1


@pytest.mark.parametrize("odd", ["é ", " é", "e\u0301", "é\u00a0"])
def test_labels_that_differ_by_spaces_or_normal_form_are_one_level(odd, tmp_path):
    clean = DATA.replace({"g": {"c": "é"}})
    data = clean.assign(g=clean["g"].mask((clean["g"] == "é") & (X > 0), odd))
    with pytest.warns(UserWarning, match=re.escape(ascii(odd))):
        fit = glm("y ~ g + I((g == 'é') * x)").fit(data, **LAPLACE)
    columns = DATA["g"] == "b", DATA["g"] == "c", (DATA["g"] == "c") * X
    np.testing.assert_allclose(fit.summary()["mode"], expected(*columns), rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    assert pms.load(tmp_path / "fit.nc").effects().index.tolist() == ["g[b]", "g[é]", "x"]
    with pytest.warns(UserWarning, match="one level"):
        assert labels("~ (1 | g)", data, "mu_group_g_level") == ["a", "b", "é"]


def test_ids_that_differ_by_case_are_different_groups():
    ids = ["AB", "Ab", "aB", "ab"]
    assert labels("~ (1 | g)", {"g": ids * 3}, "mu_group_g_level") == ids


def group_fit(ids):
    rng = np.random.default_rng(0)
    y = rng.poisson(10 * np.tile(np.arange(1, 13), 10))
    return pms.PoissonRegression("y ~ (1 | g)").fit({"g": ids * 10, "y": y}, **QUIET)


@pytest.mark.parametrize("kind", [int, float, str])
def test_a_label_matches_as_number_or_text(kind):
    fit = group_fit([kind(k) for k in range(1, 13)])
    twelfth = fit.predict()["estimate"][11]
    for given in ([12], [12.0], ["12"], ["12.0"], [12, "new"], [12.0, "new"], pd.Categorical([12])):
        found = fit.predict({"g": given}, new_groups="sample", random_seed=1)["estimate"][0]
        assert found == twelfth == pytest.approx(120, rel=0.08)


def test_an_ambiguous_label_is_a_named_error():
    fit = group_fit(["012", "12", "007", *"abcdefghi"])
    assert fit.predict({"g": [7]})["estimate"][0] == fit.predict({"g": ["007"]})["estimate"][0]
    for given in ([12], ["7"], [7, "new"]):
        with pytest.raises(pms.DataError, match="ambiguous"):
            fit.predict({"g": given}, new_groups="sample")


IDS = [2**60 + 100 * k for k in range(12)]
GAPPED = [*IDS, None]


@pytest.mark.filterwarnings("ignore:dropped")
@pytest.mark.parametrize(
    "make",
    [
        lambda y: pd.DataFrame({"g": np.array([*IDS, IDS[0]], "uint64"), "y": y}),
        lambda y: pd.DataFrame({"g": pd.array(GAPPED, "Int64"), "y": y}),
        lambda y: pd.DataFrame({"g": pd.array(GAPPED, "uint64[pyarrow]"), "y": y}),
        lambda y: pd.DataFrame({"g": np.array(GAPPED, object), "y": y}),
        lambda y: {"g": GAPPED, "y": y},
        lambda y: pl.DataFrame({"g": GAPPED, "y": y}),
        lambda y: pa.table({"g": GAPPED, "y": y}),
    ],
)
def test_long_ids_keep_every_digit(make):
    model = pms.PoissonRegression("y ~ (1 | g)", missing="drop").build(make(np.arange(13)))
    assert list(model.coords["mu_group_g_level"]) == IDS


@pytest.mark.parametrize("start", [2**60, 2**63, 2**70])
def test_long_ids_survive_saving_and_are_refused_as_floats(start, tmp_path):
    ids = [start + 100 * k for k in range(12)]
    group_fit(ids).save(tmp_path / "fit.nc")
    fit = pms.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.predict({"g": ids[-2:]})["estimate"], [110, 120], rtol=0.08)
    with pytest.raises(pms.DataError, match="labels must be exact"):
        fit.predict({"g": [float(ids[3])]}, new_groups="sample")


def test_a_regression_spline_has_an_effect_and_goes_on_straight():
    data = DATA.assign(y=np.random.default_rng(0).normal(2 * X, 0.01))
    fit = pms.LocationScaleRegression("y ~ bs(x, df=4)").fit(data, **LAPLACE)
    assert fit.effects().loc["x", "estimate"] == pytest.approx(2, rel=0.01)
    with pytest.warns(UserWarning, match="straight line"):
        assert fit.predict({"x": [6]})["estimate"][0] == pytest.approx(12, abs=0.15)


@pytest.mark.parametrize(
    "term", ["cr(x, df=4)", "cc(x, df=4)", "bs(x, df=5, include_intercept=True)"]
)
def test_a_spline_that_spans_the_intercept_fits_as_written(term, tmp_path):
    glm(f"y ~ {term}").fit(DATA, **LAPLACE).save(tmp_path / "fit.nc")
    basis = formulaic.model_matrix(f"0 + {term}", DATA).to_numpy()
    reference = sm.GLM(DATA["y"], basis, sm.families.Poisson()).fit().fittedvalues
    found = pms.load(tmp_path / "fit.nc").predict(DATA)["estimate"]
    assert np.median(abs(found / reference - 1)) < 0.01


def test_a_continuous_fit_beside_counts_is_scored_by_probabilities():
    data = {"y": np.repeat([0, 1], [900, 100])}
    fits = {
        name: pms.Regression("y ~ 1", name).fit(data, **LAPLACE) for name in ("normal", "poisson")
    }
    normal = fits["normal"]
    sigma = np.logaddexp(0, (a := normal.links["sigma"].a) * pooled(normal, "sigma_coef")) / a
    mass = np.diff(stats.norm.cdf([-0.5, 0.5, 1.5], pooled(normal, "mu_coef"), sigma))
    reference = -special.logsumexp(-np.log(mass), axis=0, b=1 / len(mass)) @ [900, 100]
    for ic in ("loo", "waic", "dic"):
        with pytest.warns(UserWarning, match="unit interval"):
            table = pms.compare(fits, ic)
        assert table.index[0] == "poisson"
        assert ic == "dic" or table.loc["normal", "elpd"] == pytest.approx(reference, abs=0.1)
    assert normal.loo().elpd > -220  # alone, it keeps its density
    with pytest.raises(pms.DataError, match="holds only densities"):
        pms.compare(fits | {"normal": normal.idata})


def written(form):
    return DATA.assign(x=[form(x) for x in X])


@pytest.mark.parametrize(
    "data, meant",
    [
        (written(str), X),
        (written(lambda x: f"{x}%"), X),
        (written(lambda x: f"${1000 * x:,.2f}"), 1000 * X),
        (written(lambda x: f"{x} kg"), X),
        (written(lambda x: f"{x} €".replace(".", ",")), X),
        (DATA.assign(x=pd.date_range("2020-01-01", periods=200).astype(str)), np.arange(200)),
        (DATA.assign(x=np.where(X > 0, "yes", np.where(Z > 2, "not", "Not "))), X > 0),
    ],
)
def test_a_statement_that_a_message_offers_works_when_pasted(data, meant):
    with pytest.raises(pms.DataError) as caught:
        modes("y ~ x", data)
    names = {"data": data.copy(), "pandas": pd}
    exec(re.search(r"(data\['x'\] = .*), or write", str(caught.value))[1], names)
    np.testing.assert_allclose(modes("y ~ x", names["data"]), expected(meant), rtol=1e-5)


@pytest.mark.parametrize(
    "text, options",
    [
        (DATA.to_csv(index=False, sep=";"), {}),
        (DATA.to_csv(index=False, sep=";", decimal=","), {"sep": ";"}),
        (written(lambda x: f"{1000 * x:,.0f}").to_csv(index=False), {}),
        (written(lambda x: "?" if x == X[0] else x).to_csv(index=False), {}),
        (DATA.to_csv(index=False), {"names": list(DATA)}),
    ],
    ids=["separator", "decimal", "thousands", "gap", "header"],
)
@pytest.mark.filterwarnings("ignore:dropped")
def test_an_option_for_reading_that_a_message_offers_works_when_pasted(text, options):
    model = pms.PoissonRegression("y ~ x", missing="drop")
    with pytest.raises(pms.DataError) as caught:
        model.fit(pd.read_csv(io.StringIO(text), **options), **LAPLACE)
    offered = eval(f"dict({re.search(r'read_csv[(][.]{3}, (.*?)[)]', str(caught.value))[1]})")
    fit = model.fit(pd.read_csv(io.StringIO(text), **options | offered), **LAPLACE)
    assert fit.summary().index.get_level_values("term").tolist() == ["Intercept", "x"]


@pytest.mark.parametrize(
    "values, pattern, terms",
    [
        (np.resize(["yes", "Yes", "no"], 200), r"write (C\(.*\)) if", 3),
        (np.resize(["1", "2", "3", "?"], 200), r"write (C\(.*\)) to", 4),
        ([f"id{k}" for k in range(200)], r"group, (\(.*\)), or", 1),
    ],
)
def test_a_term_that_a_message_offers_works_when_pasted(values, pattern, terms):
    data = DATA.assign(**{"my column": values})
    with pytest.raises(pms.DataError) as caught:
        labels("~ `my column`", data)
    assert len(labels("~ " + re.search(pattern, str(caught.value))[1], data)) == terms
