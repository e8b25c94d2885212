import gc
import importlib
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from fast_compiler import precompile_headers
from helpers import QUIET, VISITS, simulate_mixed

import pymc_softplus as pms

matplotlib.use("agg")
_folder = os.environ.get("PYMC_SOFTPLUS_PAPER_DATA")
PAPER_DATA = _folder and Path(_folder).resolve()


def pytest_configure():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # in workers, whose waiting threads would spin
    # ArviZ 0.23 writes a file on its first import of a day, and fails if two processes do so at
    # once. This import comes before the workers start.
    importlib.import_module("arviz")
    precompile_headers()
    # Compiling makes millions of small objects, which the collector would search again and again.
    gc.set_threshold(100_000, 20, 20)


@pytest.fixture(scope="session")
def paper_data():
    if not PAPER_DATA:
        pytest.skip("PYMC_SOFTPLUS_PAPER_DATA does not name the folder with the paper's tables")
    return PAPER_DATA


@pytest.fixture(scope="session")
def crabs(paper_data):
    return pd.read_csv(paper_data / "crabs.csv")


@pytest.fixture(scope="session")
def rents(paper_data):
    return pd.read_csv(paper_data / "rent99.csv")


@pytest.fixture(scope="session")
def visits():
    return pms.datasets.doctor_visits()


@pytest.fixture(scope="session")
def visit_fits(visits):
    """Both links, on a fifth of the rows."""
    return {
        link: pms.NegativeBinomialRegression(VISITS, links={"mu": link}).fit(
            visits[::5], draws=500, **QUIET
        )
        for link in ("softplus", "exp")
    }


@pytest.fixture(scope="session")
def breach_fit():
    terms = "I(year - 2012) + associate + hacking"
    model = pms.GeneralizedParetoRegression(
        f"affected ~ {terms}", xi=f"~ {terms}", threshold_quantile=0.75
    )
    return model.fit(pms.datasets.data_breaches(), **QUIET)


@pytest.fixture(scope="session")
def mixed_fit():
    """A fit with every kind of term and option."""
    model = pms.NegativeBinomialRegression(
        "y ~ poly(x, 2) + kind + s(z, k=8) + (1 | site)",
        links={"mu": pms.Softplus("estimate")},
        priors={"alpha": {"Intercept": pms.Prior("Normal", mu=2, sigma=1)}},
        exposure="time",
        weights="count",
    )
    return model.fit(simulate_mixed(), **QUIET)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
