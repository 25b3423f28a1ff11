"""`compare_many` and `prior_sensitivity` in one process."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from results.outcomes import AWKWARD, comparison
from scipy.special import expit
from study.normal_means import QUICK, assert_right, datasets, exact_log_bf, models

import pymc_mixbf as mbf
from pymc_mixbf._study.curves import Sensitivity
from pymc_mixbf._study.study import Entry, Study


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_each_data_set_gets_its_own_bayes_factor():
    data = [*datasets(4), np.arange(7.0)]
    study = mbf.compare_many(models(), iter(data), model_prior=[1, 3], random_seed=1, **QUICK)
    for result, y in zip(study.results, data, strict=True):
        assert_right(result, y)
    table, exact = study.summary(), np.array([exact_log_bf(y) for y in data])
    assert table["log_bf"].tolist() == [r.log_bf("effect", "null") for r in study.results]
    assert table["mcse"].tolist() == [r.mcse("effect", "null") for r in study.results]
    assert table["P(effect)"].to_numpy() == pytest.approx(expit(table["log_bf"] - np.log(3)))
    assert table["best"].tolist() == np.where(exact > 0, "effect", "null").tolist()
    assert study.summary("null")["log_bf"].equals(-table["log_bf"])
    assert table["reliable"].all()
    assert table["random_seed"].is_unique

    alone = mbf.compare(models(), data[2], random_seed=table["random_seed"][2], **QUICK)
    assert alone.log_bf("effect", "null") == pytest.approx(table["log_bf"][2], abs=1e-9)


def test_a_failure_is_recorded_and_the_rest_go_on():
    data = {"bad": "no numbers", ("site", 2): datasets(1)[0]}
    with pytest.warns(UserWarning, match="1 of 2 comparisons failed.*'bad'"):
        study = mbf.compare_many(models(), data, posteriors=True, random_seed=1, **QUICK)
    assert study.results["bad"] is None
    assert list(study.errors) == ["bad"]
    assert "Model 'effect'" in study.errors["bad"]
    assert study.summary()["reliable"].to_dict() == {"bad": False, ("site", 2): True}
    assert repr(study).startswith("UNRELIABLE")
    result = study.results["site", 2]
    assert_right(result, data["site", 2])
    draws, y = result.posterior("effect").posterior["mean"].to_numpy(), data["site", 2]
    assert draws.shape == (4, 100)
    error = (draws.size * (len(y) + 1)) ** -0.5
    assert draws.mean() == pytest.approx(y.sum() / (len(y) + 1), abs=4 * error)


def test_unreliable_comparisons_give_one_warning(monkeypatch):
    from pymc_mixbf._hypermodel import evidence

    monkeypatch.setattr(evidence, "disagreement", lambda *_: ["The checks disagree."])
    with pytest.warns(mbf.ReliabilityWarning) as caught:
        study = mbf.compare_many(models(), datasets(2), random_seed=1, **QUICK)
    [message] = [str(w.message) for w in caught if w.category is mbf.ReliabilityWarning]
    assert "2 of 2" in message
    assert not study.summary()["reliable"].any()
    with pytest.raises(mbf.ReliabilityWarning), warnings.catch_warnings():
        mbf.compare(models(), datasets(1)[0], **QUICK)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"datasets": []}, ValueError, "empty"),
        ({"datasets": pd.DataFrame({"y": [1]})}, TypeError, "list of data sets"),
        ({"models": [print]}, mbf.ModelError, "at least two"),
        ({"models": {"a": pm.Model(), "b": print}}, mbf.ModelError, "already holds its data"),
        ({"drawz": 3}, TypeError, "drawz"),
        ({"draws": -1}, ValueError, "draws"),
        ({"model_prior": {"other": 1}}, ValueError, "other"),
        ({"random_seed": -1}, ValueError, "random_seed"),
        ({"executor": ThreadPoolExecutor}, TypeError, "executor"),
        ({"folder": __file__}, NotADirectoryError, "is a file"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, kind, message):
    with pytest.raises(kind, match=message):
        mbf.compare_many(**{"models": models(), "datasets": datasets(1), **arguments})


def test_data_that_cannot_travel_are_named():
    with ThreadPoolExecutor(1) as pool, pytest.raises(TypeError, match="position 1 cannot be"):
        mbf.compare_many(models(), [0, threading.Lock()], executor=pool)


def test_prior_sensitivity_follows_the_exact_curve():
    y, scales = datasets(4)[3], np.array([100.0, 0.1, 1, 10_000])
    curve = mbf.prior_sensitivity(models, y, values=scales, random_seed=1, **QUICK)
    for scale, result in curve.results.items():
        assert_right(result, y, scale)
    ax = curve.plot("null", "effect")
    x, log_bf = ax.containers[0].lines[0].get_data()
    assert (list(x), ax.get_xscale()) == (sorted(scales), "log")
    assert list(log_bf) == [curve.results[scale].log_bf("null", "effect") for scale in x]


@pytest.mark.parametrize(
    ("values", "kind"), [([], ValueError), ([1, 1], ValueError), ([[1]], TypeError)]
)
def test_bad_values(values, kind):
    with pytest.raises(kind, match="values"):
        mbf.prior_sensitivity(models, values=values)


def test_labels_stay_text_and_doubts_show():
    figures = dict.fromkeys(AWKWARD[1:3], 0.0)
    ends = comparison(figures), comparison(figures, warnings=("Doubtful.",)), AWKWARD[1]
    entries = [Entry(label, 0, end) for label, end in zip(AWKWARD, ends, strict=False)]
    curve = Sensitivity(entries, by_label=True)
    assert "<script>" not in curve._repr_html_()
    ax = curve.plot()
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()][2] == AWKWARD[2]
    assert "unreliable" in ax.get_title()


def test_a_long_study_in_which_everything_failed_still_prints():
    study = Study([Entry(i, 0, "ValueError: no") for i in range(30)], by_label=False)
    assert "30 of 30 comparisons failed" in repr(study)
    assert "first 20 of 30" in repr(study)
    assert study.summary()["log_bf"].isna().all()
