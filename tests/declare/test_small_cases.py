"""Small comparisons that are easy to get wrong, from the declaration to the Bayes factor."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import integrate, special, stats

import pymc_mixbf as mbf


def with_mean(mean, size):
    noise = np.random.default_rng(0).normal(size=size)
    return noise - noise.mean() + mean


DATA_A = with_mean(0.5, 20)


def compare(models, data=None, target_mcse=0.005):
    return mbf.compare(
        models, data, target_mcse=target_mcse, random_seed=1, cores=1, progressbar=False
    )


def assert_log_bf(result, a, b, exact, *, mcse_below=0.01):
    error = result.mcse(a, b)
    assert result.reliable
    assert error < mcse_below
    assert result.log_bf(a, b) == pytest.approx(exact, abs=4 * error)


def zero(y):
    pm.Normal("y", 0, 1, observed=y)


def normal_mean(sd, **options):
    return lambda y: pm.Normal("y", pm.Normal("mean", 0, sd, **options), 1, observed=y)


def log_bf_of_mean(y, sd):
    """The density of the sample mean with and without the prior's variance."""
    error = len(y) ** -0.5
    return stats.norm.logpdf(y.mean(), 0, np.hypot(sd, error)) - stats.norm.logpdf(
        y.mean(), 0, error
    )


def test_two_copies_of_one_model():
    def model(y):
        pm.Normal("y", pm.Normal("mean", 0, 10), pm.HalfCauchy("sd", 1), observed=y)

    assert_log_bf(compare({"a": model, "b": model}, with_mean(0.3, 100)), "a", "b", 0)


def uniform_rate():
    pm.Binomial("successes", 10, pm.Uniform("rate"), observed=2)


def test_uniform_rate_against_a_half():
    models = {"free": uniform_rate, "half": lambda: pm.Binomial("successes", 10, 0.5, observed=2)}
    assert_log_bf(compare(models), "free", "half", np.log(1024 / 45 / 11))


def test_a_binomial_and_its_bernoullis_are_different_data():
    trials = [1, 1] + [0] * 8
    with pytest.raises(mbf.ModelError, match="different data"):
        compare({"free": uniform_rate, "half": lambda: pm.Bernoulli("y", 0.5, observed=trials)})


def test_wider_priors_favour_the_null():
    rounded = {1: 0.8587, 100: -3.6031, 10000: -8.2082}
    result = compare({str(sd): normal_mean(sd) for sd in rounded} | {"zero": zero}, DATA_A)
    for sd, value in rounded.items():
        assert log_bf_of_mean(DATA_A, sd) == pytest.approx(value, abs=1e-4)
        assert_log_bf(result, str(sd), "zero", log_bf_of_mean(DATA_A, sd))


def test_a_normal_with_a_log_transform_is_a_half_normal():
    models = {
        "cut": normal_mean(1, transform=transforms.log),
        "half": lambda y: pm.Normal("y", pm.HalfNormal("mean"), 1, observed=y),
        "zero": zero,
    }
    exact = log_bf_of_mean(DATA_A, 1) + np.log(2 * stats.norm.cdf(10 / 21**0.5))
    assert exact == pytest.approx(1.5372, abs=1e-4)
    result = compare(models, DATA_A)
    assert_log_bf(result, "cut", "zero", exact)
    assert_log_bf(result, "half", "zero", exact)
    assert "has mass 0.5" in repr(result)


def test_a_flat_mean_is_refused():
    models = {"flat": lambda y: pm.Normal("y", pm.Flat("mean"), 1, observed=y), "zero": zero}
    with pytest.raises(mbf.ModelError, match="'mean' in model 'flat' has an improper prior"):
        compare(models, DATA_A)


def test_an_unused_covariance_matrix():
    def extra(y):
        pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        normal_mean(1)(y)

    result = compare({"extra": extra, "plain": normal_mean(1)}, DATA_A)
    assert_log_bf(result, "extra", "plain", 0)


def test_ordered_means_against_free_ones():
    models = {
        "ordered": normal_mean(1, shape=3, transform=transforms.ordered, initval=[-1, 0, 1]),
        "free": normal_mean(1, shape=3),
    }
    # Six times the posterior chance of the order, where the means are N(y / 2, 1 / 2).
    low, middle, high = (stats.norm(y / 2, 0.5**0.5) for y in (-1, 0, 1))
    chance = integrate.quad(lambda x: low.cdf(x) * middle.pdf(x) * high.sf(x), -9, 9)[0]
    assert np.log(6 * chance) == pytest.approx(0.9224, abs=1e-4)
    assert_log_bf(compare(models, np.array([-1.0, 0, 1])), "ordered", "free", np.log(6 * chance))


def test_two_groups_with_labels_against_one():
    def one(y):
        pm.Normal("y", pm.Normal("mean", 0, 10), 3, observed=y)

    def two(y):
        labels = pm.Bernoulli("labels", pm.Uniform("weight"), shape=len(y))
        pm.Normal("y", pm.Normal("mean", 0, 10, shape=2)[labels], 3, observed=y)

    def given(labels):
        together = np.equal.outer(labels, labels)
        return stats.multivariate_normal.logpdf(y, cov=100 * together + 9 * np.eye(8))

    y = np.array([-1.2, 0.4, 2.1, -0.3, 9.1, 11.4, 8.2, 10.6])
    every = itertools.product([0, 1], repeat=8)
    terms = [given(z) + special.betaln(1 + sum(z), 9 - sum(z)) for z in every]
    exact = special.logsumexp(terms) - given([0] * 8)
    assert exact == pytest.approx(2.9112, abs=1e-4)
    assert_log_bf(compare([two, one], y), "two", "one", exact, mcse_below=0.02)


def test_bayes_factors_too_large_for_a_float():
    y = with_mean(1, 2000)
    result = compare({"narrow": normal_mean(1), "wide": normal_mean(2), "zero": zero}, y)
    for name, sd, rounded in (("narrow", 1, 995.6995), ("wide", 2, 995.3814)):
        assert log_bf_of_mean(y, sd) == pytest.approx(rounded, abs=1e-4)
        assert_log_bf(result, name, "zero", log_bf_of_mean(y, sd))


def test_a_marginal_likelihood_too_small_for_a_float(tmp_path):
    models = {
        "free": lambda: pm.Normal("y", pm.Normal("mean", 0, 0.5), 0.5, observed=100.0),
        "zero": lambda: pm.Normal("y", 0, 0.5, observed=100.0),
    }
    result = compare(models, target_mcse=0.0005)
    result.save(tmp_path / "result.nc")
    error = result.mcse("free", "zero")  # the other model's is exact
    assert error < 0.001
    for each in (result, mbf.load(tmp_path / "result.nc")):
        exact = stats.norm.logpdf(100, 0, 0.5**0.5)
        assert each.log_marginal["free"] == pytest.approx(exact, abs=4 * error)


POSITIVE = np.random.default_rng(1).lognormal(size=50)


@pytest.mark.parametrize("other", [POSITIVE[:49], np.log(POSITIVE)], ids=["fewer", "logs"])
def test_different_data_are_refused(other):
    with pytest.raises(mbf.ModelError, match="different data"):
        compare({"a": lambda: normal_mean(1)(POSITIVE), "b": lambda: normal_mean(1)(other)})


def test_the_same_values_under_other_likelihoods_and_layouts():
    def lognormal(y):
        pm.LogNormal("y", pm.Normal("mean"), 1, observed=y)

    def split(y):
        mean = pm.Normal("mean")
        pm.Normal("first", mean, 1, observed=y[:20])
        pm.Normal("rest", mean, 1, observed=y[:19:-1])

    def marginal(y):
        return stats.multivariate_normal.logpdf(y, cov=1 + np.eye(len(y)))

    result = compare({"normal": normal_mean(1), "lognormal": lognormal, "split": split}, POSITIVE)
    exact = marginal(np.log(POSITIVE)) - np.log(POSITIVE).sum() - marginal(POSITIVE)
    assert_log_bf(result, "lognormal", "normal", exact)
    assert_log_bf(result, "split", "normal", 0)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    "likelihood",
    [
        lambda mean, y: pm.Normal("y", mean, 1, observed=y),
        lambda mean, y: pm.Gamma("y", 3, pt.exp(mean), observed=y),
    ],
    ids=["Normal", "Gamma"],
)
def test_imputing_values_is_the_same_as_dropping_them(likelihood):
    gappy = np.where(np.arange(50) % 20, POSITIVE, np.nan)
    models = {
        "imputed": lambda y: likelihood(pm.Normal("mean"), y),
        "dropped": lambda y: likelihood(pm.Normal("mean"), y[~np.isnan(y)]),
    }
    assert_log_bf(compare(models, gappy), "imputed", "dropped", 0)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_entries_of_a_multivariate_normal():
    cov = np.array([[1, 0.6], [0.6, 1]])
    models = {
        "correlated": lambda y: pm.MvNormal("y", np.zeros(2), cov, observed=y),
        "zero": lambda y: zero(y[~np.isnan(y)]),
    }
    exact = stats.multivariate_normal.logpdf([1, 2], cov=cov) - stats.norm.logpdf([1, 2]).sum()
    result = compare(models, np.array([[1, 2], [0.5, np.nan]]))
    assert_log_bf(result, "correlated", "zero", exact)


def test_a_gaussian_process():
    x = np.linspace(0, 5, 20)

    def smooth(y):
        process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 2)))
        process.marginal_likelihood("y", x[:, None], y, sigma=0.5, jitter=0)

    def joint(length):
        cov = np.exp(-0.5 * (np.subtract.outer(x, x) / length) ** 2) + 0.25 * np.eye(20)
        ratio = stats.multivariate_normal.logpdf(y, cov=cov) - stats.norm.logpdf(y).sum()
        return np.exp(ratio) * stats.gamma.pdf(length, 4, scale=0.5)

    y = np.sin(x) + DATA_A / 2
    exact = np.log(integrate.quad(joint, 0, 20)[0])
    assert_log_bf(compare([smooth, zero], y), "smooth", "zero", exact)
