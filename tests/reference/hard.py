"""Models that each defeat one shortcut of fitting, and their evidence.

Each function returns ``(model, log marginal likelihood)``; the model is a function of nothing.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from tests.reference.deceptive import in_a_box
from tests.reference.hierarchical import integrate, log_half_normal
from tests.reference.problems import DATA


def boxed_funnel(size=10, edge=30):
    """Neal's funnel under a uniform prior, whose edges cut off its mouth."""

    def log_likelihood(x):
        across = pm.logp(pm.Normal.dist(0, pt.exp(x[0] / 2)), x[1:])
        return pm.logp(pm.Normal.dist(0, 3), x[0]) + across.sum()

    def inside(v):
        return stats.norm.logpdf(v, 0, 3) + (size - 1) * np.log(
            special.erf(edge * np.exp(-v / 2) / np.sqrt(2))
        )

    return in_a_box(log_likelihood, -edge, edge, size, integrate(inside, (-edge, edge, 6001)))


def raised_ball(size=6, height=1e5):
    """A step up to the unit ball. Its Hessian is diagonal, yet no coordinate is independent."""
    ball = np.pi ** (size / 2) / special.gamma(size / 2 + 1)
    exact = np.log(6.0**size + (height - 1) * ball)
    return in_a_box(lambda x: np.log(height) * ((x * x).sum() < 1), -3, 3, size, exact)


def penicillin():
    """Six samples crossed with 24 plates: one variance has few effects to go by."""
    table = pd.read_csv(DATA / "penicillin.csv")
    y = table["diameter"].to_numpy() - 23.0
    codes = {name: pd.factorize(table[name])[0] for name in ("sample", "plate")}

    def model(_):
        mean = pm.Normal("mean", 0, 5)
        for name, code in codes.items():
            sd = pm.HalfNormal(f"{name}_sd", 2)
            mean += pm.Normal(name, 0, sd, shape=len(set(code)))[code]
        pm.Normal("y", mean, pm.HalfNormal("sd", 2), observed=y)

    cells = np.empty((6, 24))
    cells[codes["sample"], codes["plate"]] = y
    rows, columns = cells.mean(1, keepdims=True) - y.mean(), cells.mean(0) - y.mean()
    squares = [np.var(cells - rows - columns), np.var(rows), np.var(columns), y.mean() ** 2]

    def density(*log_sds):
        sample, plate, noise = (np.exp(2 * t) for t in log_sds)
        whole = noise + 24 * sample + 6 * plate + 144 * 25
        strata = (115, noise), (5, noise + 24 * sample), (23, noise + 6 * plate), (1, whole)
        return sum(log_half_normal(t - np.log(2)) for t in log_sds) - sum(
            (count * np.log(2 * np.pi * variance) + 144 * square / variance) / 2
            for (count, variance), square in zip(strata, squares, strict=True)
        )

    return model, integrate(density, (-1.5, 3, 91), (-1.5, 1.5, 81), (-1.2, 0, 61))


def many_means(size=2000):
    """An exactly normal posterior in very many dimensions."""
    y = np.random.default_rng(0).normal(0, np.sqrt(2), size)

    def model(_):
        pm.Normal("y", pm.Normal("mean", shape=size), 1, observed=y)

    return model, stats.norm.logpdf(y, 0, np.sqrt(2)).sum()


def rare_categories(size=40):
    """Mostly empty cells, and the last among them: its long tail is along no coordinate."""
    rng = np.random.default_rng(4)
    counts = np.append(rng.multinomial(60, rng.dirichlet(np.full(size - 1, 0.3))), 0)

    def model(_):
        pm.Multinomial("counts", 60, pm.Dirichlet("p", np.full(size, 0.5)), observed=counts)

    return model, stats.dirichlet_multinomial.logpmf(counts, np.full(size, 0.5), 60)


def heavy_modes(size=5, nu=3):
    """Student peaks of unequal widths. The broad ones' tails leave the narrowest a small basin."""
    widths, weights = np.array([0.05, 0.2, 1]), np.array([0.4, 0.3, 0.3])
    centres = np.random.default_rng(2).normal(0, 4, (3, size))
    constant = special.gammaln((nu + size) / 2) - special.gammaln(nu / 2)
    heights = np.log(weights) + constant - size / 2 * np.log(nu * np.pi * widths**2)

    def model(_):
        squares = ((pm.Normal("x", 0, 10, shape=size) - centres) ** 2).sum(axis=1) / widths**2
        pm.Potential("peaks", pt.logsumexp(heights - (nu + size) / 2 * pt.log1p(squares / nu)))

    def density(log_precision):  # a Student density is a normal one with a random precision
        sd = np.sqrt(100 + widths**2 * np.exp(-log_precision[..., None]))
        peaks = stats.norm.logpdf(centres, 0, sd[..., None]).sum(axis=-1)
        mixing = stats.gamma.logpdf(np.exp(log_precision), nu / 2, scale=2 / nu) + log_precision
        return mixing + special.logsumexp(peaks, axis=-1, b=weights)

    return model, integrate(density, (-20, 5, 2001))


def two_signs(groups=200):
    """A hierarchy whose mean is a square, so that it has two modes far apart."""
    y = np.random.default_rng(0).normal(4, np.hypot(1, 0.5), groups)

    def model(_):
        effect = pm.HalfNormal("tau", 1) * pm.Normal("z", shape=groups)
        pm.Normal("y", pm.Normal("root", 0, 2) ** 2 + effect, 0.5, observed=y)

    def density(root, log_tau):
        variance = np.exp(2 * log_tau) + 0.25
        squares = groups * (y.var() + (y.mean() - root**2) ** 2)
        prior = stats.norm.logpdf(root, 0, 2) + log_half_normal(log_tau, 1)
        return prior - groups / 2 * np.log(2 * np.pi * variance) - squares / variance / 2

    return model, np.log(2) + integrate(density, (1.7, 2.3, 201), (-0.8, 0.6, 201))


def nearly_exchangeable():
    """Two components that are alike wherever the prior has mass, but not at the posterior."""
    y = np.random.default_rng(0).normal(np.repeat([-1, 6], 30), 0.5)

    def model(_):
        means = pm.Normal("means", shape=2)
        pm.NormalMixture("y", w=[0.5, 0.5], mu=means, sigma=0.5, observed=y)
        pm.Normal("z", pt.maximum(means[0], 5), 0.1, observed=5)

    def density(first, second):
        parts = (stats.norm.logpdf(y, mean[..., None], 0.5) for mean in (first, second))
        prior = stats.norm.logpdf(first) + stats.norm.logpdf(second)
        hinge = stats.norm.logpdf(5, np.maximum(first, 5), 0.1)
        return prior + hinge + (np.logaddexp(*parts) - np.log(2)).sum(axis=-1)

    return model, integrate(density, (-2, 7, 301), (-2, 7, 301))


def copula_that_rounds():
    """Clayton's copula as textbooks write it, which is mere noise below theta = 1e-16."""
    z = np.random.default_rng(24).multivariate_normal([0, 0], [[1, 0.25], [0.25, 1]], 60)
    y = -special.log_ndtr(z) / [1.0, 2.0]

    def model(_):
        rate, theta = pm.Exponential("rate", 0.5, shape=2), pm.Exponential("theta", 1)
        pm.Exponential("y", rate, observed=y)
        hazard = rate * y
        joined = pt.log(pt.exp(theta * hazard).sum(axis=1) - 1)
        return (pt.log1p(theta) + (1 + theta) * hazard.sum(axis=1) - (2 + 1 / theta) * joined).sum()

    def density(first, second, log_theta):
        theta, total = np.exp(log_theta), log_theta - np.exp(log_theta)
        for log_rate, own in zip((first, second), y.T, strict=True):
            total = total + (len(y) + 1) * log_rate - (own.sum() + 0.5) * np.exp(log_rate)
        for a, b in y:
            a, b = a * np.exp(first), b * np.exp(second)
            joined = np.log1p(np.expm1(theta * a) + np.expm1(theta * b))
            total = total + np.log1p(theta) + (1 + theta) * (a + b) - (2 + 1 / theta) * joined
        return total - np.log(4)

    return model, integrate(density, (-1.1, 1.1, 45), (-0.4, 1.8, 45), (-20, 1.5, 216))


def two_periods():
    """Two waves seen at 60 uneven times, which gives very many narrow modes.

    The value was found outside this project, by quadrature over the two periods.
    """
    rng = np.random.default_rng(11)
    t = np.sort(rng.uniform(0, 600, 60))
    y = 1 + np.cos(2 * np.pi * t[:, None] / [42.1, 5.73] + 1) @ [6, 3] + 2 * rng.normal(size=60)

    def model(_):
        frequency = pt.exp(-pm.Uniform("log_period", np.log(1.25), np.log(1e4), shape=2))
        height = pm.Weibull("height", 2, 5 * np.sqrt(2), shape=2)
        angle = 2 * np.pi * t[:, None] * frequency + pm.Uniform("phase", 0, 2 * np.pi, shape=2)
        pm.Normal("y", pm.Normal("offset", 0, 5) + pt.cos(angle) @ height, 2, observed=y)

    return model, stats.norm.logpdf(y, 0, 2).sum() + 140.910626


HARD = {
    f.__name__: f
    for f in (
        boxed_funnel,
        raised_ball,
        penicillin,
        many_means,
        rare_categories,
        heavy_modes,
        two_signs,
        nearly_exchangeable,
        copula_that_rounds,
        two_periods,
    )
}
