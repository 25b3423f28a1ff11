"""Events, the checks on models, and the plot."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
WINDOW = ep.Events([1.0, 2.0], 3)
DAYS = ["2024-03-11", "2024-03-09", "2024-03-11"]


def test_times_are_sorted_and_copied():
    times = np.array([2.0, 1.0])
    events = ep.Events(times, 3)
    times[0] = 0
    assert events == WINDOW == pickle.loads(pickle.dumps(WINDOW))
    assert not events.notes


@pytest.mark.parametrize(
    "dates",
    [
        pd.to_datetime(DAYS),
        pd.Series(pd.to_datetime(DAYS)).dt.tz_localize("America/New_York"),  # across a clock change
        np.array(DAYS, "datetime64[D]"),
        [datetime.date.fromisoformat(day) for day in DAYS],
        pd.PeriodIndex(DAYS, freq="D"),
    ],
)
def test_dates_are_daily_counts(dates):
    events = ep.Events(dates, end="2024-03-12")
    assert events.counts.tolist() == [1, 0, 2, 0]
    assert (events.end, events.origin) == (4, pd.Timestamp("2024-03-09"))


def test_times_of_day_are_exact():
    events = ep.Events(
        pd.to_datetime(["2024-03-09 06:00", "2024-03-10 12:00"]), origin="2024-03-08"
    )
    assert events.times.tolist() == [1.25, 2.5]
    assert events.end is None


def test_a_series_of_counts_is_placed_by_its_dates():
    events = ep.Events.from_counts(pd.to_datetime(DAYS).value_counts())
    assert events.counts.tolist() == [1, 0, 2]
    assert "no row" in events.notes[0]


def test_the_first_cases_can_be_set_aside():
    days = pd.date_range("2024-03-09", periods=4)
    events = ep.Events.from_counts(pd.Series([1, np.nan, 0, 2], days))
    assert events.after("2024-03-09") == ep.Events.from_counts(pd.Series([np.nan, 0, 2], days[1:]))
    assert events.after(2).counts.tolist() == [0, 2]
    assert WINDOW.after(1) == ep.Events([1.0], 2)


def test_a_poisson_process_passes_over_unwatched_days():
    """With an Exponential(1) rate, 2 cases in one day have chance 1 / 8, and 4 / 27 at mean 2."""
    models = {"one": ep.PoissonProcess(), "two": ep.PoissonProcess((1, 0.5))}
    result = mbf.compare(models, ep.Events.from_counts([np.nan, 2]), **QUIET)
    assert np.exp(result.log_marginal).tolist() == pytest.approx([1 / 8, 4 / 27])


def test_a_comparison_points_from_ties_to_counts():
    result = mbf.compare([ep.PoissonProcess(), ep.BirthProcess()], ep.Events([1, 1], 2), **QUIET)
    assert "Events.from_counts" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ep.Events([1, np.nan], 3), "finite"),
        (lambda: ep.Events([1, np.inf]), "finite"),
        (lambda: ep.Events([1], np.inf), "end must be a finite"),
        (lambda: ep.Events([1, 4], 3), "outside the window"),
        (lambda: ep.Events([[1, 2]], 3), "flat list"),
        (lambda: ep.Events(DAYS), "to_datetime"),
        (lambda: ep.Events([]), "at least one case"),
        (lambda: ep.Events(pd.to_datetime(DAYS), "2024-03-10"), "outside the window"),
        (lambda: ep.Events.from_counts([1, -1]), "negative"),
        (lambda: ep.Events.from_counts([1.5]), "whole"),
        (lambda: ep.Events.from_counts([np.nan]), "finite"),
        (lambda: ep.Events.from_counts([1, 2], edges=[0, 2, 1]), "increase"),
        (lambda: ep.Events.from_counts([1, 2]).after(0.5), "not the edge"),
        (lambda: WINDOW.after(3), "Nothing was observed"),
        (lambda: ep.Prevalence([1, 2], [3]), "2 times and 1 values"),
        (lambda: ep.Prevalence([1, 1], [3, 4]), "at one time"),
        (lambda: ep.SIR(10.5), "population"),
        (lambda: ep.SIR(10, shape=0), "shape"),
        (lambda: ep.SIR(10, start=np.nan), "start"),
        (lambda: ep.SIR(10, beta_prior=(1, -1)), "beta_prior"),
        (lambda: ep.PoissonProcess(2), "rate_prior"),
        (lambda: ep.SIR(10, start=2).simulate(1), "after 2"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def _other_counts(events):
    pm.Poisson("cases", 2.0, observed=[1, 2])


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (ep.SIR(1, start=0), WINDOW, r"more cases \(2\) than people"),
        (ep.SIR(9, start=1), WINDOW, "outside the window"),
        (ep.SIR(9), WINDOW, "'start' has an improper prior"),
        (ep.SIR(9), ep.Events([], 1), "no cases"),
        (ep.SIR(9, start=-2), ep.Events([-1], 1), "outside the window"),
        (ep.SIR(9, start=0), ep.Events([1]), "never over"),
        (ep.SIR(9, start=0), [1.0, 2.0], "needs Events"),
        (ep.SIR(9, start=0), ep.Events.from_counts([1, np.nan]), "not watched.*Compartments"),
        (ep.BirthProcess(), ep.Events.from_counts([1, np.nan]), "not watched"),
        (_other_counts, WINDOW, "discrete"),
    ],
)
def test_comparisons_with_no_bayes_factor_are_refused(model, data, message):
    with pytest.raises(mbf.ModelError, match=message):
        mbf.compare({"model": model, "poisson": ep.PoissonProcess()}, data, **QUIET)


def test_the_papers_sampler_says_what_it_does_not_cover():
    models = [ep.PoissonProcess(), ep.BirthProcess()]
    with pytest.raises(mbf.ModelError, match="exact times"):
        mbf.compare(models, ep.Events.from_counts([1, 2]), sampler="gibbs", **QUIET)


def test_no_cases_is_evidence_too():
    """A lone infective who is not removed by time 1: E[exp(-rate)] = 1 / 2."""
    models = {"sir": ep.SIR(1, start=0), "poisson": ep.PoissonProcess((1, 3))}
    result = mbf.compare(models, ep.Events([], 1), draws=100, **QUIET)
    error = result.mcse("sir", "poisson")
    assert error < 0.01
    assert result.log_bf("sir", "poisson") == pytest.approx(np.log(2 / 3), abs=4 * error)


def test_the_plot_shows_the_cases_and_each_models_median():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    models = {"steady": ep.PoissonProcess((3000, 100)), "sir": ep.SIR(4, start=0)}
    events = ep.Events([0.3, 0.8], 1)
    result = mbf.compare(models, events, draws=50, **QUIET)
    ax = ep.plot_predictive(result, models, events, ax=figure.subplots())
    final = {line.get_label(): line.get_ydata()[-1] for line in ax.get_lines()}
    assert final["cases"] == 2
    assert final["steady"] == pytest.approx(3002 / 101, abs=2)
    assert 0 < final["sir"] <= 4
