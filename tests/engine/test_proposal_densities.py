"""An estimate is unbiased only if each proposal's stated density is that of its points."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from pymc_mixbf._mixtures.component import (
    CovarianceFactor,
    MixtureComponent,
    fit_component,
    fit_factor,
)
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._mixtures.warp import Warp
from pymc_mixbf._proposals.tempering_base import Integers
from pymc_mixbf._stats.bridge import bridge
from pymc_mixbf._stats.summary import RatioSummary

FACTOR = np.array([[2.0, 0.0], [1.5, 0.5]])
WARP = Warp(np.array([0.1, 0.0]), np.array([1.0, 0.8]), np.array([0.3, -0.2]), np.array([0.2, 0.5]))
SKEWED = replace(
    MixtureComponent.normal(np.array([1.0, -1.0]), CovarianceFactor.of(FACTOR)), warp=WARP
)
ROUND = MixtureComponent.normal(np.array([-2.0, 0.0]), CovarianceFactor.diagonal(np.ones(2)))


@pytest.mark.parametrize("maps", [[SKEWED], [SKEWED, ROUND]])
def test_points_weighted_by_their_density_integrate_another(maps):
    modes = Mixture.of(maps)
    x, log_density = modes.draw(2048, np.random.default_rng(0).spawn(32))
    np.testing.assert_allclose(modes.log_density(x), log_density, atol=1e-8)
    target = stats.multivariate_normal([0.8, -1.0], 0.6 * FACTOR @ FACTOR.T)
    estimate = RatioSummary.of((target.logpdf(x) - log_density).reshape(32, -1)).estimate
    assert estimate.error < 0.002
    assert abs(estimate.value) < 4 * estimate.error


@pytest.mark.parametrize("dimension", [1, 3, 400])
@pytest.mark.parametrize("warped", [False, True])
def test_a_maps_density_is_that_of_its_points_from_the_centre_to_far_out(dimension, warped):
    rng = np.random.default_rng(0)
    mode = MixtureComponent.normal(
        np.zeros(dimension), CovarianceFactor.diagonal(rng.uniform(0.1, 9, dimension))
    )
    if warped:
        values = rng.uniform([[-1], [0.5], [-0.3], [0.2]], [[1], [2], [0.3], [1]], (4, dimension))
        mode = replace(mode, warp=Warp(*values))
    u = rng.normal(size=(200, dimension))
    u *= (
        np.geomspace(1e-6, 5 + 2 * dimension**0.5, 200)[:, None]
        / np.linalg.norm(u, axis=1)[:, None]
    )
    x, log_density = mode.forward(u)
    np.testing.assert_allclose(mode.log_density(x), log_density, rtol=1e-10, atol=1e-9)
    assert (mode.log_density(np.full((2, dimension), [[np.inf], [np.nan]])) == -np.inf).all()


def test_scores_give_a_normal_exactly_from_few_draws():
    x = np.random.default_rng(0).normal(size=(400, 2))
    covariance = FACTOR @ FACTOR.T
    score = -np.linalg.solve(covariance, (x - [0.1, 0.1]).T).T
    centre, shape = fit_factor(
        x, np.full(400, 1 / 400), score, CovarianceFactor.diagonal(np.ones(2))
    )
    root = shape.times(np.eye(2))
    np.testing.assert_allclose(root.T @ root, covariance, rtol=0.01)
    np.testing.assert_allclose(centre, 0.1, atol=0.01)


def test_whole_numbers_are_drawn_as_often_as_their_density_says():
    rng = np.random.default_rng(0)
    integers = Integers.fitted(rng.poisson(6, (200, 1)).astype(float))
    draws, values = integers.draw(50_000, rng)[:, 0], np.arange(-2.0, 16)
    expected = 50_000 * np.exp(integers.log_density(values[:, None]))
    counts = (draws == values[:, None]).sum(axis=1)
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected)).all()


def test_tallies_add_up_to_the_tally_of_everything():
    log_ratio = np.random.default_rng(0).normal(1000, 1, (32, 4096))
    blocks = np.split(log_ratio, [1024, 2048], axis=1)
    total, whole = (
        RatioSummary.of(blocks[0]) + RatioSummary.of(blocks[1]) + RatioSummary.of(blocks[2]),
        RatioSummary.of(log_ratio),
    )
    assert total.count == log_ratio.size
    assert total.estimate.value == pytest.approx(logsumexp(log_ratio) - np.log(log_ratio.size))
    assert (total.estimate.error, total.ess, total.pareto_k) == pytest.approx(
        (whole.estimate.error, whole.ess, whole.pareto_k)
    )


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_the_tail_of_pareto_ratios(k):
    tally = RatioSummary.of(k * np.random.default_rng(0).exponential(size=(32, 4096)))
    assert tally.pareto_k == pytest.approx(k, abs=4 * (1 + k) / np.sqrt(3 * np.sqrt(tally.count)))


def test_the_bridge_is_right_where_importance_sampling_has_no_variance():
    rng = np.random.default_rng(0)

    def log_ratio(x):
        return 5 + stats.norm.logpdf(x, 0, 4) - stats.norm.logpdf(x)

    estimate = bridge(log_ratio(rng.normal(0, 4, 4000)), log_ratio(rng.normal(size=(32, 125))), 0.0)
    assert estimate.error < 0.03
    assert estimate.value == pytest.approx(5, abs=4 * estimate.error)


def test_a_warp_stays_with_its_draws_whatever_the_scores_say():
    x = np.random.default_rng(0).normal(size=(200, 2))
    weight, score = np.full(200, 1 / 200), -x - [0, 2] * x**2
    fitted = fit_component(x, weight, score, CovarianceFactor.diagonal(np.ones(2)))
    plain = MixtureComponent.normal(fitted.centre, fitted.factor)
    assert fitted.log_density(x).mean() > plain.log_density(x).mean() - 0.5
