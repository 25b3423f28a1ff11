"""A density that PyMC derives from operations on draws is known, shown, refused or flagged."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from pymc.pytensorf import collect_default_updates

from pymc_mixbf import ModelError
from pymc_mixbf._declare import declare
from pymc_mixbf._declare.mass import catalogue

Y = np.array([0.0, 0.4, 1.3, 0.0, 2.2])
COUNTS = np.array([0.0, 1, 3, 0, 2])


def normal(size=None):
    return pm.Normal.dist(size=size)


def derived(dist, *parameters, **options):
    return pm.CustomDist("x", *parameters, dist=dist, **options)


def prior(declaration):
    def model():
        declaration()
        pm.Normal("y", observed=0.0)

    return declare({"a": model}, None)[0]


def series(innovation):
    def dist(slope, size):
        def step(last, slope):
            new = innovation(slope * last)
            return new, collect_default_updates([new], inputs=[last, slope])

        start = pt.zeros((), "float64")
        return pytensor.scan(step, outputs_info=start, non_sequences=slope, n_steps=len(Y))[0]

    return lambda **options: derived(dist, pm.Beta("slope", 2, 2), **options)


def coin():
    return pm.Bernoulli("i", 0.5)


def spike(x):
    return pt.switch(pt.eq(x, 0), np.log(0.5), np.log(0.5) + pm.logp(normal(), x))


KNOWN = {
    "logit-normal": lambda: derived(lambda size: pt.sigmoid(normal(size)), initval=0.5),
    "root of a gamma": lambda: derived(lambda size: pt.sqrt(pm.Gamma.dist(2, 1, size=size))),
    "shifted counts": lambda: derived(lambda size: pm.Poisson.dist(2, size=size) + 1),
    "two slabs": lambda: derived(lambda i, size: pt.switch(i, normal(size), normal(size)), coin()),
    "scale by a switch": lambda: pm.Normal("x", 0, pt.switch(coin(), 1, 0.01)),
    "autoregression": series(pm.Normal.dist),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("declaration", KNOWN.values(), ids=KNOWN)
def test_a_known_form_raises_no_alarm(declaration):
    found = prior(declaration)
    assert (found.log_prior_mass.value, found.notes, found.warnings) == (0, (), ())


def log_of_uniform(size):
    return pt.log(pm.Uniform.dist(0, 2, size=size))


def test_an_unknown_form_is_shown_to_have_mass_one():
    found = prior(lambda: derived(log_of_uniform))
    assert (found.log_prior_mass.value, found.warnings) == (0, ())
    cut = prior(lambda: derived(log_of_uniform, transform=tr.log, initval=0.3))
    assert cut.log_prior_mass.value == pytest.approx(np.log(0.5), abs=1e-6)
    assert not declare([lambda: derived(log_of_uniform, observed=-Y)], None)[0].warnings


def test_a_distribution_that_the_catalogue_lacks_is_integrated(monkeypatch):
    monkeypatch.setattr(catalogue, "_KNOWN", catalogue._KNOWN - {"GumbelRV"})
    (note,) = prior(lambda: pm.Gumbel("x", 0, 1)).notes
    assert "integrated numerically, and has mass 1" in note


REFUSED = {
    "spike by a switch": lambda: derived(lambda i, size: pt.switch(i, normal(size), 0.0), coin()),
    "spike by a product": lambda: derived(lambda i, size: i * normal(size), coin()),
    "spike by a scale": lambda: pm.Normal("x", 0, 2 * coin()),
    "scale that is clipped": lambda: pm.Laplace("x", 0, pt.maximum(pm.Normal("s"), 0)),
    "floor": lambda: derived(lambda size: pt.floor(normal(size))),
    "rounded and scaled": lambda: derived(lambda size: pt.round(normal(size)) / 10),
    "counts or a slab": lambda: derived(
        lambda i, size: pt.switch(i, normal(size), pm.Poisson.dist(2, size=size)), coin()
    ),
    "walk in whole steps": lambda: pm.RandomWalk(
        "x", init_dist=normal(), innovation_dist=pm.Poisson.dist(2), steps=2
    ),
    "censored loop": series(lambda mean: pm.Censored.dist(pm.Normal.dist(mean), 0, None)),
    "spike by hand": lambda: pm.CustomDist("x", logp=spike),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("declaration", REFUSED.values(), ids=REFUSED)
def test_a_prior_with_atoms_is_refused(declaration):
    with pytest.raises(ModelError, match=r"'x' in model 'a'.*single values"):
        prior(declaration)


def test_a_density_of_counts_must_be_declared_so():
    with pytest.raises(ModelError, match=r"'x' in model 'a'.*int64"):
        prior(lambda: pm.CustomDist("x", logp=lambda k: pm.logp(pm.Poisson.dist(1.5), k)))


def test_mass_that_an_operation_loses_is_refused_or_flagged():
    def dist(size):
        return pt.log(normal(size))

    with pytest.raises(ModelError, match=r"'x' in model 'a'.*through Log, has mass 0.5"):
        prior(lambda: derived(dist))
    (warning,) = declare({"a": lambda: derived(dist, observed=Y)}, None)[0].warnings
    assert "'x' in model 'a' was not checked" in warning


def test_a_jacobian_on_a_probability_is_flagged():
    def model():
        derived(lambda size: 2 * pt.floor(normal(size)), observed=2 * COUNTS)

    (warning,) = declare({"a": model}, None)[0].warnings
    assert "through Mul" in warning


def censored(y):
    return lambda: pm.Censored("x", normal(), y.min(), None, observed=y)


# A likelihood, its data, and another that is a probability at the same values.
PROBABILITIES = {
    "clip": (lambda: derived(lambda size: normal(size).clip(0, 9), observed=Y), Y, censored(Y)),
    "shifted clip": (
        lambda: derived(lambda size: normal(size).clip(0, 9) + 2, observed=Y + 2),
        Y + 2,
        censored(Y + 2),
    ),
    "loop": (
        lambda: series(lambda m: pm.Censored.dist(pm.Normal.dist(m), 0, None))(observed=Y),
        Y,
        censored(Y),
    ),
    "zero or gamma": (
        lambda: pm.Mixture(
            "x", [0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Gamma.dist(2, 1)], observed=Y
        ),
        Y,
        censored(Y),
    ),
    "floor": (
        lambda: derived(lambda size: pt.floor(normal(size)), observed=COUNTS),
        COUNTS,
        lambda: pm.Poisson("x", 1, observed=COUNTS),
    ),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:pymc")
@pytest.mark.parametrize(("model", "y", "alike"), PROBABILITIES.values(), ids=PROBABILITIES)
def test_a_derived_probability_is_no_density(model, y, alike):
    assert not any(c.notes or c.warnings for c in declare({"a": model, "b": alike}, None))
    with pytest.raises(ModelError, match="probability cannot be compared with a density"):
        declare({"a": model, "b": lambda: pm.Normal("x", observed=y)}, None)


@pytest.mark.filterwarnings("ignore::UserWarning:pymc")
@pytest.mark.parametrize(
    "model",
    [
        lambda: pm.Mixture("x", [0.5, 0.5], [pm.DiracDelta.dist(0.0), normal()], observed=Y),
        lambda: derived(lambda i, size: pt.switch(i, normal(size), 0.0), coin(), observed=Y),
    ],
)
def test_a_density_added_to_a_probability_is_refused(model):
    with pytest.raises(ModelError, match=r"'x' in model 'a'.*PyMC adds the two"):
        declare({"a": model}, None)
