"""Model-choice problems with exact answers, shared by the tests and the benchmarks.

Each function returns ``(models, data)``. ``TRUTH`` has the log marginal likelihoods, found by
quadrature or in closed form. The data are credited in README.md in this folder.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from pymc_mixbf import datasets

DATA = Path(__file__).parent
TRUTH = json.loads((DATA / "truth.json").read_text())


def pines():
    """Two non-nested regressions with vague priors on very different scales."""

    def regression(column):
        def model(data):
            x = data[column].to_numpy() - data[column].mean()
            intercept = pm.Normal("intercept", 3000, 1000)
            slope = pm.Normal("slope", 185, 100)
            variance = pm.InverseGamma("variance", 3, 2 * 300**2)
            y = data["strength"].to_numpy(float)
            pm.Normal("strength", intercept + slope * x, pt.sqrt(variance), observed=y)

        return model

    models = {"density": regression("density"), "adjusted": regression("adjusted_density")}
    return models, datasets.pines()


PIMA_COVARIATES = ["npreg", "glu", "bmi", "ped", "age"]


def pima_design(data, size):
    """An intercept and the first `size` covariates, standardised with ddof=1."""
    x = data[PIMA_COVARIATES[:size]]
    return np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()])


def pima():
    """Three nested logistic regressions of dimension 4, 5 and 6."""

    def logistic(size):
        def model(data):
            coef = pm.Normal("coef", 0, 10, shape=size + 1)
            y = data["diabetes"].to_numpy()
            pm.Bernoulli("diabetes", logit_p=pt.dot(pima_design(data, size), coef), observed=y)

        return model

    models = {"base": logistic(3), "pedigree": logistic(4), "pedigree_age": logistic(5)}
    return models, datasets.pima()


def poisson_birth(n=5, end=10.0, total=36.0, rate=1.0):
    """Poisson process against linear birth process; each model returns its log-likelihood."""

    def poisson(data):
        intensity = pm.Exponential("intensity", rate)
        return data["n"] * pt.log(intensity) - intensity * data["end"]

    def birth(data):
        mu = pm.Exponential("mu", rate)
        exposure = (data["n"] + 1) * data["end"] - data["total"]
        return gammaln(data["n"] + 1) + data["n"] * pt.log(mu) - mu * exposure

    return {"poisson": poisson, "birth": birth}, {"n": n, "end": end, "total": total}


def sleep():
    """Paired t-test with a Cauchy prior on the effect size. The null has one parameter."""

    def null(data):
        sigma = pm.HalfCauchy("sigma", 1)
        pm.Normal("difference", 0, sigma, observed=data)

    def effect(data):
        sigma = pm.HalfCauchy("sigma", 1)
        delta = pm.Cauchy("delta", 0, np.sqrt(0.5))
        pm.Normal("difference", delta * sigma, sigma, observed=data)

    extra = pd.read_csv(DATA / "sleep.csv")["extra"].to_numpy()
    return {"null": null, "effect": effect}, extra[:10] - extra[10:]


def schools():
    """Eight schools: no effect (no parameters at all), one effect, or a hierarchy."""

    def none(data):
        pm.Normal("y", 0, data["se"], observed=data["y"])

    def pooled(data):
        pm.Normal("y", pm.Normal("mu", 0, 5), data["se"], observed=data["y"])

    def hierarchical(data):
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("y", mu + tau * pm.Normal("z", shape=8), data["se"], observed=data["y"])

    data = {
        "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        "se": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    }
    return {"none": none, "pooled": pooled, "hierarchical": hierarchical}, data


def turtles():
    """Probit regression with and without 31 random intercepts (dimension 2 against 34)."""

    def fixed_part(data):
        coef = pm.Normal("coef", 0, np.sqrt(10), shape=2)
        return coef[0] + coef[1] * data["x"].to_numpy()

    def observe(eta, data):
        pm.Bernoulli("survived", p=pm.math.invprobit(eta), observed=data["y"].to_numpy())

    def fixed(data):
        observe(fixed_part(data), data)

    def random(data):
        log_variance = pm.Logistic("log_variance", 0, 1)  # p(variance) = 1 / (1 + variance)^2
        effect = pt.exp(log_variance / 2) * pm.Normal("z", shape=31)
        observe(fixed_part(data) + effect[data["clutch"].to_numpy() - 1], data)

    return {"fixed": fixed, "random": random}, pd.read_csv(DATA / "turtles.csv")


def wide_data():
    rng = np.random.RandomState(7)
    x = rng.normal(size=(400, 100)) + 0.7 * rng.normal(size=(400, 1))
    return {"x": x, "y": x @ rng.normal(size=100) + rng.normal(size=400)}


def wide():
    """Correlated regressions of dimension 61 and 101, hundreds of log units apart."""

    def regression(size):
        def model(data):
            variance = pm.InverseGamma("variance", 3, 2)
            coef = pm.Normal("coef", 0, 1, shape=size)
            pm.Normal("y", pt.dot(data["x"][:, :size], coef), pt.sqrt(variance), observed=data["y"])

        return model

    return {"sixty": regression(60), "hundred": regression(100)}, wide_data()


def nile():
    """A constant level against a discrete change point."""

    def constant(data):
        sigma = pm.HalfNormal("sigma", 200)
        pm.Normal("flow", pm.Normal("level", 1000, 200), sigma, observed=data)

    def change(data):
        sigma = pm.HalfNormal("sigma", 200)
        level = pm.Normal("level", 1000, 200, shape=2)
        first_after = pm.DiscreteUniform("first_after", 1, len(data) - 1)
        mean = pt.switch(np.arange(len(data)) < first_after, level[0], level[1])
        pm.Normal("flow", mean, sigma, observed=data)

    return {"constant": constant, "change": change}, pd.read_csv(DATA / "nile.csv")[
        "flow"
    ].to_numpy(float)


def galaxies():
    """One normal against a mixture of two, whose posterior has label-switched and minor modes."""

    def one(data):
        pm.Normal("velocity", pm.Normal("mean", 20, 10), 3, observed=data)

    def two(data):
        weight = pm.Dirichlet("weight", np.ones(2))
        mean = pm.Normal("mean", 20, 10, shape=2)
        pm.NormalMixture("velocity", w=weight, mu=mean, sigma=3, observed=data)

    return {"one": one, "two": two}, pd.read_csv(DATA / "galaxies.csv")["velocity"].to_numpy()


PROBLEMS = {
    f.__name__: f
    for f in (pines, pima, poisson_birth, sleep, schools, turtles, wide, nile, galaxies)
}
