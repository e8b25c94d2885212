"""The examples, and all code in the README and the manual, run."""

import importlib
import io
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd
import pytest

import pymc_softplus as pms

ROOT = Path(__file__).parents[2]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs_runs(page):
    text, names = page.read_text(), {}
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    printed, number = output_of(exec, code, names), r"-?\d+\.?\d*"
    assert "pms" in names
    for shown in re.findall(r"```text\n(.*?)```", text, re.DOTALL):
        assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
        found, expected = (
            [float(x) for x in re.findall(number, each)] for each in (printed, shown)
        )
        assert found == pytest.approx(expected, rel=0.08, abs=0.011)


@short_runs
@pytest.mark.parametrize(
    "name, table, expected",
    [
        ("demo", None, r"(?s)exp +2 +-32\d\d\.\d .*prefer additive"),
        ("crabs", "crabs.csv", r"NB, exp +3 +7(39|40)"),
        ("rents", "rent99.csv", r"softplus +0 +3928"),
        ("bike_rentals", None, r"exp, one curve +2 "),
        ("survival_times", None, r"female +1[2-8]\d\."),
        ("return_levels", None, r"1960 +1[1-5]\d\."),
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
