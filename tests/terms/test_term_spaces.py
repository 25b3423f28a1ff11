"""Spaces, their priors and the search, on evidence that is a known function of the terms."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference.spaces import inclusion_of, subsets
from scipy.special import expit, logit, logsumexp

import pymc_mixbf as mbf
from pymc_mixbf._records import Candidate
from pymc_mixbf._terms.conditionals import Conditionals
from pymc_mixbf._terms.prior import SpacePrior
from pymc_mixbf._terms.space import Space, keys


@dataclass
class Known:
    """A model, and the family of its sub-models."""

    needs: dict
    exact: object
    ends = Candidate("full"), Candidate("smallest")

    def _candidate(self, name, data):
        raise NotImplementedError

    def _family(self, data, terms):
        self.space = Space.of(self.needs, terms, list(self.needs))
        return self

    def marginals(self, *arguments):
        return None


def run(needs, exact, **options):
    return mbf.compare_terms(Known(needs, exact), random_seed=1, progressbar=False, **options)


def free(count):
    return {f"x{j}": () for j in range(count)}


def assert_within_errors(result, exact, most, matched=False):
    table = result.inclusion(matched)
    assert table["mcse"].max() < most
    assert ((table["log_bf"] - exact) / table["mcse"]).abs().max() < 4


@st.composite
def hierarchies(draw):
    names = draw(st.permutations("abcdefg"))[: draw(st.integers(1, 7))]
    lower = [
        draw(st.sets(st.sampled_from(names[:j]), max_size=2)) if j else ()
        for j in range(len(names))
    ]
    return dict(sorted(zip(names, map(tuple, lower), strict=True)))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(hierarchies(), st.sampled_from([None, 0.2, "beta-binomial"]))
def test_listing_counting_and_proposing_agree_with_brute_force(needs, prior):
    space = Space.of(needs, None, list(needs))
    allowed = [s for s in subsets(needs) if all(set(needs[t]) <= set(s) for t in s)]
    models = space.listing(1000)
    assert sorted(map(tuple, map(space.names, models))) == sorted(allowed)
    assert np.isin(keys(np.vstack([space.neighbours(m) for m in models])), keys(models)).all()
    weights = SpacePrior.of(space, prior)
    weight, totals = np.exp(weights.log_weight(models)), weights.counted()
    assert np.exp(totals.log_sides) == pytest.approx(space.sides(models) @ weight)
    assert np.exp(totals.log_total) == pytest.approx(weight.sum())
    if prior == "beta-binomial":
        assert np.bincount(models.sum(axis=1), weight) == pytest.approx(1)

    rng, p = np.random.default_rng(0), len(space)
    earlier = np.argsort(space.order)[:, None] < np.argsort(space.order)
    slopes = rng.normal(0, 0.4, (2, p, p)) * earlier
    proposal = Conditionals(space, rng.random((2, p)), slopes, np.array([0.3, 0.7]))
    chances, drawn = np.exp(proposal.log_density(models)), keys(proposal.draw(4, 1024, rng))
    assert chances.sum() == pytest.approx(1)
    shares = (drawn == keys(models)[:, None]).mean(axis=1)
    assert (np.abs(shares - chances) < 5 * np.sqrt(chances / 4096) + 2 / 4096).all()


FACTORIAL = {"a": (), "b": (), "c": (), "a:b": ("a", "b"), "b:c": ("b", "c")}
SLOPES = np.array([1.0, -2.0, 0.3, 2.5, -1.0])


def bent(models):
    return models @ SLOPES + 0.7 * models[:, 0] * models[:, 2]


@pytest.mark.parametrize(
    ("prior", "weight"),
    [
        (None, lambda model: 1),
        (0.2, lambda model: 0.25 ** len(model)),
        ("beta-binomial", lambda model: 1 / [1, 3, 3, 3, 2, 1][len(model)]),
        (lambda terms: 3 * ("a" in terms) + (len(terms) < 3), None),
    ],
)
def test_inclusion_over_all_and_matched_models(prior, weight):
    result, weight = run(FACTORIAL, bent, model_prior=prior), weight or prior
    allowed = [s for s in subsets(FACTORIAL) if all(set(FACTORIAL[t]) <= set(s) for t in s)]
    exact = {s: bent(np.array([[t in s for t in FACTORIAL]]))[0] for s in allowed}
    table = result.inclusion()
    assert list(table) == ["log_bf", "mcse", "bf", "probability", "probability_mcse", "prior"]
    assert table["log_bf"].to_dict() == pytest.approx(inclusion_of(exact, weight))
    odds = logit(table["probability"]) - logit(table["prior"])
    assert odds.tolist() == pytest.approx(table["log_bf"].tolist())
    assert result.summary(None)[["probability", "prior"]].sum().tolist() == pytest.approx([1, 1])
    for term in FACTORIAL:
        having = [s for s in allowed if term in s and not any(term in FACTORIAL[t] for t in s)]
        lacking = [tuple(t for t in s if t != term) for s in having]
        means = [
            logsumexp([exact[s] for s in side], b=[weight(s) for s in side])
            - np.log(sum(map(weight, side)))
            for side in (having, lacking)
        ]
        assert result.inclusion(matched=True).loc[term, "log_bf"] == pytest.approx(
            means[0] - means[1]
        )


def test_forty_terms_with_stand_ins_and_pairs_that_work_only_together():
    kinds = np.array([[0, 30, 29, 28.0], [0, -4, -4, 5], [0, -2, 1, -1], [0, 200, -3, 197]])
    tables = np.resize(kinds, (20, 4))

    def exact(models):
        return tables[np.arange(20), models[:, ::2] + 2 * models[:, 1::2]].sum(axis=1)

    def side(columns):
        return logsumexp(tables[:, columns], axis=1)

    truth = np.column_stack([side([1, 3]) - side([0, 2]), side([2, 3]) - side([0, 1])]).ravel()
    assert_within_errors(run(free(40), exact), truth, 0.04)


def test_a_sampled_space_with_needs():
    """Twelve triples of two terms and their interaction, each of which has five models."""
    needs = {}
    for k in range(12):
        needs |= {f"a{k}": (), f"b{k}": (), f"a{k}:b{k}": (f"a{k}", f"b{k}")}
    slopes = np.resize([1.0, -1.5, 2.0, 20.0, -1.0, -2.0], (12, 3))
    result = run(needs, lambda models: models @ slopes.ravel())
    five = [(), (0,), (1,), (0, 1), (0, 1, 2)]
    own = [inclusion_of({s: row[list(s)].sum() for s in five}) for row in slopes]
    assert_within_errors(result, [value for found in own for value in found.values()], 0.03)
    assert_within_errors(result, slopes.ravel(), 0.03, matched=True)
    assert result.inclusion()["prior"].tolist() == pytest.approx([0.6, 0.6, 0.2] * 12)


def test_a_function_as_the_prior_of_a_sampled_space():
    slopes, odds = np.linspace(-3, 3, 22), np.linspace(0.2, 2, 22)

    def prior(terms):
        return np.prod([odds[int(term[1:])] for term in terms])

    result = run(free(22), lambda models: models @ slopes, model_prior=prior, target_mcse=0.03)
    assert_within_errors(result, slopes, 0.04)
    assert result.inclusion()["prior"].to_numpy() == pytest.approx(expit(np.log(odds)), abs=0.02)


def test_a_prior_that_allows_only_one_size():
    slopes = np.linspace(-1, 1, 12)
    result = run(
        free(12), lambda models: models @ slopes, model_prior=lambda terms: len(terms) == 3
    )
    exact = {s: slopes[list(s)].sum() for s in itertools.combinations(range(12), 3)}
    assert result.inclusion().loc["x0", "log_bf"] == pytest.approx(inclusion_of(exact)[0])


def test_a_space_that_no_search_can_learn_is_flagged():
    weights = np.random.default_rng(0).normal(0, 1000, 40)
    with pytest.warns(mbf.ReliabilityWarning, match="not explored well"):
        result = run(free(40), lambda models: 40 * np.sin(models @ weights) ** 999, max_seconds=3)
    assert not result.reliable
    assert "seem to support" in repr(result)


def test_a_search_that_the_time_cuts_short_is_flagged():
    with pytest.warns(mbf.ReliabilityWarning, match="time ran out"):
        result = run(free(40), lambda models: models.sum(axis=1) * 1.0, max_seconds=1e-4)
    assert isinstance(result.inclusion(), pd.DataFrame)


@pytest.mark.parametrize(
    ("needs", "options", "message"),
    [
        ({"a": ("b",), "b": ("c",), "c": ("a",)}, {}, "circular: '.' needs '.' needs '.' needs"),
        ({"a": ("a",)}, {}, "circular: 'a' needs 'a'"),
        ({"dose": (), "b": ("doze",)}, {}, "'b' needs 'doze'.*Did you mean 'dose'"),
        (FACTORIAL, {"terms": ["d"]}, "no term named 'd'"),
        (FACTORIAL, {"terms": []}, "no terms to compare"),
        (FACTORIAL, {"terms": ["a"]}, "'a:b' is not in `terms`.*needs 'a'"),
        (free(101), {}, "limit of 100"),
        (FACTORIAL, {"model_prior": 1.0}, "between 0 and 1"),
        (FACTORIAL, {"model_prior": "uniform"}, "beta-binomial"),
        (FACTORIAL, {"model_prior": lambda terms: -1}, "gave -1 for the terms"),
        (FACTORIAL, {"model_prior": lambda terms: terms["a"]}, "raised TypeError"),
        (FACTORIAL, {"model_prior": lambda terms: 0}, "weight of 0 to every model"),
    ],
)
def test_bad_terms_and_priors_are_named(needs, options, message):
    with pytest.raises(ValueError, match=message):
        run(needs, bent, **options)


def test_models_are_named_by_collections_or_labels():
    result = run(FACTORIAL, bent)
    for name in ["a", "b", "a:b"], {"b:a", "b", "a"}, "a + b + a:b", iter(["a", "b", "a : b"]):
        assert result.log_bf(name, "(none)") == pytest.approx(1.5)
    assert (result.log_bf("a", ["a"]), result.mcse([], ())) == (0, 0)
    assert result.summary(1, against=[])["log_bf"].item() == pytest.approx(2.5)
    with pytest.raises(ValueError, match="No model has 'a:b' without 'a'"):
        result.log_bf(["a:b"], [])
    with pytest.raises(KeyError, match="no term named 'd'"):
        result.log_bf(["d"], [])
