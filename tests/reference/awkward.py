"""Models with discrete variables, several modes or hard geometry, and their exact evidence.

Each function returns ``(model, log marginal likelihood)``; the model is a function of nothing.
"""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp

from tests.reference.hierarchical import integrate, log_half_normal

SEPARATED = np.array([-1.2, 0.4, 2.1, -0.3, 9.1, 11.4, 8.2, 10.6])


def common_mean(y, sd, prior_sd):
    """The evidence of normal values whose mean has a normal prior about 0."""
    if not len(y):
        return 0.0
    return stats.multivariate_normal(cov=sd**2 * np.eye(len(y)) + prior_sd**2).logpdf(y)


def poisson_gamma(y):
    """The evidence of counts whose rate has an Exponential(1) prior."""
    return gammaln(1 + y.sum()) - (1 + y.sum()) * np.log(1 + len(y)) - gammaln(y + 1).sum()


def _mixture_evidence(y, size, sd):
    terms = []
    for labels in map(np.array, product(range(size), repeat=len(y))):
        counts = np.bincount(labels, minlength=size)
        sums, squares = (np.bincount(labels, values, size) for values in (y, y**2))
        quadratic = (squares - sums**2 / (counts + sd**2 / 100)) / sd**2
        log_det = counts * np.log(2 * np.pi * sd**2) + np.log1p(counts * 100 / sd**2)
        prior = gammaln(size) + gammaln(counts + 1).sum() - gammaln(size + len(y))
        terms.append(prior - 0.5 * (quadratic + log_det).sum())
    return logsumexp(terms)


def labels():
    def model(_):
        label = pm.Categorical("label", pm.Dirichlet("weight", np.ones(3)), shape=8)
        pm.Normal("y", pm.Normal("mean", 0, 10, shape=3)[label], 2, observed=SEPARATED)

    return model, _mixture_evidence(SEPARATED, 3, 2.0)


def three_components():
    y = np.array([-9.0, -8.2, -7.7, 0.3, -0.4, 0.9, 9.1, 10.2, 8.4])

    def model(_):
        weight, mean = pm.Dirichlet("weight", np.ones(3)), pm.Normal("mean", 0, 10, shape=3)
        pm.NormalMixture("y", w=weight, mu=mean, sigma=1, observed=y)

    return model, _mixture_evidence(y, 3, 1.0)


def _population(prior, log_prior, y=(16, 18, 22, 25, 27)):
    y = np.array(y)

    def model(_):
        pm.Binomial("y", prior(), pm.Beta("p", 2, 2), observed=y)

    n = np.arange(y.max(), 200_001)
    choices = (gammaln(n[:, None] + 1) - gammaln(y + 1) - gammaln(n[:, None] - y + 1)).sum(axis=1)
    rate = betaln(2 + y.sum(), 2 + len(y) * n - y.sum()) - betaln(2, 2)
    return model, logsumexp(choices + rate + log_prior(n))


def population():
    return _population(lambda: pm.Poisson("n", 60), lambda n: stats.poisson.logpmf(n, 60))


def population_beyond_its_prior():
    prior = lambda: pm.Poisson("n", 8, initval=30)  # noqa: E731
    return _population(prior, lambda n: stats.poisson.logpmf(n, 8))


def population_with_a_vague_prior():
    prior = lambda: pm.DiscreteUniform("n", 1, 200_000)  # noqa: E731
    return _population(prior, lambda n: -np.log(200_000))


def two_change_points():
    y = np.random.default_rng(0).poisson(np.repeat([1.0, 4.0, 0.7], [25, 20, 25]))
    time = np.arange(len(y))

    def model(_):
        first = pm.DiscreteUniform("first", 1, len(y) - 2)
        second = pm.DiscreteUniform("second", first + 1, len(y) - 1)
        rate = pm.Exponential("rate", 1, shape=3)
        mean = pt.switch(time < first, rate[0], pt.switch(time < second, rate[1], rate[2]))
        pm.Poisson("y", mean, observed=y)

    terms = [
        sum(map(poisson_gamma, np.split(y, [a, b]))) - np.log((len(y) - 2) * (len(y) - 1 - a))
        for a in range(1, len(y) - 1)
        for b in range(a + 1, len(y))
    ]
    return model, logsumexp(terms)


def spike_and_slab(size=5):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(30, size))
    y = x[:, 0] - 0.5 * x[:, 1] + rng.normal(size=30)

    def model(_):
        coef = pm.Bernoulli("used", 0.5, shape=size) * pm.Normal("coef", shape=size)
        pm.Normal("y", pt.dot(x, coef), 1, observed=y)

    designs = (x * used for used in product([0, 1], repeat=size))
    terms = [stats.multivariate_normal(cov=np.eye(30) + d @ d.T).logpdf(y) for d in designs]
    return model, logsumexp(terms) - size * np.log(2)


def hidden_states(length=25):
    rng = np.random.default_rng(2)
    y = 2.0 * (np.cumsum(rng.random(length) < 0.2) % 2) + rng.normal(size=length)

    def model(_):
        state = pm.Bernoulli("state", 0.5, shape=length)
        pm.Normal("y", pm.Normal("gap", 2, 0.5) * state, 1, observed=y)
        stays = pt.eq(state, pt.concatenate([[0], state[:-1]]))
        return pt.log(pt.switch(stays, 0.8, 0.2) / 0.5)

    def forward(gap):
        chance = np.array([np.ones_like(gap), np.zeros_like(gap)])
        for value in y:
            chance = (0.8 * chance + 0.2 * chance[::-1]) * stats.norm.pdf(value, [0 * gap, gap])
        return np.log(chance.sum(axis=0)) + stats.norm.logpdf(gap, 2, 0.5)

    return model, integrate(forward, (-2, 6, 401))


def abundance(sites=15):
    """An unseen count at each site, observed twice with imperfect detection."""
    rng = np.random.default_rng(3)
    y = rng.binomial(rng.poisson(5, sites), 0.6, (2, sites))

    def model(_):
        count = pm.Poisson("count", pm.Gamma("mean", 5, 1), shape=sites, initval=y.max(axis=0))
        pm.Binomial("y", count, pm.Beta("p", 4, 4), observed=y)

    def density(t, logit):
        mean, p, n = np.exp(t), 1 / (1 + np.exp(-logit)), np.arange(90)[:, None, None]
        prior = stats.gamma.logpdf(mean, 5) + t + stats.beta.logpdf(p, 4, 4) + np.log(p * (1 - p))
        base = stats.poisson.logpmf(n, mean)
        seen = [stats.binom.logpmf(a, n, p) + stats.binom.logpmf(b, n, p) for a, b in y.T]
        return prior + sum(logsumexp(base + term, axis=0) for term in seen)

    return model, integrate(density, (0, 3.6, 91), (-4, 4, 101))


def only_discrete():
    def model(_):
        pm.Binomial("y", pm.Poisson("n", 10), 0.3, observed=4)

    return model, stats.poisson.logpmf(4, 3)


def uniform_edge():
    y = np.array([0.7, 2.9, 1.6, 2.2, 0.4, 2.6])

    def model(_):
        pm.Uniform("y", 0, pm.Pareto("top", 2, 1), observed=y)

    return model, np.log(2 / (2 + len(y))) - (2 + len(y)) * np.log(y.max())


def two_islands():
    """The likelihood is zero between two ranges, and each range peaks at its edge."""

    def model(_):
        x = pm.Normal("x", 0.5, 2)
        return pt.switch((x < -2) | (x > 3.5), 0.0, -np.inf)

    return model, np.log(stats.norm.cdf(-2, 0.5, 2) + stats.norm.sf(3.5, 0.5, 2))


def sign_symmetry():
    def model(_):
        pm.Normal("y", pm.Normal("x", 0.5, 3, shape=3) ** 2, 0.3, observed=[4.0, 9.0, 1.0])

    def one(y):
        density = lambda x: stats.norm.logpdf(x, 0.5, 3) + stats.norm.logpdf(y, x**2, 0.3)  # noqa: E731
        return integrate(density, (-6, 6, 2401))

    return model, one(4.0) + one(9.0) + one(1.0)


def frequency():
    rng = np.random.default_rng(4)
    time = np.sort(rng.uniform(0, 30, 40))
    y = 0.9 * np.sin(2.3 * time) + rng.normal(size=40)

    def model(_):
        wave = pt.sin(pm.Uniform("frequency", 0, 10) * time)
        pm.Normal("y", pm.Normal("amplitude") * wave, 1, observed=y)

    wave = np.sin((np.arange(50_000)[:, None] + 0.5) / 5000 * time)
    precision = 1 + np.square(wave).sum(axis=1)
    gain = 0.5 * (np.square(wave @ y) / precision - np.log(precision))
    return model, logsumexp(gain) - np.log(len(gain)) + stats.norm.logpdf(y).sum()


def ridge():
    """Only the product of two parameters is identified."""

    def model(_):
        pm.Normal("y", pm.Normal("a", 0, 2) * pm.Normal("b", 0, 2), 0.2, observed=1.5)

    def density(a):
        return stats.norm.logpdf(a, 0, 2) + stats.norm.logpdf(1.5, 0, np.hypot(0.2, 2 * a))

    return model, integrate(density, (-20, 20, 8001))


def funnel():
    def model(_):
        sd = pt.exp(pm.Normal("log_variance", 0, 3) / 2)
        pm.Normal("y", pm.Normal("x", 0, sd, shape=9), 1, observed=np.linspace(-1, 1, 9))

    def density(t):
        sd = np.sqrt(1 + np.exp(t))[:, None]
        return stats.norm.logpdf(t, 0, 3) + stats.norm.logpdf(np.linspace(-1, 1, 9), 0, sd).sum(1)

    return model, integrate(density, (-30, 20, 1001))


def narrow_peak():
    """Half of the mass is in a peak a thousand times narrower than the other mode."""

    def model(_):
        x = pm.Normal("x", 0, 5)
        return pt.logaddexp(*(pm.logp(pm.Normal.dist(*p), x) for p in [(-2, 1), (4, 0.001)]))

    parts = stats.norm.logpdf([-2, 4], 0, np.hypot(5, [1, 0.001]))
    return model, logsumexp(parts)


def very_wide_priors():
    y = 3e4 + 0.02 * np.random.default_rng(5).normal(size=25)

    def model(_):
        pm.Normal("y", pm.Normal("mean", 0, 1e6), pm.HalfNormal("sd", 1e4), observed=y)

    def density(t):
        variance, n = np.exp(2 * t), len(y)
        within = -0.5 * ((n - 1) * np.log(2 * np.pi * variance) + n * y.var() / variance)
        mean = stats.norm.logpdf(np.sqrt(n) * y.mean(), 0, np.sqrt(variance + n * 1e12))
        return within + mean + log_half_normal(t, 1e4)

    return model, integrate(density, (-8, 2, 1001))


def sparse_simplex():
    y, a = np.array([0, 0, 14, 3, 0, 1, 40, 0, 0, 2, 7, 0]), np.full(12, 0.5)

    def model(_):
        pm.Multinomial("y", y.sum(), pm.Dirichlet("p", a), observed=y)

    return model, stats.dirichlet_multinomial.logpmf(y, a, y.sum())


def unused_heavy_tails():
    def model(_):
        pm.Cauchy("a", 0, 1, shape=2)
        pm.HalfCauchy("b", 1)
        pm.Gamma("c", 0.1, 0.1)
        pm.Normal("y", pm.Normal("mean"), 1, observed=0.7)

    return model, stats.norm.logpdf(0.7, 0, np.sqrt(2))


def rate_near_its_bounds():
    def model(_):
        pm.Binomial("y", 3, pm.Beta("rate", 0.05, 0.05), observed=3)

    return model, stats.betabinom.logpmf(3, 3, 0.05, 0.05)


def threshold_on_many_labels():
    def model(_):
        return pt.switch(pm.Bernoulli("x", 0.5, shape=10).sum() > 1, 0.0, -np.inf)

    return model, stats.binom.logsf(1, 10, 0.5)


def kinks():
    y = np.array([0.3, -1.4, 2.2, 0.1, 0.0, 3.1])

    def model(_):
        pm.Normal("y", pm.Laplace("mean", 0, 0.5, shape=len(y)), 1, observed=y)

    sides = [2 - 2 * s * y + stats.norm.logcdf(s * y - 2) for s in (1, -1)]
    return model, np.logaddexp(*sides).sum()


AWKWARD = {
    f.__name__: f
    for f in (
        labels,
        three_components,
        population,
        population_beyond_its_prior,
        population_with_a_vague_prior,
        two_change_points,
        spike_and_slab,
        hidden_states,
        abundance,
        only_discrete,
        uniform_edge,
        two_islands,
        sign_symmetry,
        frequency,
        ridge,
        funnel,
        narrow_peak,
        very_wide_priors,
        sparse_simplex,
        unused_heavy_tails,
        rate_near_its_bounds,
        threshold_on_many_labels,
        kinks,
    )
}
