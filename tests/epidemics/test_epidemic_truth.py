"""Marginal likelihoods and Bayes factors against exact values."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from reference import epidemic_exact as exact
from scipy import integrate, stats
from scipy.special import gammaln

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep

TRUTH = json.loads((Path(__file__).parents[1] / "reference" / "epidemic_truth.json").read_text())
ROUNDING = 1e-6  # of the stored values
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
ABAKALIKI = np.cumsum(  # days between the 30 smallpox removals among 120 people: Bailey (1975)
    [0, 13, 7, 2, 3, 0, 0, 1, 4, 5, 3, 2, 0, 2, 0, 5, 3, 1, 4, 0, 1, 1, 1, 2, 0, 1, 5, 0, 5, 5]
)


def problem(name):
    case = TRUTH[name]
    models = {key: getattr(ep, kind)(**given) for key, (kind, given) in case["models"].items()}
    make = ep.Events.from_counts if "counts" in case["events"] else ep.Events
    return models, make(**case["events"]), case["log_marginal"]


def assert_matches(result, truth, most):
    assert result.reliable
    first, *others = truth
    for other in others:
        error = result.mcse(first, other)
        assert error <= most
        expected = truth[first] - truth[other]
        assert result.log_bf(first, other) == pytest.approx(expected, abs=4 * error + ROUNDING)


@pytest.mark.parametrize("name", TRUTH)
def test_defaults_match_the_exact_values(name):
    models, events, truth = problem(name)
    result = mbf.compare(models, events, **QUIET)
    assert_matches(result, truth, 0.05)
    for key, value in truth.items():
        if events.end is None:
            assert np.isnan(result.log_marginal[key])  # the start has a flat prior
        else:
            error = result.mcse(*truth)
            assert result.log_marginal[key] == pytest.approx(value, abs=4 * error + ROUNDING)


def test_a_fractional_shape_matches_quadrature():
    """One case: the index is removed before it infects anyone, so m = E[1 / (1 + period)]."""
    shapes = {"0.4": 0.4, "2.7": 2.7}
    truth = {
        name: np.log(
            integrate.quad(lambda d, a=a: a * d ** (a - 1) / (1 + d) ** (a + 2), 0, np.inf)[0]
        )
        for name, a in shapes.items()
    }
    models = {name: ep.SIR(21, contact_scale=20, shape=a) for name, a in shapes.items()}
    assert_matches(mbf.compare(models, ep.Events([3.0]), draws=200, **QUIET), truth, 0.02)


def test_abakaliki_matches_the_exact_filter():
    priors = {"diffuse": (1.0, 1.0), "informed": (4.0, 40.0)}
    models = {name: ep.SIR(120, contact_scale=119, beta_prior=p) for name, p in priors.items()}
    truth = {name: exact.sir_complete(ABAKALIKI, 119, beta_prior=p) for name, p in priors.items()}
    assert_matches(mbf.compare(models, ep.Events(ABAKALIKI), draws=100, **QUIET), truth, 0.05)


@pytest.mark.parametrize(
    ("times", "end", "theta", "published"),
    [
        ([5, 6, 7, 8.5, 9.5], 10, 1, 1.148),
        ([5, 6, 7, 8.5, 9.5], 10, 0.01, 1.587),
        ([1, 3, 5, 7, 9], 10, 1, 10.239),
        (np.linspace(10.5, 19.5, 10), 20, 1, 0.181),
    ],
)
def test_example_3_matches_the_papers_table(times, end, theta, published):
    models = {"poisson": ep.PoissonProcess((1, theta)), "birth": ep.BirthProcess((1, theta))}
    result = mbf.compare(models, ep.Events(times, end), **QUIET)
    n, exposure = len(times), (len(times) + 1) * end - sum(times)
    log_bf = (n + 1) * np.log((exposure + theta) / (end + theta)) - gammaln(n + 1)
    assert np.exp(log_bf) == pytest.approx(published, abs=0.001)
    assert_matches(result, {"poisson": log_bf, "birth": 0.0}, 0.001)


def test_counts_in_uneven_intervals_match_quadrature():
    counts, edges = np.array([1, 0, 3, 6]), np.array([0, 1, 1.5, 3, 4])
    widths, alive = np.diff(edges), 1 + np.cumsum(counts) - counts
    likelihoods = {
        "birth": lambda x: stats.nbinom.pmf(counts, alive, np.exp(-x * widths)).prod(),
        "poisson": lambda x: stats.poisson.pmf(counts, x * widths).prod(),
    }
    truth = {
        name: np.log(integrate.quad(lambda x, f=f: f(x) * np.exp(-x), 0, 20, epsabs=0)[0])
        for name, f in likelihoods.items()
    }
    models = {"birth": ep.BirthProcess(), "poisson": ep.PoissonProcess()}
    events = ep.Events.from_counts(counts, edges=edges)
    assert_matches(mbf.compare(models, events, **QUIET), truth, 0.001)


def test_a_pymc_likelihood_of_the_same_events_joins():
    def counted(events):
        pm.Poisson("cases", pm.Gamma("rate", 2, 1), observed=events.counts)

    events = ep.Events.from_counts([0, 4, 2, 3])
    result = mbf.compare({"own": ep.PoissonProcess((2, 1)), "pymc": counted}, events, **QUIET)
    assert_matches(result, {"own": 0.0, "pymc": 0.0}, 0.005)


def test_a_pymc_density_of_the_times_joins():
    def timed(events):
        rate = pm.Exponential("rate", 1)
        return len(events) * pm.math.log(rate) - rate * events.end

    result = mbf.compare(
        {"pymc": timed, "birth": ep.BirthProcess()}, ep.Events([1, 2.5], 3), **QUIET
    )
    truth = {"pymc": exact.poisson([1, 2.5], 3), "birth": 2 * gammaln(3) - 3 * np.log(6.5)}
    assert_matches(result, truth, 0.005)


def test_the_posterior_has_the_mode_where_everyone_is_infected():
    models, events, _ = problem("gastro_T3.5")
    posterior = mbf.compare(models, events, draws=500, **QUIET).posterior("sir").posterior
    assert set(posterior.data_vars) == {"beta", "rate", "infectious_period", "R0", "infected"}
    np.testing.assert_allclose(posterior["R0"], 88 * posterior["beta"] / posterior["rate"])
    # Without these paths the Bayes factor is 21.2 in place of 5.519.
    share = 1 - 5.519 / 21.2
    error = np.sqrt(share * (1 - share) / posterior["infected"].size)
    assert float((posterior["infected"] > 70).mean()) == pytest.approx(share, abs=4 * error)


@pytest.mark.parametrize("name", ["window_small", "outbreak_n3_m2"])
def test_the_papers_samplers_match_the_exact_values(name):
    models, events, truth = problem(name)
    result = mbf.compare(models, events, sampler="gibbs", draws=500, tune=50, **QUIET)
    assert "acceptance_rate" in result.trace["sample_stats"]
    assert_matches(result, truth, 0.05)


def test_the_papers_sampler_takes_several_models_and_a_given_alpha_prior():
    times, end = [0.412, 0.957, 1.303, 2.481], 3.0
    models = {
        "poisson": ep.PoissonProcess(),
        "small": ep.SIR(5, start=0, contact_scale=2),
        "large": ep.SIR(7, start=0, contact_scale=2),
    }
    truth = {"poisson": exact.poisson(times, end)} | {
        name: exact.sir_window(times, end, size, (1, 2))
        for name, size in (("small", 5), ("large", 7))
    }
    settings = {"sampler": "gibbs", "alpha_prior": [1, 2, 3], "draws": 500, "tune": 20}
    assert_matches(mbf.compare(models, ep.Events(times, end), **settings, **QUIET), truth, 0.08)


def test_one_seed_gives_one_answer_on_any_number_of_cores():
    models, events, truth = problem("outbreak_n2_m5")
    one, two = (mbf.compare(models, events, draws=20, **QUIET | {"cores": n}) for n in (1, 2))
    assert one.log_bf("gamma", "exponential") == two.log_bf("gamma", "exponential")
    assert_matches(one, truth, 0.1)
