"""Long sampling goes to worker processes, which change no answer and are never left behind."""

import multiprocessing
import os
import threading

import pytest
from mixture.checks import QUIET

import pymc_mixbf as mbf
from pymc_mixbf import _processes
from pymc_mixbf._backend.graphs import GRAPH_LOCK
from pymc_mixbf._processes import in_processes
from pymc_mixbf._run import independence
from pymc_mixbf._workers import OutOfTime, checkpoint, deadline, run_all
from tests.reference.catalogue import problem

pytestmark = pytest.mark.skipif(not _processes.FORKS, reason="sampling forks only on Linux")


def test_sampling_in_processes_gives_the_answer_of_one_core(monkeypatch):
    calls = []

    def counted(tasks, workers):
        calls.append(workers)
        return in_processes(tasks, workers)

    monkeypatch.setattr(independence, "_FORKING_SECONDS", 0.1)
    monkeypatch.setattr(independence, "in_processes", counted)
    models, data, _ = problem("schools")
    one, two = (mbf.compare(models, data, **QUIET | {"cores": cores}) for cores in (1, 2))
    assert set(calls) == {2}
    assert one.log_marginal.equals(two.log_marginal)
    assert one.matrix(errors=True).equals(two.matrix(errors=True))


@pytest.mark.parametrize("forks", [True, False])
def test_closures_run_elsewhere_in_order_and_their_ticks_are_counted(forks, monkeypatch):
    monkeypatch.setattr(_processes, "FORKS", forks)
    tasks, ticks = [lambda tick, i=i: (tick(i), i, os.getpid())[1:] for i in range(4)], []
    order, processes = zip(*in_processes(tasks, 1, ticks.append), strict=True)
    assert (order, sum(ticks)) == ((0, 1, 2, 3), 6)
    assert os.getpid() not in processes


def test_a_deadline_stops_the_workers():
    def endless():
        while True:
            checkpoint()

    before = set(multiprocessing.active_children())
    with pytest.raises(OutOfTime), deadline(0.2):
        in_processes([lambda _: run_all([endless], 1)] * 3, 2)
    assert set(multiprocessing.active_children()) <= before


def test_a_lock_that_another_thread_holds_is_free_in_the_workers():
    held = threading.Event()

    def hold():
        with GRAPH_LOCK:
            held.set()
            threading.Event().wait(0.3)

    other = threading.Thread(target=hold)
    other.start()
    held.wait()
    task = lambda _: run_all([lambda: GRAPH_LOCK.acquire(blocking=False)], 1)[0]  # noqa: E731
    assert in_processes([task], 1) == [True]
    other.join()
