"""`hypotheses` in models that share improper priors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_mixbf as mbf
from pymc_mixbf.defaults import Linear, t_test

QUIET = {"random_seed": 1, "progressbar": False}
Y = np.random.default_rng(0).normal(0.3, 1, 12)
ONE_SIDED = mbf.compare([t_test(1, "greater")["effect"], lambda _: t_test(1)["effect"]], Y, **QUIET)


def assert_positive_half(table):
    row, exact = table.iloc[0], ONE_SIDED.log_bf(*ONE_SIDED.names)
    assert row["mcse"] < 0.01
    assert row["log_bf"] == pytest.approx(exact, abs=4 * row["mcse"])


def written(noise, is_standardised):
    def effect(y):
        sigma = noise()
        mean = pm.Cauchy("delta", 0, 1) * sigma if is_standardised else pm.Cauchy("delta", 0, sigma)
        pm.Normal("y", pm.Deterministic("mean", 1 * mean), sigma, observed=y)

    return [effect, lambda y: pm.Normal("y", 0, noise(), observed=y)]


def of_log():
    return pm.math.exp(pm.Flat("noise"))


def with_potential():
    sigma = pm.HalfFlat("noise")
    mbf.prior_potential("jeffreys", -pm.math.log(sigma))
    return sigma


@pytest.mark.parametrize(("noise", "is_standardised"), [(of_log, True), (with_potential, False)])
def test_a_sign_has_a_prior_chance_and_a_size_in_raw_units_has_none(noise, is_standardised):
    result = mbf.compare(written(noise, is_standardised), Y, shared=["noise"], **QUIET)
    assert_positive_half(result.hypotheses("effect", {"positive": lambda d: d["delta"] > 0}))
    for test in lambda d: abs(d["mean"]) < 0.1, lambda d: d["noise"] < 4:
        with pytest.raises(mbf.ModelError, match=r"improper prior.*'noise'.*no prior chance"):
            result.hypotheses("effect", {"bad": test}, draws=4096)


def test_the_default_t_test():
    result = mbf.compare(t_test(1), Y, **QUIET)
    assert_positive_half(result.hypotheses("effect", {"positive": lambda d: d["mu"] > 0}))
    table = result.hypotheses("effect", {"small": lambda d: abs(d["delta"]) < 1})
    assert table["prior"].item() == pytest.approx(0.5, abs=0.006)
    with pytest.raises(mbf.ModelError, match="no prior chance"):
        result.hypotheses("effect", {"small": lambda d: abs(d["mu"]) < 1})


def test_an_order_in_the_default_anova():
    frame = pd.DataFrame({"dose": list("abc") * 10, "y": np.resize(Y, 30) + [0, 3, 6] * 10})
    result = mbf.compare([Linear("y ~ dose"), Linear("y ~ 1")], frame, **QUIET)
    rising = {"rising": lambda d: (d["dose"].diff("dose_dim") > 0).all("dose_dim")}
    row = result.hypotheses("y ~ dose", rising).iloc[0]
    assert row["mcse"] < 0.01
    assert row["log_bf"] == pytest.approx(np.log(6), abs=4 * row["mcse"])
    small = {"small": lambda d: abs(d["dose"]).max("dose_dim") / d["sigma"] < 2}
    assert 0.5 < result.hypotheses("y ~ dose", small)["prior"].item() < 0.95


def test_a_bound_far_from_the_data_has_no_prior_chance_either():
    def model(slope):
        top = pm.Deterministic("top", pm.Flat("level") + slope)
        pm.Normal("y", top, of_log(), observed=Y)

    models = {"slope": lambda: model(pm.Normal("slope")), "level": lambda: model(0)}
    result = mbf.compare(models, shared=["level", "noise"], **QUIET)
    for test in lambda d: d["top"] > -200, lambda d: abs(d["level"] - 1) < 1e-3:
        with pytest.raises(mbf.ModelError, match="no prior chance"):
            result.hypotheses("slope", {"bad": test}, draws=4096)
