"""NUTS is right only if each map's term has the value and the gradient that it claims."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._proposals.transport.transport import Transport
from pymc_mixbf._targets.model import ModelTarget
from tests.engine.test_proposal_densities import ROUND, SKEWED


@pytest.mark.parametrize("maps", [[SKEWED], [SKEWED, ROUND]], ids=["one map", "two maps"])
@pytest.mark.parametrize("compiled", [False, True], ids=["traced", "compiled"])
def test_terms_sum_to_the_batched_ratio_and_have_its_gradient(maps, compiled):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 2, shape=2).prod(), 1, observed=0.5)
    rng = np.random.default_rng(0)
    target = ModelTarget(model, rng)
    target.plan(1e9 * compiled, 0, gradient=True)
    assert (target.gradient_address() is not None) == compiled
    transport = Transport(target, Mixture.of(maps, stats.geom.pmf(range(1, len(maps) + 1), 0.6)))

    def rows(u):
        table = np.empty((len(maps), 3))
        for term, row in zip(transport.terms(), table, strict=True):
            term(u, row)
        return table

    for u in rng.normal(size=(5, 2)):
        both = logsumexp([rows(u)[:, 0], rows(-u)[:, 0]]) - np.log(2)
        assert both == pytest.approx(transport.averaged(u[None], rng)[1][0], abs=1e-9)
        slopes = [(rows(u + h)[:, 0] - rows(u - h)[:, 0]) / 2e-6 for h in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(rows(u)[:, 1:], np.transpose(slopes), rtol=1e-5, atol=1e-6)
