"""The step methods under pm.sample, and the user's own updates."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET, assert_log_bf
from reference.problems import TRUTH, schools

import pymc_mixbf as mbf
from examples import example3_poisson_birth as example3

ROW = example3.ROWS[0]
MODELS = [example3.poisson, example3.birth]
SAMPLE = {"chains": 2, "tune": 300, "compute_convergence_checks": False, **QUIET}
NUMBA = {"compile_kwargs": {"mode": "NUMBA"}}


@pytest.fixture(scope="module")
def unaligned():
    return mbf.hypermodel(MODELS, ROW, align=False, alpha_prior=[1, 1], **QUIET)


@pytest.fixture(scope="module")
def trace(unaligned):
    with unaligned:
        return pm.sample(5000, step=mbf.steps.Allocation(), **SAMPLE, **NUMBA)


def assert_mean(values, chosen, exact, limit):
    """The mean of `values` over the `chosen` draws, with an error that allows for the chain."""
    residual = (values - exact) * chosen / chosen.mean()
    error = residual.std() / np.sqrt(float(az.ess(residual, method="mean")))
    assert error < limit
    assert abs(residual.mean()) < 4 * error


def test_allocation_under_pm_sample(unaligned, trace):
    result = mbf.from_trace(trace, unaligned)
    assert_log_bf(result, "poisson", "birth", np.log(ROW.exact_bf), mcse_below=0.05)
    z = trace["sample_stats"]["z"].to_numpy()
    assert result.diagnostics["switches"].tolist() == 2 * [np.count_nonzero(np.diff(z))]


def test_draws_given_z_are_the_posterior_or_the_prior(trace):
    z = trace["sample_stats"]["z"].to_numpy()
    for index, (name, exposure) in enumerate([("poisson", ROW.end), ("birth", ROW.exposure)]):
        rate = trace["posterior"][f"{name}::rate"].to_numpy()
        mean, variance = (ROW.n + 1) / (exposure + 1), (ROW.n + 1) / (exposure + 1) ** 2
        assert_mean(rate, z == index, mean, 0.02 * mean)
        assert_mean((rate - mean) ** 2, z == index, variance, 0.06 * variance)
        assert_mean(rate, z != index, 1.0, 0.03)
    assert_mean(trace["posterior"]["alpha"].to_numpy()[..., 0], z == 0, 2 / 3, 0.01)


def test_pymc_steps_as_updates(unaligned):
    own = pm.Metropolis(model=mbf.steps.within_model(unaligned, "birth"), **NUMBA)
    step = mbf.steps.Allocation(unaligned, updates={"poisson": pm.Slice, "birth": own})
    trace = pm.sample(3000, step=step, model=unaligned, **SAMPLE, **NUMBA)
    result = mbf.from_trace(trace, unaligned)
    assert_log_bf(result, "poisson", "birth", np.log(ROW.exact_bf), mcse_below=0.07)


def test_independence_under_pm_sample_in_two_processes():
    model = mbf.hypermodel(*schools(), **QUIET)
    step = mbf.steps.Independence(model)
    trace = pm.sample(2000, step=step, model=model, **SAMPLE | {"cores": 2}, **NUMBA)
    result, exact = mbf.from_trace(trace, model), TRUTH["schools"]
    for name in ("pooled", "hierarchical"):
        log_bf = exact[name] - exact["none"]
        assert_log_bf(result, name, "none", log_bf, mcse_below=0.015, rounding=1e-7)
    assert trace["sample_stats"]["accepted"].mean() > 0.5


@pytest.mark.parametrize("sampler", ["gibbs", "independence"])
def test_one_seed_gives_one_answer_on_any_number_of_cores(sampler):
    options = QUIET | {"align": False, "sampler": sampler, "chains": 3, "tune": 150}
    one, two = (mbf.compare(MODELS, ROW, **options | {"cores": cores}) for cores in (1, 2))
    np.testing.assert_array_equal(one.trace["posterior"]["alpha"], two.trace["posterior"]["alpha"])


@pytest.mark.parametrize(
    ("updates", "error", "message"),
    [
        ([pm.Slice], TypeError, "must come in a dict"),
        ({"death": pm.Slice}, ValueError, r"updates for \['death'\]"),
        ({"poisson": 3}, TypeError, "must be a function"),
        ({"poisson": lambda values, rng: {"mu": 1.0}}, ValueError, r"some of \['rate'\]"),
        (
            {name: lambda values, rng: {"rate": -1.0} for name in ("poisson", "birth")},
            ValueError,
            "left the support",
        ),
    ],
)
def test_bad_updates(unaligned, updates, error, message):
    with pytest.raises(error, match=message):
        mbf.steps.Allocation(unaligned, updates=updates)


def test_a_step_built_on_another_model_is_refused(unaligned):
    step = pm.Metropolis(model=mbf.steps.within_model(unaligned, "birth"), **NUMBA)
    with pytest.raises(ValueError, match="built on another model"):
        mbf.steps.Allocation(unaligned, updates={"poisson": step})


def test_a_function_of_a_models_variables_needs_them_unaligned():
    model = mbf.hypermodel(MODELS, ROW, **QUIET)
    with pytest.raises(ValueError, match="align=False"):
        mbf.steps.Allocation(model, updates={"birth": lambda values, rng: values})


@pytest.mark.parametrize("step", [mbf.steps.Allocation, mbf.steps.Independence])
def test_steps_need_a_hypermodel(step, unaligned):
    with pytest.raises(ValueError, match="not a model that"):
        step(pm.Model())
    with pytest.raises(TypeError, match="takes no list"):
        step([unaligned["alpha"]])
