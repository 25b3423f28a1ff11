"""A likelihood with no gradient, each call of which counts."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from mixture.checks import QUIET, assert_log_bf, constant
from pytensor.graph import Op
from scipy import stats

import pymc_mixbf as mbf
from tests.reference.hierarchical import integrate, log_half_normal


def test_a_smooth_black_box_needs_few_calls():
    rng = np.random.default_rng(0)
    x, calls = rng.normal(size=30), []
    y = 1 + 0.5 * x + 0.7 * rng.normal(size=30)

    class Likelihood(Op):
        itypes, otypes = (pt.dvector, pt.dscalar), (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            (a, b), sd = calls.append(None) or inputs
            outputs[0][0] = np.array(stats.norm.logpdf(y, a + b * x, sd).sum())

    def boxed(_):
        return Likelihood()(pm.Normal("b", 0, 5, shape=2), pm.HalfNormal("sd"))

    @np.vectorize
    def density(t):
        covariance = 25 * (1 + np.outer(x, x)) + np.exp(2 * t) * np.eye(30)
        return stats.multivariate_normal(cov=covariance).logpdf(y) + log_half_normal(t)

    result = mbf.compare({"boxed": boxed, "one": constant(0.0)}, **QUIET)
    assert_log_bf(result, "boxed", "one", integrate(density, (-2, 1.5, 71)), mcse_below=0.02)
    assert len(calls) <= 1500


def test_a_black_box_with_two_modes():
    class Squared(Op):
        itypes, otypes = (pt.dscalar,), (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(stats.norm.logpdf(4, inputs[0] ** 2, 0.3))

    exact = integrate(
        lambda x: stats.norm.logpdf(x, 0.5, 3) + stats.norm.logpdf(4, x**2, 0.3), (-4, 4, 801)
    )
    result = mbf.compare(
        {"box": lambda _: Squared()(pm.Normal("x", 0.5, 3)), "one": constant(0.0)}, **QUIET
    )
    assert_log_bf(result, "box", "one", exact, mcse_below=0.025)
