"""Posteriors on which mass is easily missed: the answer is right, or a warning names the cause."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_mixbf as mbf
from pymc_mixbf._compat import make_trace, trace_groups
from pymc_mixbf._declare import declare
from pymc_mixbf._proposals.adaptation import Adaptation
from pymc_mixbf._proposals.sources.modes import ModeSearch
from tests.reference.catalogue import SETS, problem
from tests.reference.deceptive import rosenbrock_draws

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}


def estimate(name, seed=1, **options):
    models, data, truth = problem(name)
    result = mbf.compare({name: models[name]}, data, **QUIET | {"random_seed": seed}, **options)
    return result, result.log_marginal[name] - truth[name]


def assert_right(result, miss):
    error = result.summary()["log_marginal_mcse"].item()
    assert 0 < error < 0.03
    assert abs(miss) < 4 * error
    assert np.isfinite(result.diagnostics["check_log_marginal"]).all()


@pytest.mark.parametrize("name", sorted(set(SETS["deceptive"]) - {"hidden_peak"}))
def test_the_answer_is_right(name):
    result, miss = estimate(name)
    assert result.reliable
    assert_right(result, miss)


def test_a_peak_that_little_leads_to_is_right_or_flagged():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mbf.ReliabilityWarning)
        result, miss = estimate("hidden_peak")
    if result.reliable:
        assert_right(result, miss)
    else:
        assert all("'hidden_peak'" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_the_thin_end_of_a_ridge_is_within_reach(seed):
    """What no run would propose must be less than the error, which is about 0.002."""
    models, data, _ = problem("rosenbrock_6")
    (candidate,) = declare({"ridge": models["rosenbrock_6"]}, data)
    rng = np.random.default_rng(seed)
    adaptation = Adaptation("ridge", candidate.model, rng)
    adaptation.advance()
    x = special.logit((rosenbrock_draws(6, 50_000, rng) + 5) / 10)
    assert np.mean(adaptation.component.trial.log_weight_at(x, rng) > 9) < 0.001


def test_the_tail_of_a_rare_last_category_is_within_reach():
    """What no run would propose must be well under the error, which is about 0.02."""
    models, data, _ = problem("rare_categories")
    (candidate,) = declare({"table": models["rare_categories"]}, data)
    rng = np.random.default_rng(0)
    adaptation = Adaptation("table", candidate.model, rng)
    adaptation.advance()
    logs = np.log(
        rng.gamma(
            candidate.model.rvs_to_values[candidate.model["counts"]].eval() + 0.5, size=(20_000, 40)
        )
    )
    x = adaptation.component.target.locate((logs - logs.mean(axis=1, keepdims=True))[:, :-1], rng)
    assert np.mean(adaptation.component.trial.log_weight_at(x, rng) > 7) < 0.003


@pytest.mark.parametrize("sampler", ["independence", "nuts"])
def test_a_simplex_keeps_its_evidence_and_its_categories(sampler):
    counts = np.array([[0, 9, 2, 1, 0, 3, 0], [4, 0, 1, 1, 12, 0, 0]])

    def model(_):
        p = pm.Dirichlet("p", np.ones(counts.shape))
        pm.Multinomial("counts", counts.sum(axis=1), p, observed=counts)

    exact = stats.dirichlet_multinomial.logpmf(counts, np.ones(7), counts.sum(axis=1)).sum()
    result = mbf.compare({"table": model}, sampler=sampler, **QUIET)
    assert_right(result, result.log_marginal["table"] - exact)
    mean = result.posterior("table")["posterior"]["p"].mean(["chain", "draw"])
    np.testing.assert_allclose(mean, (counts + 1) / (counts + 1).sum(axis=1)[:, None], atol=0.02)


def test_particles_serve_where_no_mode_is_found(monkeypatch):
    monkeypatch.setattr(ModeSearch, "run", lambda *_, **__: None)
    assert_right(*estimate("ring_2"))


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("two_periods", 1),
        ("many_means", 1),
        ("rare_categories", 1),
        ("two_signs", 1),
        ("nearly_exchangeable", 1),
        *(("heavy_modes", seed) for seed in range(3)),
        *((name, seed) for name in ("raised_ball", "boxed_funnel") for seed in range(4)),
    ],
)
def test_a_hard_problem_is_right(name, seed):
    result, miss = estimate(name, seed)
    assert result.reliable
    assert_right(result, miss)


def test_a_fit_that_is_stuck_in_one_mode_of_a_hierarchy_brings_no_bias():
    models, data, _ = problem("two_signs")
    draws = trace_groups(mbf.compare(models, data, **QUIET).posterior("two_signs"))["posterior"]
    stuck = make_trace({"posterior": draws.assign(root=abs(draws["root"]))})
    assert_right(*estimate("two_signs", fits={"two_signs": stuck}))


@pytest.mark.parametrize("seed", range(3))
def test_a_loose_target_does_not_excuse_mass_that_was_missed(seed):
    """The hill has 4% of the mass: less than the target, but far more than the run's error."""
    size, width = 6, 0.04

    def model(_):
        x = pm.Normal("x", shape=size)
        peak, hill = pm.logp(pm.Normal.dist(0, width), x), pm.logp(pm.Cauchy.dist(0, 0.8), x)
        pm.Potential("both", pm.math.logaddexp(peak.sum(), hill.sum()))

    peak, hill = stats.norm.pdf(0, 0, np.hypot(1, width)), special.voigt_profile(0, 1, 0.8)
    result = mbf.compare([model], target_mcse=0.2, **QUIET | {"random_seed": seed})
    error = result.summary()["log_marginal_mcse"].item()
    assert abs(result.log_marginal.item() - np.log(peak**size + hill**size)) < 4 * error < 0.8


def test_a_sum_reaches_across_a_gap_in_the_support():
    def model(_):
        parts = [pm.DiscreteUniform.dist(0, 5), pm.DiscreteUniform.dist(20, 25)]
        pm.Normal("y", pm.Mixture("k", [1 - 1e-6, 1e-6], parts, initval=2), 2, observed=22.0)

    k, weight = np.r_[0:6, 20:26], np.repeat([1 - 1e-6, 1e-6], 6) / 6
    exact = np.log(weight @ stats.norm.pdf(22, k, 2))
    assert mbf.compare([model], **QUIET).log_marginal.item() == pytest.approx(exact, abs=1e-6)


def test_a_sum_follows_counts_that_can_only_move_together():
    def model(_):
        first, second = pm.Poisson("first", 3), pm.Poisson("second", 3)
        pm.Normal("y", pm.math.stack([first - second, first]), [0.1, 0.5], observed=[0.0, 25.0])

    first, second = np.ogrid[:80, :80]
    prior = stats.poisson.logpmf(first, 3) + stats.poisson.logpmf(second, 3)
    seen = stats.norm.logpdf(0, first - second, 0.1) + stats.norm.logpdf(25, first, 0.5)
    exact = special.logsumexp(prior + seen)
    assert mbf.compare([model], **QUIET).log_marginal.item() == pytest.approx(exact, abs=1e-5)


def test_a_small_crossed_design_is_not_low_on_average():
    models, data, truth = problem("penicillin")
    copies = {f"copy {i}": models["penicillin"] for i in range(6)}  # each has a stream of its own
    table = mbf.compare(copies, data, **QUIET).summary()
    z = (table["log_marginal"] - truth["penicillin"]) / table["log_marginal_mcse"]
    assert table["log_marginal_mcse"].max() < 0.01
    assert abs(z.mean()) < 4 / np.sqrt(len(z))


@pytest.mark.parametrize("seed", range(2))
def test_a_peak_that_rounding_makes_is_missed_or_named(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mbf.ReliabilityWarning)
        result, miss = estimate("copula_that_rounds", seed)
    if result.reliable:
        assert_right(result, miss)
    else:
        assert "rounding makes a false peak where 'theta'" in result.warnings[0]


def test_default_errors_cover_the_truth():
    """Skewed posteriors of one to four dimensions, each on its own data."""
    rng, models, truth = np.random.default_rng(0), {}, {}
    for i in range(40):
        counts = rng.poisson(2, 1 + i % 4)

        def model(counts=counts):
            rates = pm.Gamma("rates", 1.5, 0.5, shape=len(counts))
            return pm.logp(pm.Poisson.dist(rates), counts).sum()

        models[f"m{i}"], truth[f"m{i}"] = model, stats.nbinom.logpmf(counts, 1.5, 1 / 3).sum()
    table = mbf.compare(models, **QUIET).summary().loc[list(truth)]
    z = (table["log_marginal"] - list(truth.values())) / table["log_marginal_mcse"]
    assert table["log_marginal_mcse"].max() < 0.005
    assert z.abs().max() < 5
    # Sound errors from 32 replicates fail one of these once in 700 runs.
    assert (z.abs() > 2).sum() <= 8
    assert 0.65 < np.sqrt((z**2).mean()) < 1.5
