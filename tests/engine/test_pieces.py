"""The pieces of one calculation go to helper processes, which change no answer."""

import os
import select
import sys
import threading
import time

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from mixture.checks import QUIET

import pymc_mixbf as mbf
from pymc_mixbf._cores import fork, pieces
from pymc_mixbf._cores.pieces import Pieces, leave_to_caller
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._workers import OutOfTime, checkpoint, deadline, run_all, spread
from tests.reference.catalogue import problem

pytestmark = pytest.mark.skipif(not fork.FORKS, reason="work is forked only on Linux")


def on_cores(cores, work):
    return run_all([work], cores)[0]


@pytest.fixture
def meeting(tmp_path):
    """Each process waits in its first piece until so many have begun one."""

    def meet(count):
        (tmp_path / str(os.getpid())).touch()
        for _ in range(3000):
            if len(list(tmp_path.iterdir())) >= count:
                return
            time.sleep(0.01)

    return meet


@pytest.mark.parametrize("cores", [1, 2, 3])
def test_every_idle_core_takes_pieces_and_the_streams_stay_the_same(cores, meeting):
    def work(rows, rng):
        meeting(cores)
        numbers = np.arange(23)[rows]
        return numbers, rng.random(len(numbers)), np.full(len(numbers), os.getpid())

    split = Pieces(23, seconds=1.0, movable=True, most_rows=4)
    numbers, drawn, processes = on_cores(cores, lambda: split.draw(work, np.random.default_rng(0)))
    np.testing.assert_array_equal(numbers, np.arange(23))
    np.testing.assert_array_equal(drawn, split.draw(work, np.random.default_rng(0))[1])
    assert len(set(processes)) == cores


@pytest.mark.parametrize(
    ("rows", "seconds", "sizes"),
    [(9, 1e-6, [3, 3, 3]), (9, 1.0, [2, 2, 2, 3]), (3, 1.0, [1, 2]), (1, 1.0, [1]), (0, 1.0, [0])],
)
def test_long_work_is_split_into_an_even_number_of_pieces(rows, seconds, sizes):
    (found,) = Pieces(rows, seconds, True, 4).run(lambda own: [[own.stop - own.start]])
    assert found.tolist() == sizes


@pytest.mark.parametrize("action", [lambda: os._exit(1), leave_to_caller], ids=["dies", "gives up"])
def test_the_pieces_of_a_lost_helper_are_done_here_in_order(action, meeting):
    home, done = os.getpid(), []

    def work(rows):
        meeting(2)
        if os.getpid() != home:
            action()
        done.append(rows.start)
        return [[os.getpid()]]

    (processes,) = on_cores(2, lambda: Pieces(6, 1.0, True, 1).run(work))
    assert (done, set(processes)) == (list(range(6)), {home})


def test_an_infinite_density_in_a_helpers_piece_is_recorded(meeting):
    with pm.Model() as model:
        pm.Potential("spike", pt.switch(pt.eq(pm.Normal("x"), 3), np.inf, 0))
    target, x = ModelTarget(model, np.random.default_rng(0)), np.arange(4.0)[:, None]

    def work(rows):
        meeting(2)
        return [target.logp(x[rows])]

    on_cores(2, lambda: target.pieces(4, 1.0).run(work))
    np.testing.assert_array_equal(target.density.infinite, [[3]])


def test_a_deadline_stops_a_helper_that_never_looks_at_the_clock(meeting):
    home = os.getpid()

    def work(_):
        meeting(2)
        time.sleep(600 * (os.getpid() != home))
        return [[0]]

    with pytest.raises(OutOfTime), deadline(1):
        on_cores(2, lambda: Pieces(2, 1.0, True, 1).run(work))


def test_a_helper_stops_when_its_caller_has_been_killed(meeting):
    def work(_):
        meeting(3)
        while True:
            checkpoint()
            time.sleep(0.01)

    read, held = os.pipe()
    caller = fork.Fork(lambda *_: on_cores(2, lambda: Pieces(2, 1.0, True, 1).run(work)))
    os.close(held)  # the caller and its helper then have the only copies
    caller.send(None)
    meeting(3)
    caller.close()
    assert select.select([read], [], [], 30)[0]
    os.close(read)


def test_threads_take_every_idle_core_at_once():
    together = threading.Barrier(4, timeout=30)
    assert sorted(on_cores(4, lambda: spread(lambda _: together.wait(), range(4)))) == [0, 1, 2, 3]


def test_a_copy_does_not_write_to_the_streams_of_the_progress_display(monkeypatch):
    monkeypatch.setattr(sys, "stderr", object())
    copy = fork.Fork(lambda _, reply: reply(sys.stderr is sys.__stderr__))
    copy.send(None)
    assert copy.receive()
    copy.close()


def test_a_conditional_proposal_gives_one_answer_with_helpers_and_without(monkeypatch):
    forks = []
    monkeypatch.setattr(pieces, "FORK_SECONDS", 0.005)
    monkeypatch.setattr(pieces, "Fork", lambda serve: forks.append(serve) or fork.Fork(serve))
    models, _, _ = problem("few_trials", groups=100)
    alone = {"few_trials": models["few_trials"]}
    one, two = (mbf.compare(alone, draws=100, **QUIET | {"cores": cores}) for cores in (1, 2))
    assert len(forks) > 3  # so not in sampling alone
    assert one.log_marginal.equals(two.log_marginal)
    assert one.diagnostics.equals(two.diagnostics)


def test_the_summaries_of_some_replicates_stack_to_that_of_all():
    log_ratio = np.random.default_rng(0).normal(size=(32, 4096))
    whole = RatioSummary.of(log_ratio)
    stacked = RatioSummary.stacked([RatioSummary.of(part) for part in np.split(log_ratio, 4)])
    for field in ("pooled", "width", "first", "largest", "log_squares"):
        np.testing.assert_allclose(getattr(stacked, field), getattr(whole, field), rtol=1e-12)
