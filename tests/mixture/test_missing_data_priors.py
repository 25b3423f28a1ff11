"""Equation (2): the Bayes factor depends neither on the missing-data prior nor on who has them."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET, assert_log_bf
from scipy import stats

import pymc_mixbf as mbf

Y = np.array([-0.5, 0.4, 2.0])
UNALIGNED = {"align": False, "sampler": "independence", "tune": 100, **QUIET}


def latent(sd, prior=None):
    """y ~ N(z, 1) and z ~ N(mu, sd), with z missing."""

    def model(y):
        mu, z = pm.Normal("mu"), mbf.missing_data("z", shape=3, prior=prior and prior())
        return pm.logp(pm.Normal.dist(mu, sd), z).sum() + pm.logp(pm.Normal.dist(z, 1), y).sum()

    return model


def plain(y):
    pm.Normal("y", pm.Normal("mu"), 1, observed=y)


def exact(sd):
    return stats.multivariate_normal.logpdf(Y, cov=(1 + sd**2) * np.eye(3) + 1)


PRIORS = {
    "learned": None,
    "normal": lambda: pm.Normal.dist(0.5, 1.5),
    "correlated": lambda: pm.MvNormal.dist(Y / 2, np.eye(3) + 0.5),
}


@pytest.mark.parametrize(
    ("way", "prior"), [*product(["default", "independence"], PRIORS), ("gibbs", "learned")]
)
def test_missing_data_in_one_model(way, prior):
    options = QUIET if way == "default" else UNALIGNED | {"sampler": way}
    result = mbf.compare({"latent": latent(1.5, PRIORS[prior]), "plain": plain}, Y, **options)
    assert_log_bf(result, "latent", "plain", exact(1.5) - exact(0), mcse_below=0.07)


@pytest.mark.parametrize("others", [{}, {"plain": plain}], ids=["all", "some"])
def test_missing_data_in_several_models(others):
    result = mbf.compare({"wide": latent(2.0), "narrow": latent(1.0), **others}, Y, **UNALIGNED)
    assert_log_bf(result, "wide", "narrow", exact(2) - exact(1), mcse_below=0.05)
    for name in others:
        assert_log_bf(result, "wide", name, exact(2) - exact(0), mcse_below=0.05)
    assert result.trace["posterior"]["z"].shape == (4, 1000, 3)


def censored(prior):
    """A lifetime known to exceed 3."""

    def model(data):
        rate = pm.Gamma("rate", 2, 1)
        return pm.logp(pm.Exponential.dist(rate), mbf.missing_data("t", lower=3, prior=prior))

    return model


def survival(data):
    return -3 * pm.Exponential("rate", 1)


def moving_bound(data):
    return -mbf.missing_data("t", lower=3 * pm.Gamma("rate", 2, 1))


@pytest.mark.parametrize(
    "model", [censored(None), censored(pm.Pareto.dist(1, 3)), moving_bound], ids=list("abc")
)
def test_bounded_missing_data(model):
    result = mbf.compare({"augmented": model, "survival": survival}, **UNALIGNED)
    assert_log_bf(result, "augmented", "survival", np.log(1 / 4), mcse_below=0.05)


@pytest.mark.parametrize("prior", [None, pm.Poisson.dist(6)], ids=["learned", "given"])
@pytest.mark.parametrize("sampler", ["independence", "gibbs"])
def test_discrete_missing_data(sampler, prior):
    def thinned(data):
        count = mbf.missing_data("count", lower=3, discrete=True, prior=prior)
        return pm.logp(pm.Poisson.dist(8), count) + pm.logp(pm.Binomial.dist(count, 0.5), 3)

    def direct(data):
        return pm.logp(pm.Poisson.dist(2), 3)

    result = mbf.compare([thinned, direct], **UNALIGNED | {"sampler": sampler})
    assert_log_bf(result, "thinned", "direct", 3 * np.log(2) - 2, mcse_below=0.05)


def test_a_prior_that_leaves_the_bounds_is_refused():
    models = {"augmented": censored(pm.Normal.dist(4, 1)), "survival": survival}
    with pytest.raises(mbf.ModelError, match=r"'t' in model 'augmented' has mass outside"):
        mbf.hypermodel(models, align=False, **QUIET)


def test_proposals_must_cover_the_posterior():
    models = {"latent": latent(1.5, lambda: pm.Uniform.dist(0, 1)), "plain": plain}
    with pytest.raises(mbf.ModelError, match="zero on part of the posterior"):
        mbf.compare(models, Y, **UNALIGNED)
