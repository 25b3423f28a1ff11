"""Rounding, and what text and HTML show."""

import pickle
from decimal import Decimal
from fractions import Fraction
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import log, nan
from results.outcomes import AWKWARD, comparison

from pymc_mixbf._messages import NO_ACTION
from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._results.rounding import exp_text, log_text, probability_text


@pytest.mark.parametrize(
    ("figure", "as_log", "as_bf"),
    [
        (Figure(8.489226, 0.008), "8.489 ± 0.008", "4860"),
        (Figure(-8.489226, 1e-4), "-8.489", "2.057e-04"),
        (Figure(log(2), 1e-15), "0.693", "2.000"),
        (Figure(-log(2.07), 0.012), "-0.728 ± 0.012", "0.483"),
        (Figure(-1e-9, 0.1), "0.00 ± 0.10", "1.0"),
        (Figure(995.6995, 0.03), "995.70 ± 0.03", "2.67e+432"),
        (Figure(log(9.9999e20), 0.03), "48.35 ± 0.03", "1.0e+21"),
        (Figure(-5000, 25), "-5000 ± 25", "3e-2172"),
        (Figure(-log(50), bound="<"), "< -3.9", "< 0.020"),
        (Figure(nan), "-", "-"),
    ],
)
def test_rounding(figure, as_log, as_bf):
    assert (log_text(figure, with_error=True), exp_text(figure)) == (as_log, as_bf)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e5, 1e5), st.floats(-12, -0.5))
def test_rounding_loses_less_than_the_error_or_the_fourth_figure(value, log10_error):
    error = 10**log10_error
    shown = Decimal(exp_text(Figure(value, error))).ln()
    assert float(shown) == pytest.approx(value, abs=max(error / 2, 5e-4))


def test_a_probability_is_never_rounded_to_certainty():
    assert probability_text(Figure(-0.0, 0.0)) == "> 0.9999"
    assert probability_text(Figure(-1e-5, 0.005)) == "> 0.99"


@pytest.mark.parametrize(
    ("log_bf", "error", "finding", "meaning"),
    [
        (log(2.07), 1e-14, "favour 'a' over 'b' by a Bayes factor of 2.070.", "anecdotal evidence"),
        (-log(45), 0.01, "favour 'b' over 'a' by a Bayes factor of 45.0.", "very strong evidence"),
        (log(10), 0.05, "by a Bayes factor of 10.0.", "moderate to strong evidence"),
        (log(500), 0.7, "by a Bayes factor of 500.", "extreme evidence"),
        (0.03, 0.02, "Neither 'a' nor 'b' is clearly ahead", "Monte Carlo error: 2%."),
        (log(20), nan, "of 'a' over 'b' is more than 20.", "at least strong evidence"),
    ],
)
def test_the_finding_leads_in_text_and_in_html(log_bf, error, finding, meaning):
    result = comparison({"a": log_bf, "b": 0.0}, [0, error])
    first, second, *_ = repr(result).splitlines()
    assert finding in first
    assert meaning in second
    assert Page(result._repr_html_()).text.startswith(first + second)
    assert "e-14" not in repr(result)


def test_a_note_that_calls_for_no_action_is_kept_but_not_shown():
    notes = ("Choose the priors.", f"It was normalised. {NO_ACTION}")
    result = comparison({"a": 0.0, "b": -1.0}, notes=notes)
    assert result.notes == list(notes)
    for shown in repr(result), result._repr_html_():
        assert "Choose the priors." in shown
        assert "normalised" not in shown


def test_a_message_about_many_models_is_shown_once():
    names = [f"y ~ x{i}" for i in range(23)] + ["Bayes' own"]
    terms = [", ".join(["Intercept", *(f"x{j}" for j in range(i + 1))]) for i in range(24)]
    notes = [
        f"Model '{name}' has Bambi's default priors for {listed}. Choose them."
        for name, listed in zip(names[:-1], terms, strict=False)
    ] + [f"The Potential 'p' in model {name!r} counts as likelihood." for name in names]
    warnings = [f"Model {name!r}: Pareto k is {0.8 + i / 7:.2f}." for i, name in enumerate(names)]
    warnings.append(f"Model {names[5]!r}: its chains disagree.")
    result = comparison(dict.fromkeys(names, 0.0), notes=tuple(notes), warnings=tuple(warnings))
    assert (result.notes, result.warnings) == (notes, warnings)
    for shown in " ".join(repr(result).split()), Page(result._repr_html_()).text:
        for words in "default priors", "counts as likelihood", "Pareto k", "chains disagree":
            assert shown.count(words) == 1
        assert "23 more like this are in .warnings, about 'y ~ x1', 'y ~ x2'" in shown
    assert repr(result.summary()).count("Pareto k") == 1


def test_bayes_factors_are_text_that_is_ordered_by_value():
    logs = {"half": -0.7, "far": -900.0, "best": 0.0, "tiny": -20.0, "farther": -5000.0}
    order = ["farther", "far", "tiny", "half", "best"]
    summary = comparison(logs).summary()
    for table in summary, pickle.loads(pickle.dumps(summary)), summary.iloc[::-1].copy():
        bf = table["bf"]
        assert (bf.max(), bf.idxmax(), bf.idxmin()) == ("1", "best", "farther")
        assert bf.min() == min(bf) == bf["farther"]
        assert list(table.sort_values("bf").index) == list(bf.sort_values().index) == order
        assert set(table.index[bf > 1 / 3]) == {"best", "half"}
        assert (bf > 0).all()
    bf = summary["bf"]
    assert list(bf == 1) == list(bf == "1") == list(~(bf != 1)) == [True] + [False] * 4
    assert Fraction(1, 10**400) < bf["far"] < Decimal("1e-390")
    assert np.float64(0.4) < bf["half"] < "5e-1"
    assert all(isinstance(text, str) for text in bf)
    assert bf.str.contains("e-").sum() == 3
    assert bf.astype(float)["half"] == 0.4966


def test_inclusion_factors_beyond_floats_and_unknown_factors():
    result = comparison({"a": 0.0, "b": -800.0, "c": -2000.0, "failed": nan})
    bf = result.inclusion({"ab": ["a", "b"], "a": ["a"], "c": ["c"]})["bf"]
    assert list(bf.sort_values().index) == ["c", "a", "ab"]
    assert list(bf > 10**400) == [True, False, False]
    bf = result.summary()["bf"]
    assert (bf["failed"], bf.idxmax(), bf.max()) == ("-", "a", "1")
    assert list(bf[::-1].sort_values(ascending=False).index) == ["a", "b", "c", "failed"]
    assert not (bf < 1)["failed"]
    assert not (bf >= 1)["failed"]


def views(result):
    groups = {"<b>label</b>": result.names[:1]}
    tables = result.summary(), result.matrix(), result.probabilities(), result.inclusion(groups)
    return result, *tables


def test_no_view_prints_an_infinity():
    for view in views(comparison({"a": 0.0, "b": -5000.0})):
        assert "inf" not in repr(view) + view._repr_html_()
    assert "Bayes factor of 2.968e+2171." in repr(comparison({"a": 0.0, "b": -5000.0}))


def test_warnings_come_first_in_every_view():
    result = comparison({"a": 0.0, "b": -1.0}, warnings=("Chains disagree.",), notes=("A note.",))
    for view in views(result):
        assert repr(view).startswith("UNRELIABLE")
        assert view._repr_html_().index("Chains disagree.") < view._repr_html_().index("<table")
    assert "A note." in repr(result)
    assert comparison({"a": 0.0, "b": -1.0}, notes=("A note.",)).reliable


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_html():
    names = [*AWKWARD, "long " * 40 + "end"]
    result = comparison(
        dict.fromkeys(names[1:], 0.0), warnings=(AWKWARD[1],), notes=("<i>note</i>",)
    )
    for view in views(result):
        page = Page(view._repr_html_())
        assert not page.tags & {"script", "b", "i"}
        assert AWKWARD[1] in page.text
    assert names[-1] in Page(result._repr_html_()).text


def test_a_table_is_rounded_in_print_only_and_never_shows_stale_figures():
    table = comparison({"a": 0.0, "b": -1.23456789}, 0.1).summary()
    assert table.loc["b", "log_bf"] == -1.23456789
    assert " -1.23 " in repr(table)
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    assert type(table.tail(1)) is pd.DataFrame
    table.loc["b", "log_bf"] = 77.0
    assert repr(table) == repr(pd.DataFrame(table))
