"""The NumPy form of a model's density and gradient against PyTensor's own evaluation."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_mixbf._backend import prior_draws
from pymc_mixbf._backend.operations import operations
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


def binary():
    logit = pt.dot(np.tile(X, (200, 1)), pm.Normal("coef", shape=2))
    pm.Bernoulli("y", logit_p=logit, observed=np.tile(Y > 0, 200))


def guarded():
    """Enough rows for a guard to be looked at before it is applied. One holds at some points."""
    rate = pt.exp(pm.Normal("level") + np.tile(X[:, 0], 200))
    pm.Poisson("y", pt.switch(rate > 4, 4.0, rate), observed=np.tile(COUNTS, 200))


def branches():
    coef, x = pm.Normal("coef", shape=6), np.outer(Y, COUNTS)
    mean = pt.switch(GROUP > 0, (x * coef).sum(axis=1), (x.T * coef).sum(axis=1))
    pm.Normal("y", pt.switch(Y > 0, pt.tanh(mean), pt.tanh(-2 * mean)), observed=Y)


def whole_powers():
    year = pm.Data("year", (2000 + COUNTS).astype("int32"))
    pm.Normal("y", pm.Normal("coef") * year ** np.float64(3) / 8e9, observed=Y)


def slices():
    z = pm.Normal("z", shape=(4, 3))
    z = z[::-1][1:, -2].inc(z[0] ** 3)[2, None, :2].set(pm.LogNormal("scale") ** -2)
    pm.Normal("y", z[::2].ravel(), observed=Y)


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
        binary,
        guarded,
        branches,
        whole_powers,
        slices,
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


def test_a_binary_outcome_takes_one_log_for_each_row():
    with pm.Model() as model:
        binary()
    total = ModelTarget(model, np.random.default_rng(1)).density.total
    names = [type(getattr(op, "scalar_op", op)).__name__ for op in operations([total])]
    assert (names.count("Softplus"), names.count("Sigmoid")) == (1, 0)


@pytest.mark.parametrize("is_random", [False, True])
def test_categories_are_drawn_with_their_chances(is_random):
    chances = np.array([0.2, 0.1, 0.4, 0.3])
    with pm.Model() as model:
        pm.Categorical("k", pm.Dirichlet("p", 10 * chances) if is_random else chances, shape=5)
    drawn = prior_draws(model, 4000, np.random.default_rng(0))["k"]
    shares = (drawn[..., None] == np.arange(4)).mean(axis=1)
    errors = shares.std(axis=0) / np.sqrt(len(shares))
    assert errors.max() < 0.005
    assert (np.abs(shares.mean(axis=0) - chances) <= 4 * errors).all()


def test_invalid_parameters_spoil_their_own_point_alone():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("sd", 1, 1), observed=Y)
    logp = ModelTarget(model, np.random.default_rng(1)).logp(np.array([[1.0], [-1.0], [2.0]]))
    assert np.isfinite(logp).tolist() == [True, False, True]
