"""The distributions and models of pymc-extras are checked like any others."""

import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

from pymc_mixbf import ModelError
from pymc_mixbf._backend import BatchFunction, initial_point
from pymc_mixbf._declare import declare

pmx = pytest.importorskip("pymc_extras")
statespace = pytest.importorskip("pymc_extras.statespace.core")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")

Y = np.array([0.3, 0.5, 0.1, 0.5])
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])


def chain():
    start = pm.Categorical.dist([0.5, 0.5])
    return pmx.distributions.DiscreteMarkovChain("x", P=MOVES, init_dist=start, shape=4)


def prior(declaration):
    def model():
        declaration()
        return 0.0

    return declare({"a": model}, None)[0]


def density(found):
    (value,) = found.model.value_vars
    start = initial_point(found.model)[value.name]
    return BatchFunction([value], [found.model.logp()], [start])


def test_a_markov_chain_is_known_to_have_mass_one():
    found = prior(chain)
    assert (found.log_prior_mass.value, found.notes, found.warnings) == (0, (), ())
    paths = np.indices([2] * 4).reshape(4, -1).T
    assert logsumexp(density(found)(paths)[0]) == pytest.approx(0, abs=1e-9)


def test_the_extreme_value_distribution_is_known_to_have_mass_one():
    found = prior(lambda: pmx.distributions.GenExtreme("x", 1, 2, -0.2))
    assert (found.log_prior_mass.value, found.notes, found.warnings) == (0, (), ())
    x = np.linspace(-15, 12, 5001)
    assert integrate.trapezoid(np.exp(density(found)(x)[0]), x) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("BetaNegativeBinomial", (6, 2, 3)),
        ("Chi", (3,)),
        ("GeneralizedPoisson", (2, 0.3)),
        ("Maxwell", (2,)),
        ("Skellam", (2, 1)),
    ],
)
def test_the_other_distributions_are_accepted(name, parameters):
    found = prior(lambda: getattr(pmx.distributions, name)("x", *parameters, initval=1))
    assert (found.log_prior_mass.value, found.warnings) == (0, ())


def test_a_partial_order_is_normalised():
    order = pmx.distributions.PartialOrder(np.array([[0, 1, 1], [0, 0, 0], [0, 0, 0]]))
    found = prior(lambda: pm.Normal("x", shape=3, transform=order, initval=order.initvals()))
    mass = found.log_prior_mass
    assert mass.error < 1e-3
    assert mass.value == pytest.approx(-np.log(3), abs=4 * mass.error)


def marginalised(labels, dependent):
    with pm.Model() as model:
        dependent(labels())
    model = pmx.marginalize(model, "x")
    try:
        model.logp()
    except AttributeError:
        pytest.skip("This release of pymc-extras cannot marginalise under this PyTensor")
    return model


def coins():
    return pm.Bernoulli("x", 0.3, shape=4)


def hidden(x):
    pm.Normal("y", pm.LogNormal("z", x, 1), 1, observed=Y)


def plain():
    pm.Normal("y", observed=Y)


def seen(x):
    pm.Normal("y", x, 1, observed=Y)


@pytest.mark.parametrize(("labels", "dependent"), [(coins, seen), (chain, seen), (coins, hidden)])
def test_a_marginalised_model_raises_no_alarm(labels, dependent):
    found, _ = declare({"a": marginalised(labels, dependent), "b": plain}, None)
    assert (found.log_prior_mass.value, found.notes, found.warnings) == (0, (), ())


def test_marginalising_hides_nothing():
    def custom(x):
        pm.CustomDist("y", x, logp=lambda y, x: -abs(y - x) - np.log(2), observed=Y)

    def clipped(x):
        latent = pm.CustomDist("z", x, dist=lambda x, size: pm.Normal.dist(x, size=size).clip(0, 1))
        seen(latent)

    assert "custom density" in declare({"a": marginalised(coins, custom)}, None)[0].notes[0]
    with pytest.raises(ModelError, match=r"'z' in model 'a'.*single values"):
        declare({"a": marginalised(coins, clipped)}, None)


class Walks(statespace.PyMCStateSpace):
    """Independent random walks from a standard normal start, seen with standard normal noise."""

    param_names = ("step",)

    def __init__(self, series, **options):
        super().__init__(series, series, series, verbose=False, **options)

    def make_symbolic_graph(self):
        eye = pt.eye(self.k_endog)
        for matrix in ("design", "transition", "selection", "obs_cov", "initial_state_cov"):
            self.ssm[matrix, :, :] = eye
        self.ssm["state_cov", :, :] = self.make_and_register_variable("step", shape=()) * eye


def walks(data, **options):
    def model():
        pm.Exponential("step", 1, initval=1.0)
        if "missing_fill_value" in inspect.signature(Walks.build_statespace_graph).parameters:
            Walks(data.shape[1]).build_statespace_graph(data, **options)
        else:  # its place in later releases
            Walks(data.shape[1], **options).build_statespace_graph(data)

    return model


SERIES = np.array([[0.3, 1.0], [np.nan, np.nan], [0.8, np.nan], [1.5, 0.2], [0.9, -0.4]])


@pytest.mark.parametrize(
    ("data", "options"),
    [(SERIES[:, :1], {}), (SERIES[:, :1], {"missing_fill_value": 77.0}), (SERIES, {})],
    ids=["one series", "another fill", "two series"],
)
def test_a_filter_with_gaps_gives_the_density_of_the_rest(data, options):
    models = {"a": walks(data, **options), "b": lambda: pm.Normal("y", observed=data)}
    found, _ = declare(models, None)
    assert not found.warnings
    steps = np.arange(len(data))
    cov, truth = 1 + np.minimum.outer(steps, steps) + np.eye(len(data)), -1.0  # with the prior
    for y, seen in zip(data.T, ~np.isnan(data.T), strict=True):
        truth += stats.multivariate_normal.logpdf(y[seen], cov=cov[seen][:, seen])
    logp = density(found)(np.zeros(1))[0][0] - found.log_prior_mass.value
    assert logp == pytest.approx(truth, abs=1e-5)
