"""The examples, and all code in the README and the manual, run."""

import importlib
import io
import json
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

import manual
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import pymc_softplus as pms

ROOT = Path(__file__).parents[2]
RANGES = json.loads(manual.RANGES.read_text())
short_runs = pytest.mark.filterwarnings("ignore::pymc_softplus.ConvergenceWarning")


def output_of(function, *args, **options):
    # Not capsys: PyMC 6 keeps the first stdout that it sees, and capsys closes its stream.
    with redirect_stdout(io.StringIO()) as stream:
        function(*args, **options)
    return stream.getvalue()


@pytest.fixture(autouse=True)
def example(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    return importlib.import_module


def assert_alike(printed, shown, ranges, other_words=()):
    """Allow rounding, and four times a number's range over six seeds."""
    found, expected = manual.Printed.of(printed), manual.Printed.of(shown)
    if found.words in other_words:
        return
    assert found.words == expected.words
    allowed = 4 * np.array(ranges) + 1.1 * expected.last_digits
    is_off = abs(found.numbers - expected.numbers) > allowed
    assert not is_off.any(), (found.numbers[is_off], expected.numbers[is_off])


@pytest.mark.parametrize("shown", ["mean 2.6 0.5 3.0", "median 2.0 0.5 3.0", "mean 2.0 0.5 3.2"])
def test_an_outdated_output_is_noticed(shown):
    assert_alike("mean 2.0 0.5 3.0", "mean 2.4 0.4 3.1", [0.1, 0, 0])
    with pytest.raises(AssertionError):
        assert_alike("mean 2.0 0.5 3.0", shown, [0.1, 0, 0])


def test_the_first_slope_of_the_manual_is_held_to_half_of_its_sd():
    shown = re.search(r"(?s)```text\n(.*?)```", (ROOT / "docs/coefficients.md").read_text())[1]
    slope, sd = re.search(r"income +(\S+) +(\S+)", shown).groups()
    moved = shown.replace(slope, f"{float(slope) + float(sd) / 2:.3f}", 1)
    with pytest.raises(AssertionError):
        assert_alike(moved, shown, **RANGES["coefficients.md"][0])


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_the_docs_show_what_their_code_prints_and_draws(page):
    assert len(RANGES[page.name]) == page.read_text(encoding="utf-8").count("```python")
    for example, variation in zip(manual.examples(page), RANGES[page.name], strict=True):
        assert_alike(example.printed, example.source["shown"] or "", **variation)
        if example.source["image"]:
            with Image.open(page.parent / example.source["image"]) as image:
                assert image.info[manual.DESCRIPTION] == example.description, "run make manual"


@pytest.mark.study
@pytest.mark.parametrize(
    "name, table, expected",
    [
        ("demo", None, r"(?s)exp +\d +-32\d\d\.\d .*prefer additive"),
        ("crabs", "crabs.csv", r"NB, exp +3 +7(39|40)"),
        ("rents", "rent99.csv", r"softplus +0 +3928"),
        ("bike_rentals", None, r"exp, one curve +2 "),
        ("breach_sizes", None, r"no covariates +66\d\d"),
    ],
)
def test_examples_print_and_plot(paper_data_if_needed, example, name, table, expected):
    assert re.search(expected, output_of(example(name).main, *paper_data_if_needed))
    assert Path("output", f"{name}.png").stat().st_size > 10_000


@pytest.fixture
def paper_data_if_needed(request, table):
    return [request.getfixturevalue("paper_data") / table] if table else []


@pytest.mark.study
@short_runs
@pytest.mark.parametrize(
    "name, expected",
    [
        ("doctor_visits", "rule out multiplicative"),
        ("hierarchical", r"(?s)dose +-(0\.[89]|1\.[01]).*softplus +0 "),
    ],
)
def test_examples_print(example, name, expected):
    assert re.search(expected, output_of(example(name).main, draws=200))


@pytest.mark.study
def test_the_simulation_study_runs_and_resumes(example, tmp_path, monkeypatch):
    study = example("simulation_study")
    with ThreadPoolExecutor(1) as executor:
        study.run(tmp_path, [200], 3, executor)
        first = pd.read_csv(tmp_path / "calibration.csv")
        monkeypatch.setattr(study, "run_block", lambda *args: pytest.fail("ran a block again"))
        study.run(tmp_path, [200], 3, executor)
    assert first.equals(pd.read_csv(tmp_path / "calibration.csv"))
    assert len(first) == 12 and first["95%"].mean() > 75


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^::: pymc_softplus\.(\S+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted(pms.__all__)
    assert all(getattr(pms, name).__doc__ for name in listed)
