"""NUTS on the aligned hypermodel: the package's own run of it, and the user's."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET, assert_log_bf
from reference.problems import PROBLEMS, TRUTH

import pymc_mixbf as mbf
from pymc_mixbf._compat import make_trace, trace_groups


def assert_matches(result, problem, limit):
    exact = TRUTH[problem]
    first, *others = exact
    for name in others:
        difference = exact[name] - exact[first]
        assert_log_bf(result, name, first, difference, mcse_below=limit, rounding=1e-7)
    table = result.summary().loc[list(exact)]
    assert table["log_marginal_mcse"].max() < limit
    errors = (table["log_marginal"] - list(exact.values())).abs()
    assert (errors < 4 * table["log_marginal_mcse"] + 5e-8).all()  # TRUTH has seven decimals


def test_nuts_matches_quadrature():
    result = mbf.compare(*PROBLEMS["schools"](), sampler="nuts", **QUIET)
    assert_matches(result, "schools", 0.015)
    assert (
        az.summary(result.trace, var_names=["alpha", "weight"])["r_hat"].astype(float).max() < 1.02
    )
    assert {"diverging", "tree_depth"} <= set(result.trace["sample_stats"].data_vars)


@pytest.fixture(scope="module")
def sampled():
    model = mbf.hypermodel(*PROBLEMS["poisson_birth"](), **QUIET)
    return pm.sample(model=model, chains=2, compile_kwargs={"mode": "NUMBA"}, **QUIET), model


def changed(trace, change):
    groups = trace_groups(trace)
    return make_trace(groups | {"posterior": change(groups["posterior"])})


def test_pm_sample_and_from_trace(sampled):
    result = mbf.from_trace(*sampled)
    assert_matches(result, "poisson_birth", 0.015)
    assert set(result.posterior("birth")["posterior"].data_vars) == {"mu"}


def test_weights_left_out_of_the_trace_are_computed(sampled):
    trace, model = sampled
    bare = changed(trace, lambda posterior: posterior.drop_vars(["weight", "log_weight"]))
    np.testing.assert_allclose(
        mbf.from_trace(bare, model).log_marginal, mbf.from_trace(trace, model).log_marginal
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda posterior: posterior.drop_vars("alpha"), "lacks 'alpha'"),
        (lambda posterior: posterior.isel(chain=0), "chain and draw"),
        (lambda posterior: posterior.assign_coords(component=list("abc")), "has components"),
    ],
)
def test_a_damaged_trace_is_refused(sampled, change, message):
    with pytest.raises(ValueError, match=message):
        mbf.from_trace(changed(sampled[0], change), sampled[1])


def test_a_trace_of_another_hypermodel_is_refused(sampled):
    other = mbf.hypermodel(*PROBLEMS["poisson_birth"](n=1, total=2.0), **QUIET)
    with pytest.raises(ValueError, match="weights that this model does not give"):
        mbf.from_trace(sampled[0], other)


def test_a_hypermodel_that_was_added_to_is_refused(sampled):
    with mbf.hypermodel(*PROBLEMS["poisson_birth"](), **QUIET) as model:
        pm.Potential("extra", model["alpha"][0])
    with pytest.raises(ValueError, match="were added to the hypermodel"):
        mbf.from_trace(sampled[0], model)
