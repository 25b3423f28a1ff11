"""`fits=`: traces that the user already has."""

from functools import cache, partial

import arviz as az
import bambi as bmb
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from pytensor.xtensor import as_xtensor
from scipy import integrate, stats

import pymc_mixbf as mbf
from pymc_mixbf._compat import make_trace, trace_groups
from pymc_mixbf._declare import declare
from pymc_mixbf.epidemics import SIR, Events
from tests.reference.catalogue import problem

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}
SAMPLE = {"draws": 400, "tune": 400, "chains": 2, "cores": 1}
RNG = np.random.default_rng(0)
GROUP, X = np.repeat(np.arange(8), 5), RNG.normal(2, 1, 40)
Y = 0.5 * X + RNG.normal(0, 0.8, 8)[GROUP] + RNG.normal(size=40)
LABELS = list("abcdefgh")


def mixed(y=Y, x=X, width=1.0):
    with pm.Model(coords={"group": LABELS}) as model:
        slope, tau = pm.Normal("slope", 0, width), pm.HalfNormal("tau")
        effect = pm.Deterministic("effect", tau * pm.Normal("z", dims="group"), dims="group")
        pm.Normal("y", slope * pm.Data("x", x) + effect[GROUP], 1, observed=y)
    return model


def pooled():
    pm.Normal("y", pm.Normal("slope") * X, 1, observed=Y)


def exact(fixed):
    """The log marginal likelihood, given the covariance that the fixed effects bring."""

    def density(tau):
        cov = fixed + tau**2 * np.equal.outer(GROUP, GROUP) + np.eye(40)
        return np.exp(60 + stats.multivariate_normal.logpdf(Y, cov=cov)) * stats.halfnorm.pdf(tau)

    return np.log(integrate.quad(density, 0, 8, epsrel=1e-10)[0]) - 60


def assert_right(result, name, truth, most=0.005):
    error = result.summary().loc[name, "log_marginal_mcse"]
    assert result.reliable
    assert error < most
    assert result.log_marginal[name] == pytest.approx(truth, abs=4 * error + 1e-7)
    row = result.diagnostics.loc[name]
    assert row["tried"].startswith("given a fit")
    assert row["check_mcse"] < 0.2
    assert row["check_log_marginal"] == pytest.approx(truth, abs=4 * row["check_mcse"])


@cache
def sampled(sampler):
    if sampler == "nutpie":
        return nutpie.sample(
            nutpie.compile_pymc_model(mixed()), **SAMPLE, seed=1, progress_bar=False
        )
    return pm.sample(**SAMPLE, model=mixed(), nuts_sampler="pymc", random_seed=1, progressbar=False)


def bare(change=lambda posterior: posterior):
    """Nothing but draws, as from another library."""
    return make_trace({"posterior": change(trace_groups(sampled("pymc"))["posterior"])})


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_a_saved_fit_is_used(sampler, tmp_path):
    groups = trace_groups(sampled(sampler))
    for group in groups.values():  # nutpie's settings do not all fit a file
        group.attrs = {k: v for k, v in group.attrs.items() if isinstance(v, str)}
    make_trace(groups).to_netcdf(tmp_path / "fit.nc")
    fits = {"mixed": az.from_netcdf(tmp_path / "fit.nc")}
    result = mbf.compare({"mixed": mixed(), "pooled": pooled}, fits=fits, **QUIET)
    assert_right(result, "mixed", exact(np.outer(X, X)))
    assert "given" not in result.diagnostics.loc["pooled", "tried"]


@pytest.mark.parametrize(
    "change",
    [
        lambda p: p.drop_vars("z"),
        lambda p: p.isel(group=slice(None, None, -1)).transpose("group", "draw", "chain"),
        lambda p: p.astype("float32").assign(ratio=p["slope"] / p["tau"]),
    ],
    ids=["no offsets", "rearranged", "single precision"],
)
def test_the_same_draws_in_another_form_are_the_same_points(change):
    def points(trace):
        return declare({"m": mixed()}, None, fits={"m": trace})[0].given.checking

    posterior = trace_groups(sampled("pymc"))["posterior"].isel(chain=-1, draw=-1)
    last = [posterior["slope"], np.log(posterior["tau"]), *posterior["z"]]
    np.testing.assert_allclose(points(bare())[-1], last)
    np.testing.assert_allclose(points(bare(change)), points(bare()), atol=1e-5)


def test_correlated_offsets_are_worked_out():
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        effect = pm.Deterministic("effect", (chol @ pm.Normal("z", shape=(3, 5))).T)
        pm.Normal("y", effect, observed=np.zeros((5, 3)))
    packed, z = RNG.uniform(0.5, 1, (2, 50, 6)), RNG.normal(size=(2, 50, 3, 5))
    factor = np.zeros((2, 50, 3, 3))
    factor[..., *np.tril_indices(3)] = packed
    arrays = {"cov": packed, "effect": (factor @ z).swapaxes(-1, -2)}
    draws = {k: (("chain", "draw", f"{k}_0", f"{k}_1")[: v.ndim], v) for k, v in arrays.items()}
    fits = {"m": make_trace({"posterior": xr.Dataset(draws)})}
    given = declare({"m": model}, None, fits=fits)[0].given
    np.testing.assert_allclose(given.fitting[:, 6:], z[:, :25].reshape(50, 15))


def test_a_bambi_fit_has_no_offsets_and_another_intercept():
    data = pd.DataFrame({"y": Y, "x": X, "g": np.array(LABELS)[GROUP]})
    unit = bmb.Prior("Normal", mu=0, sigma=1)
    spread = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))
    priors = {"Intercept": unit, "x": unit, "1|g": spread, "sigma": 1}
    model = bmb.Model("y ~ x + (1|g)", data, priors=priors)
    fit = model.fit(**SAMPLE, random_seed=1, progressbar=False)
    assert "1|g_offset" not in fit.posterior
    result = mbf.compare({"m": model}, fits={"m": fit}, **QUIET)
    assert_right(result, "m", exact(1 + np.outer(X - X.mean(), X - X.mean())))
    smaller = bmb.Model("y ~ (1|g)", data, priors={k: priors[k] for k in set(priors) - {"x"}})
    with pytest.raises(ValueError, match=r"another model.*'x'"):
        mbf.compare({"m": smaller}, fits={"m": fit}, **QUIET)


@pytest.mark.parametrize("name", ["switching_labels", "population", "chain_in_a_potential"])
def test_draws_serve_a_derived_target(name):
    """Labels, whole numbers and summed states."""
    models, data, truth = problem(name)
    label = name if name in models else list(models)[-1]
    one = {label: models[label]}
    fit = mbf.compare(one, data, **QUIET).posterior(label)
    assert_right(mbf.compare(one, data, fits={label: fit}, **QUIET), label, truth[label], 0.02)


def test_a_fit_that_is_stuck_in_one_mode_does_not_hide_the_other():
    def folded():
        pm.Normal("y", abs(pm.Normal("mu", 1, 3)), 0.1, observed=3.0)

    draws = xr.Dataset({"mu": (("chain", "draw"), RNG.normal(3, 0.1, (4, 500)))})
    result = mbf.compare([folded], fits={"folded": make_trace({"posterior": draws})}, **QUIET)
    assert_right(result, "folded", np.log(stats.norm.pdf([3, -3], 1, np.hypot(3, 0.1)).sum()))


@pytest.mark.parametrize(
    ("model", "fit", "cause"),
    [
        (partial(mixed, y=Y + 0.01), partial(sampled, "pymc"), "other data: its 'y' has other"),
        (partial(mixed, x=2 * X), partial(sampled, "pymc"), "other data: its 'x' has other"),
        (partial(mixed, x=X[::-1]), partial(sampled, "pymc"), "log density that it records"),
        (partial(mixed, width=1.2), partial(sampled, "pymc"), "log density that it records"),
        (partial(mixed, width=1.2), partial(sampled, "nutpie"), "log density that it records"),
        (pooled, partial(sampled, "pymc"), "which this model lacks"),
        (partial(mixed, y=Y + X), bare, "not from this posterior, as 'slope' shows"),
        (partial(mixed, width=0.05), bare, "not from this posterior"),
        (mixed, partial(bare, lambda p: p.drop_vars("slope")), "it lacks 'slope'"),
        (mixed, partial(bare, lambda p: p.isel(group=range(7))), r"'z' has the shape \(7,\)"),
        (mixed, partial(bare, lambda p: p.assign(tau=-p["tau"])), "of 'tau' are impossible"),
        (mixed, partial(bare, lambda p: p.isel(draw=range(10))), "it has 20 draws"),
        (mixed, lambda: {"slope": [0.5]}, "must be an ArviZ trace"),
    ],
)
def test_a_trace_of_something_else_is_refused_with_the_cause(model, fit, cause):
    with pytest.raises(ValueError, match=cause):
        mbf.compare({"m": model if model is pooled else model()}, fits={"m": fit()}, **QUIET)


def test_fits_are_given_by_the_names_of_models_that_can_use_them():
    with pytest.raises(ValueError, match="`fits` has 'mixd'"):
        mbf.compare({"mixed": mixed()}, fits={"mixd": bare()}, **QUIET)
    with pytest.raises(ValueError, match="must map each model's name"):
        mbf.compare({"mixed": mixed()}, fits=bare(), **QUIET)
    with pytest.raises(ValueError, match="sampler of its own"):
        mbf.compare({"sir": SIR(10)}, Events([0.0, 1.0]), fits={"sir": bare()}, **QUIET)
    with pytest.raises(ValueError, match="one comparison"):
        mbf.compare_many({"pooled": pooled, "same": pooled}, [None], fits={"pooled": bare()})


def test_a_fit_of_a_model_with_named_dims_is_used():
    with pm.Model(coords={"group": LABELS, "row": range(40)}) as model:
        y, group = (as_xtensor(column, dims=("row",)) for column in (Y, GROUP))
        slope, tau = pmd.Normal("slope"), pmd.HalfNormal("tau")
        effect = pmd.Deterministic("effect", tau * pmd.Normal("z", dims="group"))
        pmd.Normal("y", slope * pmd.Data("x", X, dims="row") + effect.isel(group=group), observed=y)
    result = mbf.compare({"m": model, "pooled": pooled}, fits={"m": sampled("pymc")}, **QUIET)
    assert_right(result, "m", exact(np.outer(X, X)))
