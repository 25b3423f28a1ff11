"""Declarations of shared variables and of missing data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_mixbf as mbf
from pymc_mixbf import ModelError, missing_data, prior_potential
from pymc_mixbf._backend import evaluate
from pymc_mixbf._declare import declare

Y = np.array([0.3, -1.2, 2.0])


def mean(prior):
    return lambda: pm.Normal("y", prior().sum(), observed=Y)


standard, flat = mean(lambda: pm.Normal("m")), mean(lambda: pm.Flat("m"))
hierarchical, fixed = mean(lambda: pm.Normal("m", pm.Normal("h"))), mean(lambda: np.zeros(1))


def scale(potential, power=-1):
    def model():
        sd = pm.HalfFlat("m")
        potential("jeffreys", power * pt.log(sd))
        pm.Normal("y", 0, sd, observed=Y)

    return model


def unused_flat():
    pm.Flat("m")
    fixed()


def check(a, b, *shared):
    return declare({"a": a, "b": b}, None, shared=shared)


def test_priors_agree_by_density_and_not_by_spelling():
    models = mean(lambda: pm.Gamma("m", 1, 2)), mean(lambda: pm.Exponential("m", 2))
    assert [c.improper for c in check(*models, "m")] == [set(), set()]


def test_a_proper_shared_variable_need_not_be_in_every_model():
    assert [c.notes for c in check(hierarchical, fixed, "m", "h")] == [(), ()]


@pytest.mark.parametrize("models", [(flat, flat), (scale(pm.Potential), scale(prior_potential))])
def test_an_improper_prior_is_allowed_if_every_model_shares_it(models):
    assert [(c.improper, c.notes) for c in check(*models, "m")] == [({"m"}, ())] * 2


@pytest.mark.parametrize(
    ("a", "b", "name", "message"),
    [
        (standard, mean(lambda: pm.Normal("m", 0, 1.01)), "m", "different priors"),
        (standard, flat, "m", "different priors"),
        (scale(pm.Potential), scale(pm.Potential, -2), "m", "different priors"),
        (standard, mean(lambda: pm.Normal("m", shape=2)), "m", "different shapes"),
        (standard, mean(lambda: pm.Poisson("m", 2)), "m", "different types"),
        (hierarchical, hierarchical, "m", "depends on 'h', which is not shared"),
        (standard, standard, "mm", "Did you mean 'm'"),
        (standard, standard, "y", "not a free variable"),
        (flat, fixed, "m", "improper prior in model 'a' but not in model 'b'"),
        (flat, unused_flat, "m", "model 'b'.*posterior is improper"),
    ],
)
def test_bad_sharing_is_refused(a, b, name, message):
    with pytest.raises(ModelError, match=message) as error:
        check(a, b, name)
    assert f"'{name}'" in str(error.value)


def scoring(distribution, **options):
    return lambda: pm.logp(distribution, missing_data("z", **options))


def test_the_missing_data_prior_sets_their_type_and_takes_their_shape():
    model = scoring(pm.Poisson.dist(2), shape=3, prior=pm.Geometric.dist(0.3))
    given, learned = check(model, scoring(pm.Poisson.dist(4), shape=3, discrete=True))
    assert given.model["z"].dtype == "int64"
    assert evaluate([given.missing["z"]])[0].shape == (3,)
    assert learned.missing == {"z": None}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (scoring(pm.Normal.dist(), prior=3), "must be an unnamed distribution"),
        (scoring(pm.Normal.dist(), prior=pm.Flat.dist()), "is improper"),
        (scoring(pm.Normal.dist(), prior=pm.Normal.dist(), discrete=True), "must be discrete"),
        (scoring(pm.Normal.dist(), shape=2, prior=pm.Normal.dist(shape=3)), "does not fit"),
        (scoring(pm.Normal.dist(), shape=2), "different shapes"),
        (mean(lambda: missing_data("z")), "have no density"),
    ],
)
def test_bad_missing_data_are_refused(model, message):
    with pytest.raises(ModelError, match=message) as error:
        check(model, scoring(pm.Normal.dist()))
    assert "'z'" in str(error.value)


def support(model):
    rv = model["z"]
    transform = model.rvs_to_transforms[rv]
    ends = pt.as_tensor([[-60.0] * 2, [60.0] * 2])
    ends = evaluate([transform.backward(ends, *rv.owner.inputs) if transform else ends * 1e9])[0]
    return np.where(np.abs(ends) < 50, ends, np.sign(ends) * np.inf).T


INF = np.inf


@pytest.mark.parametrize(
    ("term", "bounds"),
    [
        (lambda z: pm.logp(pm.Exponential.dist(1), z).sum() - 3, [[0, INF]] * 2),
        (lambda z: pm.logp(pm.Exponential.dist(1), z - np.array([1, 2])), [[1, INF], [2, INF]]),
        (lambda z: pm.logp(pm.Beta.dist(2, 2), z), [[0, 1]] * 2),
        (lambda z: pt.switch(pt.any(z < 3), -np.inf, -z.sum()), [[3, INF]] * 2),
        (lambda z: pt.log(z) - z, [[0, INF]] * 2),
        # None of these is zero wherever one entry is negative.
        (lambda z: pt.switch(pt.any(z > 0), -(z**2).sum(), -np.inf), [[-INF, INF]] * 2),
        (lambda z: pt.switch(z > 0, -z, z), [[-INF, INF]] * 2),
        (lambda z: pt.logaddexp(pm.logp(pm.Exponential.dist(1), z), -(z**2)), [[-INF, INF]] * 2),
        (lambda z: pm.logp(pm.Exponential.dist(1), z - pm.Normal("m")), [[-INF, INF]] * 2),
    ],
)
def test_only_certain_bounds_are_read_from_the_term(term, bounds):
    found, _ = check(lambda: term(missing_data("z", shape=2)), fixed)
    np.testing.assert_allclose(support(found.model), bounds, atol=1e-12)


def test_bounds_that_differ_between_models_are_left_alone():
    models = scoring(pm.Exponential.dist(1), shape=2), scoring(pm.Normal.dist(), shape=2)
    assert np.isinf([support(found.model) for found in check(*models)]).all()


@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"prior": pm.Exponential.dist(3)}])
def test_censored_lifetimes_as_missing_data(options):
    def augmented():  # twelve lifetimes that exceed 1, and one of 0.5
        rate, excess = pm.Gamma("rate", 2, 1), missing_data("excess", shape=12, **options)
        lifetime = pm.Exponential.dist(rate)
        return pm.logp(lifetime, 0.5) + pm.logp(lifetime, excess).sum() - 12 * rate

    models = {"augmented": augmented, "unit": lambda: 0.0}
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    error, exact = result.mcse(*models), special.gammaln(3) - 3 * np.log(13.5)
    assert error < 0.01
    assert result.log_bf(*models) == pytest.approx(exact, abs=4 * error)


def test_an_unknown_population_needs_neither_bounds_nor_a_start():
    def thinned():
        size = missing_data("size", discrete=True)
        return pm.logp(pm.Poisson.dist(30), size) + pm.logp(pm.Binomial.dist(size, 0.5), 20)

    models = {"thinned": thinned, "direct": lambda: pm.Poisson("y", 15, observed=20)}
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    assert result.mcse(*models) < 0.01
    assert result.log_bf(*models) == pytest.approx(0, abs=4 * result.mcse(*models))
