"""Compartments inside PyMC models: comparisons, sampling, plots and mistakes."""

import io

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from epidemics.checks import COUNTS, QUIET, assert_close, sir
from matplotlib.figure import Figure
from reference import compartments

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep

pytestmark = pytest.mark.usefixtures("no_compiling")


def test_both_filters_give_the_exact_marginal_likelihood():
    name = "sir_onset_counts"
    models = {"exact": compartments.model(name), "noisy": compartments.model(name, particles=30)}
    result = mbf.compare(models, compartments.data(name), **QUIET)
    assert_close(result, "exact", "noisy", 0, 0.02)
    truth, error = compartments.CASES[name], result.mcse("exact", "noisy")
    assert result.log_marginal["exact"] == pytest.approx(truth["log_marginal"], abs=4 * error)
    assert result.notes == []


@pytest.mark.parametrize(
    ("events", "stages"), [(COUNTS, 1), (ep.Events([0.6, 1.1, 2.4], 3), 2)], ids=["counts", "times"]
)
def test_compartments_and_sir_agree(events, stages):
    def declared(events):
        sir(events, pm.Gamma("beta", 6, 20), stages / pm.Gamma("rate", 8, 8), stages)

    paper = ep.SIR(6, start=0, shape=stages, beta_prior=(6, 20), rate_prior=(8, 8))
    result = mbf.compare({"declared": declared, "paper": paper}, events, draws=250, **QUIET)
    assert_close(result, "declared", "paper", 0, 0.03)


def test_noise_averages_out_even_if_no_rate_is_uncertain():
    """Then the particles would always be the same, and their error would go unreported."""

    def model(**options):
        def declare(events):
            first = pm.DiscreteUniform("first", 1, 2)
            sir(events, initial={"S": 6 - first, "I": first}, **options)

        return declare

    result = mbf.compare(
        {"exact": model(), "noisy": model(particles=8)}, COUNTS, draws=100, **QUIET
    )
    assert_close(result, "exact", "noisy", 0, 0.03)
    assert result.mcse("exact", "noisy") > 1e-4


def test_a_shared_prior_may_be_improper_and_the_readers_notes_are_repeated():
    def model(events):
        pm.Normal("period", pm.Flat("log_mean"), 0.2, observed=0.5)
        sir(events, mean=pm.math.exp(pm.modelcontext(None)["log_mean"]))

    events = ep.Events.from_csv(io.StringIO("day,cases\n1,1\n2,2\n3,0\n"))
    result = mbf.compare({"a": model, "b": model}, events, shared="log_mean", draws=100, **QUIET)
    assert_close(result, "a", "b", 0, 0.02)
    assert "Read 3 cases" in " ".join(result.notes)


def test_models_of_other_data_are_refused():
    models = {"all": lambda _: sir(), "later": lambda events: sir(events.after(1))}
    with pytest.raises(mbf.ModelError, match="different data"):
        mbf.compare(models, COUNTS, **QUIET)


def test_pymc_samples_and_predicts():
    name = "sir_onset_counts"
    with pm.Model() as model:
        compartments.model(name)(compartments.data(name))
        trace = pm.sample(150, tune=100, step=pm.NUTS(), chains=2, **QUIET)
        predicted = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
        prior = pm.sample_prior_predictive(10, random_seed=1)
    for key, mean in compartments.CASES[name]["posterior_mean"].items():
        error = np.asarray(az.mcse(trace.posterior[key].to_numpy())).item()
        assert error < 0.06 * mean
        assert float(trace.posterior[key].mean()) == pytest.approx(mean, abs=4 * error)
    assert predicted.posterior_predictive["cases"].shape == (2, 150, 12)
    assert prior.prior_predictive["cases"].sum(axis=-1).max() <= 19
    logp, point = pm.logp(model["cases"], np.ones(12, int)), {"beta": 1.0, "gamma": 0.5}
    assert cloudpickle.loads(cloudpickle.dumps(logp)).eval(point) == logp.eval(point) < 0


def test_the_plot_shows_what_the_models_predict():
    """Of 400 people who each leave at rate 1, exp(-t) are left at time t."""

    def model(data):
        flows = {"leaving": ep.period("I", "R", mean=pm.Gamma("mean", 1e4, 1e4))}
        seen = "I" if isinstance(data, ep.Prevalence) else "leaving"
        ep.Compartments("cases", initial={"I": 400}, flows=flows, seen=seen, observed=data)

    def fitted():
        """The same posterior for less work."""
        pm.Normal("y", pm.Gamma("mean", 1e4, 1e4), observed=1)

    models, left = {"a": model, "b": model}, 400 * np.exp(-np.arange(4.0))
    counts = ep.Events.from_counts([250, np.nan, 35])
    result = mbf.compare({"a": fitted, "b": fitted}, draws=50, **QUIET)
    for data, options, expected in (
        (ep.Prevalence([1, 2], [150, 50]), {}, left[1:3]),
        (counts, {"cumulative": False}, -np.diff(left) * [1, np.nan, 1]),
        (counts, {}, [left[0] - left[1] + left[2] - left[3]]),
    ):
        ax = ep.plot_predictive(result, models, data, ax=Figure().subplots(), **options)
        median = next(line for line in ax.get_lines() if line.get_label() == "a").get_ydata()
        assert median[-len(expected) :] == pytest.approx(expected, abs=3, nan_ok=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sir(seen="I"), "For Events, seen names 'I'.*'infection', 'removal'"),
        (lambda: sir(ep.Prevalence([1], [1])), "For Prevalence, seen names 'removal'.*'S'"),
        (lambda: sir(initial={"S": 5, "i": 1}), "initial names 'i'"),
        (lambda: sir(initial={"S": 4.5, "I": 1}), r"initial\['S'\] must be a whole"),
        (lambda: sir(initial={"S": pm.Gamma("n", 9, 1), "I": 1}), "discrete prior"),
        (lambda: sir(initial={"S": 0}), "nobody"),
        (lambda: sir(initial={"S": 1, "I": 1}), "3 cases, but only 2"),
        (lambda: sir(initial=[{"S": 5, "I": 1}] * 2), "initial lists 2"),
        (lambda: sir(rate=-1), "rate of 'infection' must be"),
        (lambda: sir(rate=pm.Gamma("rates", 1, 1, shape=3)), "must be a scalar"),
        (lambda: sir(rate=-pm.Gamma("rate", 1, 1)), "negative rates"),
        (lambda: sir(mean=0), "mean of 'removal' must be a positive"),
        (lambda: sir(stages=1.5), "stages must be"),
        (lambda: sir(stages=99), "limit is 62"),
        (lambda: sir(reporting=1.2), "reporting must be a chance"),
        (lambda: sir([1, 2, 0]), "Events.from_counts"),
        (lambda: sir([COUNTS, ep.Events([1.0], 2)]), "all counts"),
        (lambda: sir(ep.Events([-1.0], 2)), "before 0"),
        (lambda: sir(rate=ep.piecewise(1, {"2024-01-01": 2})), "no dates"),
        (lambda: sir(flows={"removal": ep.contact("S", "I", by="X", rate=1)}), "by names 'X'"),
        (lambda: sir(flows={"removal": ("I", "R")}), "must be a contact"),
        (lambda: sir(flows={k: ep.period("I", k, mean=1, stages=2) for k in "RD"}), "only one"),
        (lambda: sir(method="exact", particles=9), "uses no particles"),
        (lambda: ep.period("I", "I", mean=1), "to itself"),
    ],
)
def test_mistakes_are_named(make, message):
    with pm.Model(), pytest.raises(mbf.ModelError, match=message):
        make()


def test_it_needs_a_model_around_it():
    with pytest.raises(mbf.ModelError, match="model function"):
        sir()
