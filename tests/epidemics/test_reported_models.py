"""Noisy reports, several series, unknown dates and other dynamics inside PyMC models."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from epidemics.checks import COUNTS, QUIET, assert_close, parts, sir
from matplotlib.figure import Figure
from reference import streams
from scipy import special, stats

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep

pytestmark = pytest.mark.usefixtures("no_compiling")
BOTH = {"infection": COUNTS, "removal": COUNTS}
NOISY = {"noise": "negative_binomial", "dispersion": 2}


@pytest.mark.parametrize("declare", streams.TRUTH, ids=lambda declare: declare.__name__)
def test_each_form_gives_its_exact_marginal_likelihood(declare):
    result = mbf.compare({"case": partial(declare), "known": lambda: 0.0}, draws=100, **QUIET)
    assert_close(result, "case", "known", streams.TRUTH[declare], 0.02)


@pytest.mark.parametrize("last", [4, 14], ids=["summed", "relaxed"])
def test_a_discrete_date_with_a_costly_noisy_likelihood(last):
    """The cost is only declared, and is above what a sum may take for a cheap likelihood."""

    def declare(when, **options):
        rate = ep.piecewise(0.2, [(1 + 5 * when / last, 0.02)])
        onsets = streams.counts([2, 3, 0, 1, 0, 0, 0])
        return streams.sir(12, rate, 4, seen="onset", observed=onsets, **options)

    def model():
        declare(
            pm.DiscreteUniform("when", 0, last), particles=50
        ).owner.op.density.nominal_seconds = 0.04

    each = []
    for when in range(last + 1):
        with pm.Model():
            likelihood, observed = parts(declare(when))
        each.append(likelihood.log_likelihood(np.zeros(0), observed))
    result = mbf.compare({"case": model, "known": lambda: 0.0}, target_mcse=0.03, draws=50, **QUIET)
    assert_close(result, "case", "known", special.logsumexp(each) - np.log(last + 1), 0.04)


def test_nuts_takes_the_differential_equations():
    """Of 1,000 people who leave at one rate, the numbers left are exponential."""
    times, found = np.array([1.0, 2, 3]), np.array([600, 380, 215])

    def declared():
        flows = {"out": ep.period("I", None, mean=pm.LogNormal("mean", 0.5, 0.3))}
        data = {"seen": "I", "observed": ep.Prevalence(times, found), "noise": "poisson"}
        ep.Compartments("y", initial={"I": 1000}, flows=flows, dynamics="ode", **data)

    def by_hand():
        pm.Poisson("y", 1000 * pm.math.exp(-times / pm.LogNormal("mean", 0.5, 0.3)), observed=found)

    options = {"sampler": "nuts", "draws": 300, "tune": 150, "chains": 2} | QUIET
    assert_close(mbf.compare([declared, by_hand], **options), "declared", "by_hand", 0, 0.03)


@pytest.mark.parametrize("dynamics", ["events", 0.5, "ode"])
def test_predictive_sampling_gives_one_series_after_another(dynamics):
    data = {"I": ep.Prevalence([1, 2], [9, 9]), "out": streams.counts([9, np.nan, 9])}
    with pm.Model():
        flows = {"out": ep.period("I", None, mean=pm.Gamma("mean", 1e6, 1e6))}
        options = {"observed": data, "noise": "poisson", "dynamics": dynamics}
        ep.Compartments("y", initial={"I": 30}, flows=flows, **options)
        draws = pm.sample_prior_predictive(300, random_seed=1).prior_predictive["y"][0].to_numpy()
    left = 30 * np.exp(-np.arange(4.0))
    expected = [left[1], left[2], left[0] - left[1], left[2] - left[3]]
    assert np.all(np.abs(draws.mean(axis=0) - expected) < 4 * stats.sem(draws))


def test_following_a_whole_city_is_said_to_be_slow():
    cases = streams.counts(np.round(0.3 * streams.city_onsets(2.6, 3)))
    with (
        pm.Model(),
        pytest.warns(UserWarning, match=r"about \d+ (minutes|hours).*'ode'.*dynamics=0.25"),
    ):
        streams.sir(10**6, pm.LogNormal("R0", 0.5, 0.3) / 4e6, 4, seen="onset", observed=cases)


def band(ax, index):
    """Its lower and upper edges, at each place."""
    x, y = np.concatenate([path.vertices for path in ax.collections[index].get_paths()]).T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


@pytest.fixture(scope="module")
def fitted():
    def model():
        pm.Normal("y", pm.Gamma("mean", 1e4, 1e4), observed=1)

    return mbf.compare({"a": model, "b": model}, draws=50, **QUIET)


def test_bands_one_interval_ahead_follow_the_earlier_reports_alone(fitted):
    """Each of those who are left goes in the next half unit of time with one chance."""
    gone, chance = np.array([62, 90, 3]), -np.expm1(-0.5)

    def model(data):
        flows = {"out": ep.period("I", None, mean=pm.Gamma("mean", 1e4, 1e4))}
        ep.Compartments("y", initial={"I": 200}, flows=flows, observed=data)

    def plain(data):
        pm.Poisson("y", pm.Gamma("mean", 1e4, 1e4) * np.array([70, 40, 20]), observed=gone)

    data = {"out": streams.counts(gone, width=0.5), "I": ep.Prevalence([1.5], [45])}
    axes = ep.plot_predictive(
        fitted, {"a": model, "b": plain}, data, bands="ahead", ax=Figure().subplots(2)
    )
    quantiles = np.array([[0.05], [0.95]])
    assert band(axes[0], 0)[:, :2] == pytest.approx(
        stats.binom.ppf(quantiles, [200, 138], chance), abs=1
    )
    assert band(axes[0], 0)[0, 2] > gone[2]  # after a report that no particle could match
    assert band(axes[0], 1) == pytest.approx(stats.poisson.ppf(quantiles, [70, 40, 20]), abs=3)
    assert [len(ax.collections) for ax in axes] == [2, 1]


def test_a_plot_of_a_fitted_filter_has_its_posterior(tmp_path):
    """The prior would leave 135 of the 1,000, and the data say 600."""

    def model(data):
        flows = {"out": ep.period("I", None, mean=pm.LogNormal("mean", np.log(0.5), 1))}
        options = {"noise": "poisson", "dynamics": "ode"}
        ep.Compartments("y", initial={"I": 1000}, flows=flows, seen="I", observed=data, **options)

    data, models = ep.Prevalence([1], [600]), {"a": model, "b": model}
    result = mbf.compare(models, data, target_mcse=0.1, draws=100, **QUIET)
    result.save(tmp_path / "result.nc")
    expected = stats.norm.ppf([0.05, 0.95], 600, np.sqrt(2 * 600))
    for source in (result, mbf.load(tmp_path / "result.nc")):
        ax = ep.plot_predictive(source, models, data, ax=Figure().subplots())
        assert band(ax, 0).ravel() == pytest.approx(expected, abs=20)


def test_bands_of_outbreaks_that_took_off_do_not_reach_zero(fitted):
    def model(data):
        streams.sir(200, 0.01, pm.Gamma("mean", 1e4, 1e4), seen="onset", observed=data)

    data, lowest = streams.counts([100, 50], width=20), {}
    for bands in ("new", "took_off"):
        with pytest.warns(UserWarning, match="'b' is left out"):
            ax = ep.plot_predictive(
                fitted, {"a": model, "b": lambda _: 0.0}, data, bands=bands, ax=Figure().subplots()
            )
        lowest[bands] = band(ax, 0)[0, -1]
    assert lowest["new"] == 0
    assert 100 < lowest["took_off"] < 160  # an R0 of 2 infects 80% in the end


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sir(BOTH), "leave seen= out"),
        (lambda: sir(seen=None), "Say which flow"),
        (lambda: sir({("removal", "I"): COUNTS}, seen=None), "seen names 'I'"),
        (lambda: sir({("removal", "removal"): COUNTS}, seen=None), "different ones"),
        (lambda: sir({"removal": [1, 2]}, seen=None), "Events.from_counts"),
        (lambda: sir([BOTH, {"removal": COUNTS}], seen=None), "same series"),
        (lambda: sir(BOTH, seen=None, reporting={"death": 1}), "reporting names 'death'"),
        (lambda: sir(noise="normal"), "noise must be"),
        (lambda: sir(noise="negative_binomial"), "needs the dispersion"),
        (lambda: sir(dispersion=2), "dispersion is for"),
        (lambda: sir(noise="negative_binomial", dispersion=0), "must be a positive"),
        (lambda: sir(ep.Events([1.0], 2), **NOISY), "has exact times"),
        (lambda: sir(streams.counts([1], over=True), **NOISY), "no last one"),
        (lambda: sir(dynamics="ode"), "cannot have binomial noise"),
        (lambda: sir(dynamics="ode", particles=9, **NOISY), "no hidden randomness"),
        (lambda: sir(dynamics="tau"), "dynamics must be"),
        (lambda: sir(dynamics=1e-7), "limit is 100,000"),
        (lambda: sir(dynamics=0), "dynamics must be"),
        (lambda: sir(dynamics=0.4), "time 1, which is not at the end of a step"),
        (lambda: sir(ep.Events([1.0], 2), dynamics=0.5), "no times of single events"),
        (lambda: sir(streams.counts([1], over=True), dynamics=0.5), "steps need an end"),
        (lambda: sir(start=[0, 1]), "start lists 2"),
        (lambda: sir(rate=ep.piecewise(1, [(2, 1), (2.0, 3)])), "same time"),
        (lambda: sir(rate=ep.piecewise(1, [(None, 1)])), "a time must be"),
        (lambda: ep.piecewise(1, [2, 3]), "takes pairs"),
        (lambda: ep.birth(None, by="N", rate=1), "named by text"),
        (lambda: ep.period(None, "N", mean=1), "named by text"),
        (
            lambda: sir(
                dict.fromkeys(["removal", ("removal", "infection")], ep.Events([1.0], 2)), seen=None
            ),
            "one event in both",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(make, message):
    with pm.Model(), pytest.raises(mbf.ModelError, match=message):
        make()
