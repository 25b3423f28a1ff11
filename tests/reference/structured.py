"""Latent variables with each kind of structure, on simulated data, with the exact evidence.

Each function returns ``(model, log marginal likelihood)``; the model is a function of nothing. The
arguments set the size, which benchmarks raise. No calculation here shares code with the package.
"""

from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import sparse, stats
from scipy.special import gammaln, logsumexp

from tests.reference.hierarchical import integrate, log_half_normal, log_normal_blocks


def _normal_evidence(y, covariance, noise):
    """For y with covariance ``sd^2 * covariance + noise``, and a HalfNormal(1) prior on sd."""
    root = np.linalg.cholesky(noise)
    whitened = np.linalg.solve(root, np.linalg.solve(root, covariance).T)
    values, vectors = np.linalg.eigh(whitened)
    squares = np.square(vectors.T @ np.linalg.solve(root, y))

    def density(t):
        variance = 1 + np.exp(2 * t)[:, None] * np.maximum(values, 0)
        return log_normal_blocks([(variance, squares, 1)]).sum(axis=1) + log_half_normal(t)

    return integrate(density, (-20, 3, 2301)) - np.log(np.diag(root)).sum()


def correlated_slopes(groups=40, each=6):
    """Blocks of two: an intercept and a slope for each group, which are correlated."""
    rng = np.random.default_rng(0)
    x, group = np.tile(np.linspace(-1, 1, each), groups), np.repeat(np.arange(groups), each)
    effects = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], groups)[group]
    y = effects[:, 0] + effects[:, 1] * x + rng.normal(size=len(x))

    def model(_):
        rho, sd = 2 * pm.Beta("rho", 2, 2) - 1, pm.HalfNormal("sd")
        covariance = sd**2 * pt.stack([pt.stack([1, rho]), pt.stack([rho, 1])])
        own = pm.MvNormal("own", np.zeros(2), covariance, shape=(groups, 2))[group]
        pm.Normal("y", own[:, 0] + own[:, 1] * x, 1, observed=y)

    design, rows = np.c_[np.ones(each), x[:each]], y.reshape(groups, each)

    def at(share, t):
        prior = np.exp(2 * t) * np.array([[1, 2 * share - 1], [2 * share - 1, 1]])
        covariance = design @ prior @ design.T + np.eye(each)
        squares = np.trace(np.linalg.solve(covariance, rows.T @ rows))
        return -0.5 * (squares + groups * np.linalg.slogdet(2 * np.pi * covariance)[1])

    def density(logit, t):
        share = 1 / (1 + np.exp(-logit))
        prior = np.log(6) + 2 * np.log(share * (1 - share)) + log_half_normal(t)
        return np.vectorize(at)(share, t) + prior

    return model, integrate(density, (-4, 12, 81), (-1, 1, 61))


def stochastic_volatility(length=200):
    """A band, with a likelihood that is not normal. The answer is from a filter on a grid."""
    rng, memory = np.random.default_rng(1), 0.95
    level = np.zeros(length)
    for t in range(1, length):
        level[t] = memory * level[t - 1] + 0.15 * rng.normal()
    y = np.exp(level) * rng.normal(size=length)

    def model(_):
        step, start = pm.HalfNormal("step", 0.3), pm.Normal.dist(0, 0.5)
        level = pm.AR("level", [memory], step, init_dist=start, shape=length)
        pm.Normal("y", 0, pt.exp(level), observed=y)

    grid = np.linspace(-4, 4, 401)
    seen = stats.norm.pdf(y[:, None], 0, np.exp(grid))

    def filtered(t):
        move = stats.norm.pdf(grid, memory * grid[:, None], np.exp(t)) * 0.02
        chance, total = stats.norm.pdf(grid, 0, 0.5) * 0.02, 0.0
        for row in seen:
            total += np.log(chance @ row)
            chance = chance * row / (chance @ row) @ move
        return total + log_half_normal(t, 0.3)

    reach = 25 / np.sqrt(length)
    return model, integrate(np.vectorize(filtered), (-1.9 - reach, -1.9 + reach, 31))


def _lattice_map(side):
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sparse.csr_matrix(sparse.kronsum(path, path))


def sparse_car(side=10):
    """General sparsity: a map of `side` by `side` areas, whose neighbours are a SciPy matrix."""
    w, rng = _lattice_map(side), np.random.default_rng(2)
    covariance = np.linalg.inv(np.diag(w.toarray().sum(axis=1)) - 0.9 * w.toarray())
    y = rng.multivariate_normal(np.zeros(side**2), covariance + 0.25 * np.eye(side**2))

    def model(_):
        tau = pm.HalfNormal("sd") ** -2
        pm.Normal("y", pm.CAR("area", np.zeros(side**2), w, 0.9, tau), 0.5, observed=y)

    return model, _normal_evidence(y, covariance, 0.25 * np.eye(side**2))


def sum_to_zero(groups=60):
    y = 1 + np.random.default_rng(3).normal(0, 1.3, groups)

    def model(_):
        level = pm.Normal("mean", 0, 3) + pm.ZeroSumNormal("own", pm.HalfNormal("sd"), shape=groups)
        pm.Normal("y", level, 1, observed=y)

    return model, _normal_evidence(y, np.eye(groups) - 1 / groups, np.eye(groups) + 9)


def partly_crossed(people=80, items=15, trials=400):
    rng = np.random.default_rng(4)
    person, item = rng.integers(people, size=trials), rng.integers(items, size=trials)
    y = 0.7 * rng.normal(size=people)[person] + 0.5 * rng.normal(size=items)[item]
    y = y + rng.normal(size=trials)

    def model(_):
        own = pm.HalfNormal("sd") * pm.Normal("person", shape=people)
        pm.Normal("y", own[person] + pm.Normal("item", 0, 0.5, shape=items)[item], 1, observed=y)

    noise = np.eye(trials) + 0.25 * (item == item[:, None])
    return model, _normal_evidence(y, 1.0 * (person == person[:, None]), noise)


def latent_process(size=60):
    """Dense, through a Cholesky factor that depends only on the outer coordinates."""
    rng = np.random.default_rng(5)
    x = np.sort(rng.uniform(0, 10, size))
    y, distance = np.sin(x) + 0.4 * rng.normal(size=size), np.sqrt(3) * np.abs(x - x[:, None])

    def model(_):
        kernel = pm.HalfNormal("sd") ** 2 * pm.gp.cov.Matern32(1, pm.LogNormal("length", 0, 0.5))
        pm.Normal("y", pm.gp.Latent(cov_func=kernel).prior("f", x[:, None]), 0.4, observed=y)

    def given(t):
        covariance = (1 + distance / np.exp(t)) * np.exp(-distance / np.exp(t))
        noise = (0.16 + 1e-6) * np.eye(size)  # with PyMC's jitter
        return _normal_evidence(y, covariance, noise) + stats.norm.logpdf(t, 0, 0.5)

    return model, integrate(np.vectorize(given), (-2.5, 3, 45))


def few_trials(groups=300):
    """Three binary trials in each group, so that no group's effect is near normal."""
    rng = np.random.default_rng(6)
    y = rng.random((groups, 3)) < 1 / (1 + np.exp(0.5 - 2 * rng.normal(size=(groups, 1))))

    def model(_):
        level = pm.Normal("mean", 0, 2) + pm.HalfNormal("sd", 3) * pm.Normal("z", shape=groups)
        pm.Bernoulli("y", logit_p=level[np.repeat(np.arange(groups), 3)], observed=y.ravel())

    z, counts = np.linspace(-9, 9, 361), np.bincount(y.sum(axis=1), minlength=4)

    def density(mean, t):
        level = mean[..., None] + np.exp(t)[..., None] * z
        base = stats.norm.logpdf(z) + np.log(0.05) - 3 * np.logaddexp(0, level)
        terms = [n * logsumexp(base + s * level, axis=-1) for s, n in enumerate(counts)]
        return sum(terms) + stats.norm.logpdf(mean, 0, 2) + log_half_normal(t, 3)

    reach = 24 / np.sqrt(groups)
    return model, integrate(
        density, (-0.5 - reach, -0.5 + reach, 61), (0.7 - reach, 0.7 + reach, 61)
    )


def _shrunk(y, slab=np.inf):
    """The evidence of unit normal values under a horseshoe on their means."""
    local = np.linspace(-30, 30, 401)
    log_weight = stats.halfcauchy.logpdf(np.exp(local)) + local + np.log(0.15)

    def density(t):
        variance = 1 + 1 / (np.exp(-2 * (t[:, None] + local)) + slab**-2)
        each = stats.norm.logpdf(y, 0, np.sqrt(variance)[..., None]) + log_weight[:, None]
        return logsumexp(each, axis=1).sum(axis=-1) + log_half_normal(t)

    return integrate(density, (-12, 3, 101))


def centred_horseshoe(size=60, slab=np.inf):
    y = np.random.default_rng(7).normal(size=size) + 6 * (np.arange(size) % 10 == 0)

    def model(_):
        scale = pm.HalfNormal("sd") * pm.HalfCauchy("local", 1, shape=size)
        scale = scale if slab == np.inf else scale / pt.sqrt(1 + (scale / slab) ** 2)
        pm.Normal("y", pm.Normal("mean", 0, scale), 1, observed=y)

    return model, _shrunk(y, slab)


def regularised_horseshoe(size=40):
    return centred_horseshoe(size, slab=4.0)


def horseshoe_regression(size=8, rows=30):
    """The columns are orthonormal, which only the exact answer knows."""
    rng = np.random.default_rng(8)
    x = np.linalg.qr(rng.normal(size=(rows, size)))[0]
    y = x[:, :2] @ [7.0, -3.0] + rng.normal(size=rows)

    def model(_):
        scale = pm.HalfNormal("sd") * pm.HalfCauchy("local", 1, shape=size)
        pm.Normal("y", x @ (scale * pm.Normal("z", shape=size)), 1, observed=y)

    rest = stats.norm.logpdf(y).sum() - stats.norm.logpdf(x.T @ y).sum()
    return model, _shrunk(x.T @ y) + rest


def _hidden_chain(length, states, declare):
    """Means `gap` apart, and a chance `stay` of keeping the state."""
    rng = np.random.default_rng(9)
    y = 2.0 * (np.cumsum(rng.random(length) < 0.15) % states) + rng.normal(size=length)

    def model(_):
        stay, eye = pm.Beta("stay", 4, 2), np.eye(states)
        state = declare(stay * eye + (1 - stay) * (1 - eye) / (states - 1))
        pm.Normal("y", pm.Normal("gap", 2, 0.5) * state, 1, observed=y)

    def forward(gap, logit):
        stay, total = 1 / (1 + np.exp(-logit)), 0.0
        chance = np.full((states, 1, 1), 1 / states)
        for value in y:
            chance = chance * stats.norm.pdf(value, np.arange(states)[:, None, None] * gap)
            total, chance = total + np.log(chance.sum(axis=0)), chance / chance.sum(axis=0)
            chance = stay * chance + (1 - stay) * (1 - chance) / (states - 1)
        prior = stats.beta.logpdf(stay, 4, 2) + np.log(stay * (1 - stay))
        return total + prior + stats.norm.logpdf(gap, 2, 0.5)

    return model, integrate(forward, (-0.5, 4.5, 151), (-4, 9, 131))


def chain_in_a_potential(length=150, states=2):
    def declare(move):
        state = pm.Categorical("state", np.ones(states) / states, shape=length)
        pm.Potential("moves", pt.log(states * move[state[:-1], state[1:]]).sum())
        return state

    return _hidden_chain(length, states, declare)


def chain_of_variables(length=20, states=3):
    def declare(move):
        path = [pm.Categorical("state_0", np.ones(states) / states)]
        for t in range(1, length):
            path.append(pm.Categorical(f"state_{t}", move[path[-1]]))
        return pt.stack(path)

    return _hidden_chain(length, states, declare)


def chain_in_a_scan(length=40, states=2):
    def declare(move):
        state = pm.Categorical("state", np.ones(states) / states, shape=length)
        running = pytensor.scan(
            lambda before, after, total, move: total + pt.log(states * move[before, after]),
            [state[:-1], state[1:]],
            [pt.zeros((), "float64")],
            [move],
            return_updates=False,
        )
        pm.Potential("moves", running[-1])
        return state

    return _hidden_chain(length, states, declare)


def switching_labels(components=5):
    """120 equal modes. Each cluster is a pair, so that the sum over labels can be taken."""
    y = np.repeat(np.linspace(-12, 12, components), 2) + np.tile([-0.2, 0.3], components)

    def model(_):
        weight = pm.Dirichlet("weight", np.full(components, 3.0))
        pm.NormalMixture("y", weight, pm.Normal("mean", 0, 10, shape=components), 0.5, observed=y)

    # A sum over the ways to deal out the points, one component at a time, on subsets of them.
    member = np.array(list(product([0, 1], repeat=len(y))))[:, ::-1]
    n, sums, squares = member.sum(axis=1), member @ y, member @ y**2
    quadratic = (squares - sums**2 / (n + 0.0025)) / 0.25
    own = (
        gammaln(n + 3)
        - gammaln(3)
        - 0.5 * (quadratic + n * np.log(0.5 * np.pi) + np.log1p(400 * n))
    )
    total, sets = own, np.arange(len(own))
    for _ in range(components - 1):
        parts = (sets[sets & whole == sets] for whole in sets)
        total = np.array([logsumexp(own[part] + total[w - part]) for w, part in enumerate(parts)])
    return model, total[-1] + gammaln(3 * components) - gammaln(3 * components + len(y))


def coupled_labels(size=30):
    """Every label is coupled to every other, so they cannot be summed, and no map fits."""

    def model(_):
        label = pm.Bernoulli("label", 0.5, shape=size)
        pm.Normal("y", label.sum() + pm.Normal("shift"), 1, observed=0.8 * size)

    k = np.arange(size + 1)
    return model, logsumexp(
        stats.binom.logpmf(k, size, 0.5) + stats.norm.logpdf(0.8 * size, k, 2**0.5)
    )


STRUCTURED = {
    f.__name__: f
    for f in (
        correlated_slopes,
        stochastic_volatility,
        sparse_car,
        sum_to_zero,
        partly_crossed,
        latent_process,
        few_trials,
        centred_horseshoe,
        regularised_horseshoe,
        horseshoe_regression,
        chain_in_a_potential,
        chain_of_variables,
        chain_in_a_scan,
        switching_labels,
        coupled_labels,
    )
}
