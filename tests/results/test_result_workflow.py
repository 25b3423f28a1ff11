"""What a user does with a real comparison, against closed forms."""

import inspect
import re
import subprocess
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from results.regressions import (
    COVARIATES,
    DATA,
    ROWS,
    SAVED,
    compared,
    design,
    exact_covariance,
    exact_log_marginal,
    exact_mean,
    regression,
)
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_mixbf as mbf
from pymc_mixbf._compat import trace_groups

FULL = "y ~ a + b"
GROUPS = {c: [name for name, terms in COVARIATES.items() if c in terms] for c in "ab"}
LOG_MARGINAL = np.array([exact_log_marginal(name) for name in COVARIATES])


@pytest.fixture(scope="module")
def result():
    return compared()


def assert_evidence(result):
    for name, exact in zip(COVARIATES, LOG_MARGINAL, strict=True):
        error = result.summary().loc[name, "log_marginal_mcse"]
        assert error < 0.002
        assert result.log_marginal[name] == pytest.approx(exact, abs=4 * error + 1e-9)


def assert_mean(draws, exact, largest_error):
    error = np.asarray(az.mcse(draws.to_numpy())).item()
    assert error < largest_error
    assert float(draws.mean()) == pytest.approx(exact, abs=4 * error)


def test_the_evidence_and_the_probabilities_are_exact(result):
    assert_evidence(result)
    prior = np.array([50, 1, 20, 1])
    table = result.probabilities(prior).loc[list(COVARIATES)]
    error = table["probability"] - softmax(LOG_MARGINAL + np.log(prior))
    assert (table["mcse"] < 0.001).all()
    assert (error.abs() <= 4 * table["mcse"] + 1e-9).all()


def test_every_column_and_group_is_documented(result):
    for member, names in [
        (mbf.Comparison.summary, result.summary()),
        (mbf.Comparison.inclusion, result.inclusion(GROUPS)),
        (mbf.Comparison.diagnostics, result.diagnostics),
        (mbf.Comparison.trace, trace_groups(result.trace)),
    ]:
        terms = re.findall(r"^(\w.*)\n    ", inspect.getdoc(member), re.MULTILINE)
        assert set(names) <= {name for term in terms for name in term.split(", ")}


def test_a_posterior_is_in_the_models_own_terms(result):
    trace = result.posterior(FULL)
    assert list(az.summary(trace, var_names=["coef"]).index) == ["coef[a]", "coef[b]"]
    assert trace.posterior["mean"].dims == ("chain", "draw", "row")
    assert trace.posterior["row"].to_numpy().tolist() == list(ROWS + 100)
    variances = np.diag(exact_covariance(FULL))
    for (term, exact), variance in zip(exact_mean(FULL).items(), variances, strict=True):
        draws = trace.posterior["coef"].sel(term=term)
        assert_mean(draws, exact, 0.01)
        assert_mean((draws - exact) ** 2, variance, 0.005)


def test_a_posterior_predicts(result):
    predicted = pm.sample_posterior_predictive(
        result.posterior(FULL), regression(["a", "b"]), random_seed=1, progressbar=False
    ).posterior_predictive["y"]
    x = design(["a", "b"], DATA)[2]
    draws, exact = predicted.sel(row=102), x @ list(exact_mean(FULL).values())
    assert_mean(draws, exact, 0.03)
    assert_mean((draws - exact) ** 2, 1 + x @ exact_covariance(FULL) @ x, 0.04)


def test_loo_matches_the_exact_leave_one_out_densities(result):
    traces = {name: result.posterior(name, log_likelihood=True) for name in (FULL, "y ~ b/2")}
    trace, x = traces[FULL], design(COVARIATES[FULL], DATA)
    pointwise = trace.log_likelihood["y"]
    assert pointwise["row"].to_numpy().tolist() == list(ROWS + 100)
    assert np.allclose(pointwise, stats.norm.logpdf(DATA["y"], trace.posterior["mean"]))
    precision = np.linalg.inv(np.eye(len(x)) + x @ x.T)
    own = np.diag(precision)
    exact = stats.norm.logpdf(precision @ DATA["y"] / own, scale=own**-0.5).sum()
    loo, ratios = az.loo(trace), np.exp(-pointwise)
    error = np.asarray(az.mcse((ratios / ratios.mean(("chain", "draw"))).sum("row").values)).item()
    assert error < 0.03
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        exact, abs=4 * error
    )
    assert list(az.compare(traces).index) == list(traces)


@pytest.mark.parametrize("summed", [False, True])
def test_a_returned_array_is_the_pointwise_likelihood(summed):
    def model(y):
        terms = pm.logp(pm.Normal.dist(0, pm.HalfNormal("s")), y)
        return terms.sum() if summed else terms

    result = mbf.compare([model], DATA["y"], draws=100, random_seed=1, progressbar=False)
    trace = result.posterior("model", log_likelihood=True)
    exact = stats.norm.logpdf(DATA["y"], 0, trace.posterior["s"].to_numpy()[..., None])
    assert np.allclose(trace.log_likelihood["log_likelihood"], exact)


def test_a_pointwise_likelihood_that_cannot_be_had_says_why():
    result = mbf.compare({"joint": lambda: -3.0}, draws=100, progressbar=False)
    with pytest.raises(ValueError, match="'joint' has no log-likelihood for each observation"):
        result.posterior("joint", log_likelihood=True)
    with pytest.raises(RuntimeError, match="it was loaded"):
        mbf.load(SAVED / "version1_pymc5.nc").posterior(FULL, log_likelihood=True)


def test_one_model_gives_its_marginal_likelihood(tmp_path):
    models = {FULL: regression(COVARIATES[FULL])}
    alone = mbf.compare(models, target_mcse=1e-4, random_seed=1, progressbar=False)
    alone.save(tmp_path / "one.nc")
    error, exact = alone.summary().loc[FULL, "log_marginal_mcse"], exact_log_marginal(FULL)
    assert error <= 1e-4
    assert alone.log_marginal[FULL] == pytest.approx(exact, abs=4 * error + 1e-9)
    assert repr(alone).startswith(f"The log marginal likelihood of {FULL!r} is {exact:.2f}.")
    assert repr(mbf.load(tmp_path / "one.nc")) == repr(alone)
    with pytest.raises(mbf.ModelError, match="'m' has an improper prior"):
        mbf.compare([lambda: pm.Normal("y", pm.Flat("m"), observed=1.0)], shared=["m"])


@pytest.mark.parametrize("prior", [[1, 1, 1, 1], [50, 1, 20, 1]])
def test_averaged_coefficients(result, prior):
    probability = softmax(LOG_MARGINAL + np.log(prior))
    averaged = result.averaged("coef", fill=0, prior=prior)
    coef, model = averaged.posterior["coef"], averaged.sample_stats["model"]
    for name, share in zip(COVARIATES, probability, strict=True):
        error = result.probabilities(prior).loc[name, "mcse"]
        assert float((model == name).mean()) == pytest.approx(share, abs=4 * error + 1 / model.size)
    assert (model.isin(GROUPS["a"]) == (coef.sel(term="a") != 0)).all()
    for term in "ab":
        exact = probability @ [exact_mean(name).get(term, 0) for name in COVARIATES]
        assert_mean(coef.sel(term=term), exact, 0.01)


def test_inclusion_at_log_bayes_factors_in_the_thousands():
    data = {**DATA, "y": DATA["y"] + 30 * DATA["a"]}
    table = compared(data, draws=250).inclusion(GROUPS)
    exact = np.array([exact_log_marginal(name, data) for name in COVARIATES])
    for label, names in GROUPS.items():
        inside = np.isin(list(COVARIATES), names)
        log_bf, error = table.loc[label, ["log_bf", "mcse"]]
        assert error < 0.002
        expected = logsumexp(exact[inside]) - logsumexp(exact[~inside])
        assert log_bf == pytest.approx(expected, abs=4 * error + 1e-9)
    assert table.loc["a", "log_bf"] > 3000


def test_the_diagnostics_plot_counts_every_proposal(result):
    plt.switch_backend("agg")
    running, _ = result.plot_diagnostics()
    plt.close("all")
    best = result.summary().index[0]
    count, deviation = running.lines[0].get_data()
    assert count[-1] == result.diagnostics.loc[best, "proposals"]
    assert deviation[-1] == pytest.approx(0, abs=1e-12)


def test_a_file_opens_in_a_new_process(result, tmp_path):
    result.save(tmp_path / "result.nc")
    script = (
        "import pymc_mixbf as mbf; r = mbf.load('result.nc')\n"
        f"print(r.log_bf({FULL!r}, 'y ~ 0'), float(r.posterior({FULL!r}).posterior.coef.sum()))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    expected = result.log_bf(FULL, "y ~ 0"), float(result.posterior(FULL).posterior.coef.sum())
    assert tuple(map(float, printed.split())) == expected


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
@pytest.mark.parametrize("version", [1, 2])
def test_files_from_either_stack_open(version, stack):
    loaded = mbf.load(SAVED / f"version{version}_{stack}.nc")
    assert loaded.reliable
    assert_evidence(loaded)
    assert loaded.probabilities().loc[FULL, "prior"] == pytest.approx(0.4)
    assert_mean(loaded.posterior(FULL).posterior["coef"].sel(term="a"), exact_mean(FULL)["a"], 0.05)
    assert len(az.summary(loaded.trace, var_names=["alpha"])) == len(COVARIATES) + 1
