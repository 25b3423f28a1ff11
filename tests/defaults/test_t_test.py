"""`defaults.t_test` against the noncentral t distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pymc_mixbf as mbf
from pymc_mixbf.defaults import Linear, t_test

QUIET = {"random_seed": 1, "progressbar": False}
RNG = np.random.default_rng(0)
FIRST, SECOND = RNG.normal(0.6, 1, 14), RNG.normal(0, 1, 9)
LIMITS = {"two-sided": (-12, 12), "greater": (0, 12), "less": (-12, 0)}


def moments(data, scale, alternative):
    """The Bayes factor, and the posterior mean and standard deviation of delta."""
    is_pair = isinstance(data, tuple)
    test = stats.ttest_ind(*data) if is_pair else stats.ttest_1samp(data, 0)
    size = 1 / sum(1 / len(x) for x in data) if is_pair else len(data)
    delta = np.linspace(*LIMITS[alternative], 4801)
    density = stats.nct.pdf(test.statistic, test.df, delta * size**0.5)
    density *= stats.cauchy.pdf(delta, 0, scale) / stats.t.pdf(test.statistic, test.df)
    total, first, second = (integrate.simpson(density * delta**k, x=delta) for k in range(3))
    mean = first / total
    return total * (1 if alternative == "two-sided" else 2), mean, np.sqrt(second / total - mean**2)


@pytest.mark.parametrize("alternative", LIMITS)
@pytest.mark.parametrize(("data", "scale"), [(FIRST, 2**-0.5), ((FIRST, SECOND), 0.3)])
def test_bayes_factor_and_posterior(data, scale, alternative):
    result = mbf.compare(t_test(scale, alternative), data, **QUIET)
    bf, mean, spread = moments(data, scale, alternative)
    assert result.mcse("effect", "null") < 1e-6
    assert result.bf("effect", "null") == pytest.approx(bf, rel=1e-7)
    delta = result.posterior("effect").posterior["delta"]
    assert float(delta.mean()) == pytest.approx(mean, abs=4 * spread / delta.size**0.5)
    assert float(delta.std()) == pytest.approx(spread, rel=0.1)
    assert "delta" not in result.posterior("null").posterior


def test_the_sleep_data_give_the_published_value():
    differences = [1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4]
    result = mbf.compare(t_test(), differences, **QUIET)
    assert result.bf("effect", "null") == pytest.approx(17.25888, abs=1e-4)


def test_two_groups_are_a_linear_model():
    frame = pd.DataFrame({"y": [*FIRST, *SECOND], "group": ["a"] * 14 + ["b"] * 9})
    models = {"t": lambda _: _Paired(), "linear": Linear("y ~ group")}
    result = mbf.compare(models, frame, **QUIET)
    assert result.mcse(*models) < 0.001
    assert abs(result.log_bf(*models)) < 4 * result.mcse(*models)


class _Paired:
    def _candidate(self, name, frame):
        return t_test()["effect"]._candidate(name, (frame["y"][:14], frame["y"][14:]))


def test_strong_evidence_of_the_other_sign_does_not_underflow():
    """The slope at 0 then sets the answer: the prior's height over that of the log likelihood."""
    n, data = 100_000, stats.zscore(RNG.normal(size=100_000)) - 1
    result = mbf.compare(t_test(1, "greater"), data, **QUIET)
    slope = n / np.sqrt(np.mean(data**2))
    assert result.log_bf("effect", "null") == pytest.approx(np.log(2 / np.pi / slope), abs=1e-3)
    delta = result.posterior("effect").posterior["delta"]
    assert float(delta.mean()) == pytest.approx(1 / slope, rel=0.07)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "was given no data"),
        ([1.0, np.nan, 2.0], "1 missing or infinite value"),
        (np.ma.masked_array([1.0, 2, 3], [0, 1, 0]), "1 missing"),
        ([3.0], "do not vary"),
        (([1.0, 1.0], [2.0, 2.0]), "do not vary within groups"),
        ((FIRST, []), "one is empty"),
        ((FIRST, SECOND, FIRST), "a pair of arrays"),
        (np.ones((5, 2)), r"shape \(5, 2\).*differences"),
        (["a", "b"], "array of numbers"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(mbf.ModelError, match=message):
        mbf.compare(t_test(), data, **QUIET)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="alternative must be one of"):
        t_test(alternative="larger")
    with pytest.raises(ValueError, match="scale must be"):
        t_test(0)


def test_it_works_in_studies():
    curve = mbf.prior_sensitivity(t_test, FIRST, values=[0.3, 1.0], **QUIET).summary()
    exact = [np.log(moments(FIRST, scale, "two-sided")[0]) for scale in (0.3, 1.0)]
    assert curve["log_bf"].tolist() == pytest.approx(exact, abs=1e-6)
