"""Bambi models as they come."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf._declare import declare

RNG = np.random.default_rng(0)
X = RNG.normal(2, 1, 40)
DATA = pd.DataFrame(
    {
        "x": X,
        "y": 0.4 * X + RNG.normal(size=40),
        "group": np.repeat(list("abcde"), 8),
        "count": RNG.poisson(3, 40),
        "answer": RNG.choice(["no", "yes"], 40),
        "grade": pd.Categorical(RNG.choice(list("abcd"), 40), ordered=True),
    }
)


def test_a_regression_has_its_exact_evidence_beside_another_form():
    unit = bmb.Prior("Normal", mu=0, sigma=1)
    model = bmb.Model("y ~ x", DATA, priors={"Intercept": unit, "x": unit, "sigma": 1})
    models = {"y ~ x": model, "noise": lambda: pm.Normal("y", observed=DATA["y"])}
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    centred = X - X.mean()  # Bambi puts the intercept's prior at the mean of the predictors
    exact = stats.multivariate_normal.logpdf(
        DATA["y"], cov=1 + np.outer(centred, centred) + np.eye(40)
    )
    exact -= stats.norm.logpdf(DATA["y"]).sum()
    assert result.mcse(*models) < 0.001
    assert result.log_bf(*models) == pytest.approx(exact, abs=4 * result.mcse(*models))
    assert "default priors" not in repr(result)
    assert not model.built


@pytest.mark.parametrize(
    ("response", "family"), [("y", "t"), ("count", "negativebinomial"), ("answer", "bernoulli")]
)
def test_default_priors_get_a_note(response, family):
    formulas = [f"{response} ~ 1", f"{response} ~ x + (1|group)"]
    models = [bmb.Model(formula, DATA, family=family) for formula in formulas]
    models[0].build()
    candidates = declare(models, None)
    assert [c.name for c in candidates] == formulas
    (note,) = candidates[1].notes
    assert "default priors for Intercept, x, 1|group" in note


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
def test_ordered_thresholds_are_normalised():
    models = {f: bmb.Model("grade ~ x", DATA, family=f) for f in ("cumulative", "categorical")}
    masses = [np.exp(c.log_prior_mass.value) for c in declare(models, None)]
    assert masses == pytest.approx([0.843, 1], abs=5e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"auto_scale": False}, "'Intercept' in model 'y ~ x' has an improper prior"),
        ("exp(y) ~ x", {}, "different data"),
        ("exp(y) ~ x", {"family": "poisson"}, "whole number"),
    ],
)
def test_bad_models_are_refused(formula, options, message):
    with pytest.raises(mbf.ModelError, match=message):
        declare([bmb.Model(formula, DATA, **options), bmb.Model("y ~ 1", DATA)], None)


def test_draws_are_as_fit_gives_them_and_predict_the_exact_mean():
    unit, data = bmb.Prior("Normal", mu=0, sigma=1), DATA.assign(x=X + 10)
    models = {
        f: bmb.Model(f, data, priors={"Intercept": unit, "x": unit, "sigma": 1})
        for f in ("y ~ x", "y ~ 1")
    }
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    design = np.column_stack([np.ones(40), X - X.mean()])
    level, slope = np.linalg.solve(np.eye(2) + design.T @ design, design.T @ DATA["y"])
    trace, sloped = result.posterior("y ~ x"), result.probabilities().loc["y ~ x", "probability"]
    averaged = result.averaged(["Intercept", "x"], fill=0)
    assert set(trace.posterior) == {"Intercept", "x"}
    models["y ~ x"].predict(trace)
    for draws, exact in [
        (trace.posterior["Intercept"], level - slope * data["x"].mean()),
        (trace.posterior["mu"][..., 0], level + slope * design[0, 1]),
        (averaged.posterior["Intercept"], level - sloped * slope * data["x"].mean()),
    ]:
        error = np.asarray(az.mcse(draws.to_numpy())).item()
        assert error < 0.06
        assert float(draws.mean()) == pytest.approx(exact, abs=4 * error)


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (bmb.Formula("y ~ x", "sigma ~ x"), "gaussian"),
        ("count ~ x + (1|group)", "poisson"),
        ("answer ~ x", "bernoulli"),
        ("grade ~ x", "categorical"),
        ("grade ~ x", "cumulative"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bambi_predicts_from_the_draws_what_the_model_itself_does(formula, family):
    """The likelihood of the model that was fitted, against that of Bambi's predictions."""
    model = bmb.Model(formula, DATA, family=family)
    result = mbf.compare({"m": model}, draws=50, chains=2, random_seed=1, progressbar=False)
    trace = result.posterior("m", log_likelihood=True)
    assert not [name for name in trace.posterior if name.endswith("_offset")]
    model.predict(trace)
    ((name, pointwise),) = trace.log_likelihood.items()
    y, drawn = trace.observed_data[name].to_numpy(), trace.posterior
    if family == "gaussian":
        predicted = stats.norm.logpdf(y, drawn["mu"], drawn["sigma"])
    elif family == "poisson":
        predicted = stats.poisson.logpmf(y, drawn["mu"])
    elif family == "bernoulli":
        predicted = stats.bernoulli.logpmf(y, drawn["p"])
    else:
        predicted = np.log(drawn["p"].to_numpy()[:, :, np.arange(40), y])
    assert np.allclose(pointwise, predicted)


@pytest.mark.parametrize("changed", [lambda self, draws: draws, lambda *_, **given: given["moved"]])
def test_draws_outlive_a_change_in_how_bambi_presents_them(changed, monkeypatch):
    monkeypatch.setattr("bambi.backend.PyMCModel._clean_results", changed)
    unit, data = bmb.Prior("Normal", mu=0, sigma=1), DATA.assign(x=X + 10)
    model = bmb.Model("y ~ x", data, priors={"Intercept": unit, "x": unit, "sigma": 1})
    result = mbf.compare({"m": model}, random_seed=1, cores=1, progressbar=False)
    with pytest.warns(UserWarning, match="means of the predictors.*pip install 'bambi<"):
        draws = result.posterior("m").posterior["Intercept"].to_numpy()
    error = np.asarray(az.mcse(draws)).item()
    assert error < 0.01
    assert draws.mean() == pytest.approx(DATA["y"].sum() / 41, abs=4 * error)


def test_what_can_no_longer_be_read_from_bambi_is_not_taken_to_be_sound(monkeypatch):
    for name in ("bambi_parameters", "bambi_response"):
        monkeypatch.setattr(f"pymc_mixbf._declare.bambi_models.{name}", lambda model: model.moved)
    (candidate,) = declare([bmb.Model("y ~ x", DATA)], None)
    assert "default priors for any term" in candidate.notes[0]
    with pytest.raises(mbf.ModelError, match=r"'count ~ x' cannot be read.*pip install 'bambi<"):
        declare([bmb.Model("count ~ x", DATA, family="poisson")], None)
