import numpy as np
import pytest

import pymc_mixbf as mbf

UNIFORM = [1 / 2, 1 / 2], [[1 / 3, 1 / 6], [1 / 6, 1 / 3]]


def dirichlet_moments(p):
    p = np.asarray(p, dtype=float)
    return p / p.sum(), (np.outer(p, p) + np.diag(p)) / (p.sum() * (p.sum() + 1))


def posterior_mean(marginal, mean, second):
    """The paper's equation (4)."""
    return second @ marginal / (mean @ marginal)


def test_appendix_example_where_the_short_formula_fails():
    mean = np.array([7, 10, 7]) / 24
    second = np.array([[16, 11, 8], [11, 28, 11], [8, 11, 16]]) / 120
    posterior = np.array([31, 50, 39]) / 120
    halves = zip(dirichlet_moments([1, 1, 1]), dirichlet_moments([1, 2, 1]), strict=True)
    for stated, (one, other) in zip((mean, second), halves, strict=True):
        np.testing.assert_allclose(stated, (one + other) / 2)

    bf = mbf.bayes_factors_from_alpha(posterior, mean, second)
    np.testing.assert_allclose(bf[:, 0], [1, 2, 3])
    a = np.outer(posterior, mean) - second
    assert a[1, 0] / a[0, 1] == pytest.approx(86 / 46)


@pytest.mark.parametrize("size", [2, 3, 7])
def test_any_prior_gives_back_the_marginal_likelihoods(size):
    rng = np.random.default_rng(size)
    alpha = np.exp(rng.normal(size=(500, size)) @ rng.normal(size=(size, size)))
    alpha /= alpha.sum(axis=1, keepdims=True)
    moments = alpha.mean(axis=0), alpha.T @ alpha / len(alpha)
    marginal = rng.lognormal(0, 2, size)
    bf = mbf.bayes_factors_from_alpha(posterior_mean(marginal, *moments), *moments)
    np.testing.assert_allclose(bf, np.outer(marginal, 1 / marginal), rtol=1e-7)


def test_a_dirichlet_prior_agrees_with_the_short_formula():
    mean, second = dirichlet_moments([100, 1, 0.5])
    posterior = posterior_mean(np.array([1, 4862, 30]), mean, second)
    a = np.outer(posterior, mean) - second
    np.testing.assert_allclose(mbf.bayes_factors_from_alpha(posterior, mean, second), a / a.T)


@pytest.mark.parametrize("first", [0.33, 0.67])
def test_a_mean_outside_the_bounds_is_refused(first):
    with pytest.raises(ValueError, match="outside the bounds"):
        mbf.bayes_factors_from_alpha([first, 1 - first], *UNIFORM)


@pytest.mark.parametrize(
    "support",
    [[[0.3, 0.7]], [[0.2, 0.1, 0.7], [0.2, 0.5, 0.3]], [[1, 0, 0], [0, 1, 0]]],
    ids=["point", "one weight fixed", "one weight zero"],
)
def test_a_degenerate_prior_is_refused(support):
    alpha = np.array(support, dtype=float)
    mean = alpha.mean(axis=0)
    with pytest.raises(ValueError, match="degenerate"):
        mbf.bayes_factors_from_alpha(mean, mean, alpha.T @ alpha / len(alpha))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.5, 0.6], *UNIFORM), "add up to 1"),
        (([np.nan, 0.5], *UNIFORM), "add up to 1"),
        ((0.6, *UNIFORM), "one entry for each"),
        (([0.2, 0.3, 0.5], *UNIFORM), "must have shapes"),
        (([0.6, 0.4], UNIFORM[0], np.eye(2) / 12), "not the moments"),
        # As the appendix prints them.
        (
            (
                np.array([31, 50, 39]) / 120,
                np.array([7, 10, 7]) / 24,
                np.array([[2, 2, 1], [2, 6, 2], [1, 2, 2]]) / 20,
            ),
            "not the moments",
        ),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        mbf.bayes_factors_from_alpha(*arguments)
