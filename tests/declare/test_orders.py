"""An order in a prior potential leaves too little mass for a draw to find, and is normalised."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_mixbf as mbf
from pymc_mixbf._backend import BatchFunction, initial_point
from pymc_mixbf._declare import declare

ONE_ORDER = -special.gammaln(13)
RATES = np.arange(1.0, 13)
FIRST, SECOND = np.triu_indices(12, 1)


def rising(x):
    return pt.switch(pt.all(pt.diff(x) > 0), 0, -np.inf)


def normals():
    return pm.Normal("x", 100, 15, shape=12)


def checked_start(prior, term, log_mass, error_below):
    """Checks the mass, and gives the log density at the initial point."""

    def model():
        mbf.prior_potential("order", term(prior()))
        return 0.0

    (found,) = declare({"a": model}, None)
    mass, values = found.log_prior_mass, found.model.value_vars
    assert not found.warnings
    assert mass.error < error_below
    assert mass.value == pytest.approx(log_mass, abs=4 * mass.error + 1e-9)
    start = [initial_point(found.model)[value.name] for value in values]
    return BatchFunction(values, [found.model.logp()], start).example[0]


def assert_normalised(*arguments):
    assert checked_start(*arguments) > -1e3


EXCHANGEABLE = {
    "Dirichlet": lambda: pm.Dirichlet("x", np.ones(12)),
    "Cauchy": lambda: pm.Cauchy("x", 0, 1, shape=12),
    "zero sum": lambda: pm.ZeroSumNormal("x", shape=12),
    "centred": lambda: pm.Beta("x", pm.HalfNormal("a") + 1, pm.HalfNormal("b") + 1, shape=12),
    "not centred": lambda: pm.Normal("m") + pm.HalfNormal("s") * pm.Normal("x", shape=12),
}
FORMS = {
    "falling": lambda x: pt.switch(x[:-1] >= x[1:], 0, -np.inf),
    "never falling": lambda x: pt.switch(pt.any(x[1:] < x[:-1]), -np.inf, 0),
    "negated": lambda x: pt.switch(~pt.any(x[1:] < x[:-1]), 0, -np.inf),
    "every pair": lambda x: pt.log(x[FIRST] < x[SECOND]),
    "shuffled": lambda x: rising(x[np.arange(12) * 5 % 12]),
    "penalty": lambda x: -1e10 * (pt.diff(x) < 0).sum(),
    "product": lambda x: pt.log(pt.prod(pt.diff(x) > 0)),
    "least gap": lambda x: pt.switch(pt.diff(x).min() > 0, 0, -np.inf),
    "chance": lambda x: pt.log(pt.switch(pt.all(pt.diff(x) > 0), 1, 0)),
    "all counted": lambda x: pt.switch(pt.eq((pt.diff(x) > 0).sum(), 11), 0, -np.inf),
    "none counted": lambda x: pt.switch((pt.diff(x) > 0).sum() > 0, -np.inf, 0),
    "ranked": lambda x: pt.log(pt.eq(pt.argsort(x), np.arange(12) * 5 % 12).all()),
    "sorted": lambda x: pt.switch(pt.all(pt.eq(pt.sort(x), x)), 0, -np.inf),
}


@pytest.mark.parametrize("prior", EXCHANGEABLE.values(), ids=EXCHANGEABLE)
def test_exchangeable_entries_have_an_exact_mass(prior):
    assert_normalised(prior, rising, ONE_ORDER, 1e-9)


@pytest.mark.parametrize("term", FORMS.values(), ids=FORMS)
def test_an_order_may_be_written_in_many_ways(term):
    assert_normalised(normals, term, ONE_ORDER, 1e-9)


def test_ties_between_whole_numbers_are_counted():
    log_mass = np.log(special.comb(500, 9)) - 9 * np.log(500)
    assert_normalised(lambda: pm.DiscreteUniform("x", 1, 500, shape=9), rising, log_mass, 1e-3)


def test_entries_with_different_priors():
    log_mass = np.log(RATES / np.cumsum(RATES[::-1])[::-1]).sum()  # each wins its race in turn
    assert_normalised(lambda: pm.Exponential("x", RATES), rising, log_mass, 1e-3)


def test_separate_variables():
    def term(x):
        return sum(pt.switch(x[k] > x[k + 1], -np.inf, 0) for k in range(8))

    def prior():
        return [pm.HalfNormal(name) for name in "abcdefghi"]

    assert_normalised(prior, term, -special.gammaln(10), 1e-3)


def test_a_partial_order():
    def term(x):  # both rows and all columns rise, which 14 of the 8! orders do
        return rising(x) + rising(x.T)

    log_mass = np.log(14) - special.gammaln(9)
    # Three of its ten inequalities stay as edges of the integrand, so it is less precise.
    assert_normalised(lambda: pm.Normal("x", shape=(2, 4)), term, log_mass, 5e-3)


@pytest.mark.parametrize(
    ("test", "mass"),
    [
        (lambda steps: pt.all(steps > 0) | pt.all(steps < 0), 1 / 3),
        (lambda steps: pt.eq((steps > 0).sum(), 1), 2 / 3),
    ],
    ids=["either direction", "one rise"],
)
def test_several_orders_are_not_taken_for_one(test, mass):
    def term(x):
        return pt.switch(test(pt.diff(x)), 0, -np.inf)

    checked_start(lambda: pm.Normal("x", shape=3), term, np.log(mass), 1e-3)


def test_the_bayes_factor_of_eight_shares_in_order():
    counts = np.array([2, 4, 3, 7, 9, 8, 13, 12])

    def free():
        pm.Multinomial("y", counts.sum(), pm.Dirichlet("p", np.ones(8)), observed=counts)

    def ordered():
        free()
        mbf.prior_potential("order", rising(pm.modelcontext(None)["p"]))

    # The posterior's shares are in the order of independent gamma variables.
    grid, below = np.linspace(0, 80, 80_001), np.ones(80_001)
    for count in counts:
        heights = below * stats.gamma.pdf(grid, count + 1)
        below = integrate.cumulative_trapezoid(heights, grid, initial=0)
    result = mbf.compare(
        [ordered, free], target_mcse=0.005, random_seed=1, cores=1, progressbar=False
    )
    error, exact = result.mcse("ordered", "free"), np.log(below[-1]) + special.gammaln(9)
    assert error < 0.01
    assert result.log_bf("ordered", "free") == pytest.approx(exact, abs=4 * error)
