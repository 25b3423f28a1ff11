"""The ways to write a model, and the errors for what is not one."""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from reference.problems import PROBLEMS
from scipy import stats

from pymc_mixbf import ModelError
from pymc_mixbf._backend import BatchFunction, initial_point
from pymc_mixbf._declare import declare
from pymc_mixbf._records import Candidate

Y = np.array([0.3, -1.2, 2.0])
AT_START = stats.norm.logpdf([0, *Y]).sum()


def observed(y):
    pm.Normal("y", pm.Normal("mean"), observed=y)


def log_density_at_start(candidate):
    model = candidate.model
    point = initial_point(model)
    start = [point[value.name] for value in model.value_vars]
    return BatchFunction(model.value_vars, [model.logp()], start).example[0]


def first(model, data=Y):
    return declare({"mine": model, "other": lambda _: 0.0}, data)[0]


def own_model(y):
    with pm.Model() as model:
        observed(y)
    return model


def nested(y):
    with pm.Model("inner"):
        observed(y)


def two_terms(y):
    distribution = pm.Normal.dist(pm.Normal("mean"))
    return pm.logp(distribution, y[0]), pm.logp(distribution, y[1:])


FORMS = {
    "observed": observed,
    "lambda": lambda y: pm.Normal("y", pm.Normal("mean"), observed=y),
    "returned vector": lambda y: pm.logp(pm.Normal.dist(pm.Normal("mean")), y),
    "returned potential": lambda y: pm.Potential("p", pm.logp(pm.Normal.dist(pm.Normal("m")), y)),
    "returned tuple": two_terms,
    "returned number": lambda _: AT_START,
    "returned model": own_model,
    "nested": nested,
    "ready": own_model(Y),
}


@pytest.mark.parametrize("model", FORMS.values(), ids=FORMS)
def test_every_form_has_the_same_density(model):
    assert log_density_at_start(first(model)) == pytest.approx(AT_START, abs=1e-6)


def test_a_value_returned_beside_observed_variables_is_added_with_a_note():
    def both(y):
        observed(y)
        return 2.5

    found = first(both)
    assert log_density_at_start(found) == pytest.approx(AT_START + 2.5, abs=1e-6)
    assert "also returns a value" in found.notes[0]


def test_data_are_passed_untouched():
    data, received = object(), []
    first(lambda given: received.append(given) or 0.0, data)
    assert received[0] is data


def test_a_list_takes_names_from_its_members():
    def scaled(y, sd):
        pm.Normal("y", 0, sd, observed=y)

    models = [observed, functools.partial(scaled, sd=2), own_model(Y)]
    assert [c.name for c in declare(models, Y)] == ["observed", "scaled(sd=2)", "model_2"]


def test_an_open_model_around_the_call_is_untouched():
    with pm.Model() as outer:
        found = first(observed)
    assert not outer.named_vars
    assert list(found.model.named_vars) == ["mean", "y"]


def test_a_ready_model_is_unchanged_and_later_changes_do_not_reach_the_copy():
    with pm.Model("study", coords={"group": ["a", "b", "c"]}) as model:
        y = pm.Data("data", Y, dims="group")
        mean = pm.Normal("mean", dims="group", transform=pm.distributions.transforms.ordered)
        angle = pm.VonMises("angle", 0, 1, initval=0.5)
        with pm.Model("part"):
            shifted = pm.Deterministic("shifted", mean + angle, dims="group")
        pm.Normal("y", shifted, observed=y, dims="group")

    def state():
        maps = (model.named_vars, model.rvs_to_values, model.rvs_to_transforms, model.coords)
        graph = pytensor.dprint(list(model.named_vars.values()), file="str")
        return [dict(m) for m in (*maps, model.rvs_to_initial_values)], graph

    before = state()
    found = first(model)
    density = log_density_at_start(found)
    assert state() == before
    assert np.isfinite(density)
    assert list(found.model.named_vars) == list(model.named_vars)
    assert found.model.coords == model.coords
    assert found.model.named_vars_to_dims == model.named_vars_to_dims
    assert found.model.rvs_to_initial_values[found.model["study::angle"]] == 0.5
    model.set_data("data", Y + 1)
    assert log_density_at_start(found) == density


def test_a_model_may_declare_itself():
    class Own:
        def _candidate(self, name, data):
            return Candidate(name, notes=(f"saw {len(data)}",))

    found = first(Own())
    assert (found.name, found.model, found.notes[0]) == ("mine", None, "saw 3")
    with pytest.raises(ModelError, match=r"Pass an instance: Own\(...\)"):
        first(Own)


@pytest.mark.parametrize("name", PROBLEMS)
def test_reference_problems_pass_without_compiling(name, monkeypatch):
    models, data = PROBLEMS[name]()
    monkeypatch.setattr(pytensor, "function", None)
    candidates = declare(models, data)
    assert [c.name for c in candidates] == list(models)
    assert {(c.log_prior_mass.value, c.warnings) for c in candidates} == {(0, ())}


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([], "at least one model"),
        (observed, "must be a list"),
        ("ab", "must be a list"),
        ([observed, observed], "Duplicate name.*'observed'"),
        ({1: observed, 2: observed}, "must be text"),
        ({str(i): observed for i in range(1025)}, "1,025 models.*limit of 1,024"),
    ],
)
def test_a_bad_set_of_models(models, message):
    with pytest.raises(ModelError, match=message):
        declare(models, Y)


with pm.Model():
    FOREIGN = pm.Normal("foreign")

BAD = {
    "not a model": (3, "must be a function"),
    "no argument": (lambda: 0.0, "one argument for the data"),
    "exception": (lambda _: {}["key"], "raised KeyError"),
    "nothing": (lambda _: None, "no likelihood"),
    "prior alone": (lambda _: pm.Normal("mean"), "no likelihood"),
    "text": (lambda _: "model", "returned a str"),
    "NaN": (lambda _: np.nan, "is NaN"),
    "infinite": (lambda _: np.inf, "is infinite"),
    "NaN everywhere": (lambda _: pt.log(-pm.HalfNormal("s")), "is NaN"),
    "NaN covariate": (
        lambda y: pm.Normal("y", pm.Normal("b") * np.array([1, np.nan, 2]), observed=y),
        "'y'.*covariates",
    ),
    "negative sd": (lambda y: pm.Normal("y", pm.Normal("m"), -1, observed=y), "'y'.*sigma > 0"),
    "wrong shape": (
        lambda y: pm.Normal("y", pm.Normal("m") * y, observed=y[:, None]),
        "'y'.*cannot be evaluated",
    ),
    "unscored distribution": (lambda _: pm.Normal.dist(pm.Normal("m")), "score it with pm.logp"),
    "another model's variable": (lambda _: -(FOREIGN**2), "'foreign'"),
    "too large": (lambda _: pm.Normal("x", shape=20_001).sum(), "20,001 dim.*limit of 20,000"),
}


@pytest.mark.parametrize(("model", "message"), BAD.values(), ids=BAD)
def test_a_bad_model_is_named(model, message):
    with pytest.raises(ModelError, match=message) as error:
        first(model)
    assert "odel 'mine'" in str(error.value)


def test_single_precision_is_refused():
    with pytensor.config.change_flags(floatX="float32"):
        model = own_model(Y)
    with pytest.raises(ModelError, match=r"'mean' in model 'mine'.*float64"):
        first(model)


def test_the_largest_model_is_accepted():
    found = first(lambda _: pm.Normal("x", shape=20_000).sum())
    assert initial_point(found.model)["x"].size == 20_000


def test_a_density_undefined_on_part_of_the_prior_gets_a_note():
    assert "NaN on part of the prior's range" in first(lambda _: pt.log(pm.Normal("x"))).notes[0]
