"""Ten pairs of kinds that the package was not developed on, with simulated data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.interpolate import BSpline

ordered = pm.distributions.transforms.ordered


def frailty():
    """Censored Weibull times, with or without a Gamma frailty for each clinic."""
    rng, clinic = np.random.default_rng(1), np.repeat(np.arange(25), 8)
    time = rng.weibull(1.4, 200) / rng.gamma(4, 0.25, 25)[clinic] ** (1 / 1.4)

    def survival(frail):
        def model(y):
            shape, scale = pm.LogNormal("shape", 0, 0.5), pm.LogNormal("scale", 0, 1)
            if frail:
                size = pm.LogNormal("size", 1.5, 1)
                scale = scale / pm.Gamma("frailty", size, size, shape=25)[clinic] ** (1 / shape)
            pm.Censored("y", pm.Weibull.dist(shape, scale), lower=None, upper=1.5, observed=y)

        return model

    return {"common": survival(False), "frailty": survival(True)}, np.minimum(time, 1.5)


def ordinal_raters():
    rng, rater = np.random.default_rng(2), np.repeat(np.arange(30), 12)
    x = rng.normal(size=360)
    y = np.digitize(0.3 * x + rng.normal(size=30)[rater] + rng.logistic(size=360), [-1, 0.2, 1.5])

    def rating(slope):
        def model(y):
            cuts = pm.Normal("cuts", 0, 2, shape=3, transform=ordered, initval=[-1, 0, 1])
            eta = (pm.HalfNormal("sd") * pm.Normal("z", shape=30))[rater]
            pm.OrderedLogistic("y", eta + (pm.Normal("b") * x if slope else 0), cuts, observed=y)

        return model

    return {"raters": rating(False), "slope": rating(True)}, y


def two_parameter_items():
    rng = np.random.default_rng(3)
    eta = rng.lognormal(0, 0.4, 10) * (rng.normal(size=(150, 1)) - rng.normal(size=10))

    def items(varying):
        def model(y):
            slope = pm.LogNormal("slope", 0, 0.5, shape=10 if varying else ())
            gap = pm.Normal("ability", shape=150)[:, None] - pm.Normal(
                "difficulty", 0, 1.5, shape=10
            )
            pm.Bernoulli("y", logit_p=slope * gap, observed=y)

        return model

    return {"rasch": items(False), "two_parameter": items(True)}, rng.logistic(size=eta.shape) < eta


def penalised_spline():
    rng, x = np.random.default_rng(4), np.linspace(0, 0.999, 150)
    basis = BSpline.design_matrix(x, np.arange(-3, 21) / 17, 3).toarray()

    def smooth(order):
        def model(y):
            steps = pm.HalfNormal("sd", 0.5 / order**2) * pm.Normal("z", shape=20)
            level = pm.Normal("a") + basis @ (
                steps.cumsum() if order == 1 else steps.cumsum().cumsum()
            )
            pm.Poisson("y", pt.exp(level), observed=y)

        return model

    return {"first": smooth(1), "second": smooth(2)}, rng.poisson(np.exp(1 + np.sin(6 * x)))


def measurement_error():
    rng = np.random.default_rng(5)
    true = rng.normal(size=120)
    seen, y = true + 0.5 * rng.normal(size=120), true + 0.15 * true**2 + 0.6 * rng.normal(size=120)

    def curve(bent):
        def model(_):
            x = pm.Normal("x", 0, pm.HalfNormal("sd_x", 2), shape=120)
            pm.Normal("seen", x, 0.5, observed=seen)
            mean = (
                pm.Normal("a") + pm.Normal("b") * x + (pm.Normal("c", 0, 0.3) * x**2 if bent else 0)
            )
            pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)

        return model

    return {"line": curve(False), "parabola": curve(True)}, None


def occupancy():
    rng = np.random.default_rng(6)
    x = rng.normal(size=200)
    y = rng.binomial(4, 0.4 * (rng.logistic(size=200) < 0.5 + 0.5 * x))

    def sites(covariate):
        def model(y):
            eta = pm.Normal("a", 0, 1.5) + (pm.Normal("b") * x if covariate else 0)
            there = pm.Bernoulli("there", logit_p=eta, shape=200, initval=np.ones(200, int))
            pm.Binomial("y", 4, there * pm.Beta("p", 1, 1), observed=y)

        return model

    return {"constant": sites(False), "habitat": sites(True)}, y


def nested_schools():
    rng, room = np.random.default_rng(7), np.repeat(np.arange(120), 6)
    y = 0.5 * rng.normal(size=20)[room // 6] + 0.25 * rng.normal(size=120)[room]

    def levels(rooms):
        def model(y):
            mean = pm.Normal("school", pm.Normal("a"), pm.HalfNormal("sd_school"), shape=20)
            mean = mean[np.arange(120) // 6]
            if rooms:
                mean = pm.Normal("room", mean, pm.HalfNormal("sd_room"), shape=120)
            pm.StudentT("y", nu=5, mu=mean[room], sigma=pm.HalfNormal("sigma"), observed=y)

        return model

    return {"schools": levels(False), "rooms": levels(True)}, y + rng.standard_t(5, 720)


def local_trend():
    rng = np.random.default_rng(8)
    y = np.cumsum(np.cumsum(0.02 * rng.normal(size=120)) + 0.2 * rng.normal(size=120))

    def state(trend):
        def model(y):
            start, drift = pm.Normal.dist(), 0.0
            if trend:
                step = pm.HalfNormal("sd_slope", 0.05)
                drift = pm.GaussianRandomWalk(
                    "slope", sigma=step, init_dist=start, shape=120
                ).cumsum()
            level = pm.GaussianRandomWalk(
                "level", sigma=pm.HalfNormal("sd"), init_dist=start, shape=120
            )
            pm.Normal("y", level + drift, pm.HalfNormal("sigma"), observed=y)

        return model

    return {"level": state(False), "trend": state(True)}, y + 0.5 * rng.normal(size=120)


def dose_response():
    rng, dose = np.random.default_rng(9), np.repeat([0.0, 1, 3, 10, 30, 100], 6)

    def emax(hill):
        def model(y):
            power = pm.LogNormal("hill", 0, 0.7) if hill else 1.0
            share = 1 / (1 + (pm.LogNormal("half", 2, 1.5) / (dose + 1e-3)) ** power)
            mean = pm.Normal("base", 0, 2) + pm.Normal("top", 0, 5) * share
            pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)

        return model

    return {"emax": emax(False), "sigmoid": emax(True)}, 3 * dose / (dose + 25) + rng.normal(
        size=36
    )


def choices():
    rng = np.random.default_rng(10)
    x = rng.normal(size=(400, 6))
    y = np.argmax(x @ rng.normal(0, 0.4, (6, 5)) + rng.gumbel(size=(400, 5)), axis=1)

    def softmax(lasso):
        def model(y):
            scale = pm.HalfNormal("scale")
            b = (pm.Laplace if lasso else pm.Normal)("b", 0, scale, shape=(6, 4))
            pm.Categorical("y", logit_p=pt.concatenate([pt.zeros((400, 1)), x @ b], 1), observed=y)

        return model

    return {"ridge": softmax(False), "lasso": softmax(True)}, y


CASES = {
    f.__name__: f
    for f in (
        frailty,
        ordinal_raters,
        two_parameter_items,
        penalised_spline,
        measurement_error,
        occupancy,
        nested_schools,
        local_trend,
        dose_response,
        choices,
    )
}
