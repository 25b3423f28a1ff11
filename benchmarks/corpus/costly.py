"""Pairs with enough simulated data to take many seconds. The costlier model is first in half."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def random_slopes():
    """Counts in 300 clinics, whose intercepts and slopes may be correlated."""
    rng, clinic = np.random.default_rng(11), np.repeat(np.arange(300), 10)
    x, own = rng.normal(size=3000), rng.normal(size=(300, 2)) @ [[0.5, 0.1], [0, 0.25]]
    y = rng.poisson(np.exp(0.5 + own[clinic, 0] + (0.3 + own[clinic, 1]) * x))

    def clinics(correlated):
        def model(y):
            sd, z = pm.HalfNormal("sd", shape=2), pm.Normal("z", shape=(300, 2))
            rho = pm.Uniform("rho", -1, 1) if correlated else pt.constant(0.0)
            level = pm.Normal("a") + sd[0] * z[:, 0]
            slope = pm.Normal("b") + sd[1] * (rho * z[:, 0] + pt.sqrt(1 - rho**2) * z[:, 1])
            pm.Poisson("y", pt.exp(level[clinic] + slope[clinic] * x), observed=y)

        return model

    return {"correlated": clinics(True), "independent": clinics(False)}, y


def drifting_counts():
    """1,500 daily counts, whose log rate is a random walk or an autoregression."""
    rng, level = np.random.default_rng(12), np.zeros(1500)
    for t in range(1, 1500):
        level[t] = 0.98 * level[t - 1] + 0.1 * rng.normal()

    def counts(reverting):
        def model(y):
            rho = pm.Beta("rho", 20, 1.5) if reverting else pt.constant(1.0)
            start, sd = pm.Normal.dist(0, 0.5), pm.HalfNormal("sd", 0.3)
            state = pm.AR("state", rho[None], sigma=sd, init_dist=start, ar_order=1, shape=1500)
            pm.Poisson("y", pt.exp(pm.Normal("mean", 1, 1) + state), observed=y)

        return model

    return {"walk": counts(False), "reverting": counts(True)}, rng.poisson(np.exp(1.5 + level))


def latent_curve():
    """A Gaussian process behind 80 binomial counts."""
    rng, x = np.random.default_rng(13), np.linspace(0, 4, 80)

    def curve(family):
        def model(y):
            kernel = pm.HalfNormal("eta", 2) ** 2 * family(1, pm.InverseGamma("ell", 4, 3))
            logit = pm.gp.Latent(cov_func=kernel).prior("f", x[:, None])
            pm.Binomial("y", 10, logit_p=logit, observed=y)

        return model

    models = {"rough": curve(pm.gp.cov.Exponential), "smooth": curve(pm.gp.cov.Matern52)}
    return models, rng.binomial(10, 1 / (1 + np.exp(-1.5 * np.sin(2 * x))))


def long_test():
    """500 people answer 15 items, which may differ in how well they discriminate."""
    rng = np.random.default_rng(14)
    eta = rng.lognormal(0, 0.2, 15) * (rng.normal(size=(500, 1)) - rng.normal(size=15))

    def items(slopes):
        def model(y):
            gap = pm.Normal("ability", shape=(500, 1)) - pm.Normal("difficulty", 0, 1.5, shape=15)
            pm.Bernoulli("y", logit_p=pm.LogNormal("slope", 0, 0.4, shape=slopes) * gap, observed=y)

        return model

    return {"two_parameter": items(15), "rasch": items(1)}, rng.logistic(size=eta.shape) < eta


def sparse_regression():
    """Three of 20 covariates matter, under a ridge or a lasso prior."""
    rng = np.random.default_rng(15)
    x = rng.normal(size=(2000, 20))
    y = rng.logistic(size=2000) < x[:, :3] @ [0.6, -0.4, 0.3]

    def shrunk(lasso):
        def model(y):
            local = pt.sqrt(pm.Exponential("local", 1, shape=20)) if lasso else 1.0
            b = pm.HalfNormal("tau", 0.5) * local * pm.Normal("z", shape=20)
            pm.Bernoulli("y", logit_p=pm.Normal("a") + x @ b, observed=y)

        return model

    return {"ridge": shrunk(False), "lasso": shrunk(True)}, y


def smoothing():
    """Exponential smoothing of 600 values by a loop, with or without a damped trend."""
    rng = np.random.default_rng(16)
    y = np.cumsum(0.3 * rng.normal(size=600) + 0.05 * np.sin(np.arange(600) / 30))

    def holt(trending):
        def model(y):
            rates = [pm.Beta("alpha", 2, 2), pt.constant(0.0), pt.constant(0.0)]
            if trending:
                rates[1:] = pm.Beta("beta", 1, 9), pm.Beta("phi", 8, 2)

            def step(value, level, trend, alpha, beta, phi):
                forecast = level + phi * trend
                error = value - forecast
                return forecast + alpha * error, phi * trend + alpha * beta * error, forecast

            starts = [pm.Normal("start"), pt.zeros((), "float64"), None]
            forecasts = pytensor.scan(step, pt.as_tensor(y), starts, rates, return_updates=False)[2]
            pm.StudentT(
                "y", pm.Gamma("nu", 2, 0.1), mu=forecasts, sigma=pm.HalfNormal("sd"), observed=y
            )

        return model

    return {"trend": holt(True), "level": holt(False)}, y + 0.4 * rng.standard_t(5, 600)


def regimes():
    """1,500 counts from hidden states that are written out, and switch among two rates or three."""
    rng = np.random.default_rng(17)
    y = rng.poisson(np.array([2, 9])[np.cumsum(rng.random(1500) < 0.06) % 2])

    def switching(k):
        def model(y):
            rate = pm.LogNormal("rate", np.log(np.linspace(2, 10, k)), 0.3)
            stay, state = pm.Beta("stay", 9, 1), pm.DiscreteUniform("state", 0, k - 1, shape=1500)
            chance = pt.where(pt.eq(state[1:], state[:-1]), stay, (1 - stay) / (k - 1))
            pm.Potential("moves", pt.log(k * chance).sum())
            pm.Poisson("y", rate[state], observed=y)

        return model

    return {"two": switching(2), "three": switching(3)}, y


def durations():
    """100,000 censored times, under three families."""
    rng = np.random.default_rng(18)
    x = rng.normal(size=(100_000, 4))
    y = np.minimum(rng.weibull(1.01, 100_000) * np.exp(x @ [0.3, -0.2, 0.1, 0]), 3.0)

    def survival(family):
        def model(y):
            scale = pt.exp(pm.Normal("a") + x @ pm.Normal("b", shape=4))
            pm.Censored("y", family(scale), lower=None, upper=3.0, observed=y)

        return model

    return {
        "weibull": survival(lambda s: pm.Weibull.dist(pm.LogNormal("shape", 0, 0.3), s)),
        "lognormal": survival(lambda s: pm.LogNormal.dist(pt.log(s), pm.HalfNormal("sd", 2))),
        "exponential": survival(lambda s: pm.Exponential.dist(scale=s)),
    }, y


CASES = {
    f.__name__: f
    for f in (
        random_slopes,
        drifting_counts,
        latent_curve,
        long_test,
        sparse_regression,
        smoothing,
        regimes,
        durations,
    )
}
