"""A plain Potential that only allows or forbids may be meant as prior or as likelihood."""

import re
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf._declare import declare

Y = np.array([-1.0, 1.0])
AS_LIKELIHOOD = stats.norm.logcdf(1)  # the posterior chance that the means are in order
AS_PRIOR = AS_LIKELIHOOD + np.log(2)


def means(constrain):
    def model():
        mean = pm.Normal("mean", 0, 1, shape=2)
        pm.Normal("y", mean, 1, observed=Y)
        return constrain(mean)

    return model


def order(mean):
    return pt.switch(mean[0] < mean[1], 0, -np.inf)


def against_free(constrain):
    return {"cut": means(constrain), "free": means(lambda _: None)}


def compared(constrain):
    return mbf.compare(against_free(constrain), random_seed=1, cores=1, progressbar=False)


@pytest.mark.parametrize(
    ("constrain", "log_mass"),
    [(lambda m: mbf.prior_potential("order", order(m)), -np.log(2)), (order, 0)],
)
def test_either_way_of_saying_which_is_accepted(constrain, log_mass):
    cut, _ = declare(against_free(constrain), None)
    assert cut.doubt is None
    assert cut.log_prior_mass.value == pytest.approx(log_mass, abs=4 * cut.log_prior_mass.error)
    assert cut.log_prior_mass.error < 0.001


def test_the_warning_gives_both_readings_and_both_remedies():
    with pytest.warns(mbf.ReliabilityWarning, match="'order' in model 'cut'.*prior_pot.*return"):
        result = compared(lambda mean: pm.Potential("order", order(mean)))
    (warning,) = result.warnings
    figures = [float(x) for x in re.findall(r"-?\d+\.\d+", warning)]
    error = result.mcse("cut", "free")
    assert error < 0.005
    assert figures == pytest.approx([AS_LIKELIHOOD, AS_PRIOR], abs=4 * error + 0.002)  # rounded
    assert result.notes == []


TERMS = {
    "log of a test": (lambda m: pt.log(m > 0), True),
    "finite penalty": (lambda m: pt.switch(m > 0, 0, -1e10), True),
    "penalty times a test": (lambda m: -1e6 * (m > 1), True),
    "uniform density": (lambda m: pm.logp(pm.Uniform.dist(0, 1), m), True),
    "never forbids": (lambda m: pt.switch(m[0] ** 2 > -1, 0, -np.inf), False),
    "weights": (lambda m: pt.switch(m[0] > 0, 0, -2.0), False),
    "density with a bound": (lambda m: pm.logp(pm.Exponential.dist(1), m[0]), False),
}


@pytest.mark.parametrize(("term", "warned"), TERMS.values(), ids=TERMS)
def test_which_potentials_are_constraints(term, warned):
    cut, _ = declare(against_free(lambda mean: pm.Potential("p", term(mean))), None)
    assert (cut.doubt is not None, bool(cut.notes)) == (warned, not warned)


def above(y, start):
    """A shifted exponential density, with its support in a check."""
    return check_parameters(start - y, y > start, msg="support")


SEEN = np.array([0.5, 1.5])
CHECKS = {
    "Potential": lambda s: pm.Potential("y", above(SEEN, s)),
    "returned": lambda s: above(pm.Data("seen", SEEN), s),
    "least datum": lambda s: check_parameters(s - SEEN, s < SEEN.min()),
    "copy of the data": lambda s: pm.CustomDist(
        "y", s, logp=lambda y, s: check_parameters(s - y, s < SEEN.min()), observed=SEEN
    ),
}


@pytest.mark.parametrize("likelihood", CHECKS.values(), ids=CHECKS)
def test_a_check_that_may_involve_the_data_is_not_divided_out(likelihood):
    (found,) = declare({"a": lambda: likelihood(pm.Normal("s"))}, None)
    assert found.log_prior_mass.value == 0
    warning = found.doubt(SimpleNamespace(names=["a"], log_marginal=[0.0]))
    assert re.match(r"A check in .* in model 'a'.*prior_potential.*switch", warning)
    figures = [float(x) for x in re.findall(r"-?\d+\.\d+", warning)]
    assert figures == pytest.approx([0, -stats.norm.logcdf(0.5)], abs=0.001)  # rounded


SETTLED = {
    "PyMC's own, with covariates": (lambda s: pm.logp(pm.Poisson.dist(SEEN + s), [1, 2]), 0.5),
    "no data in it": (lambda s: check_parameters(pt.log(s) - s * SEEN, s > 0), 0),
    "of the value": (lambda s: pm.CustomDist("y", s, logp=above, observed=SEEN), np.inf),
    "a switch": (lambda s: pm.Potential("y", pt.switch(s < SEEN, s - SEEN, -np.inf)), np.inf),
}


@pytest.mark.parametrize(("likelihood", "z"), SETTLED.values(), ids=SETTLED)
def test_other_checks_leave_no_doubt(likelihood, z):
    (found,) = declare({"a": lambda: likelihood(pm.Normal("s"))}, None)
    assert found.doubt is None
    assert found.log_prior_mass.value == pytest.approx(stats.norm.logcdf(z), abs=1e-6)
