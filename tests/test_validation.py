"""A small, seeded part of `make field` and `make calibration`."""

import dataclasses
import importlib
from pathlib import Path

import pytest

from pymc_softplus.families import FAMILIES


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "validation")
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
        "gapminder",
        "Oxboys",
        "survival/cancer: weibull",
    ],
)
def test_textbook_models_converge_with_the_defaults(script, text):
    (model,) = (each for each in script("field_models").MODELS if text in each.name)
    assert script("field").run(model, "softplus", whole=text == "gapminder")[1] == []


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
