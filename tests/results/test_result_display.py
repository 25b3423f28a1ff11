"""Rounding, and what text and HTML show."""

import pickle
from decimal import Decimal
from html.parser import HTMLParser

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import log, nan
from results.outcomes import AWKWARD, comparison

from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._results.rounding import bf_text, exp_text, log_text, probability_text


@pytest.mark.parametrize(
    ("figure", "as_log", "as_bf"),
    [
        (Figure(8.489226, 0.008), "8.4892 ± 0.0080", "4862"),
        (Figure(-8.489226, 1e-4), "-8.48923 ± 0.00010", "1/4862.10"),
        (Figure(log(2), 1e-15), "0.693147 ± 1.0e-15", "2.000000"),
        (Figure(-1e-9, 0.1), "0.00 ± 0.10", "1/1.00"),
        (Figure(995.6995, 0.03), "995.699 ± 0.030", "2.672e+432"),
        (Figure(log(9.9999e20), 0.03), "48.354 ± 0.030", "1.00e+21"),
        (Figure(-5000, 25), "-5000 ± 25", "3e-2172"),
        (Figure(-log(50), bound="<"), "< -3.9", "< 1/50.0"),
        (Figure(nan), "-", "-"),
    ],
)
def test_rounding(figure, as_log, as_bf):
    assert (log_text(figure, with_error=True), bf_text(figure)) == (as_log, as_bf)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e5, 1e5), st.floats(-12, -0.5))
def test_rounding_loses_far_less_than_the_error(value, log10_error):
    error = 10**log10_error
    shown = Decimal(exp_text(Figure(value, error))).ln()
    assert float(shown) == pytest.approx(value, abs=max(error / 10, 1e-6))


def test_a_probability_is_never_rounded_to_certainty():
    assert probability_text(Figure(-0.0, 0.0)) == "> 0.9999999"
    assert probability_text(Figure(-1e-5, 0.005)) == "> 0.99"


def views(result):
    groups = {"<b>label</b>": result.names[:1]}
    tables = result.summary(), result.matrix(), result.probabilities(), result.inclusion(groups)
    return result, *tables


def test_no_view_prints_an_infinity():
    for view in views(comparison({"a": 0.0, "b": -5000.0})):
        assert "inf" not in repr(view) + view._repr_html_()
    assert "B = (2.9676 ± 0.0042)e+2171" in repr(comparison({"a": 0.0, "b": -5000.0}))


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
