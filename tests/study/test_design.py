"""`design`: its shares against exact chances, and each simulation against its exact evidence."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from reference import curves
from scipy import optimize, stats

import pymc_mixbf as mbf
from pymc_mixbf.defaults import t_test

run = partial(mbf.design, random_seed=1, progressbar=False)


def shifted(n, rng):
    return rng.normal(0.4, 1, n)


def log_bf_at(t, n):
    data = stats.zscore(np.arange(n), ddof=1) + t / n**0.5
    return mbf.compare(t_test(), data, progressbar=False).log_bf("effect", "null")


def test_the_shares_of_a_t_test_are_those_of_the_noncentral_t():
    result = run(t_test(), shifted, sizes=[50, 25], simulations=600, threshold=3)
    table = result.summary()
    assert table.index.tolist() == [25, 50]
    assert table[["effect", "null", "undecided"]].sum(axis=1).tolist() == pytest.approx([1, 1])
    for n, row in table.iterrows():
        t = stats.nct(n - 1, 0.4 * n**0.5)
        high, low = (
            optimize.brentq(lambda x, n=n, level=level: log_bf_at(x, n) - level, 0, 5, xtol=1e-3)
            for level in (np.log(3), -np.log(3))
        )
        for name, chance in (
            ("effect", t.sf(high) + t.cdf(-high)),
            ("null", t.cdf(low) - t.cdf(-low)),
        ):
            assert row[f"{name}_mcse"] == pytest.approx(np.sqrt(row[name] * (1 - row[name]) / 600))
            assert row[name] == pytest.approx(chance, abs=4 * row[f"{name}_mcse"])
    plt.switch_backend("agg")
    assert len(result.plot().containers) == 3
    assert "600 simulations" in repr(result)
    plt.close("all")


def test_each_simulation_of_a_pymc_pair_stops_where_its_exact_evidence_does():
    made = []

    def simulate(n, rng):
        made.append(curves.regression_data(n, rng))
        return made[-1]

    sizes, models = [20, 40], [curves.slope, curves.level]
    result = run(models, simulate, sizes=sizes, simulations=24, threshold=3, stop_early=True)
    assert [len(data["y"]) for data in made] == [40] * 24
    table, ends = result.simulations(), []
    for (n, k), row in table.iterrows():
        assert row["mcse"] < 0.15
        assert row["log_bf"] == pytest.approx(
            curves.regression_log_bf(made[k], n), abs=4 * row["mcse"]
        )
        assert abs(abs(row["log_bf"]) - np.log(3)) > 4 * row["mcse"] or row["mcse"] <= 0.01
        ends += [n] * (row["decision"] != "undecided" or n == 40)
    assert len(ends) == 24
    summary = result.summary()
    assert summary["slope"].tolist() == [
        (table.loc[:n, "decision"] == "slope").sum() / 24 for n in sizes
    ]
    assert summary["mean_size"].tolist() == pytest.approx([20, np.mean(ends)])


def test_failed_and_flagged_simulations_are_counted():
    def faulty(n, rng):
        if (chance := rng.random()) < 0.2:
            raise RuntimeError("no subjects")
        return np.ones(n) if chance < 0.4 else 5 + shifted(n, rng)

    with pytest.warns(UserWarning, match="comparisons failed, and count as undecided"):
        result = run(t_test(), faulty, sizes=10, simulations=40)
    row, errors = result.summary().loc[10], result.simulations()["error"]
    assert row["failed"] == (errors != "").sum() == 40 * row["undecided"] > 5
    assert errors.str.contains("simulate: RuntimeError").any()
    assert errors.str.contains("do not vary").any()

    def doubtful(y):
        mean = pm.Normal("mean")
        pm.Potential("positive", pm.math.switch(mean > 0, 0, -np.inf))
        pm.Normal("y", mean, 1, observed=y)

    with pytest.warns(mbf.ReliabilityWarning, match="2 of 2 comparisons are unreliable"):
        assert (
            run([doubtful, curves.null], shifted, sizes=10, simulations=2).summary()["flagged"][10]
            == 2
        )


def test_it_resumes_and_gives_the_same_on_an_executor(tmp_path, monkeypatch):
    again = partial(run, t_test(), shifted, sizes=[10, 30], threshold=3)
    whole = again(simulations=30).simulations()
    with ThreadPoolExecutor(2) as executor:
        again(simulations=20, folder=tmp_path, executor=executor)
    calls, candidate = [], type(t_test()["null"])._candidate
    monkeypatch.setattr(
        type(t_test()["null"]), "_candidate", lambda *x: calls.append(1) or candidate(*x)
    )
    with warnings.catch_warnings(action="error"):
        pd.testing.assert_frame_equal(again(simulations=30, folder=tmp_path).simulations(), whole)
    assert len(calls) == 2 * 2 * 10
    file = min(tmp_path.glob("0*.json"))
    file.write_text(file.read_text().replace("-", "", 1))
    with pytest.warns(UserWarning, match="computed again.*damaged"):
        pd.testing.assert_frame_equal(again(simulations=30, folder=tmp_path).simulations(), whole)
    with pytest.raises(ValueError, match="other options"):
        again(simulations=30, folder=tmp_path, threshold=10)
    with pytest.raises(ValueError, match="other models"):
        run(t_test(1), shifted, sizes=10, threshold=3, folder=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"threshold": 1}, "above 1"),
        ({"sizes": []}, "at least one"),
        ({"simulations": 0}, "at least 1"),
        ({"simulate": 3}, r"simulate\(n, rng\)"),
        ({"posteriors": True}, "keeps no posteriors"),
        ({"models": {"undecided": curves.null, "b": curves.null}}, "column 'undecided' of its own"),
        ({"target": 1}, "unexpected keyword"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**{"models": t_test(), "simulate": shifted, "sizes": 10} | arguments)
