"""Random conjugate regressions, whose Bayes factor no irrelevant change may move."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_mixbf as mbf

quick = settings(max_examples=5, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
UNUSED = {
    "normal": lambda: pm.Normal("unused", 3, 100, shape=3),
    "positive": lambda: pm.Gamma("unused", 0.5, 2),
    "simplex": lambda: pm.Dirichlet("unused", [1, 2, 0.7]),
    "heavy": lambda: pm.Cauchy("unused", 0, 1),
    "count": lambda: pm.Poisson("unused", 4),
}


def regressions(seed, unit=1.0, extra=None):
    """Two models with normal-inverse-gamma priors, and their exact log Bayes factor."""
    rng = np.random.default_rng(seed)
    n, shape, scale = rng.integers(3, 40), rng.uniform(1, 5), rng.uniform(0.2, 5)
    x = rng.normal(size=(n, 4))
    y = x[:, 0] * rng.normal() + rng.normal(size=n)

    def one(design, sd, unused):
        def model(_):
            sigma = pt.sqrt(pm.InverseGamma("variance", shape, scale * unit**2))
            coef = pm.Normal("coef", 0, sd * sigma, shape=design.shape[1])
            pm.Normal("y", pt.dot(design, coef), sigma, observed=y * unit)
            if unused:
                UNUSED[unused]()

        spread = scale / shape * (np.eye(n) + sd**2 * design @ design.T)
        return model, stats.multivariate_t(shape=spread, df=2 * shape).logpdf(y)

    first, a = one(x[:, :1], 10 ** rng.uniform(-1, 2), extra)
    second, b = one(x[:, : rng.integers(2, 5)], 10 ** rng.uniform(-1, 2), None)
    return first, second, a - b


def check(models, a, b, exact, **options):
    result = mbf.compare(models, draws=100, random_seed=0, cores=1, progressbar=False, **options)
    error = result.mcse(a, b)
    assert error < 0.02
    assert result.log_bf(a, b) == pytest.approx(exact, abs=4 * error)


@quick
@given(seeds, st.permutations([0, 1, 2]))
def test_the_order_of_the_models(seed, order):
    first, second, exact = regressions(seed)
    named = [("first", first), ("second", second), ("again", first)]
    check(dict(named[i] for i in order), "first", "second", exact)


@quick
@given(seeds, st.lists(st.text(min_size=1).filter(str.strip), min_size=2, max_size=2, unique=True))
def test_their_names(seed, names):
    *models, exact = regressions(seed)
    check(dict(zip(names, models, strict=True)), *names, exact)


@pytest.mark.parametrize("extra", UNUSED)
@settings(quick, max_examples=2)
@given(seeds)
def test_an_unused_parameter(extra, seed):
    first, second, exact = regressions(seed, extra=extra)
    check({"a": first, "b": second}, "a", "b", exact)


@quick
@given(seeds, st.floats(-8, 8))
def test_a_change_of_units(seed, exponent):
    first, second, exact = regressions(seed, unit=10**exponent)
    check({"a": first, "b": second}, "a", "b", exact)


@quick
@given(seeds, st.lists(st.floats(0.01, 1000), min_size=2, max_size=2))
def test_the_prior_on_alpha(seed, alpha_prior):
    first, second, exact = regressions(seed)
    check({"a": first, "b": second}, "a", "b", exact, alpha_prior=alpha_prior)
