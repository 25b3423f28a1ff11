"""Work goes to other processes, which change no answer and are never left behind."""

import multiprocessing
import os
import signal
import threading
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from mixture.checks import QUIET
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

import pymc_mixbf as mbf
from pymc_mixbf._backend import evaluator
from pymc_mixbf._compat import cached_property
from pymc_mixbf._cores import chains, fork, jobs, rows
from pymc_mixbf._cores.chains import in_processes
from pymc_mixbf._cores.handover import Handover
from pymc_mixbf._cores.jobs import Job, run_jobs
from pymc_mixbf._cores.locks import GRAPH_LOCK
from pymc_mixbf._run import fit
from pymc_mixbf._workers import OutOfTime, checkpoint, deadline, run_all
from tests.reference.catalogue import problem

pytestmark = pytest.mark.skipif(not fork.FORKS, reason="work is forked only on Linux")
TWO = QUIET | {"cores": 2}


@pytest.fixture(autouse=True)
def no_process_is_left():
    def children():
        """With any that have ended and not been waited for."""
        found = set()
        for path in Path("/proc").glob("[0-9]*"):
            try:
                parent = (path / "stat").read_text().rpartition(")")[2].split()[1]
                command = (path / "cmdline").read_text()
            except OSError:
                continue
            if int(parent) == os.getpid() and "resource_tracker" not in command:
                found.add(path.name)
        return found

    before = children()
    yield
    assert children() <= before


@pytest.fixture
def returned(monkeypatch):
    """The results that came back from other processes."""
    results, asked = [], jobs._asked

    def recorded(*arguments):
        results.append(asked(*arguments))
        return results[-1]

    monkeypatch.setattr(jobs, "_asked", recorded)
    return results


def assert_same(one, two):
    assert one.log_marginal.equals(two.log_marginal)
    assert one.matrix(errors=True).equals(two.matrix(errors=True))
    assert one.diagnostics.equals(two.diagnostics)


def test_fits_and_samples_from_elsewhere_give_the_answer_of_one_core(returned):
    models, data, _ = problem("schools")
    models = dict(reversed(models.items()))  # so that the hierarchical one is fitted elsewhere
    one, two = (mbf.compare(models, data, **options) for options in (QUIET, TWO))
    assert "hierarchical" in [r[0].name for r in returned if isinstance(r, tuple)]
    assert_same(one, two)
    assert_same(one.extend(draws=200, progressbar=False), two.extend(draws=200, progressbar=False))
    first, second = (r.posterior("hierarchical")["posterior"] for r in (one, two))
    assert first.equals(second)


def effect(y):
    pm.Normal("y", pm.Normal("mean"), 1, observed=y)


def null(y):
    pm.Normal("y", 0, 1, observed=y)


def test_a_density_that_was_compiled_elsewhere_is_compiled_again(returned, monkeypatch):
    monkeypatch.setattr(evaluator, "COMPILE_SECONDS", -np.inf)
    options = {"sampler": "nuts", "draws": 300, "tune": 200}
    one, two = (mbf.compare([effect, null], 0.7, **options, **more) for more in (QUIET, TWO))
    assert returned[0][0].component.whole.density.backend == "compiled"
    assert_same(one, two)


def test_a_fit_that_was_cut_short_elsewhere_goes_on(returned, monkeypatch):
    monkeypatch.setattr(fit, "_LEAST_FITTING", 0.0)
    with pytest.warns(mbf.ReliabilityWarning, match="the time ran out"):
        result = mbf.compare([effect, null], 0.7, max_seconds=1e-9, **TWO)
    finished = result.extend(progressbar=False)
    error = finished.mcse("effect", "null")
    assert error < 0.001
    exact = 0.7**2 / 4 - np.log(2) / 2
    assert finished.log_bf("effect", "null") == pytest.approx(exact, abs=4 * error + 1e-9)


def test_a_black_box_stays_in_this_process(tmp_path):
    log = tmp_path / "processes"

    class Likelihood(Op):
        itypes, otypes = [pt.dscalar], [pt.dscalar]

        def perform(self, node, inputs, outputs):
            with log.open("a") as file:
                print(os.getpid(), file=file)
            outputs[0][0] = np.array(-np.square(inputs[0] - 0.7) / 2)

    def boxed(_):
        pm.Potential("y", Likelihood()(pm.Normal("mean")))

    mbf.compare({"first": boxed, "second": boxed}, **TWO)
    assert set(log.read_text().split()) == {str(os.getpid())}


def only_elsewhere(action, home=None):
    home = home or os.getpid()
    return lambda: action() if os.getpid() != home else "here"


@pytest.mark.parametrize(
    "action",
    [lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: 1 / 0, threading.Lock],
    ids=["killed", "raises", "cannot be pickled"],
)
def test_a_job_that_is_lost_is_done_here(action):
    assert run_jobs([Job(only_elsewhere(action), True)] * 3, 2) == ["here"] * 3


@pytest.mark.parametrize("call", [(os, "fork"), (fork, "Pipe")], ids=["fork", "pipe"])
def test_work_is_done_here_if_no_process_can_be_started(call, monkeypatch):
    def refused():
        raise OSError("out of resources")

    monkeypatch.setattr(*call, refused)
    assert run_jobs([Job(os.getpid, True)] * 2, 2) == [os.getpid()] * 2
    ((_, processes, _),) = run_all(
        [lambda: rows.by_rows(rows_and_processes, np.ones((8, 1)), 2, 1.0)], 2
    )
    assert set(processes) == {os.getpid()}


def test_a_warning_from_elsewhere_is_given_here():
    job = Job(only_elsewhere(lambda: warnings.warn("from afar", stacklevel=1)), True)
    with pytest.warns(UserWarning, match="from afar"):
        run_jobs([job, Job(os.getpid, False)], 2)


def test_a_copy_ends_when_its_connection_closes_though_a_later_copy_lives():
    first, second = fork.Fork(print), fork.Fork(print)
    first._connection.close()
    assert os.waitpid(first._pid, 0)[1] == 0
    second.close()


def test_a_copy_does_not_wait_for_a_property_that_another_thread_is_working_out():
    class Slow:
        @cached_property
        def value(self):
            return os.getpid() != home or (entered.set(), over.wait())

    home, entered, over = os.getpid(), threading.Event(), threading.Event()
    other = threading.Thread(target=lambda: Slow().value)
    other.start()
    entered.wait()
    try:
        with deadline(30):
            assert run_jobs([Job(lambda: Slow().value, True), Job(int, False)], 2) == [True, 0]
    finally:
        over.set()
        other.join()


def test_the_error_of_a_job_is_raised_here():
    with pytest.raises(ZeroDivisionError):
        run_jobs([Job(lambda: 1 / 0, True), Job(lambda: 1, True)], 2)


def test_a_deadline_stops_a_job_that_never_looks_at_the_clock():
    stuck = Job(only_elsewhere(threading.Event().wait), True)
    with pytest.raises(OutOfTime), deadline(0.2):
        run_jobs([stuck, Job(os.getpid, False)], 2)


def test_no_job_is_forked_while_another_thread_is_at_work():
    (processes,) = run_all([lambda: run_jobs([Job(os.getpid, True)] * 2, 2)], 1)
    assert processes == [os.getpid()] * 2


def rows_and_processes(x, chunk):
    return [x, np.full(len(x), os.getpid()), np.arange(len(x)) % chunk]


@pytest.mark.parametrize("cores", [1, 2, 3])
def test_rows_are_shared_in_whole_chunks_with_the_idle_cores(cores):
    x = np.arange(46.0).reshape(23, 2)
    (results,) = run_all(
        [lambda: [rows.by_rows(rows_and_processes, x, 4, 1.0) for _ in "ab"]], cores
    )
    for same, processes, places in results:
        np.testing.assert_array_equal(same, x)
        np.testing.assert_array_equal(places, np.arange(23) % 4)
        assert len(set(processes)) == cores
    assert set(results[0][1]) == set(results[1][1])  # the helpers are kept


def test_rows_are_done_here_if_a_helper_dies():
    die = only_elsewhere(lambda: os._exit(1))

    def doubled(x, _):
        die()
        return [2 * x]

    ((result,),) = run_all([lambda: rows.by_rows(doubled, np.ones((8, 1)), 2, 1.0)], 2)
    np.testing.assert_array_equal(result, np.full((8, 1), 2))


def test_a_handover_keeps_what_is_common_and_carries_a_deep_graph():
    x = y = pt.dscalar("x")
    handover = Handover([x])
    for _ in range(3000):
        y = pt.neg(y)
    copy, lock = handover.unpacked(handover.packed((y, GRAPH_LOCK)))
    assert lock is GRAPH_LOCK
    assert copy is not y
    assert len(found := list(ancestors([copy]))) == 3001
    assert x in found


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_handover_keeps_the_strides_of_a_view(order):
    whole, handover = np.arange(24.0).reshape(4, 6).copy(order), Handover([])
    for view in (whole[::-1, 1::2], np.broadcast_to(whole[1], (5, 6))):
        copy = handover.unpacked(handover.packed(view))
        np.testing.assert_array_equal(copy, view)
        assert copy.strides == view.strides


@pytest.mark.parametrize("forks", [True, False])
def test_closures_run_elsewhere_in_order_and_their_ticks_are_counted(forks, monkeypatch):
    monkeypatch.setattr(chains, "FORKS", forks)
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
