"""Loops on the machine against PyMC's own density, and against NumPy's calls at each step."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_mixbf as mbf
from pymc_mixbf._backend.tracing import unrolled_scan, unrolling
from pymc_mixbf._backend.tracing.function import BatchFunction
from pymc_mixbf._targets.model import ModelTarget

RNG = np.random.default_rng(0)
Y, CHOICE, REWARD = RNG.normal(size=40), RNG.integers(3, size=40), RNG.integers(2, size=40)


def scan(step, sequences, starts, *constants):
    sequences = [pt.as_tensor(x) for x in sequences]
    return pytensor.scan(step, sequences, starts, list(constants), return_updates=False)


def volatility():
    alpha = pm.Uniform("alpha", 0, 1)
    pm.GARCH11("y", pm.HalfNormal("omega"), alpha, pm.Uniform("beta", 0, 1 - alpha), 1, observed=Y)


def learning():
    """The data pick the value that is read and changed."""

    def step(choice, reward, value, rate, heat):
        chance = pt.special.log_softmax(heat * value, axis=0)[choice]
        return value[choice].inc(rate * (reward - value[choice])), chance

    parameters = pm.Beta("rate", 2, 2), pm.LogNormal("heat")
    pm.Potential("y", scan(step, [CHOICE, REWARD], [pt.zeros(3), None], *parameters)[1])


def learners():
    """The same for several people at once, some of whom choose one value twice."""
    who, choices = np.array([0, 1, 2, 2]), np.random.default_rng(1).integers(2, size=(40, 4))

    def step(choice, reward, value, rate):
        return value[who, choice].inc(rate * (reward - value[who, choice])), value[0, choice[0]]

    seen = scan(step, [choices, REWARD], [pt.zeros((3, 2)), None], pm.Beta("rate", 2, 4, shape=4))
    pm.Normal("y", seen[1] + seen[0][:, 2, 1], observed=Y)


def hidden_states():
    def step(t, before, move, mean):
        after = before @ move * pt.exp(pm.logp(pm.Normal.dist(mean, 1), pt.as_tensor(Y)[t]))
        return after / after.sum(), pt.log(after.sum())

    move, mean = pm.Dirichlet("move", np.ones(2), shape=(2, 2)), pm.Normal("mean", shape=2)
    pm.Potential(
        "y", scan(step, [np.arange(40)], [pt.full(2, np.float64(0.5)), None], move, mean)[1]
    )


def lags():
    """Two lags, a sequence that varies, and a count of steps in a whole-number type."""

    def step(shock, older, old, count, gain):
        return pt.tanh(gain * old) - older / (3 + count) + shock, count + (shock > 0)

    starts = [{"initial": pm.Normal("start", shape=2), "taps": [-2, -1]}, pt.zeros((), "int64")]
    path, _ = scan(step, [pm.Normal("shock", 0, 0.3, shape=40)], starts, pm.Normal("gain"))
    pm.Normal("y", path, observed=Y)


def checked():
    """A scale that is invalid at some points."""

    def step(y, level, sd):
        return (level + y) / 2, pm.logp(pm.Normal.dist(level, sd), y)

    pm.Potential("y", scan(step, [Y], [pm.Normal("start"), None], pm.Normal("sd", 0.3, 1))[1])


def both_ways(monkeypatch, make):
    """What `make` gives on the machine, which must be used for every loop, and without it."""
    chosen, quickest = [], unrolled_scan.quickest
    monkeypatch.setattr(
        "pymc_mixbf._backend.tracing.tracer.quickest",
        lambda *arguments: chosen.append(quickest(*arguments)) or chosen[-1],
    )
    ours = make()
    assert {type(loop) for loop in chosen} == {unrolled_scan.UnrolledScan}
    monkeypatch.setattr(unrolled_scan, "_LONG", np.inf)
    return ours, make()


@pytest.mark.parametrize("declare", [volatility, learning, learners, hidden_states, lags, checked])
def test_density_and_gradient(declare, monkeypatch):
    with pm.Model() as model:
        declare()

    def evaluated():
        rng = np.random.default_rng(1)
        target = ModelTarget(model, rng)
        x = target.layout.start + 0.5 * rng.normal(size=(37, target.dimension))
        assert target.density.check(x[:4])
        return target.logp_and_gradient(x)

    (logp, gradient), theirs = both_ways(monkeypatch, evaluated)
    possible = np.isfinite(logp)
    assert possible.all() == (declare is not checked)
    np.testing.assert_allclose(logp, theirs[0], rtol=1e-12)
    np.testing.assert_allclose(gradient[possible], theirs[1][possible], rtol=1e-9, atol=1e-9)


OPERATIONS = {
    "arithmetic": lambda a, b: [
        a + b,
        a - b,
        a * b,
        a / b,
        -a,
        a**b,
        a**-2,
        a**3,
        pt.reciprocal(a),
    ],
    "roots and logs": lambda a, b: [pt.sqrt(a), pt.sqr(a), pt.exp(a), pt.log(a), pt.log1p(a)],
    "links": lambda a, b: [pt.expm1(a), pt.sigmoid(a), pt.softplus(a), pt.tanh(a), pt.erf(a)],
    "special": lambda a, b: [pt.sin(a), pt.cos(a), pt.erfc(a), pt.gammaln(abs(a))],
    "order": lambda a, b: [a < b, a <= b, a > b, a >= b, pt.eq(a, b), pt.neq(a, b)],
    "logic": lambda a, b: [
        pt.isnan(a),
        pt.isinf(a),
        ~(a > 0),
        (a > 0) & (b > 0),
        (a > 0) | (b > 0),
    ],
    "choice": lambda a, b: [pt.maximum(a, b), pt.minimum(a, b), a.clip(-1, 1), pt.where(a, b, 7.0)],
    "whole": lambda a, b: [pt.floor(a), a.astype(bool), pt.where(abs(a) < 9, a, 0).astype("int64")],
    "tables": lambda a, b: [
        pt.sign(a),
        2.5 * pt.stack([a, np.nan]),
        pt.as_tensor([1.0, np.nan])[(a > 0).astype("uint8")] + b,
        pt.zeros(3, "int64")[1].inc((a > 0).astype("int64")) * b,
    ],
    "arrays": lambda a, b: [
        (m := pt.stack([a, b, 2, a + b]).reshape((2, 2))).T[::-1].cumsum(axis=0),
        m.max(axis=0),
        m.min(),
        m.prod(axis=1),
        pt.diag(m),
        m[0].set(-np.inf),
        m[[1, 1, 0], [0, 0, 1]],
        m[(b > 0).astype("int64") - 1, (a > 0).astype("int64")],
    ],
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_at_ordinary_and_extreme_values(name, monkeypatch):
    def step(a, b):
        return pt.concatenate([y.astype("float64").ravel() for y in OPERATIONS[name](a, b)])

    values = [-np.inf, -800, -2.5, -1, -1e-9, 0, 1e-300, 0.3, 1, 2, 800, np.inf, np.nan]
    a, b, grid = pt.dvector(shape=(13,)), pt.dvector(shape=(13,)), np.meshgrid(values, values)
    graph = scan(step, [a, b], None)
    ours, theirs = both_ways(
        monkeypatch, lambda: BatchFunction([a, b], [graph], [values] * 2)(*grid)
    )
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-13, atol=1e-300)


def test_a_body_with_no_instructions_stays_in_numpy(monkeypatch):
    monkeypatch.delitem(unrolling._SCALAR, "Tanh")
    with pm.Model() as model:
        lags()
    target = ModelTarget(model, np.random.default_rng(1))
    assert target.density.check(target.prior[:4])


def test_a_long_loop_is_not_compiled_and_matches_gaussian_algebra():
    y, decay = np.random.default_rng(2).normal(size=600), 0.99 ** np.arange(1, 601)

    def fading():
        path = scan(lambda _, before: 0.99 * before, [y], pm.Normal("start"))
        pm.Normal("y", path, observed=y)

    result = mbf.compare([fading], random_seed=1, cores=1, progressbar=False)
    size = 1 + decay @ decay
    exact = -(len(y) * np.log(2 * np.pi) + np.log(size) + y @ y - (decay @ y) ** 2 / size) / 2
    error = result.summary()["log_marginal_mcse"].item()
    assert error < 0.001
    assert result.log_marginal.item() == pytest.approx(exact, abs=4 * error)
    assert result.diagnostics["backend"].item() == "traced"
