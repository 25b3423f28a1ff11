"""A graph that is used again holds the numbers of its own data set, and no other's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_mixbf._backend import BatchFunction, initial_point, reference, reuse
from pymc_mixbf._backend.graphs import gradients, log_density_terms, no_compiler
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._backend.stability import stabilise


def regression(x, y):
    slope, sigma = pm.Normal("slope", 0, 2), pm.HalfCauchy("sigma", 1)
    pm.Normal("y", slope * (x - x.mean()), sigma, observed=y)


def grouped_counts(x, y):
    effect = pm.Uniform("scale", 0, 3) * pm.Normal("z", shape=3)
    pm.Poisson("y", pt.exp(effect[x.argsort() % 3]), observed=np.round(3 * y**2).astype(int))


def containers(x, y):
    pm.Bernoulli("y", logit_p=pm.Normal("b") * pm.Data("x", x), observed=pm.Data("seen", y > 0))


def potential(x, y):
    pm.Potential("fit", -(((y - pm.Normal("b") * x) ** 2).sum()))


def simplex(x, y):
    pm.Categorical("y", pm.Dirichlet("p", np.exp(x[:3])), observed=y.argsort() % 3 * (x > 0))


def mixture(x, y):
    means = pm.Normal("m", x[:2], 1)
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), means, sigma=1, observed=y)


def scalars_from_data(x, y):
    pm.Normal("y", pm.Normal("m", x.mean(), x.std()), 1, observed=y)


def constant_data(x, y):
    pm.Normal("y", pm.Normal("m") * np.full(len(x), x[0]), 1, observed=np.full(len(y), y[0]))


def transform_from_data(x, y):
    bounds = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (x - 1, x + 2))
    pm.Normal("y", pm.Normal("m", x, default_transform=bounds), 1, observed=y)


def density_that_holds_data(x, y):
    pm.CustomDist("y", pm.Normal("b"), logp=lambda v, b: -((v - b * x) ** 2), observed=y)


def symbolic_that_holds_data(x, y):
    pm.CustomDist("y", pm.Normal("b"), dist=lambda b, size: pm.Normal.dist(b * x), observed=y)


def truncated(x, y):
    pm.Truncated("y", pm.Logistic.dist(pm.Normal("m"), 1), lower=y - x**2, observed=y)


def imputed(x, y):
    hidden = np.ma.masked_array(y, x.argsort() < 2)
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", pm.Normal("b") * x, 1, observed=hidden)


def named_dimensions(x, y):
    pm.modelcontext(None).add_coord("row", range(len(x)))
    pm.Normal("y", pm.Normal("b", x, dims="row"), 1, observed=y, dims="row")


REUSABLE = [regression, grouped_counts, containers, potential, simplex, named_dimensions]
OTHERS = [
    mixture,
    scalars_from_data,
    constant_data,
    transform_from_data,
    density_that_holds_data,
    symbolic_that_holds_data,
    truncated,
    imputed,
]


def built(declare, seed):
    with no_compiler(), pm.Model() as model:
        declare(*np.random.default_rng(seed).normal(size=(2, 12)))
    return model


def value_and_gradient(model, terms):
    total = sum(term.sum() for term in stabilise(terms))
    inputs, start = model.value_vars, initial_point(model)
    example = [start[v.name] for v in inputs]
    function = BatchFunction(inputs, [total, *gradients(total, inputs)], example)
    return np.concatenate([y.ravel() for y in function(*(x[None] + 0.3 for x in example))])


def with_reuse(model):
    return value_and_gradient(model, log_density_terms(model))


@pytest.fixture(autouse=True)
def templates(monkeypatch):
    monkeypatch.setattr(reuse, "_templates", type(reuse._templates)())
    return reuse._templates


@pytest.mark.parametrize("declare", REUSABLE + OTHERS)
def test_a_later_data_set_gets_what_pymc_gives_it_alone(declare, templates, monkeypatch):
    first = with_reuse(built(declare, 0))
    kept = list(templates)
    model = built(declare, 1)
    second = with_reuse(model)
    kept_later = dict(templates)
    with no_compiler():
        monkeypatch.setattr(reuse, "_kept", lambda *_: ([], None))
        expected = value_and_gradient(model, model.logp(sum=False))
    assert second == pytest.approx(expected, rel=1e-12)
    assert np.isfinite(second).all()
    assert abs(first[0] - second[0]) > 0.01
    if declare in REUSABLE:
        assert list(kept_later) == kept
        assert [template is not None for template in kept_later.values()] == [True] * 3


def test_the_result_does_not_depend_on_what_came_before(templates):
    alone = with_reuse(built(regression, 1))
    templates.clear()
    with_reuse(built(regression, 0))
    assert with_reuse(built(regression, 1)).tolist() == alone.tolist()


def test_a_derivation_that_needs_the_numbers_is_given_them():
    def largest(graphs):
        return [pt.constant(graphs[0].data.max())]

    for values in [1.0, 2.0], [4.0, 3.0]:
        [result] = reuse.derived(largest, [pt.constant(np.array(values))], "largest")
        assert result.data == max(values)


def test_pymcs_own_density_is_built_once_and_gets_each_data_set(monkeypatch):
    made = []
    build = reference.PointFunction
    monkeypatch.setattr(reference, "PointFunction", lambda *a: made.append(a) or build(*a))
    for seed in range(3):
        model = built(regression, seed)
        layout, terms = Layout.of(model), log_density_terms(model)
        value = reference.Reference(terms, layout, 1.0, rewritten=False)(layout.start[None] + 0.3)
        assert value[0].item() == pytest.approx(with_reuse(model)[0], rel=1e-6)
    assert len(made) == 1


def test_the_number_of_templates_is_bounded(templates, monkeypatch):
    monkeypatch.setattr(reuse, "_MOST_TEMPLATES", 2)
    for scale in range(5):
        reuse.derived(list, [pt.dscalar() * scale], "same")
    assert len(templates) == 2
