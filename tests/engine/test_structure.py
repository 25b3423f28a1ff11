"""What is found of a density's structure, and at what cost."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse

from pymc_mixbf._targets.blocks import Blocks
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._targets.sparsity import dependence
from pymc_mixbf._targets.window import Window


def test_blocks_that_are_coupled_far_from_where_they_were_probed_show_it():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 100, shape=4)
        pm.Potential("step", pt.switch(x.sum() > 200, 7.0, 0.0))
    rng = np.random.default_rng(0)
    target, near, far = ModelTarget(model, rng), np.zeros((1, 4)), np.full((1, 4), 60.0)
    blocks = Blocks.of(target, near[0], np.ones(4), np.arange(4), rng)
    assert blocks.ending_at(target, far, near, np.zeros(1)) == pytest.approx(7)
    assert Blocks.of(target, near[0], np.full(4, 100.0), np.arange(4), rng) is None


@pytest.mark.parametrize("inputs", [1, 17, 5000])
def test_a_pattern_is_found_from_few_calls(inputs):
    rng, calls = np.random.default_rng(0), []
    shuffled = sparse.eye_array(inputs, format="csr")[rng.permutation(inputs)]
    band = sparse.eye_array(inputs) + sparse.eye_array(inputs, k=min(1, inputs - 1))
    pattern = sparse.vstack([shuffled, band, np.ones((1, inputs))], format="csr") > 0

    def moves(marked):
        calls.append(len(marked))
        return (pattern @ marked.T.astype(int)).T > 0

    found, dense = dependence(moves, pattern.shape[0], inputs, most=20)
    assert np.flatnonzero(dense).tolist() == [2 * inputs] * (inputs > 20)
    assert (found[~dense] != pattern[~dense]).nnz == 0
    assert sum(calls) <= min(2 * inputs, 500)


@pytest.mark.parametrize(
    "states",
    [
        lambda n: pm.DiscreteUniform("state", 1, 3, shape=n),
        lambda n: pm.Binomial("state", 2, pm.Beta("p", 1, 1), shape=n),
    ],
)
def test_states_whose_values_are_all_summed_are_not_probed_one_by_one(states, monkeypatch):
    with pm.Model() as model:
        states(300)
    target, calls = ModelTarget(model, np.random.default_rng(0)), []
    logp = target.logp
    monkeypatch.setattr(target, "logp", lambda x: calls.append(x) or logp(x))
    window = Window.of_prior(target)
    assert window.covers(window.widened(target, target.prior[:4]))
    assert len(calls) == 1
    cut = Window(window.low, window.high - (np.arange(300) == 7))
    np.testing.assert_array_equal(cut.widened(target, target.prior[:16]).high, window.high)
