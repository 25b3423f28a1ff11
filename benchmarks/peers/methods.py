"""Each way to get log marginal likelihoods: a function of (problem, models, data, seed, cores)."""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from pymc.pytensorf import join_nonshared_inputs
from scipy import stats
from scipy.special import expit, logsumexp

from tests.reference.problems import pima_design


def built(source, data):
    if isinstance(source, pm.Model):
        return source
    if hasattr(source, "formula"):
        source.build()
        return source.backend.model
    with pm.Model() as model:
        source(data)
    return model


def _each(estimate):
    """Apply a method for one built model to all; one with no parameters is just evaluated."""

    def method(problem, models, data, seed, cores):
        results = {}
        for i, (name, declare) in enumerate(models.items()):
            model = built(declare, data)
            exact = not model.free_RVs
            value = model.compile_logp()({}) if exact else estimate(model, 100 * seed + i, cores)
            results[name] = float(value)
        return results

    return method


def mixbf(problem, models, data, seed, cores):
    import pymc_mixbf as mbf

    result = mbf.compare(models, data, random_seed=seed, cores=cores, progressbar=False)
    return result.log_marginal.to_dict()


@_each
def fit_only(model, seed, cores):
    """What fitting a model costs anyway. It estimates nothing."""
    pm.sample(model=model, random_seed=seed, cores=cores, chains=2, progressbar=False)
    return np.nan


def _flat_logp(model):
    (graph,), flat = join_nonshared_inputs(model.initial_point(), [model.logp()], model.value_vars)
    return pm.pytensorf.compile([flat], graph)


@_each
def compile_for_warp3(model, seed, cores):
    """Fill the caches. It estimates nothing."""
    import nutpie

    nutpie.sample(nutpie.compile_pymc_model(model), draws=2, tune=2, chains=1, progress_bar=False)
    return _flat_logp(model)(np.concatenate([x.ravel() for x in model.initial_point().values()]))


def _warp3(model, seed, cores, chains=2, draws=2500, tune=None):
    """NUTS draws, of which half fit the warp and half enter Meng and Wong's iteration."""
    import nutpie

    trace = nutpie.sample(
        nutpie.compile_pymc_model(model),
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        seed=seed + 1,
        store_unconstrained=True,
        progress_bar=False,
    )
    draws = trace.sample_stats["unconstrained_draw"].to_numpy()
    first, second = (half.reshape(-1, draws.shape[-1]) for half in np.split(draws, 2, axis=1))
    logp = _flat_logp(model)
    centre, factor = first.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(first.T)))

    def log_ratio(u):
        sides = [[logp(x) for x in centre + sign * u @ factor.T] for sign in (1, -1)]
        warped = logsumexp(np.nan_to_num(sides, nan=-np.inf), axis=0) - np.log(2)
        return warped + np.log(np.diag(factor)).sum() - stats.norm.logpdf(u).sum(axis=1)

    inside = log_ratio(np.linalg.solve(factor, (second - centre).T).T)
    outside = log_ratio(np.random.default_rng(seed).standard_normal(second.shape))
    value = np.median(inside)
    for _ in range(200):
        value += np.log(expit(outside - value).mean() / expit(value - inside).mean())
    return value


warp3 = _each(_warp3)


def warp3_of(models, data, seed):
    """With the draws that `pm.sample` takes by default, on one core."""
    return _each(partial(_warp3, chains=4, draws=1000, tune=1000))(None, models, data, seed, 1)


@_each
def smc(model, seed, cores):
    trace = pm.sample_smc(
        2000,
        chains=2,
        cores=cores,
        model=model,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    chains = []
    for stages in trace.sample_stats["log_marginal_likelihood"].to_numpy().reshape(2, -1):
        values = np.hstack(list(stages)).astype(float)
        chains.append(values[np.isfinite(values)][-1])
    return logsumexp(chains) - np.log(2)


def nautilus(problem, models, data, seed, cores):
    """Default settings, with the priors and a vectorised likelihood written out in SciPy."""
    from nautilus import Sampler

    def evidence(priors, mean_and_sd, y):
        def transform(u):
            return np.stack([prior.ppf(u[..., i]) for i, prior in enumerate(priors)], axis=-1)

        def likelihood(theta):
            return stats.norm.logpdf(y, *mean_and_sd(*theta.T[..., None])).sum(axis=-1)

        # It needs two dimensions at least.
        priors = priors + [stats.uniform()] * (len(priors) == 1)
        sampler = Sampler(transform, likelihood, n_dim=len(priors), vectorized=True, seed=seed)
        sampler.run(discard_exploration=True)
        return float(sampler.log_z)

    if problem == "sleep":
        sigma, delta = stats.halfcauchy(), stats.cauchy(0, np.sqrt(0.5))
        return {
            "null": evidence([sigma], lambda s, _: (0, s), data),
            "effect": evidence([sigma, delta], lambda s, d: (d * s, s), data),
        }
    priors = [stats.norm(3000, 1000), stats.norm(185, 100), stats.invgamma(3, scale=2 * 300**2)]

    def regression(column):
        x = (data[column] - data[column].mean()).to_numpy()
        return evidence(
            priors, lambda a, b, v: (a + b * x, np.sqrt(v)), data["strength"].to_numpy()
        )

    return {"density": regression("density"), "adjusted": regression("adjusted_density")}


def bridgesampling(problem, models, data, seed, cores):
    """Also returns the seconds that R itself counts, which leave out its start."""
    if problem == "pima":
        data = pd.DataFrame(pima_design(data, 5)).assign(y=data["diabetes"].to_numpy(int))
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("bridge.R"), problem, path, str(seed + 1)]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    *values, wall, cpu = json.loads(output.splitlines()[-1])
    return dict(zip(models, values, strict=True)) | {"(seconds)": {"wall": wall, "cpu": cpu}}
