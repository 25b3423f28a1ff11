"""Models must give probabilities to the same data, however they hold them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_mixbf import ModelError
from pymc_mixbf import epidemics as epi
from pymc_mixbf._declare import declare

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

RNG = np.random.default_rng(0)
Y, COUNTS = RNG.gamma(3, size=30), RNG.poisson(3, 30)
TABLE, CAPPED, HURDLED = Y.reshape(10, 3), np.minimum(Y, 4), np.where(Y > 2, Y, 0)


def observing(distribution, *parameters):
    return lambda y: lambda: distribution("y", *parameters, observed=y)


normal, poisson = observing(pm.Normal), observing(pm.Poisson, 3)
bernoulli = observing(pm.Bernoulli, 0.3)


def gap(values, index):
    return np.where(np.arange(len(values)) == index, np.nan, values)


def censored(distribution, limit, y):
    return lambda: pm.Censored("y", distribution, None, limit, observed=y)


def check(a, b, **options):
    return declare({"a": a, "b": b}, None, **options)


SAME = {
    "reordered": (normal(Y), normal(Y[::-1])),
    "containers": (normal(pd.Series(Y)), normal(list(Y))),
    "single precision": (normal(Y), normal(Y.astype("float32"))),
    "pm.Data": (normal(Y), lambda: pm.Normal("y", observed=pm.Data("data", Y))),
    "multivariate": (normal(Y), observing(pm.MvNormal, np.zeros(3), np.eye(3))(TABLE)),
    "counts as floats": (poisson(COUNTS), observing(pm.NegativeBinomial, 2, 2)(COUNTS * 1.0)),
    "booleans": (bernoulli(Y > 3), observing(pm.Categorical, [0.5, 0.5])((Y > 3) * 1)),
    "multinomial": (
        observing(pm.Multinomial, 10, [0.5, 0.5])([2, 8]),
        observing(pm.Binomial, 10, 0.3)(2),
    ),
    "Dirichlet": (observing(pm.Dirichlet, [1, 2])([0.2, 0.8]), observing(pm.Beta, 1, 1)(0.2)),
    "imputed": (normal(gap(Y, 3)), normal(np.delete(Y, 3))),
    "masked": (poisson(np.ma.masked_equal(COUNTS, 2)), poisson(COUNTS[COUNTS != 2])),
    "censored alike": (
        censored(pm.Normal.dist(), 4, CAPPED),
        censored(pm.Weibull.dist(2, 3), 4, CAPPED),
    ),
    "censoring that never acts": (censored(pm.Normal.dist(), 99, Y), normal(Y)),
    "censored counts": (censored(pm.Poisson.dist(3), 99, COUNTS), poisson(COUNTS)),
    "zero-inflated": (observing(pm.ZeroInflatedPoisson, 0.5, 3)(COUNTS), poisson(COUNTS)),
    "hurdles": (
        observing(pm.HurdleGamma, 0.5, 2, 1)(HURDLED),
        observing(pm.HurdleLogNormal, 0.5, 0, 1)(HURDLED),
    ),
}


@pytest.mark.parametrize("models", SAME.values(), ids=SAME)
def test_the_same_data_pass_in_silence(models):
    assert [(c.notes, c.warnings) for c in check(*models)] == [((), ())] * 2


DIFFERENT = {
    "one fewer": (normal(Y), normal(Y[1:]), "30 observed values.*29"),
    "twice": (normal(Y), normal(np.tile(Y, 2)), "30 observed values.*60"),
    "centred": (normal(Y), normal(Y - Y.mean()), "values differ"),
    "tiny units": (normal(Y * 1e-12), normal(Y * 2e-12), "values differ"),
    "far from zero": (normal(Y + 1e9), normal(Y + 1e9 + 0.01), "values differ"),
    "logs of pm.Data": (
        normal(Y),
        lambda: pm.Normal("y", observed=pt.log(pm.Data("data", Y))),
        "values differ",
    ),
    "recoded": (bernoulli([1, 1, 0]), bernoulli([0, 0, 1]), "coded alike"),
    "discrete": (normal(COUNTS), poisson(COUNTS), "probability cannot be compared"),
    "censored": (censored(pm.Normal.dist(), 4, CAPPED), normal(CAPPED), "as discrete"),
    "censored counts": (censored(pm.Poisson.dist(3), 99, COUNTS), normal(COUNTS), "as discrete"),
    "hurdle": (observing(pm.HurdleGamma, 0.5, 2, 1)(HURDLED), normal(HURDLED), "as discrete"),
    "on a subspace": (
        lambda: pm.ZeroSumNormal("y", shape=3, observed=[-1.0, 0, 1]),
        normal([-1.0, 0, 1]),
        "2 observed values",
    ),
    "one missing": (normal(gap(Y, 3)), normal(Y), "29 observed values"),
    "other gaps": (bernoulli(gap([1, 1, 0], 0)), bernoulli(gap([1, 1, 0], 1)), "are missing"),
}


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.parametrize(("a", "b", "cause"), DIFFERENT.values(), ids=DIFFERENT)
def test_different_data_are_refused(a, b, cause):
    with pytest.raises(ModelError, match=f"different data.*{cause}.*check_data=False") as error:
        check(a, b)
    assert "model 'a'" in str(error.value)
    assert "model 'b'" in str(error.value)


def test_the_override_leaves_a_note():
    _, b = check(normal(Y), normal(Y[1:]), check_data=False)
    assert "allowed by check_data=False" in b.notes[0]


def test_a_returned_term_cannot_be_checked_and_says_so():
    _, b = check(normal(Y), lambda: pm.logp(pm.Normal.dist(), Y))
    assert "could not be checked" in b.notes[0]


def test_a_returned_term_does_not_hide_a_mismatch_between_the_others():
    with pytest.raises(ModelError, match="different data"):
        declare({"term": lambda: -3.0, "a": normal(Y), "b": normal(Y[1:])}, None)


def logs_with_jacobian():
    pm.Normal("y", observed=np.log(Y))
    pm.Potential("jacobian", pt.as_tensor(-np.log(Y).sum()))


def censored_by_hand():
    mean = pm.Normal("mean")
    pm.Normal("y", mean, observed=Y[Y < 4])
    pm.Potential("censored", (Y >= 4).sum() * pm.logcdf(pm.Normal.dist(-mean), -4))


@pytest.mark.parametrize(
    "models",
    [(normal(Y), logs_with_jacobian), (censored(pm.Normal.dist(), 4, CAPPED), censored_by_hand)],
)
def test_a_potential_may_make_up_the_difference(models):
    assert "makes up the difference" in check(*models)[1].notes[-1]


def test_a_constraint_does_not_excuse_missing_rows():
    def constrained():
        mean = pm.Normal("mean")
        pm.Potential("positive", pt.switch(mean > 0, 0, -np.inf))
        pm.Normal("y", mean, observed=Y[1:])

    with pytest.raises(ModelError, match="different data"):
        check(normal(Y), constrained)


def test_a_custom_density_of_counts_matches_a_discrete_one():
    def custom():
        pm.CustomDist("y", logp=lambda k: pm.logp(pm.Poisson.dist(2), k), observed=COUNTS)

    (note,) = check(poisson(COUNTS), custom)[1].notes
    assert "constants were not checked" in note


def fraction_in_its_own_model(**options):
    with pm.Model(**options) as model:
        pm.Poisson("y", 3, observed=[1, 2.7])
    return model


NO_LIKELIHOOD = {
    "fraction in an inner model": (fraction_in_its_own_model, "include 2.7"),
    "fraction in a model apart": (lambda: fraction_in_its_own_model(model=None), "include 2.7"),
    "fraction": (poisson([1, 2.7]), "include 2.7"),
    "fraction in pm.Data": (
        lambda: pm.Poisson("y", 3, observed=pm.Data("data", [1, 2.7])),
        "include 2.7",
    ),
    "total_size": (lambda: pm.Normal("y", observed=Y, total_size=300), "minibatch"),
    "minibatch": (lambda: pm.Normal("y", observed=pm.Minibatch(Y, batch_size=5)), "minibatch"),
    "simulator": (
        lambda: pm.Simulator("y", lambda rng, m, size: rng.normal(m, 1, size), 0, observed=Y),
        "no likelihood",
    ),
    "infinity": (normal([1, np.inf]), "NaN or infinity"),
}


@pytest.mark.parametrize(("model", "cause"), NO_LIKELIHOOD.values(), ids=NO_LIKELIHOOD)
def test_data_that_have_no_likelihood_are_refused(model, cause):
    with pytest.raises(ModelError, match=cause) as error:
        check(model, model, check_data=False)
    assert "'y'" in str(error.value)
    assert "model 'a'" in str(error.value)


def test_watching_for_fractions_touches_neither_pymc_nor_other_threads():
    original, seen = pm.Model.make_obs_var, {}

    def watched():
        with ThreadPoolExecutor(1) as pool:
            seen["elsewhere"] = pool.submit(fraction_in_its_own_model).result()
        seen["method"] = pm.Model.make_obs_var
        with pm.Model() as seen["own"]:
            poisson(COUNTS)()

    with pm.Model() as outer:
        check(watched, poisson(COUNTS))
        assert pm.modelcontext(None) is outer
    assert seen["method"] is original
    assert seen["own"].make_obs_var.__func__ is original
    assert seen["elsewhere"]["y"].tag.observations.data.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("counts", "noted"),
    [
        (lambda y: pm.Multinomial("y", y.sum(), np.ones(4) / 4, observed=y), True),
        (lambda y: pm.DirichletMultinomial("y", y.sum(), np.ones(4), observed=y), True),
        (lambda y: pm.Multinomial("y", pm.Poisson("n", 12), np.ones(4) / 4, observed=y), False),
    ],
)
def test_conditioning_on_a_total_in_one_model_alone_gets_a_note(counts, noted):
    y = np.array([2, 5, 1, 4])
    given, free = check(lambda: counts(y), poisson(y))
    assert not free.notes
    assert ["'a' conditions on the total" in note for note in given.notes] == [True] * noted
    assert not any(c.notes for c in check(lambda: counts(y), lambda: counts(y)))


def around_a_mean(y):
    return lambda: pm.Normal("y", pm.Normal("mean"), observed=y)


NO_DATA = {
    "empty": around_a_mean(np.zeros(0)),
    "all NaN": around_a_mean(np.full(3, np.nan)),
    "no counts": poisson(np.zeros(0, int)),
    "NaN in a series": lambda: pm.GaussianRandomWalk(
        "y", init_dist=pm.Normal.dist(), observed=np.full(3, np.nan)
    ),
    "returned": lambda: pm.logp(pm.Normal.dist(pm.Normal("mean")), np.zeros(0)).sum(),
}


@pytest.mark.parametrize("model", NO_DATA.values(), ids=NO_DATA)
def test_having_no_data_is_one_warning(model):
    (warning,) = (warning for found in check(model, model) for warning in found.warnings)
    assert "no data in models 'a'" in warning


def test_an_empty_variable_beside_data_is_no_warning():
    def model():
        normal(Y)()
        pm.Normal("none", observed=np.zeros(0))

    assert not any(found.warnings for found in check(model, normal(Y)))


def outbreak(name, events):
    flows = {
        "infection": epi.contact("S", "I", by="I", rate=1),
        "end": epi.period("I", "R", mean=1),
    }
    epi.Compartments(name, initial={"S": 4, "I": 1}, flows=flows, seen="infection", observed=events)


def test_two_outbreaks_in_one_model_get_a_note():
    events = epi.Events.from_counts([1, 0, 1])
    (two,) = declare({"a": lambda: [outbreak(name, events) for name in "yz"]}, None)
    assert "'y', 'z' in model 'a' are independent outbreaks" in two.notes[-1]
    (one,) = declare({"a": lambda: outbreak("y", events)}, None)
    assert not any("independent" in note for note in one.notes)
