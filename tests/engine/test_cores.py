"""Work goes to other threads, which change no answer and are never left behind."""

import os
import threading
import time

import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET, assert_log_bf
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_mixbf as mbf
from pymc_mixbf import _workers
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._workers import (
    OutOfTime,
    checkpoint,
    deadline,
    one_blas_thread,
    spread,
    usable_cores,
    using_cores,
)
from pymc_mixbf.steps import _choose

EXACT = 0.7**2 / 4 - np.log(2) / 2


def effect(y):
    pm.Normal("y", pm.Normal("mean"), 1, observed=y)


def null(y):
    pm.Normal("y", 0, 1, observed=y)


def endless(_):
    while True:
        checkpoint()
        time.sleep(0.001)


@pytest.fixture(autouse=True)
def _no_thread_is_left():
    before = set(threading.enumerate())
    yield
    assert {thread for thread in threading.enumerate() if not thread.daemon} <= before


def test_threads_take_every_idle_core_at_once():
    together = threading.Barrier(4, timeout=30)
    with using_cores(4):
        for _ in range(2):  # the cores are given back
            assert sorted(spread(lambda _: together.wait(), range(4))) == [0, 1, 2, 3]


def test_nested_maps_keep_their_order_and_use_no_more_cores_than_there_are():
    working, counts = [], []

    def inner(item):
        working.append(None)
        counts.append(len(working))
        time.sleep(0.002)
        working.pop()
        return item

    with using_cores(3):
        found = spread(lambda i: spread(inner, range(i, 10 * i)), range(1, 5))
    assert found == [list(range(i, 10 * i)) for i in range(1, 5)]
    assert max(counts) <= 3


@pytest.mark.parametrize("failing", [0, 1], ids=["caller", "helper"])
def test_an_error_stops_the_other_threads_and_is_raised(failing):
    together = threading.Barrier(2, timeout=30)

    def work(index):
        together.wait()
        return 1 / 0 if index == failing else endless(index)

    with using_cores(2), pytest.raises(ZeroDivisionError):
        spread(work, range(2))


def test_a_deadline_stops_every_thread():
    with pytest.raises(OutOfTime), deadline(0.05), using_cores(2):
        spread(endless, range(3))


@pytest.mark.parametrize("sampler", ["auto", "nuts", "gibbs"])
def test_no_process_is_started_and_the_cores_change_no_answer(sampler, monkeypatch):
    """So none can outlive its caller or be lost, and no fork can hang beside another thread."""
    monkeypatch.setattr(os, "fork", None, raising=False)
    monkeypatch.setattr("multiprocessing.process.BaseProcess.start", None)
    monkeypatch.setattr(_choose, "_PARALLEL_SECONDS", 0.0)
    options = QUIET | {"sampler": sampler, "draws": 300, "tune": 200}
    one, two = (mbf.compare([effect, null], 0.7, **options | {"cores": n}) for n in (1, 2))
    assert one.log_marginal.equals(two.log_marginal)
    assert_log_bf(two, "effect", "null", EXACT, mcse_below=0.01)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_calls_that_overlap_leave_blas_as_they_found_it():
    _workers._thread_pools.cache_clear()
    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before != {1}


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000\n"}, 16),
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "20000 100000\n"}, 1),
        ({"jobs/cpu.max": "300000 100000\n", "jobs/mine/cpu.max": "max 100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 16),
    ],
)
def test_a_containers_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": "0::/jobs/mine\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_workers, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_workers, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert usable_cores() == cores


def test_the_summaries_of_some_replicates_stack_to_that_of_all():
    log_ratio = np.random.default_rng(0).normal(size=(32, 4096))
    whole = RatioSummary.of(log_ratio)
    stacked = RatioSummary.stacked([RatioSummary.of(part) for part in np.split(log_ratio, 4)])
    for field in ("pooled", "width", "first", "largest", "log_squares"):
        np.testing.assert_allclose(getattr(stacked, field), getattr(whole, field), rtol=1e-12)
