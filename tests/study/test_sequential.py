"""`sequential`: each look is right, whatever holds the rows."""

from collections import namedtuple
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from reference import curves
from reference.spaces import gaussian
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf._study.rows import first_rows

run = partial(mbf.sequential, random_seed=1, progressbar=False)
DATA = pd.DataFrame(curves.regression_data(300, np.random.default_rng(0)))


def assert_exact(study, exact, doubt=0.0):
    table = study.summary()
    assert table["reliable"].all()
    assert table["mcse"].max() <= 0.01
    z = (table["log_bf"] - list(map(exact, table.index))) / np.hypot(table["mcse"], doubt)
    assert z.abs().max() < 4


def test_fifty_looks_at_a_regression():
    plt.switch_backend("agg")
    study = run([curves.slope, curves.level], DATA)
    assert study.summary().index.name == "n"
    assert list(study.results) == list(range(6, 301, 6))
    assert_exact(study, partial(curves.regression_log_bf, DATA))
    ways = [way for result in study.results.values() for way in result.diagnostics["alignment"]]
    assert ways.count("refitted") > 90
    ax = study.plot()
    assert ax.get_xscale() == "linear"
    assert "evidence for 'slope'" in {text.get_text() for text in ax.texts}
    plt.close("all")


def test_a_likelihood_that_levels_off_under_a_long_prior_tail():
    counts, excess = np.random.default_rng(0).poisson(6.2, 30), np.geomspace(1e-9, 30, 20_000)
    mass = np.gradient(stats.gamma.cdf(excess, 0.1, scale=10))

    def raised(counts):
        pm.Poisson("k", 5 + pm.Gamma("excess", 0.1, 0.1), observed=counts)

    def exact(n):
        return np.log1p(mass @ np.expm1(counts[:n].sum() * np.log1p(excess / 5) - n * excess))

    models = [raised, lambda counts: pm.Poisson("k", 5, observed=counts)]
    assert_exact(run(models, counts, looks=range(10, 31, 4)), exact, 1e-5)


def test_the_mode_moves_from_a_spike_to_the_data():
    y, grid = np.random.default_rng(1).normal(0.9, 1, 60), np.sinh(np.arange(-16, 16, 0.002)) * 1e-5
    mass = np.gradient(stats.cauchy.cdf(grid, 0, 1e-5))

    def exact(n):
        return np.log(mass @ np.exp(y[:n].sum() * grid - n * grid**2 / 2))

    assert_exact(
        run(curves.of_mean(lambda: pm.Cauchy("mean", 0, 1e-5)), y, looks=[5, 30, 40, 60]),
        exact,
        1e-5,
    )


@pytest.mark.parametrize("form", ["shape", "dims"])
def test_a_model_that_gains_a_latent_variable_with_each_row(form):
    def noisy(y):
        pm.modelcontext(None).add_coord("row", range(len(y)))
        own = pm.Normal("own", 0, 0.7, **{"shape": len(y)} if form == "shape" else {"dims": "row"})
        pm.Normal("y", own, 1, observed=y)

    def exact(n):
        return gaussian(curves.Y[:n], 0.7 * np.eye(n), 1.0) - stats.norm.logpdf(curves.Y[:n]).sum()

    assert_exact(run([noisy, curves.null], curves.Y, looks=[3, 5, 8]), exact)


def test_a_bad_row_fails_the_looks_that_have_it():
    data = DATA[:40].assign(x=DATA["x"].mask(DATA.index == 25))
    with pytest.warns(UserWarning, match="2 of 4 comparisons failed.*30.*NaN"):
        study = run([curves.slope, curves.level], data, looks=[10, 20, 30, 40])
    assert list(study.errors) == [30, 40]


def test_two_groups_and_first_rows_that_say_nothing():
    first, second = np.array([1.0, 1, 2, 4, 3]), pd.Series([0.0, 0, 1], [2, 1, 0])
    study = run(mbf.defaults.t_test(), (first, second))
    assert list(study.results) == [3, 4, 5]
    alone = mbf.compare(mbf.defaults.t_test(), (first[:4], second), progressbar=False)
    assert study.summary()["log_bf"][4] == pytest.approx(alone.log_bf("effect", "null"))


def test_terms_as_the_data_came_in():
    model = mbf.defaults.Linear("y ~ x")
    table = run(model, DATA, looks=[20, 300]).inclusion()
    alone = mbf.compare_terms(model, DATA[:20], progressbar=False)
    assert table["log_bf"][20, "x"] == pytest.approx(alone.log_bf("x", []))


def test_the_first_rows_of_each_kind_of_data():
    pair, two = namedtuple("Pair", "a b"), partial(min, 2)
    assert first_rows({"y": [1, 2, 3], "sigma": 2.0, "name": "abc"}, two) == {
        "y": [1, 2],
        "sigma": 2.0,
        "name": "abc",
    }
    assert first_rows(pair([1, 2, 3], [4]), two) == pair([1, 2], [4])
    assert first_rows((1.0, 2.0, 3.0), two) == (1.0, 2.0)
    assert [len(x) for x in first_rows([np.ones(3), np.ones(4)], two)] == [2, 2]
    assert first_rows([[1, 2, 3], [4, 5, 6]], two) == [[1, 2], [4, 5]]
    assert first_rows([[1, 2], [3, 4], [5, 6]], two) == [[1, 2], [3, 4]]
    with pytest.warns(UserWarning, match="the number 3 beside 3 rows"):
        first_rows({"N": 3, "y": [1, 2, 3]}, two)
    assert first_rows(pl.from_pandas(DATA), two).shape == (2, 2)
    assert first_rows(pd.Series([5, 6, 7], [2.0, 1.0, 0.0]), two).tolist() == [5, 6]


@pytest.mark.parametrize(
    ("data", "looks", "message"),
    [
        (DATA, [10, 301], "up to 301, but the data have 300 rows"),
        (DATA, [10, 10], "none twice"),
        (DATA, [0], "at least 1"),
        (DATA, [2.5], "whole number"),
        (3.0, None, "have no rows"),
    ],
)
def test_bad_arguments_are_named(data, looks, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run([curves.slope, curves.level], data, looks=looks)
