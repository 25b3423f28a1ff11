from itertools import combinations

import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET, assert_log_bf
from reference.problems import sleep
from scipy import integrate, stats

import pymc_mixbf as mbf

DIFFERENCES = sleep()[1]


def null(data):
    pm.Normal("difference", 0, pm.math.exp(pm.Flat("log_sigma")), observed=data)


def effect(data):
    sigma = pm.math.exp(pm.Flat("log_sigma"))
    pm.Normal("difference", sigma * pm.Cauchy("delta", 0, np.sqrt(0.5)), sigma, observed=data)


def log_mean_over_g(log_bf, scale):
    """Over g ~ InverseGamma(1/2, scale), by quadrature in log g."""
    log_g = np.linspace(-15, 40, 20_001)
    terms = log_bf(np.exp(log_g)) + stats.invgamma.logpdf(np.exp(log_g), 0.5, scale=scale) + log_g
    return terms.max() + np.log(integrate.trapezoid(np.exp(terms - terms.max()), log_g))


def t_test_log_bf():
    n, t = len(DIFFERENCES), stats.ttest_1samp(DIFFERENCES, 0).statistic

    def given(g):
        spread = np.sqrt(1 + n * g)
        return stats.t.logpdf(t, n - 1, scale=spread) - stats.t.logpdf(t, n - 1)

    return log_mean_over_g(given, 0.25)


def test_quadrature_gives_the_published_t_test():
    assert np.exp(t_test_log_bf()) == pytest.approx(17.259, abs=5e-4)


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({}, 0.02),
        ({"align": False, "draws": 2500}, 0.1),
        ({"align": False, "sampler": "independence"}, 0.1),
    ],
    ids=str,
)
def test_default_t_test(options, limit):
    result = mbf.compare([null, effect], DIFFERENCES, shared=["log_sigma"], **options, **QUIET)
    assert_log_bf(result, "effect", "null", t_test_log_bf(), mcse_below=limit)
    assert result.log_marginal.isna().all()


def test_eight_regressions_with_flat_priors_on_the_mean_and_log_sigma():
    """Zellner-Siow priors. Sigma is about five times smaller in the best model than in the null."""
    rng, n = np.random.default_rng(3), 40
    x = rng.normal(size=(n, 3)) + 0.5 * rng.normal(size=(n, 1))
    x -= x.mean(axis=0)
    y = 10 + x @ [4.0, 0.5, 0.0] + rng.normal(size=n)

    def regression(columns):
        def model(y):
            mean, sigma = pm.Flat("mean"), pm.math.exp(pm.Flat("log_sigma"))
            if columns:
                g, z = pm.InverseGamma("g", 0.5, n / 2), x[:, columns]
                factor = np.linalg.cholesky(np.linalg.inv(z.T @ z))
                coef = pm.MvNormal("coef", 0, chol=sigma * pm.math.sqrt(g) * factor)
                mean = mean + pm.math.dot(z, coef)
            pm.Normal("y", mean, sigma, observed=y)

        return model

    def exact(columns):
        left = np.linalg.lstsq(x[:, columns], y - y.mean())[1][0] / (n * y.var())
        free = n - 1 - len(columns)
        return log_mean_over_g(
            lambda g: free / 2 * np.log1p(g) - (n - 1) / 2 * np.log1p(g * left), n / 2
        )

    subsets = [list(c) for size in range(4) for c in combinations(range(3), size)]
    models = {str(columns): regression(columns) for columns in subsets}
    result = mbf.compare(models, y, shared=["mean", "log_sigma"], **QUIET)
    for columns in subsets[1:]:
        assert_log_bf(result, str(columns), "[]", exact(columns), mcse_below=0.02)
    assert result.matrix(errors=True).to_numpy().max() < 0.02


def test_a_variable_shared_by_some_models_with_a_child_in_one():
    y = np.array([0.3, 1.1])

    def fixed(y):
        pm.Normal("y", 0, 1, observed=y)

    def common(y):
        pm.Normal("y", pm.Normal("mu"), 1, observed=y)

    def varying(y):
        pm.Normal("y", pm.Normal("own", pm.Normal("mu"), 1, shape=2), 1, observed=y)

    covariances = {"fixed": np.eye(2), "common": np.eye(2) + 1, "varying": 2 * np.eye(2) + 1}
    exact = {name: stats.multivariate_normal.logpdf(y, cov=c) for name, c in covariances.items()}
    for sampler in ("gibbs", "independence"):
        options = {"shared": ["mu"], "align": False, "sampler": sampler, "tune": 300, **QUIET}
        result = mbf.compare([fixed, common, varying], y, **options)
        for name in ("common", "varying"):
            assert_log_bf(result, name, "fixed", exact[name] - exact["fixed"], mcse_below=0.05)
        assert {"mu", "varying::own"} <= set(result.trace["posterior"].data_vars)


def test_priors_that_disagree_are_refused():
    def normal(sd):
        return lambda y: pm.Normal("y", pm.Normal("mu", 0, sd), 1, observed=y)

    with pytest.raises(mbf.ModelError, match=r"'mu'.*'narrow' and 'wide'"):
        mbf.compare({"narrow": normal(1), "wide": normal(2)}, [0.0], shared=["mu"], **QUIET)


def test_an_improper_prior_must_be_in_every_model():
    def known(data):
        pm.Normal("difference", 0, 1, observed=data)

    with pytest.raises(mbf.ModelError, match=r"'log_sigma'.*improper"):
        mbf.hypermodel([null, known], DIFFERENCES, shared=["log_sigma"], align=False, **QUIET)
