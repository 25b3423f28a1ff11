"""Order and interval hypotheses within a model, against exact chances."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logit

import pymc_mixbf as mbf
from pymc_mixbf._run import draws as draws_module

Phi, Y = stats.norm.cdf, np.array([-0.4, 1.1])
MEAN, SD = Y / 2, 0.5**0.5  # of the posterior of free means
QUIET = {"draws": 100, "random_seed": 1, "cores": 1, "progressbar": False}


def free():
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        pm.Normal("y", pm.Normal("mean", dims="arm"), observed=Y)
    return model


def ordered():
    mean = pm.Normal("mean", shape=2, transform=pm.distributions.transforms.ordered)
    pm.Normal("y", mean, observed=Y)


def tilted():
    mean = pm.Normal("mean", shape=2)
    mbf.prior_potential("tilt", mean)  # which moves the prior's mean to 1
    pm.Normal("y", mean, observed=Y)


def rate():
    pm.Poisson("y", pm.Normal("rate"), observed=0)


def gap(draws):
    return draws["mean"][..., 1] - draws["mean"][..., 0]


@pytest.fixture(scope="module")
def result():
    return mbf.compare({"free": free(), "none": lambda: pm.Normal("y", observed=Y)}, **QUIET)


def assert_chances(row, prior, posterior):
    exact = {"": np.log(posterior / prior), "_complement": logit(posterior) - logit(prior)}
    for suffix, value in exact.items():
        assert row[f"mcse{suffix}"] < 0.03
        assert row[f"log_bf{suffix}"] == pytest.approx(value, abs=4 * row[f"mcse{suffix}"])
    assert np.log(row["posterior"] / row["prior"]) == pytest.approx(row["log_bf"])


def test_an_order_and_an_interval(result):
    tests = {"a < b": lambda d: gap(d) > 0, "small": lambda d: abs(d["mean"].sel(arm="b")) < 0.2}
    table = result.hypotheses("free", tests)
    assert_chances(table.loc["a < b"], 0.5, Phi(MEAN[1] - MEAN[0]))
    inside = np.diff(Phi([-0.2, 0.2], MEAN[1], SD)).item()
    assert_chances(table.loc["small"], 2 * Phi(0.2) - 1, inside)
    assert table.equals(result.hypotheses("free", tests))


@pytest.mark.parametrize(
    ("model", "test", "prior", "posterior"),
    [
        (ordered, lambda d: gap(d) > 1, 2 * Phi(-SD), Phi(0.75 - 1) / Phi(0.75)),
        (tilted, lambda d: d["mean"][..., 1] > 0, Phi(1), Phi((MEAN[1] + 0.5) / SD)),
        (rate, lambda d: d["rate"] > 1, 2 * Phi(-1), Phi(-2) / Phi(-1)),
    ],
    ids=["ordered", "prior potential", "valid rates"],
)
def test_the_prior_is_the_corrected_one(model, test, prior, posterior):
    table = mbf.compare({"m": model}, **QUIET).hypotheses("m", {"h": test}, draws=40_000)
    assert_chances(table.loc["h"], prior, posterior)


def test_a_region_with_no_draw_gives_a_bound(result):
    tests = {
        "far": lambda d: gap(d) < -4,
        "rest": lambda d: gap(d) > -4,
        "no": lambda d: gap(d) > 99,
    }
    table = result.hypotheses("free", tests, draws=20_000)
    exact = stats.norm.logcdf(-4.75) - stats.norm.logcdf(-4 * SD)
    assert table.loc["far", "posterior"] == 0
    assert exact < table.loc["far", "log_bf"] < 0
    assert table.loc["far", "bf"].startswith("< ")
    assert table.loc["rest", "bf_complement"].startswith("> ")
    assert np.isnan([table.loc["far", "mcse"], table.loc["no", "log_bf"]]).all()
    assert "only a bound" in repr(table)


@pytest.mark.parametrize(
    ("name", "tests", "message"),
    [
        ("free", {"h": lambda d: d["mean"] > 0}, "one boolean for each chain and draw.*arm"),
        ("free", {"h": gap}, "one boolean.*float64"),
        ("free", {"h": lambda d: d["slope"] > 0}, r"'h' raised KeyError.*\['mean'\]"),
        ("free", {"h": "mean > 0"}, "each label to a function"),
        ("none", {"h": gap}, "no parameter"),
    ],
)
def test_bad_hypotheses_say_why(result, name, tests, message):
    with pytest.raises((TypeError, ValueError), match=message):
        result.hypotheses(name, tests, draws=1)


def test_an_improper_prior_is_refused():
    def flat():
        pm.Normal("y", pm.Flat("mean"), observed=Y)

    result = mbf.compare({"a": flat, "b": flat}, shared=["mean"], **QUIET)
    with pytest.raises(mbf.ModelError, match=r"model 'a' that has an improper prior.*'mean'"):
        result.hypotheses("a", {"positive": lambda d: d["mean"] > 0})


def test_a_bad_fit_of_the_prior_is_a_warning(monkeypatch):
    result = mbf.compare([ordered], **QUIET)
    monkeypatch.setattr(draws_module, "tail_warnings", lambda *_: ["Heavy tails."])
    with pytest.warns(mbf.ReliabilityWarning, match="draws from the prior may miss.*Heavy tails"):
        table = result.hypotheses("ordered", {"h": lambda d: gap(d) > 1}, draws=1)
    assert repr(table).startswith("UNRELIABLE")
