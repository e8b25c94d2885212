"""A small, seeded part of `make field`, `make calibration` and `make coverage`."""

import dataclasses
import importlib
from pathlib import Path

import pytest

from pymc_softplus.families import FAMILIES

pytestmark = pytest.mark.study


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "validation")
    return importlib.import_module


@pytest.mark.parametrize(
    "text",
    [
        "MASS/mcycle",
        "Time * C(Diet) + (1 | Chick)",
        "Loblolly",
        "generalized_pareto mag ~ depth",
        "generalized_pareto Ozone ~ Temp",
        "MASS/SP500",
        "continent * year",
        "Oxboys",
        "survival/cancer: weibull",
    ],
)
def test_textbook_models_converge_with_the_defaults(script, text):
    (model,) = (each for each in script("field_models").MODELS if text in each.name)
    assert script("field").run(model, "softplus", whole=text == "continent * year")[1] == []


@pytest.mark.parametrize("name", ["negative_binomial: x; x", "normal: x + (1 | g); (1 | g)"])
def test_ranks_of_true_values_are_uniform(script, name):
    calibration = script("calibration")
    (case,) = (each for each in calibration.CASES if each.name == name)
    assert calibration.p_value(calibration.ranks(case, 60)) > calibration.LEVEL


def test_calibration_fails_when_a_density_is_spoiled(script):
    calibration, right = script("calibration"), FAMILIES["poisson"]
    spoiled = dataclasses.replace(right, logp=lambda y, mu: right.logp(y, 1.05 * mu))
    shares = calibration.ranks(calibration.Case("poisson"), 60, spoiled)
    assert calibration.p_value(shares) < calibration.LEVEL


def coverage_of(script, name, link, tables):
    study = script("coverage_study")
    (cell,) = (each for each in study.CELLS if each.name == name)
    return study.summarised([study.one_table(cell, link, seed) for seed in range(tables)])


@pytest.mark.parametrize(
    "name, link, tables",
    [
        ("poisson: a level often empty", "softplus", 60),
        ("poisson: rare events", "exp", 30),
        ("generalized_pareto: 150 excesses", "softplus", 40),
        ("gamma: a 100-fold range", "softplus", 15),
    ],
)
def test_the_intervals_of_the_defaults_cover(script, name, link, tables):
    found = coverage_of(script, name, link, tables)
    assert not found["is_short"].any() and not found["warned"].any()


def test_coverage_falls_short_without_jeffreys_factor(script, monkeypatch):
    monkeypatch.setattr("pymc_softplus.model.row_priors.defaults.is_needed", lambda *_: False)
    found = coverage_of(script, "poisson: a level often empty", "softplus", 100)
    assert found["is_short"].any()


@pytest.mark.parametrize("truth", ["additive", "multiplicative"])
def test_the_verdict_on_a_link_is_right_where_the_links_lie_apart(script, truth):
    study = script("verdict_study")
    (setting,) = (each for each in study.SETTINGS if each.name == "amounts: gamma, 1,000 rows")
    results = [study.one_table(setting, truth, seed) for seed in range(3)]
    found = study.summarised(truth, results)
    assert found["apart"] > study.CLEARLY_APART and not found["is_short"]
    assert study.summarised(study.OPPOSITE[truth], results)["is_short"]
