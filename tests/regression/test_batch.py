import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import QUIET, pooled, simulate_counts

import pymc_softplus as pms

MODEL = pms.PoissonRegression("y ~ x")
TABLES = [simulate_counts(100), simulate_counts(100), simulate_counts(150, 1)]


@contextmanager
def dask_executor():
    from dask.distributed import Client, LocalCluster

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client.get_executor()


@pytest.mark.parametrize(
    "executor",
    [
        ThreadPoolExecutor,
        lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
        pytest.param(dask_executor, marks=pytest.mark.study),
    ],
    ids=["threads", "processes", "dask"],
)
def test_each_table_has_its_own_seed_whatever_the_executor(executor):
    here = [pooled(fit, "mu_coef") for fit in MODEL.fit_many(TABLES, **QUIET)]
    with executor() as pool:
        fits = MODEL.fit_many(TABLES, pool, **QUIET)
    np.testing.assert_array_equal([pooled(fit, "mu_coef") for fit in fits], here)
    assert not np.array_equal(here[0], here[1])
    assert [len(fit.predict()) for fit in fits] == [100, 100, 150]


@pytest.mark.parametrize(
    "family, options",
    [
        ("poisson", {"censored": (None, 6)}),
        ("poisson", {"truncated": (None, 50)}),
        ("weibull", {"event": "seen"}),
        ("gamma", {"interval": "end"}),
        ("beta", {"censored": (0.2, None)}),
    ],
)
def test_a_model_of_any_kind_of_observation_can_be_sent_to_another_process(family, options):
    model = pms.Regression("y ~ x", family, **options)
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)


def test_a_failure_is_named_and_the_other_fits_are_kept():
    tables = {"north": TABLES[0], "south": TABLES[1].assign(y=0), "west": TABLES[2]}
    with pytest.raises(pms.DataError, match="data set 'south' failed: all counts") as caught:
        MODEL.fit_many(tables, **QUIET)
    assert [type(fit) for fit in caught.value.fits] == [pms.Fit, type(None), pms.Fit]
    assert list(caught.value.failures) == ["south"]


def test_warnings_name_their_table_and_progress_shows(capsys):
    with pytest.warns(pms.ConvergenceWarning, match="data set 0"):
        MODEL.fit_many(TABLES[:1], draws=10)
    assert "Fitting" in capsys.readouterr().err


def test_a_single_table_is_refused():
    with pytest.raises(pms.SpecificationError, match="single table"):
        MODEL.fit_many(TABLES[0])
