"""Graphs whose shapes, or whose number of steps, depend on the point."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from mixture.checks import QUIET, assert_log_bf, constant
from pytensor.graph import Op
from pytensor.scan.utils import until
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf._declare import declare
from pymc_mixbf._targets.model import ModelTarget


def halvings(x):
    """Until it is below 1."""
    return pytensor.scan(
        lambda y: (y / 2, until(y < 2)), outputs_info=[x], n_steps=60, return_updates=False
    )


def count(x):
    return np.floor(np.log2(x)) + 1


def powers(x):
    steps = pt.floor(x).astype(int)
    return pytensor.scan(
        lambda k: k**2.0, sequences=[pt.arange(20.0)], n_steps=steps, return_updates=False
    )


class Ladder(Op):
    itypes, otypes = (pt.dscalar,), (pt.dvector,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.arange(np.floor(inputs[0]))


GRID = np.arange(20.0)
FORMS = {
    "last value": (lambda x: halvings(x)[-1], lambda x: x / 2 ** count(x)),
    "number of steps": (lambda x: 1.0 * halvings(x).shape[0], count),
    "whole path": (halvings, lambda x: x * (1 - 2 ** -count(x))),
    "steps given": (powers, lambda x: (GRID[: int(x)] ** 2).sum()),
    "mask": (lambda x: pt.as_tensor(GRID)[x > GRID].sum(), lambda x: GRID[x > GRID].sum()),
    "slice": (lambda x: pt.as_tensor(GRID)[: x.astype(int)], lambda x: GRID[: int(x)].sum()),
    "repeat": (
        lambda x: pt.repeat(pt.stack([x, -x]), pt.stack([x.astype(int), 1])),
        lambda x: x * (int(x) - 1),
    ),
    "own operation": (Ladder(), lambda x: GRID[: int(x)].sum()),
    "mean of own operation": (lambda x: Ladder()(x).mean(), lambda x: (int(x) - 1) / 2),
}


def target_of(function):
    (candidate,) = declare({"m": function}, None)
    return ModelTarget(candidate.model, np.random.default_rng(0))


@pytest.mark.parametrize(("graph", "exact"), FORMS.values(), ids=FORMS)
def test_the_density_and_its_terms_are_right_at_every_point(graph, exact):
    def model():
        pm.Potential("p", graph(pm.Uniform("x", 1, 19)))

    target, x = target_of(model), np.array([1.5, 2.5, 18.5, 7.5])
    share = (x - 1) / 18
    free = np.log(share / (1 - share))[:, None]
    expected = np.log(share * (1 - share)) + list(map(exact, x))
    assert target.logp(free) == pytest.approx(expected)
    assert target.terms(free).sum(axis=1) == pytest.approx(expected)


def test_a_prior_that_follows_such_a_loop_is_drawn_from_the_seed():
    def model():
        pm.Normal("y", pm.Normal("m", halvings(pm.Uniform("x", 1, 19))[-1]), observed=0.0)

    first, second = target_of(model).prior, target_of(model).prior
    assert np.array_equal(first, second)
    assert len(np.unique(first[:64, 1])) == 64


def test_a_loop_that_stops_when_it_has_converged_has_its_exact_evidence():
    def newton():
        square = pm.Gamma("square", 1, 0.5)  # its root is Rayleigh's

        def step(x, square):
            return (x + square / x) / 2, until(abs(x * x - square) < 1e-10 * square)

        start = [pt.as_tensor(np.float64(1))]
        path = pytensor.scan(step, None, start, [square], n_steps=99, return_updates=False)
        pm.Normal("y", path[-1], observed=0.0)

    result = mbf.compare({"newton": newton, "one": constant(0.0)}, target_mcse=0.01, **QUIET)
    assert_log_bf(result, "newton", "one", stats.norm.logpdf(0) - np.log(2), mcse_below=0.011)
