"""Simulated series, smooths and loops."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit


def seasons():
    """Ten years of monthly values: a level, with fixed or no seasons that sum to zero."""
    rng, month = np.random.default_rng(23), np.arange(120) % 12
    y = (
        np.cumsum(0.2 * rng.normal(size=120))
        + 0.3 * np.sin(month / 1.9)
        + 0.4 * rng.normal(size=120)
    )

    def series(seasonal):
        def model(y):
            mu = pm.Normal("start") + pm.HalfNormal("sd", 0.5) * pm.Normal("z", shape=120).cumsum()
            if seasonal:
                mu += pm.ZeroSumNormal("season", pm.HalfNormal("sd_season", 0.5), shape=12)[month]
            pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y)

        return model

    return {"level": series(False), "seasonal": series(True)}, y


def basis_curve():
    """A Hilbert-space Gaussian process behind 300 counts."""
    rng, x = np.random.default_rng(24), np.linspace(-2, 2, 300)

    def curve(family):
        def model(y):
            kernel = pm.HalfNormal("eta") ** 2 * family(1, pm.InverseGamma("ell", 4, 3))
            f = pm.gp.HSGP(m=[30], c=1.5, cov_func=kernel).prior("f", x[:, None])
            mu = pt.exp(pm.Normal("a", 1, 1) + f)
            pm.NegativeBinomial("y", mu=mu, alpha=pm.Gamma("alpha", 2, 0.2), observed=y)

        return model

    models = {"matern": curve(pm.gp.cov.Matern32), "expquad": curve(pm.gp.cov.ExpQuad)}
    return models, rng.poisson(np.exp(1.5 + np.sin(2.5 * x)) * rng.gamma(8, 1 / 8, 300))


def population():
    """A Ricker population seen with error for 80 years, with its states written out."""
    rng, n = np.random.default_rng(28), np.full(80, 3.0)
    for t in range(1, 80):
        n[t] = n[t - 1] + 0.6 * (1 - np.exp(n[t - 1]) / 50) + 0.2 * rng.normal()

    def growth(ricker):
        def model(y):
            r, k = pm.HalfNormal("r"), pm.Normal("log_k", 4, 1)
            n = pm.Normal("n", 3.5, 2, shape=80)
            gap = 1 - pt.exp(n[:-1] - k) if ricker else k - n[:-1]
            steps = pm.logp(pm.Normal.dist(n[:-1] + r * gap, pm.HalfNormal("sd", 0.5)), n[1:])
            pm.Potential("steps", steps - pm.logp(pm.Normal.dist(3.5, 2), n[1:]))
            pm.Poisson("y", pt.exp(n), observed=y)

        return model

    return {"gompertz": growth(False), "ricker": growth(True)}, rng.poisson(np.exp(n))


def arma():
    """400 values, by a loop over their errors."""
    rng = np.random.default_rng(29)
    e, y = rng.normal(size=401), np.zeros(400)
    for t in range(400):
        y[t] = 0.6 * y[t - 1] + e[t + 1] + 0.2 * e[t]

    def autoregression(y):
        rho, sd = pm.Normal("rho", 0, 0.5, shape=2), pm.HalfNormal("sd", 2)
        pm.AR("y", rho, sigma=sd, init_dist=pm.Normal.dist(0, 2), observed=y)

    def moving(y):
        phi, theta = pm.Uniform("phi", -1, 1), pm.Uniform("theta", -1, 1)
        shock = y - phi * np.r_[0, y[:-1]]
        error = pytensor.scan(
            lambda s, before, theta: s - theta * before,
            shock,
            pt.zeros((), "float64"),
            theta,
            return_updates=False,
        )
        pm.Normal("y", y - error, pm.HalfNormal("sd", 2), observed=y)

    return {"ar2": autoregression, "arma": moving}, y


def kalman():
    """A filter over 300 steps, for a level alone or with a cycle."""
    rng = np.random.default_rng(36)
    y = np.cumsum(0.2 * rng.normal(size=300)) + 0.4 * np.sin(np.arange(300) / 2)

    def filtered(cycle):
        def model(y):
            k = 3 if cycle else 1
            move, noise = pt.eye(k), pm.HalfNormal("sd", 0.5, shape=1 + cycle)[[0, -1, -1][:k]]
            if cycle:
                turn, keep = pm.Uniform("turn", 0.3, 0.8), pm.Beta("keep", 20, 1)
                c, s = keep * pt.cos(turn), keep * pt.sin(turn)
                move = move[1:, 1:].set(pt.stack([c, s, -s, c]).reshape((2, 2)))
            seen = np.array([1.0, 1, 0])[:k]

            def step(value, mean, cov, move, noise, sigma):
                spread, error = seen @ cov @ seen + sigma**2, value - seen @ mean
                gain = cov @ seen / spread
                cov = move @ (cov - pt.outer(gain, gain) * spread) @ move.T + pt.diag(noise**2)
                logp = pm.logp(pm.Normal.dist(0, pt.sqrt(spread)), error)
                return move @ (mean + gain * error), cov, logp

            starts, given = [pt.zeros(k), pt.eye(k), None], [move, noise, pm.HalfNormal("sigma")]
            terms = pytensor.scan(step, pt.as_tensor(y), starts, given, return_updates=False)[2]
            pm.Potential("y", terms)

        return model

    return {"level": filtered(False), "cycle": filtered(True)}, y + 0.5 * rng.normal(size=300)


def bandit():
    """20 people learn from 100 choices each, with one rate or one for gains and one for losses."""
    rng, q = np.random.default_rng(33), np.zeros((20, 2))
    rate, who, choices, rewards = rng.beta(4, 8, 20), np.arange(20), [], []
    for _ in range(100):
        choices.append((rng.random(20) < expit(4 * (q[:, 1] - q[:, 0]))).astype(int))
        rewards.append(rng.random(20) < 0.3 + 0.4 * choices[-1])
        q[who, choices[-1]] += rate * (rewards[-1] - q[who, choices[-1]])
    choices, rewards = np.array(choices), np.array(rewards, float)

    def learning(two):
        def model(y):
            own = pm.Normal("mean", 0, 1.5) + pm.HalfNormal("sd") * pm.Normal("z", shape=20)
            gap = pm.Normal("gap") if two else pt.constant(0.0)

            def step(choice, reward, q, own, gap):
                rate = pm.math.invlogit(own + gap * (reward - 0.5))
                return q[who, choice].inc(rate * (reward - q[who, choice])), q[:, 1] - q[:, 0]

            sequences, starts = [pt.as_tensor(y), pt.as_tensor(rewards)], [pt.zeros((20, 2)), None]
            _, lead = pytensor.scan(step, sequences, starts, [own, gap], return_updates=False)
            pm.Bernoulli("y", logit_p=pm.LogNormal("heat", 1, 1) * lead, observed=y)

        return model

    return {"one": learning(False), "two": learning(True)}, choices


CASES = {f.__name__: f for f in (seasons, basis_curve, population, arma, kalman, bandit)}
