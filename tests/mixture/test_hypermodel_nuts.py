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
        assert_log_bf(result, name, first, exact[name] - exact[first], mcse_below=limit)
    table = result.summary().loc[list(exact)]
    assert table["log_marginal_mcse"].max() < limit
    errors = (table["log_marginal"] - list(exact.values())).abs()
    assert (errors < 4 * table["log_marginal_mcse"] + 5e-8).all()  # TRUTH has seven decimals


@pytest.mark.parametrize(("problem", "limit"), [("pines", 0.002), ("schools", 0.015)])
def test_nuts_matches_quadrature(problem, limit):
    result = mbf.compare(*PROBLEMS[problem](), sampler="nuts", **QUIET)
    assert_matches(result, problem, limit)
    assert (
        az.summary(result.trace, var_names=["alpha", "weight"])["r_hat"].astype(float).max() < 1.02
    )
    assert {"diverging", "tree_depth"} <= set(result.trace["sample_stats"].data_vars)


@pytest.fixture(scope="module")
def sampled():
    model = mbf.hypermodel(*PROBLEMS["sleep"](), **QUIET)
    return pm.sample(model=model, chains=2, compile_kwargs={"mode": "NUMBA"}, **QUIET), model


def changed(trace, change):
    groups = trace_groups(trace)
    return make_trace(groups | {"posterior": change(groups["posterior"])})


def test_pm_sample_and_from_trace(sampled):
    result = mbf.from_trace(*sampled)
    assert_matches(result, "sleep", 0.015)
    assert {"sigma", "delta"} <= set(result.posterior("effect")["posterior"].data_vars)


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
    models, data = PROBLEMS["sleep"]()
    with pytest.raises(ValueError, match="weights that this model does not give"):
        mbf.from_trace(sampled[0], mbf.hypermodel(models, 2 * data + 1, **QUIET))


def test_a_hypermodel_that_was_added_to_is_refused(sampled):
    with mbf.hypermodel(*PROBLEMS["sleep"](), **QUIET) as model:
        pm.Potential("extra", model["alpha"][0])
    with pytest.raises(ValueError, match="were added to the hypermodel"):
        mbf.from_trace(sampled[0], model)
