"""Studies on other processes."""

import multiprocessing
import os
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import pandas as pd
import pytest
from study.mortal import square_unless_negative
from study.normal_means import QUICK, assert_right, datasets, models

import pymc_mixbf as mbf
from pymc_mixbf._study.scheduling import finished

SPAWN = multiprocessing.get_context("spawn")
DATA = datasets(5)
DATA[2][0] = 0  # see `models`


def run(executor, marker=None):
    return mbf.compare_many(models(marker=marker), DATA, executor=executor, random_seed=1, **QUICK)


@pytest.fixture(scope="module")
def local():
    study = run(None)
    for result, y in zip(study.results, DATA, strict=True):
        assert_right(result, y)
    return study.summary()


def assert_same(study, local):
    pd.testing.assert_frame_equal(study.summary(), local, check_exact=True)


def test_threads(local):
    with ThreadPoolExecutor(2) as pool:
        assert_same(run(pool), local)


def test_a_process_pool_that_loses_a_worker(local, tmp_path):
    before = set(multiprocessing.active_children())
    with ProcessPoolExecutor(2, SPAWN) as pool:
        assert_same(run(pool, tmp_path / "died"), local)
    assert (tmp_path / "died").exists()
    assert set(multiprocessing.active_children()) <= before


def test_a_dask_cluster_that_loses_a_worker(local, tmp_path):
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same(run(client.get_executor(), tmp_path / "died"), local)
        assert_same(run(client), local)
    assert (tmp_path / "died").exists()


def test_only_a_task_that_always_kills_its_worker_fails():
    values = [1, 2, -1, 3, 4, 5, -1, -1, 6]
    with ProcessPoolExecutor(2, SPAWN) as pool:
        ends = list(finished(square_unless_negative, dict(enumerate(zip(values))), pool))
    assert sorted(i for i, _ in ends) == list(range(len(values)))
    for i, end in ends:
        assert end == values[i] ** 2 if values[i] > 0 else isinstance(end, BrokenExecutor)


def test_a_pool_that_cannot_start_is_not_blamed_on_the_data():
    pool = ProcessPoolExecutor(1, SPAWN, initializer=os._exit, initargs=(1,))
    with pool, pytest.raises(BrokenExecutor, match="__main__"):
        list(finished(abs, {0: (1,)}, pool))
