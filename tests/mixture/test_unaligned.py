"""The hypermodel of Section 2, where an idle model's parameters follow their prior."""

import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET, assert_log_bf
from reference.problems import pines
from scipy import stats
from scipy.special import logsumexp

import pymc_mixbf as mbf
from pymc_mixbf._hypermodel.graphs import function_of_values

Y = np.array([-1.0, 0.0, 1.0])
UNALIGNED = {"align": False, "sampler": "independence", "tune": 50, **QUIET}


def normal_means(sd):
    return lambda y: pm.Normal("y", pm.Normal("mean", 0, sd, shape=3), 1, observed=y)


def test_the_density_is_equation_1():
    models = {"y ~ a": normal_means(1), "y ~ b": normal_means(2)}
    model = mbf.hypermodel(models, Y, align=False, alpha_prior=[3, 2], **QUIET)
    a, b, alpha = np.array([0.1, 0.2, 0.3]), np.array([1.0, -1.0, 2.0]), np.array([0.25, 0.75])
    point = {"alpha_simplex__": np.diff(np.log(alpha[::-1])) / 2, "y_a::mean": a, "y_b::mean": b}
    likelihoods = [stats.norm.logpdf(Y, mean).sum() for mean in (a, b)]
    priors = stats.norm.logpdf([a, b], 0, [[1], [2]]).sum() + stats.beta.logpdf(alpha[0], 3, 2)
    (logp,) = function_of_values(model, [model.logp(jacobian=False)], point).example
    assert logp == pytest.approx(priors + logsumexp(likelihoods, b=alpha))


def ordered(y):
    transform = pm.distributions.transforms.ordered
    pm.Normal("y", pm.Normal("mean", shape=3, transform=transform, initval=Y), 1, observed=y)


def tightened(y):
    mean = pm.Normal("mean", shape=3)
    mbf.prior_potential("tighter", -(mean**2).sum() / 2)
    pm.Normal("y", mean, 1, observed=y)


def decorated(y):
    """Unused variables of many kinds, two with names that the hypermodel has taken."""
    pm.modelcontext(None).add_coord("component", ["p", "q", "r"])
    pm.Dirichlet("alpha", np.ones(3), dims="component")
    pm.Uniform("weight", 0, pm.HalfNormal("top"))
    pm.Bernoulli("switch", 0.3)
    normal_means(1)(y)


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (ordered, 0.9224),
        (
            tightened,
            stats.norm.logpdf(Y, 0, 1.5**0.5).sum() - stats.norm.logpdf(Y, 0, 2**0.5).sum(),
        ),
        (decorated, 0.0),
    ],
    ids=["ordered", "prior potential", "constrained and discrete"],
)
def test_idle_priors_are_normalised(model, exact):
    result = mbf.compare({"model": model, "free": normal_means(1)}, Y, **UNALIGNED)
    assert_log_bf(result, "model", "free", exact, mcse_below=0.05)


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_an_imputed_vector():
    def correlated(y):
        pm.MvNormal("y", pm.Normal("mean"), np.eye(3) + 0.5, observed=y)

    def independent(y):
        pm.Normal("y", pm.Normal("mean", 0, 1.5**0.5), 1, observed=y)

    result = mbf.compare([correlated, independent], np.array([1, np.nan, 0]), **UNALIGNED)
    assert_log_bf(result, "correlated", "independent", 0, mcse_below=0.05)


def test_bad_mixing_is_reported_with_the_default_as_its_remedy():
    with pytest.warns(mbf.ReliabilityWarning, match="align=True"):
        result = mbf.compare(*pines(), **UNALIGNED | {"draws": 50, "tune": 0})
    assert not result.reliable


def test_a_model_never_visited_gives_a_bound():
    def near(y):
        pm.Normal("y", pm.Normal("mean", 0, 1), 0.1, observed=y)

    def far(y):
        pm.Normal("y", pm.Normal("mean", 20, 1), 0.1, observed=y)

    with pytest.warns(mbf.ReliabilityWarning, match="never visited 'far'"):
        result = mbf.compare([near, far], [0.0], alpha_prior=[1, 1], **UNALIGNED)
    assert not result.reliable
    assert 5 < result.log_bf("near", "far") < 400 / 2.02
    assert np.isnan(result.mcse("near", "far"))
    assert "is more than" in repr(result)


def test_nuts_gives_discrete_variables_to_pymcs_steps():
    def either(y):
        pm.Normal("y", pm.Bernoulli("shifted", 0.3), 1, observed=y)

    def centred(y):
        pm.Normal("y", 0, 1, observed=y)

    options = {"align": False, "sampler": "nuts", "tune": 200, **QUIET}
    result = mbf.compare([either, centred], [1.5], **options)
    assert_log_bf(result, "either", "centred", np.log(0.7 + 0.3 * np.e), mcse_below=0.05)


def test_a_chain_goes_on_to_a_target():
    models = {"narrow": normal_means(1), "wide": normal_means(2)}
    result = mbf.compare(models, Y, **UNALIGNED | {"draws": 200, "target_mcse": 0.02})
    exact = stats.norm.logpdf(Y, 0, 2**0.5).sum() - stats.norm.logpdf(Y, 0, 5**0.5).sum()
    assert_log_bf(result, "narrow", "wide", exact, mcse_below=0.02)
    assert result.trace["posterior"].sizes["draw"] > 200
