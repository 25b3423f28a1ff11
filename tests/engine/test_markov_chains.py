"""The states of pymc-extras' Markov chain are summed out, and it has no others."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_mixbf._declare.private import private_copy
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._targets.summed import Summed
from pymc_mixbf._targets.window import Window

pmx = pytest.importorskip("pymc_extras")

MOVES = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.3, 0.4]])
START = np.array([0.5, 0.3, 0.2])


def forward(y, shift):
    means = shift * np.arange(3)
    log_chance = np.log(START) + stats.norm.logpdf(y[0], means)
    for value in y[1:]:
        moved = special.logsumexp(log_chance[:, None] + np.log(MOVES), axis=0)
        log_chance = moved + stats.norm.logpdf(value, means)
    return special.logsumexp(log_chance)


@pytest.mark.parametrize("shape", [(40,), (3, 30)])
def test_the_sum_over_states_is_that_of_the_forward_algorithm(shape):
    rng = np.random.default_rng(0)
    y = rng.normal(1, 1.5, shape)
    with pm.Model() as model:
        first = pm.Categorical.dist(START)
        state = pmx.distributions.DiscreteMarkovChain(
            "state", P=pt.as_tensor(MOVES), init_dist=first, shape=shape
        )
        pm.Normal("y", pm.Normal("shift") * state, observed=y)
    whole = ModelTarget(private_copy(model), rng)
    window = Window.of_prior(whole).widened(whole, whole.prior[:8])
    assert (set(window.low), set(window.high)) == ({0}, {2})
    summed = Summed.affordable(whole, window, whole.prior[:8], 0.02, rng)
    for shift in (-0.5, 1.2):
        exact = stats.norm.logpdf(shift) + sum(forward(row, shift) for row in np.atleast_2d(y))
        assert summed.logp(np.array([[shift]])) == pytest.approx([exact])
