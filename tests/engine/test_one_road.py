"""Every sampler writes a trace from which its result can be read again, with no model."""

import os
import signal
import threading

import arviz as az
import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET, assert_log_bf
from scipy import stats

import pymc_mixbf as mbf
import pymc_mixbf.epidemics as ep
from pymc_mixbf import _progress, _workers
from pymc_mixbf._compat import make_trace, trace_groups
from pymc_mixbf._proposals import adaptation
from pymc_mixbf._proposals.adapt import adapt
from pymc_mixbf._run import fit
from pymc_mixbf._workers import checkpoint
from pymc_mixbf.steps import _chains

EXACT = stats.norm.logpdf(0.7, 0, np.sqrt(2)), stats.norm.logpdf(0.7)


def effect(_):
    pm.Normal("y", pm.Normal("mean"), 1, observed=0.7)


def null(_):
    pm.Normal("y", 0, 1, observed=0.7)


def positive(_):
    """Its prior has mass 1/2, which is divided out."""
    pm.Normal("y", pm.Normal("mean", transform=pm.distributions.transforms.log), 1, observed=0.7)


def impossible(_):
    pm.Uniform("y", 1, 2 + pm.HalfNormal("more"), observed=0.7)


PROCESSES = (
    {"poisson": ep.PoissonProcess(), "birth": ep.BirthProcess()},
    ep.Events([0.4, 0.9, 1.3], end=1.5),
)
RUNS = {
    "independence": ([effect, null, positive], None, {}),
    "alpha_prior": ([effect, null, positive], None, {"alpha_prior": [1, 2, 3]}),
    "nuts": ([effect, null, positive], None, {"sampler": "nuts", "draws": 200, "tune": 100}),
    "gibbs": ([effect, null], None, {"align": False, "tune": 100}),
    "epidemics": (*PROCESSES, {}),
    "epidemic gibbs": (*PROCESSES, {"sampler": "gibbs"}),
}


def assert_same(result, again):
    assert again.names == result.names
    assert again.log_marginal.equals(result.log_marginal)
    assert again.matrix(errors=True).equals(result.matrix(errors=True))
    assert again.diagnostics.equals(result.diagnostics)
    assert (again.warnings, again.notes) == (result.warnings, result.notes)


@pytest.fixture(scope="module")
def results():
    return {
        key: mbf.compare(models, data, **QUIET | more) for key, (models, data, more) in RUNS.items()
    }


@pytest.mark.parametrize("run", RUNS)
def test_a_trace_gives_its_result_back(results, run, tmp_path):
    result = results[run]
    assert_same(result, mbf.from_trace(result.trace))
    result.save(tmp_path / "result.nc", posteriors=False)
    assert_same(result, mbf.from_trace(mbf.load(tmp_path / "result.nc").trace))
    assert {"alpha", "weight", "log_weight"} <= set(result.trace["posterior"].data_vars)


def test_a_trace_keeps_the_warnings_and_the_models_that_failed():
    with pytest.warns(mbf.ReliabilityWarning, match="'impossible' has no estimate"):
        result = mbf.compare([impossible, effect, null], **QUIET)
    with pytest.warns(mbf.ReliabilityWarning, match="'impossible' has no estimate"):
        assert_same(result, mbf.from_trace(result.trace))


@pytest.mark.parametrize("models", [[impossible, null], [impossible, effect, null]])
def test_a_target_is_not_said_to_be_reached_while_a_model_has_no_estimate(models):
    with pytest.warns(mbf.ReliabilityWarning, match="'impossible' has no estimate"):
        result = mbf.compare(models, target_mcse=0.01, **QUIET)
    assert "Reached" not in repr(result)
    assert result.notes[-1].startswith("Did not reach target_mcse=0.01: a model has no estimate.")


def test_the_estimate_is_read_from_the_draws(results):
    result, groups = results["nuts"], trace_groups(results["nuts"].trace)
    half = mbf.from_trace(
        make_trace({k: g.isel(chain=[0, 1], missing_dims="ignore") for k, g in groups.items()})
    )
    assert half.log_bf("positive", "null") != result.log_bf("positive", "null")
    assert_log_bf(half, "effect", "null", EXACT[0] - EXACT[1], mcse_below=0.01)


def test_a_trace_of_ones_own_needs_its_model(results):
    groups = trace_groups(results["nuts"].trace)
    with pytest.raises(ValueError, match="Pass the hypermodel"):
        mbf.from_trace(make_trace({"posterior": groups["posterior"]}))


def test_nuts_shows_the_models_own_variables(results):
    trace = results["nuts"].trace
    assert {"effect::mean", "positive::mean"} <= set(az.summary(trace).index)
    mean = trace["posterior"]["effect::mean"].to_numpy()
    error = float(np.ravel(az.mcse(mean))[0])
    assert error < 0.05
    assert mean.mean() == pytest.approx(0.35, abs=4 * error)


def test_alignment_names_the_map_that_the_chain_used(results):
    assert results["nuts"].diagnostics["alignment"].iloc[:2].tolist() == ["affine", "exact"]
    assert set(results["gibbs"].diagnostics["alignment"]) == {"none"}


@pytest.mark.parametrize("run", ["independence", "alpha_prior", "gibbs"])
def test_the_plain_estimate_is_of_the_log_marginal_likelihood(results, run):
    plain = results[run].diagnostics["plain_log_marginal"][["effect", "null"]]
    np.testing.assert_allclose(plain, EXACT, atol=0.4)  # 4 of its standard errors


def test_a_fit_that_is_cut_short_is_flagged_and_extend_goes_on(monkeypatch):
    def cut_once(*arguments):
        monkeypatch.setattr(adaptation, "adapt", adapt)
        yield next(adapt(*arguments))
        raise _workers.OutOfTime

    monkeypatch.setattr(adaptation, "adapt", cut_once)
    monkeypatch.setattr(fit, "_LEAST_FITTING", np.inf)  # so that nothing else cuts it
    with pytest.warns(mbf.ReliabilityWarning, match="'effect': the time ran out.*extend"):
        result = mbf.compare([effect, null], max_seconds=0.01, **QUIET)
    finished = result.extend(progressbar=False)
    assert_log_bf(finished, "effect", "null", EXACT[0] - EXACT[1], mcse_below=0.001)


@pytest.mark.parametrize("sampler", ["auto", "nuts"])
def test_with_no_time_at_all_there_is_no_estimate_until_it_is_extended(
    sampler, monkeypatch, tmp_path
):
    monkeypatch.setattr(fit, "_LEAST_FITTING", 0.0)
    with pytest.warns(mbf.ReliabilityWarning, match="no estimate: the time ran out"):
        result = mbf.compare(
            [effect, null], max_seconds=1e-9, sampler=sampler, draws=200, tune=100, **QUIET
        )
    assert result.log_marginal.isna().all()
    assert "time ran out" in repr(result)
    result.save(tmp_path / "result.nc")
    assert mbf.load(tmp_path / "result.nc").warnings == result.warnings
    assert_log_bf(
        result.extend(progressbar=False), "effect", "null", EXACT[0] - EXACT[1], mcse_below=0.01
    )


def test_no_model_is_begun_once_the_time_is_up(monkeypatch):
    monkeypatch.setattr(fit, "_LEAST_FITTING", 0.0)
    monkeypatch.setattr(fit.Fits, "_attempt", None)
    with pytest.warns(mbf.ReliabilityWarning, match="no estimate: the time ran out"):
        assert len(mbf.compare([effect, null], max_seconds=1e-9, **QUIET).warnings) == 2


def test_chains_that_had_no_time_are_flagged(monkeypatch):
    monkeypatch.setattr(fit, "_LEAST_FITTING", np.inf)
    with pytest.warns(mbf.ReliabilityWarning, match="before the Markov chains had any draws"):
        result = mbf.compare(
            [effect, null], sampler="nuts", max_seconds=1e-9, draws=200, tune=100, **QUIET
        )
    assert "r_hat" in result.extend(progressbar=False).diagnostics


def test_the_display_names_each_model_and_stage(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_LOG_SECONDS", 0)
    mbf.compare({"[bold]": effect, "null": null}, random_seed=1)
    shown = capsys.readouterr().err
    assert shown.startswith("'[bold]', 'null': Checking")
    for stage in ("Fitting", "Cross-checking"):
        assert f"'[bold]': {stage}" in shown


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("options", [{"sampler": "nuts"}, {"align": False}])
def test_ctrl_c_stops_the_chains(options, cores, monkeypatch):
    ticks = []

    def interrupting():
        ticks.append(None)
        if len(ticks) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        checkpoint()

    monkeypatch.setattr(_chains, "checkpoint", interrupting)
    before, previous = (
        set(threading.enumerate()),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        with pytest.raises(KeyboardInterrupt):
            mbf.compare([effect, null], tune=10**7, **options, **QUIET | {"cores": cores})
    finally:
        signal.signal(signal.SIGINT, previous)
    assert {thread for thread in threading.enumerate() if not thread.daemon} <= before
