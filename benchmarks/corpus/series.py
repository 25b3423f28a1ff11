"""Time series, smooths and differential equations."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks.corpus.tables import read, standard


def stochastic_volatility():
    def constant(y):
        pm.StudentT(
            "y", nu=pm.Exponential("nu", 0.1), sigma=pm.LogNormal("sigma", 0, 1), observed=y
        )

    def walk(y):
        h = pm.GaussianRandomWalk(
            "h", sigma=pm.Exponential("step", 10), init_dist=pm.Normal.dist(0, 1), shape=len(y)
        )
        pm.StudentT("y", nu=pm.Exponential("nu", 0.1), sigma=pt.exp(h), observed=y)

    return {"constant": constant, "walk": walk}, read("sp500").change.values


def garch():
    def arch(y):
        omega, alpha = pm.HalfNormal("omega", 2), pm.Uniform("alpha", 0, 1)
        pm.GARCH11("y", omega, alpha, 0.0, y.std(), observed=y)

    def generalised(y):
        omega, alpha = pm.HalfNormal("omega", 2), pm.Uniform("alpha", 0, 1)
        pm.GARCH11("y", omega, alpha, pm.Uniform("beta", 0, 1 - alpha), y.std(), observed=y)

    return {"arch": arch, "garch": generalised}, read("sp500").change.values


def _motorcycle():
    table = read("mcycle")
    return {"x": standard(table.times.values)[:, None], "y": standard(table.accel.values)}


def _kernel(family, prefix=""):
    return pm.HalfNormal(f"{prefix}eta", 2) ** 2 * family(1, pm.InverseGamma(f"{prefix}ell", 3, 1))


def gp_marginal():
    def gp(family):
        def model(d):
            pm.gp.Marginal(cov_func=_kernel(family)).marginal_likelihood(
                "y", d["x"], d["y"], sigma=pm.HalfNormal("sigma", 1)
            )

        return model

    return {"matern32": gp(pm.gp.cov.Matern32), "expquad": gp(pm.gp.cov.ExpQuad)}, _motorcycle()


def hidden_markov():
    def parts(k):
        mu = pm.Normal(
            "mu",
            70,
            15,
            shape=k,
            transform=pm.distributions.transforms.ordered,
            initval=np.linspace(55, 85, k),
        )
        return (
            mu,
            pm.HalfNormal("sigma", 10, shape=k),
            pm.Dirichlet("move", np.ones(k), shape=(k, k)),
        )

    def hmm(k):
        def model(y):
            mu, sigma, move = parts(k)
            emit = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
            forward = pytensor.scan(
                lambda e, before, log_move: e + pt.logsumexp(before[:, None] + log_move, axis=0),
                sequences=emit[1:],
                outputs_info=emit[0] - np.log(k),
                non_sequences=pt.log(move),
                return_updates=False,
            )
            pm.Potential("y", pt.logsumexp(forward[-1]))

        return model

    return {"two": hmm(2), "three": hmm(3)}, read("geyser").waiting.values.astype(float)


def lotka_volterra():
    """Runge-Kutta by scan, four steps a year. The rival's prey has a carrying capacity."""

    def predation(limited):
        def model(y):
            rates = pm.LogNormal("rates", np.log([1, 0.05, 1, 0.05]), 0.5)
            start = pm.LogNormal("start", np.log(10), 1, shape=2)
            crowding = 1 / pm.LogNormal("capacity", np.log(300), 1) if limited else pt.constant(0.0)

            def step(z, r, c):
                def slope(z):
                    return pt.stack(
                        [(r[0] * (1 - c * z[0]) - r[1] * z[1]) * z[0], (r[3] * z[0] - r[2]) * z[1]]
                    )

                k1 = slope(z)
                k2 = slope(z + k1 / 8)
                k3 = slope(z + k2 / 8)
                return z + (k1 + 2 * k2 + 2 * k3 + slope(z + k3 / 4)) / 24

            path = pytensor.scan(
                step,
                outputs_info=start,
                non_sequences=[rates, crowding],
                n_steps=80,
                return_updates=False,
            )
            levels = pt.concatenate([start[None], path[3::4]])
            pm.LogNormal("y", pt.log(levels), pm.LogNormal("sigma", -1, 1, shape=2), observed=y)

        return model

    return {"classic": predation(False), "limited": predation(True)}, read("lynx_hare")[
        ["Hare", "Lynx"]
    ].values


CASES = {
    f.__name__: f
    for f in (stochastic_volatility, garch, gp_marginal, hidden_markov, lotka_volterra)
}
