"""A model in `pymc.dims` is checked and compared as its plain counterpart is."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.xtensor.math as ptxm
import pytest
from pymc.dims.distributions import transforms as tr
from pytensor.xtensor import as_xtensor
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf._backend import BatchFunction
from pymc_mixbf._declare import declare

Y = np.array([-1.5, 0.5, 0.5, 0.5])
COORDS = {"row": list("abcd"), "column": list("uvw")}
TABLE = np.random.default_rng(0).normal(size=(4, 3))
custom = pytest.mark.skipif(not hasattr(pmd, "CustomDist"), reason="It is new in PyMC 6")


def named(declaration):
    with pm.Model(coords=COORDS) as model:
        declaration()
    return model


def rows(values):
    return as_xtensor(np.asarray(values), dims=("row",))


def prior(declaration):
    def whole():
        declaration()
        pm.Normal("y", observed=0.0)

    return declare({"a": named(whole)}, None)[0]


def against(declaration, other):
    return declare({"a": named(declaration), "b": other}, None)


def plain_normal():
    pm.Normal("y", observed=Y)


def censored():
    pmd.Censored("y", pmd.Normal.dist(pmd.Normal("m")), upper=0.5, observed=rows(Y))


def zero_sum():
    pmd.ZeroSumNormal("y", core_dims="row", observed=rows(Y))


@pytest.mark.parametrize(
    ("declaration", "alike", "cause"),
    [
        (censored, lambda: pm.Censored("y", pm.Normal.dist(), None, 0.5, observed=Y), "discrete"),
        (zero_sum, lambda: pm.ZeroSumNormal("y", 2, shape=4, observed=Y), "3 observed values"),
    ],
)
def test_the_data_are_read_as_for_the_plain_class(declaration, alike, cause):
    assert not any(c.notes or c.warnings for c in against(declaration, alike))
    with pytest.raises(mbf.ModelError, match=f"different data.*{cause}"):
        against(declaration, plain_normal)


class Softplus(tr.DimTransform):
    name = "softplus"

    def forward(self, value, *inputs):
        return ptxm.log(ptxm.expm1(value))

    def backward(self, value, *inputs):
        return ptxm.softplus(value)

    def log_jac_det(self, value, *inputs):
        return -ptxm.softplus(-value)


MASSES = {
    "log": (lambda: pmd.Normal("x", dims="row", transform=tr.log_transform), 1 / 16),
    "own transform": (lambda: pmd.Normal("x", dims="column", transform=Softplus()), 1 / 8),
    "interval": (
        lambda: pmd.Normal("x", transform=tr.IntervalTransform(0, rows([1, 2, 1, 2])), dims="row"),
        ((stats.norm.cdf(1) - 0.5) * (stats.norm.cdf(2) - 0.5)) ** 2,
    ),
    "negative scale": (lambda: pmd.Normal("x", 0, pmd.Normal("s", 1)), stats.norm.cdf(1)),
    "prior potential": (lambda: mbf.prior_potential("p", -(pmd.Flat("x") ** 2)), np.pi**0.5),
}


@pytest.mark.parametrize(("declaration", "mass"), MASSES.values(), ids=MASSES)
def test_a_mass_is_found(declaration, mass):
    found = prior(declaration)
    value, error = found.log_prior_mass.value, found.log_prior_mass.error
    assert error < 1e-3
    assert value == pytest.approx(np.log(mass), abs=4 * error + 1e-6)
    assert not found.warnings


def laplace(value, mean):
    return -abs(value - mean) - np.log(2)


@custom
def test_a_custom_density_is_treated_like_a_plain_one():
    found = prior(lambda: pmd.CustomDist("x", pmd.Normal("m"), logp=laplace, dims="row"))
    assert (found.log_prior_mass.value, found.warnings) == (0, ())
    assert "has mass 1" in found.notes[0]
    first, _ = against(lambda: pmd.CustomDist("y", 0, logp=laplace, observed=rows(Y)), plain_normal)
    assert "'y' in model 'a' is a custom density" in first.notes[0]


@custom
def test_a_derived_density_is_treated_like_a_plain_one():
    def through(function):
        def dist(mean, extra):
            return function(pmd.Normal.dist(mean, dim_lengths=extra))

        return lambda: pmd.CustomDist("x", pmd.Normal("m"), dist=dist, dims="row")

    found = prior(through(ptxm.sinh))
    assert (found.log_prior_mass.value, found.notes, found.warnings) == (0, (), ())
    with pytest.raises(mbf.ModelError, match=r"'x' in model 'a'.*single values"):
        prior(through(ptxm.floor))


def two_way():
    """Most of its variables are declared in another order than their parameters have."""
    scale = pmd.Data("scale", np.array([1.0, 2, 3]), dims="column")
    x = pmd.Normal("x", 0, scale, dims=("column", "row"), initval=TABLE.T)
    z = pmd.ZeroSumNormal("z", core_dims="row", dims=("row", "column"))
    mean = pmd.Deterministic("mean", x + z, dims=("row", "column"))
    data = as_xtensor(TABLE.T, dims=("column", "row"))
    pmd.Normal("y", mean, observed=data, dims=("column", "row"))


def test_the_evidence_is_right_and_the_axes_are_as_declared():
    models = {"named": named(two_way), "plain": lambda: pm.Normal("y", observed=TABLE)}
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    covariances = [(2 + s**2) * np.eye(4) - 0.25 for s in (1, 2, 3)]
    truth = sum(map(stats.multivariate_normal.logpdf, TABLE.T, [None] * 3, covariances))
    error = result.summary().loc["named", "log_marginal_mcse"]
    assert error < 0.01
    assert result.log_marginal["named"] == pytest.approx(truth, abs=4 * error + 1e-6)
    posterior = result.posterior("named").posterior
    assert posterior["x"].dims[2:] == ("column", "row")
    assert posterior["z"].dims[2:] == ("row", "column")
    np.testing.assert_allclose(posterior["mean"] - posterior["x"] - posterior["z"], 0, atol=1e-9)


def test_the_users_model_is_left_alone():
    model = named(two_way)
    before = dict(model.named_vars), dict(model.rvs_to_values), dict(model.named_vars_to_dims)
    (found,) = declare({"a": model}, None)
    assert (dict(model.named_vars), model.rvs_to_values, model.named_vars_to_dims) == before
    start = BatchFunction([], [found.model.rvs_to_initial_values[found.model["x"]]], []).example
    np.testing.assert_array_equal(start[0], TABLE)
