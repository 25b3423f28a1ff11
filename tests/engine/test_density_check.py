"""The density in use is PyMC's, or the back end changes; and what is not a density is not zero."""

import threading
import time

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from mixture.checks import QUIET, assert_log_bf, constant
from pytensor.graph import Op
from scipy import special, stats

import pymc_mixbf as mbf
from pymc_mixbf._backend import evaluator
from pymc_mixbf._backend.tracing import elementwise, unrolling, vectorised
from pymc_mixbf._targets.faults import density_warnings
from pymc_mixbf._targets.model import ModelTarget
from tests.reference.hierarchical import integrate


def bent(_):
    pm.Normal("y", pt.arctan(pm.Normal("x")), 0.5, observed=0.9)


BENT = integrate(
    lambda x: stats.norm.logpdf(x) + stats.norm.logpdf(0.9, np.arctan(x), 0.5), (-9, 9, 901)
)


@pytest.mark.parametrize(
    "wrong",
    [
        np.tanh,
        lambda x: np.where(x > 2.5, np.nan, np.arctan(x)),  # only in a tail
    ],
)
def test_a_tracer_that_is_wrong_gives_way_to_compiled_code(wrong, monkeypatch):
    monkeypatch.setitem(elementwise._KERNELS, "ArcTan", wrong)
    result = mbf.compare({"bent": bent, "one": constant(0.0)}, **QUIET)
    assert result.diagnostics.loc["bent", "backend"] == "compiled"
    assert_log_bf(result, "bent", "one", BENT, mcse_below=0.001)


def test_pymc_itself_is_the_last_back_end(monkeypatch):
    monkeypatch.setitem(elementwise._KERNELS, "ArcTan", np.tanh)
    monkeypatch.setattr(evaluator, "Compiled", None)
    result = mbf.compare({"bent": bent, "one": constant(0.0)}, draws=100, **QUIET)
    assert result.diagnostics.loc["bent", "backend"] == "PyMC"
    assert_log_bf(result, "bent", "one", BENT, mcse_below=0.01)


def test_a_long_loop_is_compiled_and_gives_one_answer_on_any_number_of_cores(monkeypatch):
    monkeypatch.delitem(unrolling._SCALAR, "Sub")  # as for any operation that has no instruction
    y = np.random.default_rng(0).normal(0.1, 1, 1000)

    def looped(y):
        mean = pm.Normal("mean")
        squares = pytensor.scan(
            lambda value, total, mean: total + (value - mean) ** 2,
            [pt.as_tensor(y)],
            [pt.zeros((), "float64")],
            [mean],
            return_updates=False,
        )
        return -0.5 * squares[-1]

    models = {"looped": looped, "zero": lambda y: -0.5 * y @ y}
    one, two = (mbf.compare(models, y, **QUIET | {"cores": cores}) for cores in (1, 2))
    assert one.diagnostics.loc["looped", "backend"] == "compiled"
    assert_log_bf(one, "looped", "zero", y.sum() ** 2 / 2002 - np.log(1001) / 2, mcse_below=0.001)
    assert one.log_marginal.equals(two.log_marginal)


def test_a_determinant_that_underflows():
    correlation = 0.3 ** abs(np.arange(60) - np.arange(60)[:, None])
    y = np.random.default_rng(0).multivariate_normal(np.zeros(60), 4e-6 * correlation)

    def built_in(y):
        pm.MvNormal("y", np.zeros(60), pm.HalfNormal("s", 0.006) ** 2 * correlation, observed=y)

    def by_hand(y):
        covariance = 2 * np.pi * pm.HalfNormal("s", 0.006) ** 2 * correlation
        return -0.5 * pt.log(pt.linalg.det(covariance)) - np.pi * y @ pt.linalg.solve(covariance, y)

    result = mbf.compare([built_in, by_hand], y, draws=300, **QUIET)
    assert_log_bf(result, "by_hand", "built_in", 0, mcse_below=0.006)
    assert result.diagnostics.loc["by_hand", "backend"] == "traced"


def test_a_sum_of_exponentials_inside_a_loop():
    y = np.random.default_rng(1).normal(1, 1, 12)

    def each(y):
        means = pm.Normal("gap", 2, 1) * np.array([0, 1.0])
        return pm.logp(pm.Normal.dist(means, 1), y[:, None]) - 100  # so that their sum underflows

    def looped(y):
        start = pt.as_tensor(np.array([0, -np.inf]))
        step = lambda row, before: row + pt.logsumexp(before)  # noqa: E731
        return pt.logsumexp(pytensor.scan(step, [each(y)], start, return_updates=False)[-1])

    result = mbf.compare(
        {"summed": lambda y: pt.logsumexp(each(y), axis=1), "looped": looped}, y, **QUIET
    )
    assert_log_bf(result, "looped", "summed", 0, mcse_below=0.002)


@pytest.mark.parametrize(
    "mean",
    [
        lambda which: pt.arange(3.0)[which],
        lambda which: pt.set_subtensor(pt.zeros(3)[which], 1.0)[0],
        lambda which: pt.eye(3)[1, -1 - which],
    ],
)
def test_an_index_out_of_range_is_refused(mean):
    def model(upper):
        return lambda y: pm.Normal("y", mean(pm.DiscreteUniform("which", 0, upper)), 1, observed=y)

    with pytest.raises(mbf.ModelError, match=r"'too_far'.*out of range.*'which'"):
        mbf.compare({"meant": model(2), "too_far": model(3)}, np.array([2.2, 1.7]), **QUIET)


@pytest.mark.parametrize("penalty", [-1e300, -np.finfo(float).max])
def test_a_huge_penalty_is_no_density(penalty):
    def window(_):
        p = pm.Beta("p", 1, 1)
        pm.Binomial("y", 40, p, observed=22)
        return pt.switch((p > 0.5) & (p < 0.7), 0.0, penalty)

    exact = np.log(np.diff(stats.beta.cdf([0.5, 0.7], 23, 19))[0] / 41)
    result = mbf.compare({"window": window, "one": constant(0.0)}, **QUIET)
    assert_log_bf(result, "window", "one", exact, mcse_below=0.002)


def test_a_series_in_the_gradient():
    """That of the incomplete gamma function in its shape."""
    y = np.maximum(np.random.default_rng(2).gamma(2, 1, 30), 0.8)

    def censored(y):
        pm.Censored("y", pm.Gamma.dist(pm.LogNormal("shape"), 1), lower=0.8, upper=None, observed=y)

    def density(t):
        shape = np.exp(t)[:, None]
        each = np.where(y > 0.8, stats.gamma.logpdf(y, shape), stats.gamma.logcdf(0.8, shape))
        return each.sum(axis=1) + stats.norm.logpdf(t)

    result = mbf.compare({"gamma": censored, "one": constant(0.0)}, y, **QUIET)
    assert_log_bf(result, "gamma", "one", integrate(density, (-2, 3, 501)), mcse_below=0.001)


def test_an_infinite_density_beside_the_posterior_is_flagged():
    def overflowing(_):
        return pt.switch(pm.Normal("x") > 1.5, np.inf, 0.0)

    with pytest.warns(mbf.ReliabilityWarning, match="density is infinite"):
        mbf.compare([overflowing, constant(0.0)], **QUIET)


def test_overflow_is_harmless_where_the_density_has_fallen_far_from_its_peak():
    """As in LKJCholeskyCov, where a scale of exp(-18) cancels to 0. The draws lie off the peak."""
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("p", pt.switch(x < -14, np.inf, x - pt.exp(x)))
    target = ModelTarget(model, np.random.default_rng(0))
    target.logp(np.array([[-15.0]]))
    bulk = np.array([[2.2], [0.0], [-1.0], [0.5]])
    assert target.density.infinite
    assert density_warnings(target, bulk, bulk) == []


def test_an_edge_that_every_replicate_puts_in_one_place_is_in_the_error():
    def cut(_):
        return pt.switch(pm.Normal("x") > 0.2, 0.0, -np.inf)

    for seed in range(6):
        result = mbf.compare(
            {"cut": cut, "one": constant(0.0)}, draws=20, **QUIET | {"random_seed": seed}
        )
        assert_log_bf(result, "cut", "one", stats.norm.logsf(0.2), mcse_below=0.01)


class NotReentrant(Op):
    itypes, otypes = (pt.dscalar,), (pt.dscalar,)
    inside, clashes = threading.Lock(), ()

    def perform(self, node, inputs, outputs):
        if not self.inside.acquire(blocking=False):
            NotReentrant.clashes += (threading.get_ident(),)
            self.inside.acquire()
        time.sleep(1e-5)  # which lets another thread in
        outputs[0][0] = np.array(-0.5 * inputs[0] ** 2)
        self.inside.release()


def test_operations_are_never_performed_by_two_threads_at_once():
    def model(sd):
        return lambda _: NotReentrant()(pm.Normal("x", 0, sd))

    result = mbf.compare({"narrow": model(1), "wide": model(3)}, **QUIET | {"cores": 2})
    assert NotReentrant.clashes == ()
    assert_log_bf(result, "narrow", "wide", np.log(5) / 2, mcse_below=0.02)


FAMILIES = {
    "normal": lambda a, b: pm.Normal.dist(a, b),
    "student": lambda a, b: pm.StudentT.dist(b, mu=a),
    "gamma": lambda a, b: pm.Gamma.dist(b, pt.exp(a)),
    "weibull": lambda a, b: pm.Weibull.dist(b, pt.softplus(a)),
    "skewed": lambda a, b: pm.SkewNormal.dist(a, mu=0, sigma=b),
    "truncated": lambda a, b: pm.TruncatedNormal.dist(a, b, lower=0),
    "logit": lambda a, b: pm.Bernoulli.dist(logit_p=a * b),
    "probit": lambda a, b: pm.Binomial.dist(2, pm.math.invprobit(a / b)),
    "counts": lambda a, b: pm.NegativeBinomial.dist(mu=pt.exp(a), alpha=b),
    "inflated": lambda a, b: pm.ZeroInflatedPoisson.dist(pt.sigmoid(a), b),
    "mixture": lambda a, b: pm.NormalMixture.dist([0.3, 0.7], pt.stack([a, -a], axis=-1), b),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_tracer_agrees_with_pymc_far_into_the_tails(family):
    rng = np.random.default_rng(3)
    with pm.Model() as model:
        dist = FAMILIES[family](pm.Normal("a") * rng.uniform(0.5, 1.5, 200), pm.HalfNormal("b"))
        y = rng.integers(2, size=200) if dist.dtype != "float64" else rng.uniform(0.1, 3, 200)
        pm.Potential("y", pm.logp(dist, y))
    density = ModelTarget(model, rng).density
    x = rng.uniform(-1, 1, (24, 2)) * np.geomspace(0.1, 40, 24)[:, None]
    ours, (theirs,) = density.raw_logp(x), density._reference(rewritten=True)(x)
    finite = np.isfinite(theirs[:, 0])
    assert finite.sum() >= 12
    np.testing.assert_allclose(ours[finite], theirs[finite, 0], rtol=1e-6)
    assert not np.isposinf(ours).any()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("exp", np.exp),
        ("log", np.log),
        ("log1p", np.log1p),
        ("log1mexp", lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))),
        ("sigmoid", special.expit),
        ("softplus", lambda x: np.logaddexp(0, x)),
    ],
)
def test_vectorised_functions_agree_with_numpy_over_the_whole_range(name, expected):
    rng = np.random.default_rng(4)
    sizes = np.concatenate(
        [10 ** rng.uniform(-323, 308, 5000), rng.uniform(0, 800, 5000), rng.random(5000)]
    )
    x = np.concatenate([sizes, -sizes, [0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 709.78, 709.79]])
    with np.errstate(all="ignore"):
        ours = vectorised.on_arrays(getattr(vectorised, name))(x)
        np.testing.assert_allclose(ours, expected(x), rtol=2e-15, atol=2e-323)
