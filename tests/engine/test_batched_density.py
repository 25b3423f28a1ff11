"""The NumPy form of a model's density and gradient against PyTensor's own evaluation."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_mixbf._targets.model import ModelTarget

RNG = np.random.default_rng(0)
X, Y, GROUP = RNG.normal(size=(6, 2)), RNG.normal(size=6), np.array([0, 1, 2, 0, 2, 2])
COUNTS = np.array([0, 3, 1, 0, 2, 2])


def groups():
    level = pm.ZeroSumNormal("level", pm.HalfCauchy("sd", 1), shape=3)
    mean = level[GROUP] + pt.dot(X, pm.Laplace("coef", 0, 1, shape=2))
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=mean, sigma=1.5, observed=Y)


def covariance():
    factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", pm.Normal("mean", shape=2), chol=factor, observed=X)


def gaussian_process():
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(2, pm.LogNormal("length"))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X, Y, sigma=pm.HalfNormal("sd"))


def mixture():
    mean = pm.Normal("mean", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
    pm.NormalMixture("y", pm.Dirichlet("weight", np.ones(2)), mean, 1, observed=Y)


def counts():
    mean, alpha = pt.exp(pm.Normal("log_mean")), pm.Exponential("alpha", 1)
    pm.ZeroInflatedNegativeBinomial("y", pm.Beta("psi", 2, 2), mean, alpha, observed=COUNTS)


def categories():
    logit = pt.dot(X, pm.Normal("coef", shape=(2, 4)))
    pm.Categorical("y", pm.math.softmax(logit, axis=1), observed=COUNTS)


def censored():
    time = pm.Weibull.dist(pm.TruncatedNormal("shape", 1, 1, lower=0.2), pm.Uniform("scale", 1, 3))
    pm.Censored("y", time, upper=2, lower=None, observed=np.minimum(COUNTS + 0.5, 2))


def autoregression():
    rho = pm.Normal("rho", 0, 0.5, shape=2)
    pm.AR("y", rho, pm.HalfNormal("sd"), init_dist=pm.Normal.dist(shape=2), observed=Y)


def recursion():
    decay, gain = pm.Beta("decay", 2, 2), pm.Normal("gain")
    level, _ = pytensor.scan(
        lambda x, last, decay, gain: decay * last + gain * x,
        sequences=[pt.as_tensor(X[:, 0])],
        outputs_info=[pt.zeros((), "float64")],
        non_sequences=[decay, gain],
    )
    pm.Normal("y", level, 1, observed=Y)


@pytest.mark.filterwarnings("ignore:Scan return signature")
@pytest.mark.parametrize(
    "declare",
    [
        groups,
        covariance,
        gaussian_process,
        mixture,
        counts,
        categories,
        censored,
        autoregression,
        recursion,
    ],
)
def test_density_and_gradient(declare):
    with pm.Model() as model:
        declare()
    rng = np.random.default_rng(1)
    density = ModelTarget(model, rng)
    x = density.layout.start + 0.5 * rng.normal(size=(4, density.dimension))
    logp, gradient = density.logp_and_gradient(x)

    with pytensor.config.change_flags(cxx=""):
        own = model.compile_logp(mode="FAST_COMPILE")
        names = [variable.name for variable in density.layout.variables]
        points = [
            dict(zip(names, row, strict=True)) for row in zip(*density.layout.split(x), strict=True)
        ]
        np.testing.assert_allclose(logp, [own(point) for point in points], rtol=1e-6)
    np.testing.assert_allclose(density.logp(x), logp, rtol=1e-12)
    step = 1e-5 * rng.normal(size=x.shape)
    change = (density.logp(x + step) - density.logp(x - step)) / 2
    np.testing.assert_allclose((gradient * step).sum(axis=1), change, rtol=1e-4)


def test_invalid_parameters_spoil_their_own_point_alone():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("sd", 1, 1), observed=Y)
    logp = ModelTarget(model, np.random.default_rng(1)).logp(np.array([[1.0], [-1.0], [2.0]]))
    assert np.isfinite(logp).tolist() == [True, False, True]
