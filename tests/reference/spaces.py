"""Spaces of PyMC models whose every marginal likelihood is known, by algebra or quadrature."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

import pymc_mixbf as mbf


@dataclass(frozen=True)
class Problem:
    model: Callable
    inclusion: dict[str, float]  # log Bayes factors, with all models equally probable
    log_marginal: Callable | None = None  # of a collection of terms


def subsets(terms):
    return [s for k in range(len(terms) + 1) for s in itertools.combinations(terms, k)]


def inclusion_of(log_marginals, weight=lambda model: 1.0):
    """From each model's, by its tuple of terms."""

    def mean(side):
        weights = np.array([weight(model) for model in side], float)
        return logsumexp([log_marginals[model] for model in side], b=weights / weights.sum())

    return {
        term: mean([m for m in log_marginals if term in m])
        - mean([m for m in log_marginals if term not in m])
        for term in max(log_marginals, key=len)
    }


def listed(model, terms, log_marginal):
    return Problem(model, inclusion_of({s: log_marginal(s) for s in subsets(terms)}), log_marginal)


def gaussian(y, columns, sigma):
    """The log density of `y` if each column has a standard normal coefficient, for each `sigma`."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    sigma, along = np.asarray(sigma, float)[..., None], vectors.T @ y
    variance = sizes**2 + sigma**2
    inside = -0.5 * (np.log(variance) + along**2 / variance).sum(axis=-1)
    outside = -(len(y) - len(sizes)) * np.log(sigma) - (y @ y - along @ along) / sigma**2 / 2
    return inside + outside[..., 0] - len(y) * np.log(2 * np.pi) / 2


def half_normal_grid(scale, step=0.02, low=-12.0):
    """Values of a scale, and the log of the prior's mass at each."""
    x = scale * np.exp(np.arange(low, 2.5, step))
    return x, stats.halfnorm.logpdf(x, scale=scale) + np.log(x * step)


def correlated(rng, rows, count, correlation):
    common = np.sqrt(correlation) * rng.standard_normal((rows, 1))
    return common + np.sqrt(1 - correlation) * rng.standard_normal((rows, count))


def regression(slopes, rows=40, correlation=0.5, seed=0):
    """With unknown noise."""
    rng = np.random.default_rng(seed)
    x = correlated(rng, rows, len(slopes), correlation)
    y, names = 0.5 + x @ slopes + rng.standard_normal(rows), [f"x{j}" for j in range(len(slopes))]
    sigma, log_prior = half_normal_grid(2, low=-4)

    def model():
        mean = pm.Normal("intercept", 0, 2)
        for name, column in zip(names, x.T, strict=True):
            mean += mbf.optional(name, pm.Normal(f"b_{name}", 0, 0.5) * column)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)

    def log_marginal(terms):
        columns = np.column_stack([np.full(rows, 2.0), 0.5 * x[:, [n in terms for n in names]]])
        return logsumexp(gaussian(y, columns, sigma) + log_prior)

    return listed(model, names, log_marginal)


def random_effects(slopes=(0.6, 0.0), spread=0.5, groups=12, each=4, seed=0):
    """The terms are slopes, and a set of group effects with their scale."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), each)
    x, names = correlated(rng, len(group), len(slopes), 0.3), [f"x{j}" for j in range(len(slopes))]
    y = x @ slopes + spread * rng.standard_normal(groups)[group] + rng.standard_normal(len(group))
    (sigma, log_prior), taus = half_normal_grid(2, 0.04, -3), half_normal_grid(1, 0.15, -16)

    def model():
        mean = pm.Normal("intercept", 0, 2)
        for name, column in zip(names, x.T, strict=True):
            mean += mbf.optional(name, pm.Normal(f"b_{name}", 0, 0.5) * column)
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau", 1), shape=groups)
        mean += mbf.optional("groups", effects[group])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)

    def log_marginal(terms):
        fixed = np.column_stack([np.full(len(y), 2.0), 0.5 * x[:, [n in terms for n in names]]])

        def given(tau):
            columns = np.hstack([fixed, tau * np.eye(groups)[group]])
            return logsumexp(gaussian(y, columns, sigma) + log_prior)

        if "groups" not in terms:
            return given(0.0)
        return logsumexp([given(tau) + mass for tau, mass in zip(*taus, strict=True)])

    return listed(model, [*names, "groups"], log_marginal)


def meta_analysis(effect=0.2, spread=0.1, studies=10, seed=0):
    """One term is a variance."""
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.08, 0.3, studies)
    y = rng.normal(effect, np.hypot(errors, spread))

    def model():
        mu = mbf.optional("effect", pm.Normal("mu", 0, 1))
        tau = mbf.optional("heterogeneity", pm.HalfNormal("tau", 0.5))
        pm.Normal("y", mu, pm.math.sqrt(errors**2 + tau**2), observed=y)

    def log_marginal(terms):
        def given(tau):
            covariance = np.diag(errors**2 + tau**2) + ("effect" in terms)
            return stats.multivariate_normal(cov=covariance).logpdf(y)

        if "heterogeneity" not in terms:
            return given(0.0)
        grid = zip(*half_normal_grid(0.5, 0.1, -20), strict=True)
        return logsumexp([given(tau) + mass for tau, mass in grid])

    return listed(model, ["effect", "heterogeneity"], log_marginal)


def orthogonal_groups(groups=10, each=4, rows=200, correlation=0.8, known=True, seed=0):
    """Groups of correlated columns that are orthogonal to one another, so that evidence factors.

    In each, one or two slopes are large, small or zero. The noise may be unknown.
    """
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((rows, groups * each)))[0] * np.sqrt(rows)
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(each)).T
    x = basis @ np.kron(np.eye(groups), mixing)
    slopes = np.zeros((groups, each))
    slopes[:, 0] = np.resize([1.0, 0.0, 0.25, 0.5, 0.15], groups)
    slopes[3::5, -1] = -0.5
    y, names = x @ slopes.ravel() + rng.standard_normal(rows), [f"x{j}" for j in range(slopes.size)]
    sigma, log_prior = (np.ones(1), np.zeros(1)) if known else half_normal_grid(2, 0.01, -3)

    def model():
        mean = 0
        for name, column in zip(names, x.T, strict=True):
            mean += mbf.optional(name, pm.Normal(f"b_{name}", 0, 0.5) * column)
        pm.Normal("y", mean, 1 if known else pm.HalfNormal("sigma", 2), observed=y)

    null, inclusion = gaussian(y, x[:, :0], sigma), {}
    members = np.arange(slopes.size).reshape(groups, each).tolist()
    ratios = [{s: gaussian(y, 0.5 * x[:, s], sigma) - null for s in subsets(m)} for m in members]
    totals = np.array([logsumexp(list(own.values()), axis=0) for own in ratios])
    for own, total in zip(ratios, totals, strict=True):
        rest = log_prior + null + totals.sum(axis=0) - total
        found = inclusion_of({s: logsumexp(rest + ratio) for s, ratio in own.items()})
        inclusion |= {names[j]: value for j, value in found.items()}

    def log_marginal(terms):
        return logsumexp(gaussian(y, 0.5 * x[:, [n in terms for n in names]], sigma) + log_prior)

    return Problem(model, inclusion, log_marginal)


def pima_columns():
    """The seven covariates, with eight products and squares, all standardised."""
    pima = mbf.datasets.pima()
    x = pima.drop(columns="diabetes").apply(stats.zscore)
    pairs = [
        "glu age",
        "glu bmi",
        "npreg age",
        "ped bmi",
        "bp skin",
        "age age",
        "bmi bmi",
        "ped ped",
    ]
    for a, b in map(str.split, pairs):
        x[f"{a}*{b}"] = stats.zscore(x[a] * x[b])
    return x, pima["diabetes"].to_numpy()


def logistic(data):
    x, y = data
    logit = pm.Normal("intercept", 0, 2)
    for name in x:
        logit += mbf.optional(name, pm.Normal(f"b_{name}", 0, 1) * x[name].to_numpy())
    pm.Bernoulli("y", logit_p=logit, observed=y)
