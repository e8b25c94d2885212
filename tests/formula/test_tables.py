"""Tables as people have them give a clean table's result, or a message that says what to do."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LAPLACE, QUIET, simulate_counts

import pymc_softplus as pms

CLEAN = simulate_counts().assign(d=np.arange(200) % 2)
MODEL = pms.PoissonRegression("y ~ x + g + d")


@pytest.fixture(scope="module")
def clean_fit():
    return MODEL.fit(CLEAN, **LAPLACE)


SAME = {
    "nullable": CLEAN.convert_dtypes(),
    "arrow": CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "object": CLEAN.astype(object),
    "decimal": CLEAN.assign(x=[Decimal(str(x)) for x in CLEAN["x"]]),
    "boolean": CLEAN.astype({"d": bool}),
    "nullable boolean": CLEAN.astype({"d": "boolean"}),
    "small types": CLEAN.astype({"y": "uint8", "d": "int8"}),
    "float counts": CLEAN.astype({"y": float}),
    "categorical counts": CLEAN.astype({"y": "category"}),
    "unused levels": CLEAN.astype({"g": pd.CategoricalDtype(["_", "a", "b", "c", "z"])}),
    "polars": pl.from_pandas(CLEAN),
    "polars categorical": pl.from_pandas(CLEAN).cast({"g": pl.Categorical}),
    "polars lazy": pl.from_pandas(CLEAN).lazy(),
    "pyarrow": pa.Table.from_pandas(CLEAN),
    "dict": {name: column.to_numpy() for name, column in CLEAN.items()},
    "duplicate index": CLEAN.set_axis([0] * 200),
    "shuffled index": CLEAN.set_axis(np.random.default_rng(0).permutation(200)),
    "multi-level index": CLEAN.set_index(["g", "d"], drop=False),
    "unused gaps": CLEAN.assign(note=None, when=pd.NaT, other=np.inf),
}


@pytest.mark.parametrize("name", SAME)
def test_the_form_of_a_table_does_not_matter(clean_fit, name):
    table = SAME[name]
    before = table.copy() if isinstance(table, pd.DataFrame) else None
    fit = MODEL.fit(table, **LAPLACE)
    pd.testing.assert_frame_equal(fit.summary(), clean_fit.summary())
    np.testing.assert_allclose(clean_fit.predict(table), clean_fit.predict())
    np.testing.assert_allclose(fit.effects(), clean_fit.effects())
    np.testing.assert_allclose(fit.log_likelihood(), clean_fit.log_likelihood())
    if before is not None:
        pd.testing.assert_frame_equal(table, before)


def test_a_fit_does_not_change_with_the_callers_table():
    table = CLEAN.copy()
    fit = MODEL.fit(table, **LAPLACE)
    before = fit.effects(), fit.dic()
    table.loc[:, ["x", "y"]] = 0
    assert fit.effects().equals(before[0]) and fit.dic() == before[1]


def test_empty_rows_are_skipped_with_a_notice(clean_fit):
    table = pd.read_csv(io.StringIO(CLEAN.to_csv(index=False) + ",,,\n,,,\n"))
    with pytest.warns(UserWarning, match="2 wholly empty"):
        pd.testing.assert_frame_equal(MODEL.fit(table, **LAPLACE).summary(), clean_fit.summary())


def test_dropping_takes_the_same_rows_from_every_parameter():
    table = CLEAN.assign(x=CLEAN["x"].mask(CLEAN.index < 3), g=CLEAN["g"].mask(CLEAN.index == 9))
    with pytest.warns(UserWarning, match="dropped 4"):
        dropped = pms.LocationScaleRegression("y ~ x", sigma="~ g", missing="drop").fit(
            table, **LAPLACE
        )
    complete = pms.LocationScaleRegression("y ~ x", sigma="~ g").fit(table.dropna(), **LAPLACE)
    pd.testing.assert_frame_equal(dropped.predict(), complete.predict())


NAMES = [
    "draw",
    "chain",
    "mu",
    "obs",
    "s",
    "C",
    "np",
    "class",
    "response",
    "mu_coef",
    "a b",
    "km/h",
    "größe",
    "it's",
    "x.1",
    "a|b~c",
]


@pytest.mark.study
@pytest.mark.parametrize("name", NAMES)
def test_any_name_serves_as_covariate_or_response(clean_fit, name, tmp_path):
    for column, formula in (
        ("x", "y ~ I(`{}`) + g + d"),
        ("x", "y ~ `{}` + g + d"),
        ("y", "`{}` ~ x + g + d"),
    ):
        table, model = (
            CLEAN.rename(columns={column: name}),
            pms.PoissonRegression(formula.format(name)),
        )
        model.fit(table, **LAPLACE).save(tmp_path / "fit.nc")
        fit = pms.load(tmp_path / "fit.nc")
        np.testing.assert_allclose(fit.predict(table), clean_fit.predict())
    assert (
        fit.idata.log_likelihood.sizes["obs"] == 200 and len(model.build(table).observed_RVs) == 1
    )


def test_odd_names_serve_in_smooths_and_groups():
    table = CLEAN.rename(columns={"x": "s", "g": "site/id"})
    model = pms.PoissonRegression("y ~ s(s, k=5) + (1 | `site/id`) + (1 | `site/id`:d)").build(
        table
    )
    assert model.coords["mu_group_site_id_d_level"] == ("a:0", "a:1", "b:0", "b:1", "c:0", "c:1")
    assert "mu_smooth_s" in model.named_vars


@pytest.mark.parametrize("priors", [None, "flat"])
@pytest.mark.parametrize(
    "x_unit, shift, y_unit", [(1e-9, 0, 1e12), (1e12, 0, 1e-9), (1e6, 1.7e9, 1), (1, 2020, 1)]
)
def test_rescaling_rescales_the_answer(priors, x_unit, shift, y_unit):
    model = pms.LocationScaleRegression("y ~ x", sigma="~ x", priors=priors)
    plain = model.fit(CLEAN, **LAPLACE)
    scaled = model.fit(
        CLEAN.assign(x=CLEAN["x"] * x_unit + shift, y=CLEAN["y"] * y_unit), **LAPLACE
    )
    for what in ("mu", "sigma"):
        np.testing.assert_allclose(
            scaled.predict(what=what) / y_unit, plain.predict(what=what), rtol=1e-6
        )


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def with_x(form):
    return CLEAN.assign(x=[form(x) for x in CLEAN["x"]])


def first(column, value):
    return CLEAN.assign(**{column: [value, *CLEAN[column][1:]]})


CSV = CLEAN.to_csv(index=False)
DAYS = pd.date_range("2020-01-01", periods=200)
REFUSED = [
    (with_x(lambda x: str(x).replace(".", ",")), "'x'.*decimal comma.*decimal=','"),
    (with_x(lambda x: f"{1000 * x:,.0f}"), "'x'.*thousands"),
    (with_x(lambda x: f"{x}%"), "'x'.*percent"),
    (with_x(lambda x: f"${x}"), "'x'.*other characters"),
    (with_x(lambda x: f"{x} kg"), "'x'.*unit"),
    (with_x(str), "'x'.*to_numeric"),
    (with_x(str).astype({"x": "category"}), "'x'.*to_numeric"),
    (first("x", "n/a"), "'x'.*n/a.*na_values"),
    (first("y", "?"), "'y'.*na_values"),
    *((first("g", odd), "'g'.*case or spaces") for odd in ("A ", "a.", "a\u200b")),
    *(
        (CLEAN.assign(x=DAYS.strftime(form)), "'x'.*dates")
        for form in ("%d/%m/%Y", "%b %d, %Y", "%d-%b-%y")
    ),
    (read(CSV, header=None), "header was read as data"),
    (read(CSV, names=list(CLEAN)), "header line was read as data"),
    (read(CSV.partition("\n")[2]), "no header"),
    (read(CSV.replace(",", ";")), "one column.*sep=';'"),
    (read("Survey,,,\n" + CSV), "header was read as data"),
    (CLEAN.set_index("x"), "reset_index"),
    (CLEAN.rename(columns={"x": "x_"}), "Did you mean 'x_'"),
    (pd.concat([CLEAN, CLEAN["x"]], axis=1), "more than one column 'x'"),
    (first("x", np.nan), "1 in column 'x'.*missing='drop'"),
    (first("g", " "), "1 in column 'g'"),
    (first("x", -np.inf), "'x' has 1 infinite"),
    (first("y", -1), "'y' has 1 other.*-1"),
    (first("y", 2.5), r"whole numbers.*2\.5"),
    (first("x", [1, 2]), "'x' holds lists"),
    (CLEAN.head(0), "no rows"),
    (CLEAN.assign(y=0), "all counts in 'y' are zero"),
    (CLEAN.assign(g="a"), "'g' is constant"),
    (CLEAN.assign(g=[f"id{k}" for k in range(200)]), r"'g' has 200 levels.*\(1 \|"),
    ({"y": [1, 2], "x": [1]}, "one length"),
    ("counts.csv", "read_csv"),
]


@pytest.mark.parametrize("table, message", REFUSED, ids=[message for _, message in REFUSED])
def test_bad_tables_are_refused_with_cause_and_fix(table, message):
    with pytest.raises(pms.DataError, match=message):
        MODEL.fit(table)


@pytest.mark.parametrize(
    "table, message",
    [
        (first("g", "B"), "not seen in fitting: 'B'. Did you mean 'b'"),
        (first("x", "1,5"), "decimal comma"),
        (first("x", np.nan), "1 in column 'x'"),
        (CLEAN.drop(columns="d"), "no column 'd'"),
    ],
)
def test_bad_new_rows_are_refused_too(clean_fit, table, message):
    with pytest.raises(pms.DataError, match=message):
        clean_fit.predict(table)


def flat(formula):
    return pms.PoissonRegression(formula, priors="flat")


@pytest.mark.parametrize(
    "model, table, message",
    [
        (pms.PoissonRegression("y ~ x", exposure="d"), CLEAN, "exposure must be positive.*'d'"),
        (pms.PoissonRegression("y ~ x", weights="d"), first("d", -1), "weights must be whole.*-1"),
        (pms.PoissonRegression("y ~ x", weights="d"), first("d", 0.5), "weights must be whole"),
        (pms.PoissonRegression("y ~ np.log(d)"), CLEAN, "undefined in 100 row"),
        (pms.PoissonRegression("y ~ s(d)"), CLEAN, "4 distinct"),
        (pms.GeneralizedParetoRegression("y ~ x", threshold=99), CLEAN, "no exceedances"),
        (pms.HurdleNegativeBinomialRegression("I(y + 1) ~ x"), CLEAN, "needs some zeros"),
        (pms.LocationScaleRegression("y ~ x"), CLEAN.assign(y=0.1), "same value"),
        (pms.LocationScaleRegression("y ~ x"), CLEAN.assign(x=2 * CLEAN["y"]), "exactly"),
        (pms.Regression("y ~ x", "gamma"), CLEAN, "above zero"),
        (flat("y ~ x + d"), CLEAN.assign(d=0.1), "'d' is constant"),
        (flat("y ~ x + d + I(x - d)"), CLEAN, "collinear with 'x', 'd'"),
        (flat("y ~ x + s(x)"), CLEAN, "trend in s.x.' is collinear"),
        (flat("y ~ x + d + I(x**2)"), CLEAN.head(3), r"more coefficients \(4\) than rows \(3\)"),
    ],
)
def test_data_that_the_model_cannot_use_are_refused(model, table, message):
    with pytest.raises(pms.DataError, match=message):
        model.build(table)


def test_collinear_terms_fit_under_proper_priors_with_a_warning():
    with pytest.warns(UserWarning, match="priors alone"):
        fit = pms.PoissonRegression("y ~ x + I(2 * x)").fit(CLEAN, **LAPLACE)
    assert fit.effects().loc["x", "estimate"] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("in_pandas", [False, True])
def test_an_ordered_arrow_categorical_keeps_its_order(in_pandas):
    answers = pd.Categorical(["yes", "yes", "no", "yes"], ["yes", "no"], ordered=True)
    table = pa.table({"y": pa.array(answers)})
    table = table.to_pandas(types_mapper=pd.ArrowDtype) if in_pandas else table
    assert "'no' counts as 1" in repr(pms.Regression("y ~ 1", "bernoulli").fit(table, **QUIET))


def test_a_column_of_128_bit_integers_can_be_left_alone_or_used():
    table = pl.DataFrame(
        {"y": [1, 2, 4, 3], "id": pl.Series([2**100, 1, 1, 2**100], dtype=pl.Int128)}
    )
    assert len(pms.PoissonRegression("y ~ 1").fit(table, **QUIET).predict()) == 4
    assert len(pms.PoissonRegression("y ~ C(id)").fit(table, **QUIET).summary()) == 2


def test_slopes_on_a_factor_of_many_levels_are_refused_at_once():
    rows = np.arange(3600)
    with pytest.raises(pms.DataError, match="at most 50 effects"):
        pms.PoissonRegression("y ~ (C(f) | g)").fit({"y": rows % 3, "f": rows // 4, "g": rows % 2})


def test_a_level_that_was_stored_in_32_bits_is_found():
    data = pd.DataFrame({"dose": [0.1, 0.7] * 10, "y": [2, 9] * 10})
    fit = pms.PoissonRegression("y ~ C(dose)").fit(data, **LAPLACE)
    narrow = data.astype({"dose": "float32"})
    pd.testing.assert_frame_equal(fit.predict(narrow), fit.predict(data))
