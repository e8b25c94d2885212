"""The examples, and all code in the README and the manual, run."""

import importlib
import io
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
NUMBER = r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[-+]\d+)?"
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


def lines_of_numbers(text):
    """Return a printed text's words, and the numbers in each line. How NUTS went is left out."""
    text = re.sub(r"(?s)NUTS: .*", "", text)
    lines = [re.findall(NUMBER, line) for line in text.splitlines()]
    # In any order, since links that are all but tied change places.
    return sorted(re.sub(NUMBER, "", text).split()), [line for line in lines if line]


def assert_alike(printed, shown, slack):
    """Allow Monte Carlo error: 8% of a number, its last digit, and a share of its line's median."""
    words, lines = lines_of_numbers(printed)
    shown_words, shown_lines = lines_of_numbers(shown)
    assert words == shown_words
    for line, shown_line in zip(lines, shown_lines, strict=True):
        found, expected = (
            np.array([float(x.replace(",", "")) for x in y]) for y in (line, shown_line)
        )
        last_digit = np.array([10.0 ** -len(x.partition(".")[2]) for x in shown_line])
        middle = np.sort(abs(expected))[len(expected) // 2]
        allowed = np.maximum(0.08 * abs(expected), 1.1 * last_digit) + slack * middle
        assert np.all(abs(found - expected) <= allowed), (line, shown_line)


@pytest.mark.parametrize("shown", ["mean 1.2 0.5 1.5", "median 2.0 0.5 3.0", "mean 2.0 0.5"])
def test_an_outdated_output_is_noticed(shown):
    assert_alike("mean 2.0 0.5 3.0", "mean 2.1 0.4 3.1", slack=0.25)
    with pytest.raises((AssertionError, ValueError)):
        assert_alike("mean 2.0 0.5 3.0", shown, slack=0.25)


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_the_docs_show_what_their_code_prints_and_draws(page):
    examples = 0
    for example in manual.examples(page):
        examples += 1
        # The ends of an interval err by a share of its width, which its line's numbers stand for.
        slack = 0 if page.name == "README.md" else 0.25
        assert_alike(example.printed, example.source["shown"] or "", slack)
        if example.source["image"]:
            with Image.open(page.parent / example.source["image"]) as image:
                assert image.info[manual.DESCRIPTION] == example.description, "run make manual"
    assert examples == page.read_text(encoding="utf-8").count("```python")


@short_runs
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
    assert re.search(expected, output_of(example(name).main, *paper_data_if_needed, draws=150))
    assert Path("output", f"{name}.png").stat().st_size > 10_000


@pytest.fixture
def paper_data_if_needed(request, table):
    return [request.getfixturevalue("paper_data") / table] if table else []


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
