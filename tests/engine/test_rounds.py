"""Variance components trade off, so the posterior of their logs has tails and arms."""

from types import SimpleNamespace

import numpy as np

from pymc_mixbf._mixtures.component import CovarianceFactor, MixtureComponent
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._mixtures.pool import Pool
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._mixtures.refit import with_safe_tails
from pymc_mixbf._mixtures.rounds import draw_round, settled
from pymc_mixbf._records import AIMED_ERROR
from pymc_mixbf._stats.ratios import log_sum

# A local linear trend, by frequency: the spectra of its slope's noise, its level's and the data's.
SPECTRA = (2 * np.sin(np.pi * np.arange(1, 61) / 122)) ** np.array([[-4.0], [-2.0], [0.0]])
SCALES, PRIOR_SCALES = np.array([0.02, 0.2, 0.5]), np.array([0.05, 1, 1])
START = Mixture.of(
    [MixtureComponent.normal(np.log(SCALES), CovarianceFactor.diagonal(np.array([0.4, 0.3, 0.1])))]
)


def log_posterior(log_scale):
    squares = np.exp(2 * log_scale)
    spectrum = squares @ SPECTRA
    likelihood = -(np.log(spectrum) + SCALES**2 @ SPECTRA / spectrum).sum(axis=1) / 2
    return np.nan_to_num(
        likelihood + (log_scale - squares / PRIOR_SCALES**2 / 2).sum(axis=1), nan=-np.inf
    )


def fitted(log_density, noise, seed, start=START):
    """As for a conditional proposal whose inner integral takes a millisecond."""
    marginal = SimpleNamespace(
        dimension=3, cost=1e-3, noise=noise, has_scores=False, logp=lambda x, _: log_density(x)
    )
    pool, rng = Pool(marginal), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        draw_round(pool, start, rng)
        return with_safe_tails(settled(start, pool, Precision(), rng), pool), len(pool.x)


def test_the_mixture_reaches_the_tails_of_variance_components():
    axes = np.linspace(-12, -1, 45), np.linspace(-10, 0.5, 70), np.linspace(-2, 0.2, 30)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    logp = log_posterior(grid)
    mass, cell = np.exp(logp - log_sum(logp)), np.prod([axis[1] - axis[0] for axis in axes])
    mixtures = [fitted(log_posterior, 0.0, seed)[0] for seed in range(8)]
    ratios = mass / cell / np.exp([mixture.log_density(grid) for mixture in mixtures])
    unreached = (ratios > 20) @ mass  # by which a run that never went there would be biased
    assert unreached.max() < AIMED_ERROR
    assert unreached.mean() < AIMED_ERROR / 4
    assert (np.minimum(ratios, 20) @ mass).max() - 1 < 1


def test_no_round_is_spent_on_the_noise_of_the_estimates():
    rng = np.random.default_rng(0)

    def noisy(x):
        return START.log_density(x) + 0.5 * rng.standard_normal(len(x))

    assert fitted(noisy, 0.25, 0)[1] < fitted(noisy, 0.0, 0)[1]


def test_rough_components_find_both_of_two_modes():
    """Their first points are too uneven for moments, and no one quadratic fits both modes."""

    def normals(offset, sd):
        factor = CovarianceFactor.diagonal(np.full(3, sd))
        centres = np.array([[-2.0, 0, 0], [2.0, 0, 0]]) + offset
        return Mixture.of([MixtureComponent.normal(centre, factor) for centre in centres])

    truth, start = normals(0.0, 0.03), normals(0.1, 0.1)
    for seed in range(8):
        mixture = fitted(truth.log_density, 0.0, seed, start)[0]
        x, logp = truth.draw(1024, [np.random.default_rng(seed)])
        assert np.exp(logp - mixture.log_density(x)).mean() < 2  # an efficiency of over a half
