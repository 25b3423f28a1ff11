import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf._run import fit
from tests.reference.catalogue import problem

QUIET = {"random_seed": 2, "progressbar": False}
MODELS, DATA, TRUTH = problem("pines")
EXACT = TRUTH["adjusted"] - TRUTH["density"]
ROUNDING = 5e-8  # of the exact values


def pines(**options):
    return mbf.compare(MODELS, DATA, **(QUIET | options))


def error_of(result):
    """The MCSE, once it has been seen to cover the truth."""
    error = result.mcse("adjusted", "density")
    assert result.log_bf("adjusted", "density") == pytest.approx(EXACT, abs=4 * error)
    return error


def assert_log_marginals(result, truth, largest_error):
    for name, exact in truth.items():
        value, error = result.summary().loc[name, ["log_marginal", "log_marginal_mcse"]]
        assert error < largest_error
        assert value == pytest.approx(exact, abs=4 * error + ROUNDING)


@pytest.fixture(scope="module")
def result():
    return pines()


@pytest.fixture(scope="module")
def loose():
    return pines(target_mcse=0.01)


@pytest.mark.parametrize("name", ["schools", "galaxies"])
def test_one_seed_gives_one_answer_on_any_number_of_cores(name):
    models, data, truth = problem(name)
    one, three = (mbf.compare(models, data, cores=cores, **QUIET) for cores in (1, 3))
    assert one.log_marginal.equals(three.log_marginal)
    assert one.trace.posterior["alpha"].equals(three.trace.posterior["alpha"])
    assert_log_marginals(one, truth, 0.002)


def test_another_seed_gives_another_right_answer(result):
    other = pines(random_seed=np.random.default_rng(0))
    assert other.log_marginal.ne(result.log_marginal).all()
    assert max(error_of(other), error_of(result)) < 0.001


def test_the_trace_is_a_converged_chain_of_balanced_alpha(result):
    posterior, constants = result.trace.posterior, result.trace.constant_data
    assert posterior["alpha"].shape == (4, 1000, 3)
    assert constants["alpha_prior"].to_numpy().tolist() == [1, 1, 1]
    assert az.rhat(result.trace, var_names=["alpha"])["alpha"].max() < 1.01
    assert len(az.summary(result.trace, var_names=["alpha"])) == 3
    for alpha in posterior["alpha"].transpose("component", ...).to_numpy():
        assert alpha.mean() == pytest.approx(1 / 3, abs=4 * alpha.std() / np.sqrt(az.ess(alpha)))


def test_the_proposals_in_the_trace_give_the_estimate(result):
    mean = np.exp(result.trace.proposals["log_ratio"]).mean(("replicate", "proposal"))
    again = np.log(mean) + result.trace.constant_data["log_offset"]
    np.testing.assert_allclose(again, result.log_marginal, rtol=1e-12)


def test_alpha_prior_is_used_as_given():
    """With concentrations against the evidence, Lemma 1 gives the posterior mean of alpha."""
    result = pines(alpha_prior={"density": 100, "adjusted": 0.02})
    assert error_of(result) < 0.002
    assert not result.trace.constant_data["log_offset"].any()
    share = 0.02 * np.exp(EXACT) / (100 + 0.02 * np.exp(EXACT))
    alpha = result.trace.posterior["alpha"].sel(component="adjusted").to_numpy()
    error = alpha.std() / np.sqrt(az.ess(alpha, method="mean"))
    assert error < 3e-4
    assert alpha.mean() == pytest.approx((0.02 + share) / 101.02, abs=4 * error)


def test_a_target_is_reached():
    result = pines(target_mcse=2e-5)
    assert error_of(result) <= 2e-5
    assert "Reached target_mcse=2e-05" in result.notes[-1]


def test_a_loose_target_costs_no_more(result, loose):
    assert error_of(loose) <= 0.01
    assert (loose.diagnostics["proposals"] <= result.diagnostics["proposals"]).all()


def test_a_time_limit_ends_a_target_out_of_reach(monkeypatch):
    monkeypatch.setattr(fit, "_LEAST_FITTING", np.inf)  # so the machine's speed cannot matter
    result = pines(target_mcse=1e-12, max_seconds=0.01)
    assert error_of(result) < 0.05
    assert "time limit, max_seconds=0.01, short of target_mcse=1e-12" in result.notes[-1]


def test_extending_keeps_the_work_done(result):
    before = result.log_marginal
    longer = result.extend(progressbar=False)
    assert error_of(longer) < error_of(result)
    growth = longer.diagnostics["proposals"] / result.diagnostics["proposals"]
    assert growth.between(3.5, 4.5).all()  # blocks of proposals are powers of two
    assert result.log_marginal.equals(before)


def test_extending_to_a_target(loose):
    assert error_of(loose.extend(target_mcse=1e-4, progressbar=False)) <= 1e-4 < error_of(loose)


def test_a_posterior_has_the_exact_distribution():
    def count(_):
        pm.Binomial("y", pm.Poisson("n", 10), 0.3, observed=4)

    def rate(_):
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=4)

    result = mbf.compare([count, rate], chains=2, draws=2000, **QUIET)
    truth = {"count": stats.poisson.logpmf(4, 3), "rate": stats.nbinom.logpmf(4, 2, 1 / 2)}
    assert_log_marginals(result, truth, 0.002)
    assert result.posterior("rate").posterior["rate"].shape == (2, 2000)
    draws = result.posterior("rate").posterior["rate"].to_numpy().ravel()
    assert stats.kstest(draws, stats.gamma(6, scale=1 / 2).cdf).pvalue > 1e-4
    unseen = result.posterior("count").posterior["n"].to_numpy() - 4
    assert unseen.dtype.kind == "i"
    assert unseen.mean() == pytest.approx(7, abs=4 * np.sqrt(7 / unseen.size))
    assert unseen.var() == pytest.approx(7, abs=4 * np.sqrt((7 + 2 * 7**2) / unseen.size))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sampler": "hmc"}, ValueError, "sampler must be one of"),
        ({"draws": 0}, ValueError, "draws must be at least"),
        ({"draws": 10.5}, TypeError, "draws must be a whole number"),
        ({"tune": -1}, ValueError, "tune must be at least 0"),
        ({"chains": 0}, ValueError, "chains must be at least 1"),
        ({"cores": True}, TypeError, "cores must be a whole number"),
        ({"target_mcse": 0}, ValueError, "target_mcse must be positive"),
        ({"max_seconds": np.nan}, ValueError, "max_seconds must be positive"),
        ({"align": "no"}, TypeError, "align must be True or False"),
        ({"shared": [3]}, TypeError, "shared must list the names"),
        ({"random_seed": -1}, ValueError, "random_seed must be"),
        ({"alpha_prior": [1, 2, 3]}, ValueError, "alpha_prior needs a positive number for each"),
        ({"alpha_prior": [1, 0]}, ValueError, "alpha_prior needs a positive number for each"),
        ({"alpha_prior": {"density": 1}}, ValueError, "alpha_prior needs a positive number"),
        ({"model_prior": {"density": 1}}, ValueError, "leaves out"),
        ({"step": print, "sampler": "nuts"}, ValueError, "step needs"),
    ],
)
def test_a_bad_argument_is_named_before_any_fitting(options, error, message, monkeypatch):
    monkeypatch.setattr("pymc_mixbf._run.fit.Fits.advanced", None)
    with pytest.raises(error, match=message):
        pines(**options)
