import json
import os
import shutil
import warnings
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import LAPLACE, simulate_counts, simulate_mixed

import pymc_softplus as pms

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(FIXTURES / "format_1.nc", tmp_path / "fit.nc"))


@pytest.mark.platform
def test_a_small_fit_gives_the_sample_mean_before_and_after_loading(tmp_path):
    fit = pms.PoissonRegression("y ~ 1").fit({"y": [99, 101]}, random_seed=1, progressbar=False)
    fit.save(tmp_path / "fit.nc")
    assert fit.predict()["estimate"][0] == pytest.approx(100, abs=1)
    pd.testing.assert_frame_equal(pms.load(tmp_path / "fit.nc").predict(), fit.predict())


def test_a_loaded_fit_does_all_that_the_original_did(mixed_fit, tmp_path):
    mixed_fit.save(tmp_path / "first.nc")
    pms.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded, new = pms.load(tmp_path / "second.nc"), simulate_mixed().head(5).assign(site=77)
    for answer in (
        lambda fit: fit.summary(),
        lambda fit: fit.predict(),
        lambda fit: fit.predict(new, new_groups="sample", random_seed=1),
        lambda fit: fit.effects(),
        lambda fit: fit.linear_part(),
        lambda fit: fit.residuals(random_seed=1).to_frame(),
    ):
        pd.testing.assert_frame_equal(answer(loaded), answer(mixed_fit), check_exact=True)
    assert (repr(loaded), loaded.links, loaded.dic()) == (
        repr(mixed_fit),
        mixed_fit.links,
        mixed_fit.dic(),
    )
    xr.testing.assert_equal(
        az.from_netcdf(tmp_path / "first.nc").posterior["mu_coef"],
        loaded.idata.posterior["mu_coef"],
    )


@pytest.mark.platform
def test_format_1_gives_the_answers_it_gave_when_it_was_written():
    fit = pms.load(FIXTURES / "format_1.nc")
    expected = json.loads((FIXTURES / "format_1.json").read_text())
    np.testing.assert_allclose(fit.predict().head(5), expected["predict"], rtol=1e-12)
    np.testing.assert_allclose(fit.summary()["mean"], expected["mean"], rtol=1e-12)
    assert fit.dic().dic == pytest.approx(expected["dic"], rel=1e-12)


@pytest.mark.platform
def test_format_2_gives_the_answers_it_gave_when_it_was_written():
    fit = pms.load(FIXTURES / "format_2.nc")
    expected = json.loads((FIXTURES / "format_2.json").read_text())
    assert fit.summary().index.get_level_values("term").tolist() == expected["terms"]
    np.testing.assert_allclose(fit.summary()["mean"], expected["mean"], rtol=1e-12)
    np.testing.assert_allclose(fit.return_level(expected["rows"]), expected["return_level"], 1e-10)
    assert fit.dic().dic == pytest.approx(expected["dic"], rel=1e-10)


def test_format_1_transforms_replay_on_new_rows_also_after_saving_again(tmp_path):
    expected = json.loads((FIXTURES / "format_1_transforms.json").read_text())
    fit = pms.load(FIXTURES / "format_1_transforms.nc")
    fit.save(tmp_path / "again.nc")
    for each in (fit, pms.load(tmp_path / "again.nc")):
        assert each.summary().index.get_level_values("term").tolist() == expected["terms"]
        for what in ("sigma", "xi"):
            np.testing.assert_allclose(each.predict(expected["rows"], what), expected[what], 1e-10)
        found = each.value_at_risk(expected["rows"], q=0.99)
        np.testing.assert_allclose(found, expected["value_at_risk"], rtol=1e-10)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-28", periods=200, freq="h", tz="Europe/Berlin", name="chain"),
        pd.date_range("2020-01-01", periods=200),
        pd.period_range("2020-01", periods=200, freq="M"),
        pd.MultiIndex.from_product([["é/1", "b"], np.arange(100) / 2], names=["a b", None]),
        pd.Index([2**62 + k // 2 for k in range(200)]),
    ],
)
def test_the_index_survives(index, tmp_path):
    pms.PoissonRegression("y ~ x").fit(simulate_counts().set_axis(index), **LAPLACE).save(
        tmp_path / "a.nc"
    )
    pd.testing.assert_index_equal(
        pms.load(tmp_path / "a.nc").predict().index, index, check_freq=False
    )


@pytest.mark.platform
def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    fit, before = pms.load(saved), saved.read_bytes()

    def fail(*args):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.platform
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_refused(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(pms.DataError, match="truncated"):
        pms.load(saved)


def test_a_changed_draw_is_noticed(saved):
    draw = pms.load(saved).idata.posterior["mu_a"].values[0, 3].tobytes()
    saved.write_bytes(saved.read_bytes().replace(draw, bytes(8)))
    with pytest.raises(pms.DataError, match="damaged"):
        pms.load(saved)


def test_foreign_and_newer_files_are_refused(saved, tmp_path):
    xr.Dataset({"x": ("x", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(pms.DataError, match="not a fit"):
        pms.load(tmp_path / "other.nc")
    with h5netcdf.File(saved, "r+") as file:
        file.attrs["pymc_softplus_format"] = 99
    with pytest.raises(pms.DataError, match=r"version 99.*Upgrade"):
        pms.load(saved)


@pytest.mark.platform
def test_code_in_a_stored_formula_is_not_run(saved, tmp_path):
    marker = tmp_path / "ran"
    with h5netcdf.File(saved, "r+") as file:
        model = json.loads(file.attrs["pymc_softplus_model"])
        model["parameters"]["mu"]["formula"] = f"y ~ I(open('{marker.as_posix()}', 'w'))"
        file.attrs["pymc_softplus_model"] = json.dumps(model)
    with pytest.raises(pms.SpecificationError, match="not allowed"):
        pms.load(saved)
    assert not marker.exists()


def test_a_saved_fit_keeps_the_priors_it_was_fitted_with(tmp_path):
    expected = json.loads((FIXTURES / "format_3.json").read_text())
    pms.load(FIXTURES / "format_3.nc").save(tmp_path / "again.nc")
    for fit in (pms.load(FIXTURES / "format_3.nc"), pms.load(tmp_path / "again.nc")):
        np.testing.assert_allclose(fit.summary()["mean"], expected["mean"], rtol=1e-12)
        np.testing.assert_allclose(fit.prior_sensitivity()["prior"], expected["prior"], rtol=1e-4)
        with warnings.catch_warnings(action="ignore", category=pms.ConvergenceWarning):
            found = fit.to_idata(1).log_prior  # 25 draws a chain are too few for the prior's own
        assert set(found.data_vars) == set(expected["log_prior"])
        for variable, values in expected["log_prior"].items():
            np.testing.assert_allclose(found[variable][0, :5], values, rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore:loo of")
@pytest.mark.parametrize("name", ["format_1", "format_1_transforms", "format_2", "format_2_priors"])
def test_a_fit_under_older_priors_keeps_its_scores(name, tmp_path):
    """The expected ones are those of release 0.2."""
    expected = json.loads((FIXTURES / "scores.json").read_text())[name]
    pms.load(FIXTURES / f"{name}.nc").save(tmp_path / "again.nc")
    for fit in (pms.load(FIXTURES / f"{name}.nc"), pms.load(tmp_path / "again.nc")):
        assert fit.loo(repair=False).elpd == pytest.approx(expected, rel=1e-9)
        assert fit.loo().elpd == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("name", ["format_1", "format_2", "format_2_priors"])
def test_a_call_that_needs_an_older_prior_gives_the_line_that_refits(name, tmp_path):
    pms.load(FIXTURES / f"{name}.nc").save(tmp_path / "again.nc")
    fit = pms.load(tmp_path / "again.nc")
    with pytest.warns(UserWarning, match="prior groups are left out.*pms.Regression"):
        assert "prior" not in fit.to_idata(1)
    for call in (fit.prior_sensitivity, fit.kfold):
        with pytest.raises(pms.SpecificationError, match=f"{call.__name__} needs the") as error:
            call()
    call = str(error.value).split("fit = ")[1].removesuffix(".fit(data)")
    _, *lines = repr(eval(call, {"pms": pms})).splitlines()
    spec = fit._posterior.binding.specification
    assert lines == spec.lines(spec.links)


@pytest.mark.parametrize("name", ["format_3_smooths", "format_4"])
def test_smooths_along_skewed_columns_keep_their_knots(name, tmp_path):
    """Format 3 has equal spacing. Format 4 has unequal knots, and draws that were spread."""
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    pms.load(FIXTURES / f"{name}.nc").save(tmp_path / "again.nc")
    for fit in (pms.load(FIXTURES / f"{name}.nc"), pms.load(tmp_path / "again.nc")):
        np.testing.assert_allclose(fit.predict(expected["rows"]), expected["predict"], rtol=1e-10)
        assert fit.dic().dic == pytest.approx(expected["dic"], rel=1e-10)
        np.testing.assert_allclose(fit.prior_sensitivity()["prior"], expected["prior"], rtol=1e-4)
        assert ("Robust: " in repr(fit)) == (name == "format_4")
