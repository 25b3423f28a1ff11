"""Regressions, mixtures and factor models."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Op
from scipy import stats

from benchmarks.corpus.tables import read, standard

ordered = pm.distributions.transforms.ordered


def zero_counts():
    table = read("biochemists")
    x = np.c_[
        table.fem == "Women",
        table.mar == "Married",
        standard(table[["kid5", "phd", "ment"]].values),
    ]

    def counts(family):
        def model(d):
            psi = pm.math.invlogit(
                pm.Normal("a_psi", 0, 1.5) + d["x"] @ pm.Normal("b_psi", 0, 1, shape=5)
            )
            mu = pt.exp(pm.Normal("a", 0, 1) + d["x"] @ pm.Normal("b", 0, 0.5, shape=5))
            family("y", psi=psi, mu=mu, alpha=pm.Gamma("alpha", 2, 0.5), observed=d["y"])

        return model

    models = {
        "hurdle": counts(pm.HurdleNegativeBinomial),
        "inflated": counts(pm.ZeroInflatedNegativeBinomial),
    }
    return models, {"x": x, "y": table.art.values}


def horseshoe():
    table = read("uscrime")
    x = table.drop(columns="y")
    x = np.log(x.drop(columns="So")).assign(So=x.So)
    data = {"x": standard(x.values), "y": standard(np.log(table.y.values))}
    n, p = x.shape

    def ridge(d):
        b = pm.HalfNormal("tau", 0.5) * pm.Normal("z", shape=p)
        pm.Normal(
            "y", pm.Normal("a", 0, 1) + d["x"] @ b, pm.HalfNormal("sigma", 1), observed=d["y"]
        )

    def regularised(d):
        sigma = pm.HalfNormal("sigma", 1)
        tau = pm.HalfStudentT("tau", 2, 5 / (p - 5) * sigma / np.sqrt(n))
        local, slab = pm.HalfStudentT("local", 5, 1, shape=p), pm.InverseGamma("slab", 1, 1)
        b = pm.Normal("z", shape=p) * tau * local * pt.sqrt(slab / (slab + tau**2 * local**2))
        pm.Normal("y", pm.Normal("a", 0, 1) + d["x"] @ b, sigma, observed=d["y"])

    return {"ridge": ridge, "horseshoe": regularised}, data


def normal_mixture():
    def mixture(k):
        def model(y):
            mu = pm.Normal("mu", 20, 10, shape=k, transform=ordered, initval=np.linspace(10, 30, k))
            pm.NormalMixture(
                "y",
                pm.Dirichlet("w", np.ones(k)),
                mu,
                pm.HalfNormal("sigma", 5, shape=k),
                observed=y,
            )

        return model

    return {"two": mixture(2), "three": mixture(3)}, read("galaxies").velocity.values / 1000


def factor_analysis():
    """Lower-triangular loadings with a positive diagonal; the scores are integrated out."""
    y = standard(read("bfi")[["C1", "N1", "C2", "N2", "C3", "N3"]].values)

    def factors(k):
        def model(y):
            rows, columns = np.tril_indices(6, -1, k)
            w = pt.zeros((6, k))[rows, columns].set(pm.Normal("below", 0, 1, shape=len(rows)))
            w = w[np.arange(k), np.arange(k)].set(pm.HalfNormal("diagonal", 1, shape=k))
            pm.MvNormal(
                "y",
                np.zeros(6),
                w @ w.T + pt.diag(pm.HalfNormal("psi", 1, shape=6) ** 2),
                observed=y,
            )

        return model

    return {"one": factors(1), "two": factors(2)}, y


def black_box():
    """SciPy's likelihood behind an Op with no gradient."""
    table = read("uscrime")
    x, y = standard(np.log(table[["Po1", "Ineq", "Ed"]].values)), standard(np.log(table.y.values))

    class LogLikelihood(Op):
        itypes, otypes = [pt.dvector, pt.dscalar], [pt.dvector]

        def perform(self, node, inputs, outputs):
            b, sigma = inputs
            outputs[0][0] = stats.norm.logpdf(y, b[0] + x[:, : len(b) - 1] @ b[1:], sigma)

    def regression(k):
        def model():
            pm.Potential(
                "y", LogLikelihood()(pm.Normal("b", 0, 1, shape=k + 1), pm.HalfNormal("sigma", 1))
            )

        return model

    return {"two": regression(2), "three": regression(3)}, None


def large_glm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100_000, 10))
    y = rng.binomial(1, 1 / (1 + np.exp(0.5 - x @ np.r_[np.linspace(-0.5, 0.5, 9), 0.02])))

    def logistic(k):
        def model(d):
            pm.Bernoulli(
                "y",
                logit_p=pm.Normal("a", 0, 1.5) + d["x"][:, :k] @ pm.Normal("b", 0, 1, shape=k),
                observed=d["y"],
            )

        return model

    return {"nine": logistic(9), "ten": logistic(10)}, {"x": x, "y": y}


CASES = {
    f.__name__: f
    for f in (zero_counts, horseshoe, normal_mixture, factor_analysis, black_box, large_glm)
}
