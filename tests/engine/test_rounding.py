"""Deep in a centred funnel, latent values round onto their mean, and their ratios mean nothing."""

import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET

import pymc_mixbf as mbf
from pymc_mixbf._proposals.conditional.family import laplace_family
from pymc_mixbf._proposals.conditional.proposal import log_marginal
from pymc_mixbf._proposals.sources.exploration import Exploration
from pymc_mixbf._targets.model import ModelTarget

Y = np.random.default_rng(0).poisson(2, 30)


def centred(scale):
    level = pm.Normal("level", pm.Normal("mean", 0, 2), scale, shape=30)
    pm.Poisson("y", pm.math.exp(level), observed=Y)


@pytest.mark.parametrize("seed", range(3))
def test_the_marginal_density_of_a_scale_is_not_overstated_in_the_neck(seed):
    with pm.Model() as model:
        centred(pm.HalfNormal("sd"))
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        target = ModelTarget(model, rng)
        known = Exploration(target, target.layout.start, target.prior, rng)
        inner = laplace_family(known, rng).design.inner
        log_sd = np.arange(-8.0, -60, -0.02)  # few points round in the way that does harm
        logp = log_marginal(inner, 8, rng, log_sd[:, None])
    # The prior is flat in the scale there, so the density of its log is in proportion to it.
    level = logp - log_sd
    np.testing.assert_allclose(level[:500], level[0], atol=0.2)
    assert np.exp(level - level[0]).mean() < 1


def test_a_posterior_that_runs_into_the_rounding_is_flagged():
    models = {"deep": lambda _: centred(pm.LogNormal("sd", -25, 10))}
    with pytest.warns(mbf.ReliabilityWarning) as caught:
        mbf.compare(models, draws=100, max_seconds=20, target_mcse=0.1, **QUIET)
    assert any("cannot tell the latent values" in str(warning.message) for warning in caught)
