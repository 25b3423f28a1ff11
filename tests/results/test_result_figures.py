"""Bayes factors, probabilities and their errors, against values worked out directly."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy import nan
from results.outcomes import comparison, draws, outcome
from scipy.special import logsumexp, softmax

from pymc_mixbf import ReliabilityWarning
from pymc_mixbf._results import Comparison, check_model_prior

THREE = {"a": -11.0, "b": -10.0, "c": -10.5}
COVARIANCE = 1e-4 * np.array([[4.0, 1, -1], [1, 2, 0.5], [-1, 0.5, 3]])


def test_bayes_factor_is_for_the_first_over_the_second():
    result = comparison(THREE, COVARIANCE)
    assert result.log_bf("b", "a") == 1
    assert result.bf("a", "b") == pytest.approx(np.exp(-1))
    assert result.mcse("a", "b") == result.mcse("b", "a") == pytest.approx(0.02)
    assert (result.log_bf("a", "a"), result.mcse("a", "a")) == (0, 0)
    assert dict(result.log_marginal) == THREE


def test_tables_put_the_best_model_first():
    result = comparison(THREE, COVARIANCE)
    summary, matrix = result.summary(), result.matrix()
    assert list(summary.index) == list(matrix.index) == list(matrix.columns) == ["b", "c", "a"]
    assert summary["log_bf"].tolist() == [0, -0.5, -1]
    assert summary["plain_log_bf"].tolist() == pytest.approx([0, -0.4, -1.1])
    assert matrix.loc["c", "a"] == 0.5
    assert result.matrix(errors=True).loc["c", "a"] == pytest.approx(0.03)


def test_errors_of_probabilities_and_inclusion_match_simulation():
    prior = np.array([0.5, 0.2, 0.3])
    result = comparison(THREE, COVARIANCE, model_prior=prior)
    runs = np.random.default_rng(0).multivariate_normal(list(THREE.values()), COVARIANCE, 100_000)
    p = softmax(runs + np.log(prior), axis=1)
    table = result.probabilities().loc[list(THREE)]
    assert table["probability"].to_numpy() == pytest.approx(p.mean(axis=0), abs=1e-4)
    assert table["mcse"].to_numpy() == pytest.approx(p.std(axis=0), rel=0.01)
    log_bf = np.log((p[:, 0] + p[:, 2]) / p[:, 1]) - np.log(0.8 / 0.2)
    row = result.inclusion({"x": ["a", "c"]}).loc["x"]
    assert row["log_bf"] == pytest.approx(log_bf.mean(), abs=5e-4)
    assert row["mcse"] == pytest.approx(log_bf.std(), rel=0.01)


def test_another_prior_changes_probabilities_only():
    result = comparison({"a": 0.0, "b": np.log(3)})
    table = result.probabilities({"b": 1, "a": 9})
    assert table["probability"].to_dict() == pytest.approx({"a": 0.75, "b": 0.25})
    assert list(table.index) == ["a", "b"]
    assert result.probabilities()["probability"].tolist() == pytest.approx([0.75, 0.25])
    assert result.probabilities({"a": 1, "b": 0})["probability"].tolist() == [1, 0]


def test_inclusion_holds_at_log_bayes_factors_in_the_thousands():
    result = comparison({"null": -9000.0, "x": -4000.0, "z": -9001.0, "x+z": -4001.0}, 0.01)
    table = result.inclusion({"x": ["x", "x+z"], "z": ["z", "x+z"], "one": "null"})
    assert table["log_bf"].to_dict() == pytest.approx(
        {"x": 5000, "z": -1, "one": -5000 - logsumexp([0, -1]) + np.log(3)}
    )
    assert table.loc["z", "mcse"] == pytest.approx(0.01 * np.sqrt(2))
    assert table.loc["x", "bf"] == "2.97e+2171"
    assert result.bf("x", "null") == np.inf


def test_failed_and_unvisited_models_leave_the_others_alone():
    sound = comparison({"a": -1.0, "b": -2.0}, 0.01)
    result = comparison({"failed": nan, "a": -1.0, "unseen": 5.0, "b": -2.0}, [1, 0.01, nan, 0.01])
    assert list(result.summary().index) == ["a", "b", "unseen", "failed"]
    assert result.summary().head(2).iloc[:, :-1].equals(sound.summary().iloc[:, :-1])
    assert result.inclusion({"a": ["a", "failed"]}).loc["a", "mcse"] == sound.mcse("a", "b")
    assert result.log_bf("unseen", "a") == 6
    assert np.isnan([result.mcse("unseen", "a"), result.log_bf("failed", "a")]).all()
    assert result.summary().loc["unseen", "bf"] == "< 400"
    assert "> -6.0" in repr(result.matrix())


def test_nothing_is_made_up_when_every_model_failed():
    result = comparison({"a": nan, "b": nan})
    assert "No Bayes factor" in repr(result)
    assert result.probabilities()["probability"].isna().all()
    with pytest.raises(ValueError, match="'a': it failed"):
        result.posterior("a")


def test_only_ratios_are_given_under_an_improper_prior():
    result = comparison(THREE, absolute=False)
    assert result.log_marginal.isna().all()
    assert result.summary()["log_marginal"].isna().all()
    assert result.log_bf("b", "a") == 1


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": 1}, r"leaves out \['b'\]"),
        ({"a": 1, "b": 1, "z": 1}, r"names \['z'\]"),
        ({"a": -1, "b": 2}, "not negative"),
        ({"a": nan, "b": 2}, "finite"),
        ({"a": 0, "b": 0}, "not all zero"),
        ([1, 2, 3], "one number for each"),
        ("uniform", "names to numbers"),
    ],
)
def test_bad_model_prior(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check_model_prior(prior, ("a", "b"))


def test_bad_names_and_groups():
    result = comparison(THREE)
    with pytest.raises(KeyError, match=r"no model named 'z'.*'a', 'b', 'c'"):
        result.log_bf("a", "z")
    with pytest.raises(ValueError, match="'all' holds every model"):
        result.inclusion({"all": list(THREE)})
    with pytest.raises(TypeError, match="map each label"):
        result.inclusion(["a"])


def test_extend_issues_the_new_warnings_and_keeps_the_model_prior():
    def extend(*, target_mcse, **_):
        return outcome(THREE, target_mcse, warnings=("The time ran out.",))

    result = comparison(THREE, extend=extend, model_prior=[2, 1, 1])
    with pytest.warns(ReliabilityWarning, match="time ran out") as caught:
        longer = result.extend(target_mcse=1e-5)
    assert caught[0].filename == __file__
    assert (result.reliable, longer.reliable) == (True, False)
    assert longer.probabilities().loc["a", "prior"] == 0.5


def test_posterior_is_drawn_once_and_survives_pickling():
    calls = []

    def draw():
        calls.append(1)
        return {"posterior": draws(x=np.ones((2, 5)))}

    result = Comparison(replace(outcome(THREE), posteriors={"a": draw}, extend=lambda: None))
    assert not calls
    result.posterior("a").posterior["x"].values[:] = 7  # the user's copy, not ours
    copy = pickle.loads(pickle.dumps(result))
    assert len(calls) == 1
    assert copy.posterior("a").posterior["x"].mean() == 1
    assert repr(copy) == repr(result)
    with pytest.raises(RuntimeError, match="cannot be extended"):
        copy.extend(draws=10)
