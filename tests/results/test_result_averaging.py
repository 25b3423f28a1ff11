"""Model-averaged draws."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from results.outcomes import comparison, draws

from pymc_mixbf import ReliabilityWarning

SHAPE = 4, 500
THREE_TO_ONE = {"a": np.log(3), "b": 0.0}


def constant(value):
    return np.full(SHAPE, value)


def coefficients(**values):
    array = np.broadcast_to(list(values.values()), (*SHAPE, len(values)))
    return draws(beta=(("chain", "draw", "term"), array)).assign_coords(term=list(values))


def test_models_contribute_in_proportion_and_draws_stay_joint():
    x = np.random.default_rng(0).normal(size=SHAPE)
    result = comparison(THREE_TO_ONE, posteriors={"a": draws(x=x, y=x), "b": draws(x=x + 9, y=-x)})
    trace = result.averaged(["x", "y"])
    from_a = trace.sample_stats["model"] == "a"
    averaged = trace.posterior
    assert from_a.mean() == 0.75
    assert np.allclose(averaged["y"], xr.where(from_a, averaged["x"], 9 - averaged["x"]))
    assert len(np.unique(averaged["x"])) == x.size
    assert float(az.summary(trace).loc["x", "r_hat"]) < 1.01
    other = result.averaged("x", prior={"a": 1, "b": 3})
    assert (other.sample_stats["model"] == "a").mean() == 0.5


def test_an_absent_variable_needs_a_stated_value():
    result = comparison(THREE_TO_ONE, posteriors={"a": xr.Dataset(), "b": draws(x=constant(4.0))})
    with pytest.raises(ValueError, match=r"'a' has no variable 'x'.*fill=0"):
        result.averaged("x")
    assert result.averaged("x", fill=0).posterior["x"].mean() == 1
    assert result.averaged("x", fill={"x": 2}).posterior["x"].mean() == 2.5
    with pytest.raises(KeyError, match="No model has a variable named 'z'"):
        result.averaged("z", fill=0)


def test_elements_are_matched_by_label():
    posteriors = {"a": coefficients(age=1.0, bmi=2.0), "b": coefficients(glu=8.0, age=5.0)}
    result = comparison(THREE_TO_ONE, posteriors=posteriors)
    mean = result.averaged("beta", fill=0).posterior["beta"].mean(("chain", "draw"))
    assert mean.to_series().to_dict() == {"age": 2, "bmi": 1.5, "glu": 2}
    with pytest.raises(ValueError, match="absent from some model"):
        result.averaged("beta")


def test_unlabelled_elements_of_different_lengths_are_refused():
    dims = "chain", "draw", "beta_dim_0"
    posteriors = {n: draws(beta=(dims, np.ones((*SHAPE, k)))) for n, k in [("a", 2), ("b", 3)]}
    with pytest.raises(ValueError, match="labels as coords"):
        comparison(THREE_TO_ONE, posteriors=posteriors).averaged("beta", fill=0)


def test_hopeless_and_failed_models_are_not_asked_for_draws():
    result = comparison(
        {"a": 0.0, "b": -3000.0, "c": np.nan}, posteriors={"a": draws(x=constant(1.0))}
    )
    assert (result.averaged("x").posterior["x"] == 1).all()


def test_draws_from_an_unreliable_fit_warn_and_others_do_not():
    posteriors = {name: draws(x=constant(1.0)) for name in THREE_TO_ONE}
    cause = "Model 'b': its weights are heavy-tailed."
    result = comparison(THREE_TO_ONE, posteriors=posteriors, warnings=(cause,))
    for ask in (lambda: result.posterior("b")), (lambda: result.averaged("x")):
        with pytest.warns(ReliabilityWarning, match=f"may miss part of the posterior. {cause}"):
            ask()
    assert result.posterior("a").posterior["x"].mean() == 1
    assert result.averaged("x", prior=[1, 0]).posterior["x"].mean() == 1
