"""Prior mass on invalid parameters is divided out, whatever the distribution."""

import re

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_mixbf as mbf
from pymc_mixbf._backend import BatchFunction, stabilise
from pymc_mixbf._declare import declare

Phi, EYE, PAIR, HALVES = stats.norm.cdf, np.eye(2), [0.3, 0.7], [0.5, 0.5]
SERIES = {"init_dist": pm.Normal.dist(), "shape": 2}


def two_kinds(s, **options):
    return pm.Mixture("x", HALVES, [pm.Normal.dist(0, s), pm.Laplace.dist(0, 1)], **options)


def laplace(value, s):
    return -pt.log(2 * s) - abs(value) / s


# A distribution of s ~ Normal(1, 1), a value of it, and the chance that it is valid.
CASES = {
    "root": (lambda s, **o: pm.Normal("x", 0, pt.sqrt(s), **o), 0.3, Phi(1)),
    "walk": (lambda s, **o: pm.GaussianRandomWalk("x", 0, s, **SERIES, **o), PAIR, Phi(1)),
    "AR": (lambda s, **o: pm.AR("x", [0.5], s, **SERIES, **o), PAIR, Phi(1)),
    "GARCH": (lambda s, **o: pm.GARCH11("x", s, 0.1, 0.1, 1.0, shape=2, **o), PAIR, Phi(1)),
    "zero sum": (lambda s, **o: pm.ZeroSumNormal("x", s, shape=2, **o), [1.0, -1], Phi(1)),
    "correlation": (
        lambda s, **o: pm.MvNormal("x", [0, 0], EYE + s * (1 - EYE), **o),
        PAIR,
        0.5 - Phi(-2),
    ),
    "Cholesky factor": (lambda s, **o: pm.MvNormal("x", [0, 0], chol=s * EYE, **o), PAIR, Phi(1)),
    "Dirichlet": (lambda s, **o: pm.Dirichlet("x", s * np.ones(2), **o), PAIR, Phi(1)),
    "one component": (two_kinds, 0.3, Phi(1)),
    "chance": (lambda s, **o: pm.Bernoulli("x", s, **o), 1, Phi(1) - 0.5),
    "custom": (lambda s, **o: pm.CustomDist("x", s, logp=laplace, **o), 0.3, Phi(1)),
    "guarded": (lambda s, **o: pm.Normal("x", pt.switch(s > 0, pt.log(s), 0), **o), 0.3, 1),
    "support": (lambda s, **o: pm.Pareto("x", 2, pt.exp(s), **o), 3.0, 1),
    "rounding": (
        lambda s, **o: pm.Beta("x", p := pt.sigmoid(999 * (s - 1)), 1 - p, **o),
        0.3,
        1,
    ),
}


def declared(model):
    return declare({"a": model, "b": lambda: 0.0}, None)[0]


def assert_mass(found, mass):
    value, error = found.log_prior_mass.value, found.log_prior_mass.error
    assert error < 1e-3
    assert value == pytest.approx(np.log(mass), abs=4 * error + 1e-6)
    assert not found.warnings
    assert any("limits on the parameters" in note for note in found.notes) == (mass != 1)


@pytest.mark.parametrize(("distribution", "value", "mass"), CASES.values(), ids=CASES)
@pytest.mark.parametrize("observed", [False, True], ids=["prior", "likelihood"])
def test_the_valid_part_is_the_prior(distribution, value, mass, observed):
    def model():
        distribution(pm.Normal("s", 1, 1), observed=np.array(value) if observed else None)
        pm.Normal("y", observed=0.0)

    assert_mass(declared(model), mass)


def test_a_returned_likelihood_is_treated_like_an_observed_one():
    assert_mass(declared(lambda: pm.logp(pm.Poisson.dist(pm.Normal("s", 1, 1)), 2)), Phi(1))


def test_a_discrete_parameter_can_be_invalid():
    def model():
        pm.Binomial("y", pm.DiscreteUniform("n", -1, 2), 0.5, observed=0)

    assert_mass(declared(model), 0.75)


def test_data_outside_the_support_count_against_the_model():
    def shifted(value, s):
        return pt.log(value - s) - (value - s)

    assert_mass(declared(lambda: pm.CustomDist("y", pm.Normal("s"), logp=shifted, observed=0.5)), 1)


@pytest.mark.parametrize("name", ["root", "walk", "zero sum", "Cholesky factor", "one component"])
def test_a_normal_scale_has_the_density_of_a_half_normal_one(name):
    """Zero at negative scales, where PyMC's own density is NaN or positive for some of these."""
    distribution, value, _ = CASES[name]
    scales, densities = np.array([-2.0, -0.3, 0.3, 2.0]), []
    for prior in pm.HalfNormal, pm.Normal:
        with pm.Model() as model:
            distribution(prior("s", sigma=1, default_transform=None), observed=np.array(value))
        found = declared(model)
        terms = stabilise(found.model.logp(sum=False))
        logp = BatchFunction(found.model.value_vars, [sum(t.sum() for t in terms)], [1.0])
        densities.append(logp(scales)[0] - found.log_prior_mass.value)
    assert np.isneginf(densities[1][:2]).all()
    assert densities[1][2:] == pytest.approx(densities[0][2:], abs=1e-6)


def test_a_normal_prior_on_a_poisson_rate_matches_quadrature():
    y = np.array([0, 2, 1, 1])
    models = {"rate": lambda: pm.Poisson("y", pm.Normal("s", 1, 2), observed=y), "one": lambda: 0.0}
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    joint = integrate.quad(
        lambda s: stats.norm.pdf(s, 1, 2) * stats.poisson.pmf(y, s).prod(), 0, 30
    )
    error = result.mcse(*models)
    assert error < 0.005
    assert result.log_bf(*models) == pytest.approx(np.log(joint[0] / Phi(0.5)), abs=4 * error)


def test_a_share_that_cannot_be_found_is_a_warning():
    def model(slope):
        def declared():
            pm.Poisson("y", pm.Flat("a") + 3 + slope(), observed=2)

        return declared

    models = {"a": model(lambda: 0), "b": model(lambda: pm.Normal("b"))}
    level, sloped = declare(models, None, shared=("a",))
    assert not level.warnings
    assert "lies outside the limits on the parameters of 'y'" in sloped.warnings[0]


@pytest.mark.parametrize(("mean", "warned"), [(0.0, True), (2.0, False)])
def test_what_a_loop_makes_invalid_is_reported_and_not_divided_out(mean, warned):
    def model():
        start = pm.Normal("s", mean)
        path = pytensor.scan(lambda x: x / 2, outputs_info=start, n_steps=2, return_updates=False)
        pm.Poisson("y", path, observed=[1, 0])

    found = declared(model)
    assert found.log_prior_mass.value == 0
    (message,) = found.warnings if warned else found.notes
    share = float(re.match(r"On (.*)% of the prior, a loop or solver gives 'y'", message)[1]) / 100
    assert share == pytest.approx(Phi(-mean), abs=4 * np.sqrt(Phi(mean) * Phi(-mean) / 256))
