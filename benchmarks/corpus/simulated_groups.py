"""Simulated pairs with groups, maps, mixtures or shrinkage."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.special import expit


def _lattice(side):
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sparse.csr_matrix(sparse.kronsum(path, path))


def county_map():
    """Counts in 400 areas, with independent effects or a CAR on a sparse matrix."""
    rng, w = np.random.default_rng(21), _lattice(20)
    precision = np.diag(np.asarray(w.sum(1)).ravel()) - 0.9 * w.toarray()
    field = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=400))

    def areas(spatial):
        def model(y):
            tau = pm.Gamma("tau", 2, 0.5)
            if spatial:
                phi = pm.CAR("phi", np.zeros(400), W=w, alpha=pm.Beta("alpha", 2, 1), tau=tau)
            else:
                phi = pm.Normal("phi", 0, tau=tau, shape=400)
            pm.Poisson("y", pt.exp(pm.Normal("a", 1, 1) + phi), observed=y)

        return model

    return {"independent": areas(False), "car": areas(True)}, rng.poisson(np.exp(1.5 + 0.5 * field))


def districts():
    """Binomial counts in 225 districts, under an ICAR alone or with independent effects too."""
    rng, w = np.random.default_rng(34), _lattice(15).toarray().astype(int)
    east, north = np.divmod(np.arange(225), 15)
    y = rng.binomial(40, expit(0.5 * np.sin(east / 3) + 0.04 * north + 0.15 * rng.normal(size=225)))

    def risk(both):
        def model(y):
            eta = pm.Normal("a") + pm.HalfNormal("sd_space") * pm.ICAR("space", W=w)
            if both:
                eta += pm.HalfNormal("sd_own", 0.5) * pm.Normal("own", shape=225)
            pm.Binomial("y", 40, logit_p=eta, observed=y)

        return model

    return {"icar": risk(False), "bym": risk(True)}, y


def word_times():
    """40 readers and 30 words, with correlated slopes for one or both."""
    rng = np.random.default_rng(22)
    who, word = np.divmod(np.arange(1200), 30)
    x = (who + word) % 2 - 0.5
    u, v = rng.normal(size=(40, 2)) * [0.25, 0.08], rng.normal(size=(30, 2)) * [0.1, 0.04]
    mean = 6 + u[who, 0] + v[word, 0] + (0.05 + u[who, 1] + v[word, 1]) * x

    def correlated(name, n):
        chol, _, _ = pm.LKJCholeskyCov(name, n=2, eta=2, sd_dist=pm.HalfNormal.dist(0.3, shape=2))
        return pm.Normal(f"z_{name}", shape=(n, 2)) @ chol.T

    def reading(maximal):
        def model(y):
            u = correlated("reader", 40)[who]
            mu = pm.Normal("a", 6, 1) + u[:, 0] + (pm.Normal("b", 0, 0.2) + u[:, 1]) * x
            if maximal:
                v = correlated("word", 30)[word]
                mu += v[:, 0] + v[:, 1] * x
            else:
                mu += (pm.HalfNormal("sd", 0.3) * pm.Normal("z_word", shape=30))[word]
            pm.LogNormal("y", mu, pm.HalfNormal("sigma"), observed=y)

        return model

    return {"usual": reading(False), "maximal": reading(True)}, rng.lognormal(mean, 0.3)


def ratings():
    """300 students rate 6 of 150 lecturers each."""
    rng = np.random.default_rng(31)
    student, lecturer = np.repeat(np.arange(300), 6), rng.integers(150, size=1800)
    x = rng.normal(size=1800)
    y = 0.4 * rng.normal(size=300)[student] + 0.5 * rng.normal(size=150)[lecturer] + 0.05 * x

    def scores(slope):
        def model(y):
            mu = pm.Normal("student", pm.Normal("a"), pm.HalfNormal("sd_s"), shape=300)[student]
            mu += pm.Normal("lecturer", 0, pm.HalfNormal("sd_l"), shape=150)[lecturer]
            mu += pm.Normal("b") * x if slope else 0
            pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y)

        return model

    return {"without": scores(False), "slope": scores(True)}, y + rng.normal(size=1800)


def poll():
    """3,000 votes by state, age, education and age within education."""
    rng = np.random.default_rng(30)
    state, age, school = (rng.integers(k, size=3000) for k in (50, 6, 5))
    y = rng.random(3000) < expit(0.4 * rng.normal(size=50)[state] + 0.15 * age - 0.2 * school)

    def votes(interaction):
        def model(y):
            eta, groups = pm.Normal("a"), {"state": state, "age": age, "school": school}
            groups |= {"both": 5 * age + school} if interaction else {}
            for name, g in groups.items():
                eta += (pm.HalfNormal(f"sd_{name}") * pm.Normal(name, shape=int(g.max()) + 1))[g]
            pm.Bernoulli("y", logit_p=eta, observed=y)

        return model

    return {"additive": votes(False), "interaction": votes(True)}, y


def studies():
    """A meta-analysis of 40 trials with binomial arms, whose effects are normal or Student."""
    rng = np.random.default_rng(35)
    n, base = rng.integers(20, 300, (40, 1)), rng.normal(-1.5, 0.7, (40, 1))
    y = rng.binomial(n, expit(base + np.outer(-0.4 + 0.25 * rng.standard_t(3, 40), [0, 1])))

    def effects(robust):
        def model(y):
            mu, tau = pm.Normal("mu"), pm.HalfNormal("tau", 0.5)
            if robust:
                delta = pm.StudentT("delta", pm.Gamma("nu", 2, 0.1), mu=mu, sigma=tau, shape=40)
            else:
                delta = pm.Normal("delta", mu, tau, shape=40)
            eta = pm.Normal("base", 0, 3, shape=(40, 1)) + delta[:, None] * np.arange(2)
            pm.Binomial("y", n, logit_p=eta, observed=y)

        return model

    return {"normal": effects(False), "robust": effects(True)}, y


def probit_panel():
    """250 people over 5 waves by a probit, with a covariate that is sometimes missing."""
    rng, who = np.random.default_rng(38), np.repeat(np.arange(250), 5)
    x, wave = rng.normal(size=250), np.tile(np.arange(5) - 2, 250)
    y = rng.normal(size=1250) < (0.5 * x + 0.8 * rng.normal(size=250))[who] + 0.05 * wave
    x = np.where(rng.random(250) < 0.15, np.nan, x)

    def panel(trend):
        def model(y):
            own = pm.Normal("b") * pm.Normal("x", pm.Normal("mean_x"), 1, observed=x)
            own += pm.Normal("a") + pm.HalfNormal("sd") * pm.Normal("z", shape=250)
            eta = own[who] + (pm.Normal("c", 0, 0.3) * wave if trend else 0)
            pm.Bernoulli("y", pm.math.invprobit(eta), observed=y)

        return model

    return {"flat": panel(False), "trend": panel(True)}, y


def tournament():
    """1,500 games among 120 players whose strengths sum to zero, with or without an advantage."""
    rng = np.random.default_rng(37)
    first = rng.integers(120, size=1500)
    second, skill = (first + rng.integers(1, 120, 1500)) % 120, 0.8 * rng.normal(size=120)

    def games(advantage):
        def model(y):
            skill = pm.ZeroSumNormal("skill", pm.HalfNormal("sd"), shape=120)
            lead = pm.Normal("lead", 0, 0.5) if advantage else 0
            pm.Bernoulli("y", logit_p=lead + skill[first] - skill[second], observed=y)

        return model

    y = rng.random(1500) < expit(0.1 + skill[first] - skill[second])
    return {"even": games(False), "advantage": games(True)}, y


def graded_items():
    """200 people answer 8 items on four points, with or without a slope for each item."""
    rng = np.random.default_rng(27)
    eta = rng.lognormal(0.2, 0.3, 8) * rng.normal(size=(200, 1)) - 0.5 * rng.normal(size=8)
    y = np.digitize(eta + rng.logistic(size=eta.shape), [-1.2, 0, 1.2])

    def items(slopes):
        def model(y):
            ordered = pm.distributions.transforms.ordered
            cuts = pm.Normal("cuts", 0, 2, shape=3, transform=ordered, initval=[-1, 0, 1])
            eta = pm.LogNormal("slope", 0, 0.5, shape=slopes) * pm.Normal("trait", shape=(200, 1))
            eta -= pm.ZeroSumNormal("item", shape=8)
            pm.OrderedLogistic("y", eta.ravel(), cuts, observed=y.ravel(), compute_p=False)

        return model

    return {"common": items(1), "own": items(8)}, y


def plain_horseshoe():
    """Three of 25 covariates matter, under a lasso or a plain horseshoe."""
    rng = np.random.default_rng(25)
    x = rng.normal(size=(100, 25))

    def shrunk(horseshoe):
        def model(y):
            if horseshoe:
                scale = pm.HalfCauchy("tau", 0.2) * pm.HalfCauchy("local", 1, shape=25)
                b = scale * pm.Normal("z", shape=25)
            else:
                b = pm.Laplace("b", 0, pm.HalfNormal("tau"), shape=25)
            pm.Normal("y", pm.Normal("a") + x @ b, pm.HalfNormal("sigma", 2), observed=y)

        return model

    y = x[:, :3] @ [1.5, -1, 0.5] + rng.normal(size=100)
    return {"lasso": shrunk(False), "horseshoe": shrunk(True)}, y


def latent_classes():
    """400 people answer six questions, and fall in two unlabelled classes or three."""
    rng = np.random.default_rng(26)
    p = np.array([[0.9] * 6, [0.1] * 6, [0.9, 0.9, 0.9, 0.1, 0.1, 0.1]])
    y = rng.binomial(1, p[rng.choice(3, 400, p=[0.5, 0.35, 0.15])])

    def classes(k):
        def model(y):
            w, p = pm.Dirichlet("w", np.ones(k)), pm.Beta("p", 1, 1, shape=(k, 6))
            pm.Bernoulli("y", p[pm.Categorical("class", w, shape=400)], observed=y)

        return model

    return {"two": classes(2), "three": classes(3)}, y


def five_clusters():
    """250 values from four clusters, under unordered mixtures of four and five."""
    rng = np.random.default_rng(32)

    def mixture(k):
        def model(y):
            w, mu = pm.Dirichlet("w", np.full(k, 4.0)), pm.Normal("mu", 0, 8, shape=k)
            pm.NormalMixture("y", w, mu, pm.HalfNormal("sigma", 2), observed=y)

        return model

    return {"four": mixture(4), "five": mixture(5)}, rng.normal(rng.choice([-7, -2, 2, 8], 250))


CASES = {
    f.__name__: f
    for f in (
        county_map,
        districts,
        word_times,
        ratings,
        poll,
        studies,
        probit_panel,
        tournament,
        graded_items,
        plain_horseshoe,
        latent_classes,
        five_clusters,
    )
}
