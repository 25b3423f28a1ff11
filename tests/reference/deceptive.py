"""Models on which a method may miss mass and not know it, and their exact evidence.

They are the standard tests of nested sampling, and priors from textbooks. Each function returns
``(model, log marginal likelihood)``; the model is a function of nothing.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import gammaln, logsumexp

from tests.reference.hierarchical import integrate


def in_a_box(log_likelihood, low, high, size, log_integral):
    def model(_):
        return log_likelihood(pm.Uniform("x", low, high, shape=size))

    return model, log_integral - size * np.log(high - low)


def _normal(x, mean, sd):
    return pm.logp(pm.Normal.dist(mean, sd), x)


def _radial(log_density, size, end):
    """The log integral of a function of the distance from a point."""
    log_sphere = np.log(2) + size / 2 * np.log(np.pi) - gammaln(size / 2)
    return log_sphere + integrate(
        lambda r: log_density(r) + (size - 1) * np.log(r), (1e-9, end, 20_001)
    )


def peak_on_a_hill(size, at):
    """A narrow peak with a hundred times the mass of the hill that it stands on."""

    def log_likelihood(x):
        return pt.logaddexp(_normal(x, 0, 0.1).sum(), np.log(100) + _normal(x, at, 0.01).sum())

    return in_a_box(log_likelihood, -0.5, 0.5, size, np.log(100 + stats.chi2.cdf(25, 1) ** size))


def _link(a, b):
    return -100 * (b - a**2) ** 2 - (1 - a) ** 2


def rosenbrock_draws(size, count, rng):
    """From its posterior, one coordinate after another on a fine grid."""
    edges, step = np.linspace(-5, 5, 2001, retstep=True)
    grid = edges[1:] - step / 2
    kernel, ahead = np.exp(_link(grid[:, None], grid)), [np.ones(len(grid))]
    for _ in range(size - 1):
        ahead.insert(0, kernel @ ahead[0])
    cells = np.empty((count, size), int)
    cells[:, 0] = rng.choice(len(grid), count, p=ahead[0] / ahead[0].sum())
    for k in range(1, size):
        for cell in np.unique(cells[:, k - 1]):
            rows, mass = cells[:, k - 1] == cell, kernel[cell] * ahead[k]
            cells[rows, k] = rng.choice(len(grid), rows.sum(), p=mass / mass.sum())
    return edges[cells] + step * rng.random(cells.shape)


def rosenbrock(size):
    grid, step = np.linspace(-5, 5, 2001, retstep=True)
    weight = np.where(np.abs(grid) == 5, step / 2, step)
    kernel, mass = np.exp(_link(grid[:, None], grid)), weight
    for _ in range(size - 1):
        mass = mass @ kernel * weight
    return in_a_box(lambda x: _link(x[:-1], x[1:]).sum(), -5, 5, size, np.log(mass.sum()))


def eggbox():
    def height(a, b, cos):
        return (2 + cos(a / 2) * cos(b / 2)) ** 5

    side = np.linspace(0, 10 * np.pi, 1501)
    weight = np.where(np.isin(side, side[[0, -1]]), 0.5, 1) * side[1]
    exact = logsumexp(height(side[:, None], side, np.cos), b=np.outer(weight, weight))
    return in_a_box(lambda x: height(x[0], x[1], pt.cos), 0, 10 * np.pi, 2, exact)


def shells(size):
    centres = np.outer([-3.5, 3.5], np.eye(1, size))

    def log_likelihood(x):
        return pt.logsumexp(_normal(pt.sqrt(((x - centres) ** 2).sum(axis=1)), 2, 0.1))

    one = _radial(stats.norm(2, 0.1).logpdf, size, 3)
    return in_a_box(log_likelihood, -6, 6, size, np.log(2) + one)


def log_gamma(size):
    """Two skewed modes in one coordinate, two normal ones in the next, and one in each other."""
    scale, skewed = 1 / 30, np.arange(size) % 2 == 0

    def each(x, at):
        z = (x - at) / scale
        return pt.switch(skewed, z - pt.exp(z), _normal(z, 0, 1)) - np.log(scale)

    def log_likelihood(x):
        low, high = each(x, 1 / 3), each(x, 2 / 3)
        return (pt.logaddexp(low, high)[:2] - np.log(2)).sum() + high[2:].sum()

    families = [stats.gumbel_l if is_skewed else stats.norm for is_skewed in skewed]
    inside = np.array(
        [[np.diff(f.cdf([0, 1], at, scale))[0] for f in families] for at in (1 / 3, 2 / 3)]
    )
    exact = np.log(inside[:, :2].mean(axis=0)).sum() + np.log(inside[1, 2:]).sum()
    return in_a_box(log_likelihood, 0, 1, size, exact)


def neals_funnel(size=10):
    """As a likelihood, under a prior that knows nothing of its shape."""

    def model(_):
        v, x = pm.Normal("v", 0, 5), pm.Normal("x", 0, 20, shape=size - 1)
        return _normal(v, 0, 3) + _normal(x, 0, pt.exp(v / 2)).sum()

    def density(v):
        across = (size - 1) * stats.norm.logpdf(0, 0, np.sqrt(400 + np.exp(v)))
        return stats.norm.logpdf(v, 0, 5) + stats.norm.logpdf(v, 0, 3) + across

    return model, integrate(density, (-25, 25, 2001))


def plateau(size):
    """Flat within a ball, with a steep rim."""

    def rim(r, maximum):
        return -0.5 * (maximum(r - 2, 0) / 0.1) ** 2

    exact = _radial(partial(rim, maximum=np.maximum), size, 3)
    return in_a_box(lambda x: rim(pt.sqrt((x**2).sum()), pt.maximum), -5, 5, size, exact)


def terraces(size=3):
    """Nested cubes, on each of which the likelihood is flat."""
    edges = np.arange(11) / 10
    exact = logsumexp(-2.0 * np.arange(10), b=np.diff((2 * edges) ** size))
    return in_a_box(lambda x: -2 * pt.floor(10 * pt.abs(x).max()), -1, 1, size, exact)


def ring(size, width=0.02):
    """Only the length of a vector is measured."""

    def model(_):
        pm.Normal("y", pt.sqrt((pm.Normal("x", shape=size) ** 2).sum()), width, observed=2.0)

    return model, integrate(
        lambda r: stats.chi.logpdf(r, size) + stats.norm.logpdf(2, r, width), (1, 3, 4001)
    )


def product_of_rates(size=3):
    """Only the product of some rates is measured, which leaves a curved sheet."""

    def model(_):
        pm.Normal("y", pm.Uniform("rate", 0, 1, shape=size).prod(), 0.002, observed=0.1)

    return model, integrate(
        lambda t: stats.gamma.logpdf(t, size) + stats.norm.logpdf(0.1, np.exp(-t), 0.002),
        (2, 2.7, 4001),
    )


def vague_precisions(centred, groups=8, each=4):
    rng, group = np.random.default_rng(7), np.repeat(np.arange(groups), each)
    y = 60 + 3 * rng.normal(size=groups)[group] + 5 * rng.normal(size=len(group))

    def model(_):
        mean, between = pm.Normal("mean", 0, 1000), pm.Gamma("between", 0.001, 0.001)
        if centred:
            effect = pm.Normal("effect", mean, tau=between, shape=groups)
        else:
            effect = mean + pm.Normal("z", shape=groups) / pt.sqrt(between)
        pm.Normal("y", effect[group], tau=pm.Gamma("within", 0.001, 0.001), observed=y)

    means = y.reshape(groups, each).mean(axis=1)
    squares = len(y) * np.array([np.var(y - means[group]), means.var(), y.mean() ** 2])

    def density(log_between, log_within):
        within = np.exp(-log_within)
        between = within + each * np.exp(-log_between)
        variances = within, between, between + len(y) * 1000**2
        counts = len(y) - groups, groups - 1, 1
        terms = zip(counts, variances, squares, strict=True)
        prior = stats.loggamma(0.001, -np.log(0.001)).logpdf
        likelihood = sum(-(n * np.log(2 * np.pi * v) + s / v) / 2 for n, v, s in terms)
        return prior(log_between) + prior(log_within) + likelihood

    return model, integrate(density, (-16, 12, 561), (-7, 0, 281))


def spike_priors(size=6):
    y, sds = np.linspace(-2.5, 3.5, size), np.array([0.02, 2.0])

    def model(_):
        mean = pm.NormalMixture("mean", [0.7, 0.3], mu=[0.0, 0.0], sigma=sds, shape=size)
        pm.Normal("y", mean, 1, observed=y)

    each = stats.norm.pdf(y[:, None], 0, np.hypot(sds, 1)) @ [0.7, 0.3]
    return model, np.log(each).sum()


def spike_priors_in_a_regression(size=5, rows=30):
    rng, sds = np.random.default_rng(8), np.array([0.01, 1.0])
    x = rng.normal(size=(rows, size)) + 0.7 * rng.normal(size=(rows, 1))
    y = x[:, :2] @ [0.8, 0.3] + rng.normal(size=rows)

    def model(_):
        slope = pm.NormalMixture("slope", [0.5, 0.5], mu=[0.0, 0.0], sigma=sds, shape=size)
        pm.Normal("y", x @ slope, 1, observed=y)

    terms = [
        stats.multivariate_normal(cov=np.eye(rows) + (x * sds[list(k)] ** 2) @ x.T).logpdf(y)
        for k in np.ndindex(*[2] * size)
    ]
    return model, logsumexp(terms) - size * np.log(2)


DECEPTIVE = {
    "hidden_hill": partial(peak_on_a_hill, 20, 0.0),
    "hidden_peak": partial(peak_on_a_hill, 5, 0.1),
    "rosenbrock_2": partial(rosenbrock, 2),
    "rosenbrock_4": partial(rosenbrock, 4),
    "rosenbrock_6": partial(rosenbrock, 6),
    "eggbox": eggbox,
    "shells_2": partial(shells, 2),
    "shells_5": partial(shells, 5),
    "log_gamma_2": partial(log_gamma, 2),
    "log_gamma_10": partial(log_gamma, 10),
    "neals_funnel": neals_funnel,
    "plateau_2": partial(plateau, 2),
    "plateau_6": partial(plateau, 6),
    "terraces": terraces,
    "ring_2": partial(ring, 2),
    "ring_6": partial(ring, 6),
    "product_of_rates": product_of_rates,
    "vague_centred": partial(vague_precisions, True),
    "vague_uncentred": partial(vague_precisions, False),
    "spike_priors": spike_priors,
    "spike_regression": spike_priors_in_a_regression,
}
