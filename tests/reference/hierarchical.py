"""Hierarchical models on simulated data, with log marginal likelihoods by quadrature.

Each function returns ``(models, data, truth)``. The quadrature shares no code with the package.
"""

import numpy as np
import pymc as pm
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.special import gammaln, logsumexp


def integrate(log_density, *axes):
    """The trapezoid rule, which converges very fast for a smooth density that dies at the ends."""
    grids = [np.linspace(*axis) for axis in axes]
    values = log_density(*np.meshgrid(*grids, indexing="ij", sparse=True))
    return float(logsumexp(values) + sum(np.log(grid[1] - grid[0]) for grid in grids))


def log_half_normal(t, scale=1.0):
    """The density of log(sigma), for a half-normal sigma."""
    return stats.halfnorm.logpdf(np.exp(t), scale=scale) + t


def effects(name, scale, size, centred):
    if centred:
        return pm.Normal(name, 0, scale, shape=size)
    return scale * pm.Normal(name, shape=size)


def log_normal_blocks(blocks):
    """A normal density from (variance, sum of squares, dimensions) in each eigenspace."""
    return sum(-0.5 * (n * np.log(2 * np.pi * v) + squares / v) for v, squares, n in blocks)


def crossed(centred=False, rows=12, columns=8, repeats=2, seed=0):
    """Subjects crossed with items, with three variances, against subjects alone."""
    rng = np.random.default_rng(seed)
    y = 1 + 0.8 * rng.normal(size=(rows, 1, 1)) + 0.3 * rng.normal(size=(1, columns, 1))
    y = y + rng.normal(size=(rows, columns, repeats))
    subject, item, _ = (index.ravel() for index in np.indices(y.shape))

    def model(with_items):
        def declare(y):
            mean = pm.Normal("mean", 0, 5)
            mean += effects("subject", pm.HalfNormal("sd_subject"), rows, centred)[subject]
            if with_items:
                mean += effects("item", pm.HalfNormal("sd_item"), columns, centred)[item]
            pm.Normal("y", mean, pm.HalfNormal("sd"), observed=y)

        return declare

    n, grand = y.size, y.mean()
    by_row = n * np.var(y.mean(axis=(1, 2)))
    by_column = n * np.var(y.mean(axis=(0, 2)))

    def likelihood(a, b, e):
        a, b, e = n / rows * np.exp(2 * a), n / columns * np.exp(2 * b), np.exp(2 * e)
        return log_normal_blocks(
            [
                (e + a + b + 25 * n, n * grand**2, 1),
                (e + a, by_row, rows - 1),
                (e + b, by_column, columns - 1),
                (e, n * y.var() - by_row - by_column, n - rows - columns + 1),
            ]
        )

    wide, narrow, prior = (-24, 3, 330), (-1, 1, 81), log_half_normal
    truth = {
        "subjects": integrate(
            lambda a, e: likelihood(a, -np.inf, e) + prior(a) + prior(e), wide, narrow
        ),
        "crossed": integrate(
            lambda a, b, e: likelihood(a, b, e) + prior(a) + prior(b) + prior(e), wide, wide, narrow
        ),
    }
    return {"subjects": model(False), "crossed": model(True)}, y.ravel(), truth


def poisson_mixed(centred=True, groups=30, each=4, spread=0.5, seed=1):
    """Counts with a random intercept for each group, against one rate."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(np.exp(0.7 + spread * rng.normal(size=(groups, 1))), (groups, each))
    group = np.repeat(np.arange(groups), each)

    def pooled(y):
        pm.Poisson("y", pm.math.exp(pm.Normal("mean", 0, 2)), observed=y)

    def mixed(y):
        mean, sd = pm.Normal("mean", 0, 2), pm.HalfNormal("sd")
        if centred:
            level = pm.Normal("level", mean, sd, shape=groups)
        else:
            level = mean + sd * pm.Normal("z", shape=groups)
        pm.Poisson("y", pm.math.exp(level)[group], observed=y)

    z = np.linspace(-8, 8, 201)
    log_weight = stats.norm.logpdf(z) + np.log(z[1] - z[0])

    def likelihood(mean, t):
        level = mean[..., None] + np.exp(t)[..., None] * z
        base = log_weight - each * np.exp(level)
        totals, counts = np.unique(y.sum(axis=1), return_counts=True)
        terms = [
            n * logsumexp(base + s * level, axis=-1) for s, n in zip(totals, counts, strict=True)
        ]
        return sum(terms) - gammaln(y + 1).sum() + stats.norm.logpdf(mean, 0, 2)

    truth = {
        "pooled": integrate(lambda mean: likelihood(mean, np.array(-np.inf)), (-1, 2.5, 701)),
        "mixed": integrate(
            lambda mean, t: likelihood(mean, t) + log_half_normal(t),
            (-1, 2.5, 101),
            (-18, 1.2, 161),
        ),
    }
    return {"pooled": pooled, "mixed": mixed}, y.ravel(), truth


def normal_groups(groups=200, each=3, centred=False, seed=2):
    """One latent mean for each group, against none."""
    rng = np.random.default_rng(seed)
    y = 0.5 + 0.6 * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, each))
    group = np.repeat(np.arange(groups), each)

    def pooled(y):
        pm.Normal("y", pm.Normal("mean", 0, 5), pm.HalfNormal("sd"), observed=y)

    def grouped(y):
        level = effects("level", pm.HalfNormal("sd_level"), groups, centred)
        pm.Normal("y", pm.Normal("mean", 0, 5) + level[group], pm.HalfNormal("sd"), observed=y)

    n, between = y.size, y.size * np.var(y.mean(axis=1))

    def density(a, e):
        level, noise = each * np.exp(2 * a), np.exp(2 * e)
        blocks = [
            (noise + level + 25 * n, n * y.mean() ** 2, 1),
            (noise + level, between, groups - 1),
            (noise, n * y.var() - between, n - groups),
        ]
        return log_normal_blocks(blocks) + log_half_normal(e)

    noise = (-1, 1, 801)
    truth = {
        "pooled": integrate(lambda e: density(-np.inf, e), noise),
        "grouped": integrate(
            lambda a, e: density(a, e) + log_half_normal(a), (-24, 2, 2601), noise
        ),
    }
    return {"pooled": pooled, "grouped": grouped}, y.ravel(), truth


def beta_binomial(groups=60, seed=3):
    """A rate for each group from a Beta distribution, against one rate."""
    rng = np.random.default_rng(seed)
    n = rng.integers(5, 40, groups)
    y = rng.binomial(n, rng.beta(2, 10, groups))

    def pooled(y):
        pm.Binomial("y", n, pm.Beta("rate", 1, 1), observed=y)

    def varying(y):
        mean, size = pm.Beta("mean", 1, 1), pm.LogNormal("size", 2, 1)
        pm.Binomial(
            "y", n, pm.Beta("rate", mean * size, (1 - mean) * size, shape=groups), observed=y
        )

    def density(logit, t):
        mean, size = 1 / (1 + np.exp(-logit)), np.exp(t)
        a, b = (mean * size)[..., None], ((1 - mean) * size)[..., None]
        prior = np.log(mean * (1 - mean)) + stats.norm.logpdf(t, 2, 1)
        return stats.betabinom.logpmf(y, n, a, b).sum(axis=-1) + prior

    def one_rate(logit):
        rate = 1 / (1 + np.exp(-logit))
        return stats.binom.logpmf(y, n, rate[:, None]).sum(axis=-1) + np.log(rate * (1 - rate))

    truth = {
        "pooled": integrate(one_rate, (-4, 1, 501)),
        "varying": integrate(density, (-4, 1, 126), (-2, 9, 111)),
    }
    return {"pooled": pooled, "varying": varying}, y, truth


def random_walk(length=60, seed=4, origin=0.0, unit=1.0):
    """A level that drifts, against a constant one."""
    rng = np.random.default_rng(seed)
    y = np.cumsum(0.4 * rng.normal(size=length)) + rng.normal(size=length)

    def constant(y):
        pm.Normal("y", pm.Normal("level", origin, 3 * unit), pm.HalfNormal("sd", unit), observed=y)

    def drifting(y):
        start, step = pm.Normal.dist(origin, 3 * unit), pm.HalfNormal("step", unit)
        level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=length)
        pm.Normal("y", level, pm.HalfNormal("sd", unit), observed=y)

    def kalman(a, e):
        mean, variance, total = 0.0, 9.0, log_half_normal(e)
        for value in y:
            spread = variance + np.exp(2 * e)
            total = total + stats.norm.logpdf(value, mean, np.sqrt(spread))
            mean = mean + variance / spread * (value - mean)
            variance = variance - variance**2 / spread + np.exp(2 * a)
        return total

    noise = (-16, 2, 451)
    truth = {
        "constant": integrate(lambda e: kalman(-np.inf, e), noise),
        "drifting": integrate(lambda a, e: kalman(a, e) + log_half_normal(a), (-20, 2, 276), noise),
    }
    truth = {name: value - length * np.log(unit) for name, value in truth.items()}
    return {"constant": constant, "drifting": drifting}, origin + unit * y, truth


def horseshoe(size=20, seed=5):
    """Sparse means under a horseshoe prior, against a normal one."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=size) + 5 * (np.arange(size) < 3)

    def ridge(y):
        pm.Normal("y", pm.HalfNormal("sd") * pm.Normal("z", shape=size), 1, observed=y)

    def sparse(y):
        scale = pm.HalfNormal("sd") * pm.HalfCauchy("local", 1, shape=size)
        pm.Normal("y", scale * pm.Normal("z", shape=size), 1, observed=y)

    def likelihood(t):
        return stats.norm.logpdf(y, 0, np.sqrt(1 + np.exp(2 * t))[..., None])

    local = np.linspace(-30, 30, 401)
    log_weight = stats.halfcauchy.logpdf(np.exp(local)) + local + np.log(local[1] - local[0])

    def mixed(t):
        each = logsumexp(likelihood(t[:, None] + local) + log_weight[:, None], axis=1)
        return each.sum(axis=-1) + log_half_normal(t)

    truth = {
        "ridge": integrate(
            lambda t: likelihood(t).sum(axis=-1) + log_half_normal(t), (-20, 3, 461)
        ),
        "sparse": integrate(mixed, (-12, 3, 151)),
    }
    return {"ridge": ridge, "sparse": sparse}, y, truth


def logistic_mixed(groups=40, each=6, seed=6):
    """Binary outcomes with a random intercept, where each group says little."""
    rng = np.random.default_rng(seed)
    y = rng.random((groups, each)) < 1 / (1 + np.exp(-1.2 * rng.normal(size=(groups, 1))))
    group = np.repeat(np.arange(groups), each)

    def pooled(y):
        pm.Bernoulli("y", logit_p=pm.Normal("mean", 0, 2), observed=y)

    def mixed(y):
        level = effects("z", pm.HalfNormal("sd", 2), groups, centred=False)
        pm.Bernoulli("y", logit_p=pm.Normal("mean", 0, 2) + level[group], observed=y)

    z, weight = hermegauss(180)
    counts = np.bincount(y.sum(axis=1), minlength=each + 1)

    def likelihood(mean, t):
        level = mean[..., None] + np.exp(t)[..., None] * z
        base = np.log(weight / weight.sum()) - each * np.logaddexp(0, level)
        terms = [n * logsumexp(base + s * level, axis=-1) for s, n in enumerate(counts)]
        return sum(terms) + stats.norm.logpdf(mean, 0, 2)

    truth = {
        "pooled": integrate(lambda mean: likelihood(mean, np.array(-np.inf)), (-3, 3, 301)),
        "mixed": integrate(
            lambda mean, t: likelihood(mean, t) + log_half_normal(t, 2), (-3, 3, 101), (-18, 2, 251)
        ),
    }
    return {"pooled": pooled, "mixed": mixed}, y.ravel().astype(int), truth


HIERARCHICAL = {
    "crossed": crossed,
    "crossed_centred": lambda: crossed(centred=True),
    "poisson_mixed": poisson_mixed,
    "poisson_funnel": lambda: poisson_mixed(spread=0.1),
    "poisson_uncentred": lambda: poisson_mixed(centred=False),
    "normal_groups": normal_groups,
    "beta_binomial": beta_binomial,
    "random_walk": random_walk,
    "horseshoe": horseshoe,
    "logistic_mixed": logistic_mixed,
}
