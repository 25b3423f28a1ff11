"""Models by a prior's parameter or by their data, with exact log Bayes factors over a null."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

from tests.reference.spaces import gaussian, half_normal_grid

Y = np.random.default_rng(0).normal(1.2, 1, 20)


def null(y):
    pm.Normal("y", 0, 1, observed=y)


def of_mean(prior, sigma=1):
    return {"effect": lambda y: pm.Normal("y", prior(), sigma, observed=y), "null": null}


def _by_quantiles(prior, sigma=1):
    """With a grid in the prior's quantiles, and another over the likelihood."""
    quantiles = prior.ppf(np.linspace(0, 1, 200_001)[1:-1])
    edges = np.union1d(quantiles, np.linspace(-3, 5, 80_001))
    mass = np.where(
        edges[1:] < prior.median(), np.diff(prior.cdf(edges)), -np.diff(prior.sf(edges))
    )
    middle = (edges[1:] + edges[:-1]) / 2
    squares = len(Y) * (Y.var() + (Y.mean() - middle) ** 2)
    return logsumexp(-squares / 2 / sigma**2, b=mass) - len(Y) * np.log(sigma) + Y @ Y / 2


def _ordered(scale):
    def effect(y):
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", [0, scale], 1, transform=ordered, initval=[0, 1])
        pm.Normal("y", means[np.arange(20) % 2], 1, observed=y)

    return {"effect": effect, "null": null}


def _ordered_exact(shift):
    halves, centre = Y.reshape(10, 2).T, np.array([0, shift])
    free = sum(gaussian(y - c, np.ones((10, 1)), 1.0) for y, c in zip(halves, centre, strict=True))
    after = np.diff(halves.sum(axis=1) + centre).item() / 11 / np.sqrt(2 / 11)
    share = stats.norm.logcdf(after) - stats.norm.logcdf(shift / np.sqrt(2))
    return free + share - stats.norm.logpdf(Y).sum()


# The models of a value, the exact log Bayes factor on `Y`, and the values.
PRIORS = {
    "a scale, down to a spike": (
        lambda v: of_mean(lambda: pm.Cauchy("mean", 0, v)),
        lambda v: _by_quantiles(stats.cauchy(0, v)),
        np.geomspace(1e-7, 100, 19).tolist(),
    ),
    "a centre that moves far": (
        lambda v: of_mean(lambda: pm.Normal("mean", v, 0.3)),
        lambda v: gaussian(Y - v, np.full((20, 1), 0.3), 1.0) - stats.norm.logpdf(Y).sum(),
        [0, 4, -3, 1, 0.5, 2, -1, 3, -2, 1.5, 2.5, -0.5],
    ),
    "a support that moves": (
        lambda v: of_mean(lambda: pm.Uniform("mean", v, v + 1)),
        lambda v: _by_quantiles(stats.uniform(v, 1)),
        np.arange(-0.5, 2, 0.25).tolist(),
    ),
    "a mass that changes": (_ordered, _ordered_exact, np.linspace(-1, 2, 6).tolist()),
    "the likelihood too": (
        lambda v: of_mean(lambda: pm.Normal("mean", 0, v[0]), v[1]),
        lambda v: _by_quantiles(stats.norm(0, v[0]), v[1]),
        [(a, b) for a in (0.5, 1, 2) for b in (0.8, 1, 1.5)],
    ),
}


def slope(data):
    mean = pm.Normal("intercept", 0, 2) + pm.Normal("slope", 0, 0.5) * data["x"]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=data["y"])


def level(data):
    pm.Normal("y", pm.Normal("intercept", 0, 2), pm.HalfNormal("sigma", 2), observed=data["y"])


def regression_data(n, rng):
    x = rng.normal(size=n)
    return {"x": x, "y": 0.4 * x + rng.normal(size=n)}


def regression_log_bf(data, n=None):
    x, y = (np.asarray(data[name][:n]) for name in "xy")
    columns, (sigma, log_prior) = np.column_stack([np.full(len(x), 2), x / 2]), half_normal_grid(2)
    having, lacking = (
        logsumexp(gaussian(y, own, sigma) + log_prior) for own in (columns, columns[:, :1])
    )
    return having - lacking
