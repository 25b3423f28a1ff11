import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET, assert_log_bf, constant

import pymc_mixbf as mbf
from pymc_mixbf._compat import make_trace
from pymc_mixbf._records import Options
from pymc_mixbf.steps._chains import run_chains
from pymc_mixbf.steps._choose import pymc_scheme

MODELS = {f"M{i}": constant(np.log(float(i))) for i in (1, 2, 3)}


def appendix_prior():
    return pm.Mixture.dist([0.5, 0.5], [pm.Dirichlet.dist([1, 1, 1]), pm.Dirichlet.dist([1, 2, 1])])


def sample_hypermodel(model, options, rng):
    scheme = pymc_scheme(model, options)
    return make_trace(scheme.groups(run_chains(scheme, [], options, rng), rng))


def sampled(prior, models=MODELS, draws=5000):
    model = mbf.hypermodel(models, align=False, alpha_prior=prior, **QUIET)
    options = Options(sampler="gibbs", draws=draws, tune=10)
    return mbf.from_trace(sample_hypermodel(model, options, np.random.default_rng(1)), model)


def assert_mean_of_alpha(result, exact):
    means = result.trace["posterior"]["alpha"].to_numpy().reshape(40, -1, len(exact)).mean(axis=1)
    error = means.std(axis=0, ddof=1) / np.sqrt(len(means))
    assert error.max() < 0.005
    assert np.all(np.abs(means.mean(axis=0) - exact) < 4 * error)


def test_the_appendix_mixture_of_two_dirichlets():
    result = sampled(appendix_prior())
    assert result.bf("M2", "M1") == pytest.approx(2, rel=1e-9)
    assert result.bf("M3", "M1") == pytest.approx(3, rel=1e-9)
    assert_mean_of_alpha(result, np.array([31, 50, 39]) / 120)

    constants = result.trace["constant_data"]
    moments = constants["alpha_prior"].to_numpy(), constants["alpha_second_moment"].to_numpy()
    np.testing.assert_allclose(120 * moments[1], [[16, 11, 8], [11, 28, 11], [8, 11, 16]])
    mean = result.trace["posterior"]["alpha"].mean(("chain", "draw"))
    plain = np.log(mbf.bayes_factors_from_alpha(mean, *moments)[:, 2])
    np.testing.assert_allclose(result.summary()["plain_log_bf"][list(MODELS)], plain, atol=1e-9)


def test_a_prior_whose_moments_are_simulated():
    result = sampled(pm.StickBreakingWeights.dist(2.0, 2), draws=1000)
    assert_log_bf(result, "M3", "M1", np.log(3), mcse_below=0.005)


def test_a_beta_prior_is_on_the_first_of_two_weights():
    result = sampled(pm.Beta.dist(3, 1), {"one": constant(0.0), "two": constant(np.log(3))})
    assert_mean_of_alpha(result, [0.7, 0.3])


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.DiracDelta.dist(np.array([0.2, 0.3, 0.5])), "degenerate"),
        (lambda: pm.Dirichlet.dist([1, 1]), "3 continuous weights"),
        (lambda: pm.Uniform.dist(shape=3), "add up to 1"),
        (lambda: pm.math.ones(3) / 3, "unnamed PyMC distribution"),
    ],
)
def test_a_prior_that_cannot_serve_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        mbf.hypermodel(MODELS, align=False, alpha_prior=prior(), **QUIET)


def test_a_mean_outside_the_bounds_gives_no_plain_estimate():
    model = mbf.hypermodel(MODELS, align=False, alpha_prior=[1, 1, 1], **QUIET)
    options = Options(sampler="independence", draws=200, tune=0)
    trace = sample_hypermodel(model, options, np.random.default_rng(1))
    trace["posterior"]["alpha"].to_numpy()[...] = [0.2, 0.35, 0.45]
    result = mbf.from_trace(trace, model)
    assert np.isnan(result.summary().loc["M1", "plain_log_bf"])
    assert any("outside the paper's bounds for 'M1'" in note for note in result.notes)
    assert result.bf("M3", "M1") == pytest.approx(3)
