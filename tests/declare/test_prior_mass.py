"""The mass of a prior is corrected where it is a constant, and refused where it is not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf import ModelError, prior_potential
from pymc_mixbf._declare import declare

PYMC_5 = pm.__version__.startswith("5")
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
Phi = stats.norm.cdf
QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}


def null():
    pm.Normal("y", observed=0.0)


def with_unused(prior):
    def model():
        prior()
        null()

    return {"extra": model, "null": null}


def candidate(prior):
    return declare(with_unused(prior), None)[0]


def ordered(distribution, *parameters, **options):
    return distribution("x", *parameters, transform=tr.ordered, **options)


def custom(logp, *parameters, **options):
    return pm.CustomDist("x", *parameters, logp=logp, **options)


def lkj_cov(n, eta, sd=None):
    pm.LKJCholeskyCov("x", n=n, eta=eta, sd_dist=pm.LogNormal.dist(0, 0.5) if sd is None else sd)


def above(a, b):
    prior_potential("limit", pt.switch(a > b, 0, -np.inf))


# The masses of four or five digits were found by numerical integration of PyMC's densities.
MASSES = {
    "LKJCorr 2, 1": (lambda: pm.LKJCorr("x", n=2, eta=1), 4 if PYMC_5 else 1),
    "LKJCorr 3, 2": (lambda: pm.LKJCorr("x", n=3, eta=2), 3.4245 if PYMC_5 else 1),
    "LKJCholeskyCov 2, 2": (lambda: lkj_cov(2, 2), 16 / 9 if PYMC_5 else 1),
    "LKJCholeskyCov 3, 1": (lambda: lkj_cov(3, 1), np.pi**4 / 4 if PYMC_5 else 1),
    "LKJCholeskyCov, normal sd": (
        lambda: lkj_cov(3, 1, pm.Normal.dist()),
        (np.pi**4 / 4 if PYMC_5 else 1) / 8,
    ),
    "ordered": (lambda: ordered(pm.Normal, shape=3), 1 / 6),
    "ordered rows": (lambda: ordered(pm.Normal, shape=(2, 3)), 1 / 36),
    "ordered, unequal means": (lambda: ordered(pm.Normal, [0, 1]), Phi(0.5**0.5)),
    "ordered against its means": (lambda: ordered(pm.Normal, [3, 0]), Phi(-3 * 0.5**0.5)),
    "ordered, unequal rates": (lambda: ordered(pm.Exponential, [2, 1]), 2 / 3),
    "ordered, hierarchical": (
        lambda: ordered(pm.Normal, pm.Normal("m"), pm.HalfNormal("s"), shape=3),
        1 / 6,
    ),
    "ordered, correlated": (lambda: ordered(pm.MvNormal, [0, 1], [[1, 0.5], [0.5, 1]]), Phi(1)),
    "ordered in a chain": (
        lambda: pm.Beta("x", 2, 1, shape=3, default_transform=tr.Chain([tr.logodds, tr.ordered])),
        1 / 6,
    ),
    "ordered and positive": (
        lambda: pm.Normal("x", shape=2, transform=tr.Ordered(positive=True), initval=[1, 2]),
        1 / 8,
    ),
    "log of a normal": (lambda: pm.Normal("x", transform=tr.log), 0.5),
    "log of unequal normals": (lambda: pm.Normal("x", [1, 2], transform=tr.log), Phi(1) * Phi(2)),
    "log of a wide Cauchy": (lambda: pm.Cauchy("x", 0, 1e4, transform=tr.log), 0.5),
    "log twice": (lambda: pm.HalfNormal("x", transform=tr.log), 2 * Phi(-1)),
    "log, random scale": (lambda: pm.Normal("x", 0, pm.HalfNormal("s"), transform=tr.log), 0.5),
    "interval": (lambda: pm.Normal("x", transform=tr.Interval(-1, 2)), Phi(2) - Phi(-1)),
    "bounded Flat": (lambda: pm.Flat("x", transform=tr.Interval(0, 3)), 3),
    "CAR": (lambda: pm.CAR("x", np.zeros(3), PATH, 0.5, 1), (2 * np.pi) ** 1.5 / 2**0.5),
    "CAR, random parameters": (
        lambda: pm.CAR("x", np.zeros(3), PATH, pm.Beta("a", 2, 2), pm.Gamma("t", 4, 4)),
        (2 * np.pi) ** 1.5 / 2**0.5,
    ),
    "ICAR": (lambda: pm.ICAR("x", W=PATH), 2 * np.pi / 3),
    "scale that may be negative": (lambda: pm.Normal("x", 0, pm.Normal("s", 1)), Phi(1)),
    "custom": (lambda: custom(lambda x: -(x**2) / 2), (2 * np.pi) ** 0.5),
    "custom, heavy tails": (lambda: custom(lambda x: -1.5 * pt.log1p(x**2), shape=4), 16),
    "custom counts": (
        lambda: custom(lambda k: pt.switch(k < 0, -np.inf, -k), dtype="int64"),
        1.582,
    ),
    "prior potential": (lambda: above(pm.Normal("x"), 1), Phi(-1)),
    "prior potential on two": (lambda: above(pm.Normal("x"), pm.Normal("z")), 0.5),
    "prior potential on Flat": (lambda: prior_potential("p", -pt.abs(pm.Flat("x"))), 2),
}


@pytest.mark.parametrize(("prior", "mass"), MASSES.values(), ids=MASSES)
def test_mass_is_found_and_reported(prior, mass):
    found = candidate(prior)
    value, error = found.log_prior_mass.value, found.log_prior_mass.error
    assert error < 5e-4
    assert value == pytest.approx(np.log(mass), abs=4 * error + 5e-5)
    assert not found.warnings
    assert any("'x'" in note and "normalised" in note for note in found.notes) == (mass != 1)


WHOLE = {
    "truncated": lambda: pm.Truncated("x", pm.Gamma.dist(2, 1), 1, 3),
    "truncated, random mean": lambda: pm.TruncatedNormal("x", pm.Normal("m"), lower=0),
    "Dirichlet": lambda: pm.Dirichlet("x", [1, 2, 3]),
    "stick breaking": lambda: pm.StickBreakingWeights("x", 2, 3),
    "zero sum": lambda: pm.ZeroSumNormal("x", 2, shape=3),
    "mixture": lambda: pm.NormalMixture("x", [0.3, 0.7], [0, 1], 1),
    "AR": lambda: pm.AR("x", [0.5], 1, init_dist=pm.Normal.dist(), steps=3),
    "random walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=3),
    "vague precision": lambda: pm.Normal("x", tau=pm.Gamma("t", 0.001, 0.001), shape=5),
    "horseshoe": lambda: pm.Normal("x", 0, pm.HalfCauchy("t", 1) * pm.HalfCauchy("s", 1, shape=9)),
    "nested uniforms": lambda: pm.Uniform("x", pm.Uniform("a"), 1),
    "softplus": lambda: pm.Gamma("x", 0.001, 0.001, default_transform=tr.log_exp_m1),
    "no transform": lambda: pm.HalfNormal("x", default_transform=None),
    "von Mises on an interval": lambda: pm.VonMises(
        "x", 1, 2, default_transform=tr.Interval(-np.pi, np.pi)
    ),
    "labels": lambda: pm.Categorical("x", pm.Dirichlet("p", np.ones(3)), shape=5),
    "zero-inflated": lambda: pm.ZeroInflatedPoisson("x", 0.5, 2),
    "derived": lambda: pm.CustomDist("x", dist=lambda size: pm.Normal.dist(size=size) * 2 + 1),
    "maximum": lambda: pm.CustomDist("x", dist=lambda size: pm.Normal.dist(size=3).max()),
}


@pytest.mark.parametrize("prior", WHOLE.values(), ids=WHOLE)
def test_a_normalised_prior_raises_no_alarm(prior):
    found = candidate(prior)
    assert (found.log_prior_mass.value, found.notes, found.warnings) == (0, (), ())


PRIORS = WHOLE | {name: prior for name, (prior, _) in MASSES.items()}
PRIORS |= {
    "LKJCorr 6, 2": lambda: pm.LKJCorr("x", n=6, eta=2),
    "von Mises": lambda: pm.VonMises("x", 3, 2),
    "circular": lambda: pm.Uniform("x", -np.pi, np.pi, default_transform=tr.circular),
}


@pytest.mark.parametrize(
    "name",
    [
        *("LKJCorr 2, 1", "LKJCorr 6, 2", "LKJCholeskyCov, normal sd", "CAR", "ICAR"),
        *("ordered, unequal means", "ordered in a chain", "log twice", "custom", "prior potential"),
        *("von Mises", "circular", "von Mises on an interval", "truncated", "Dirichlet"),
        *("stick breaking", "zero sum", "mixture", "AR", "random walk"),
    ],
)
def test_an_unused_variable_leaves_the_evidence_unchanged(name):
    result = mbf.compare(with_unused(PRIORS[name]), target_mcse=0.01, **QUIET)
    error = result.mcse("extra", "null")
    assert error < 0.02
    assert result.log_bf("extra", "null") == pytest.approx(0, abs=4 * error)


REFUSED = {
    "Flat": (lambda: pm.Flat("x"), r'improper prior \(Flat\).*shared=\["x"\]'),
    "HalfFlat": (lambda: pm.HalfFlat("x"), "improper"),
    "flat start of a walk": (
        lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=3),
        "improper",
    ),
    "custom flat": (lambda: custom(lambda x: 0 * x), "improper"),
    "custom Jeffreys": (lambda: custom(lambda x: -pt.log(x), transform=tr.log), "improper"),
    "Jeffreys potential": (lambda: prior_potential("p", -pt.log(pm.HalfFlat("x"))), "improper"),
    "Flat with a plain Potential": (
        lambda: pm.Potential("p", -(pm.Flat("x") ** 2)),
        "prior_potential",
    ),
    "endless uniform": (lambda: pm.Uniform("x", 0, np.inf), "proper prior"),
    "infinite sd": (lambda: pm.Normal("x", 0, np.inf), "proper prior"),
    "Haldane": (lambda: pm.Beta("x", 0, 0), "invalid parameters"),
    "log, random mean": (lambda: pm.Normal("x", pm.Normal("m"), transform=tr.log), "varies with"),
    "ordered, random means": (lambda: ordered(pm.Normal, pm.Normal("m", shape=2)), "varies with"),
    "ICAR, random scale": (lambda: pm.ICAR("x", W=PATH, sigma=pm.HalfNormal("s")), "varies with"),
    "ICAR with islands": (lambda: pm.ICAR("x", W=np.kron(np.eye(2, dtype=int), PATH)), "improper"),
    "custom, random scale": (
        lambda: custom(lambda x, s: -((x / s) ** 2), pm.HalfNormal("s")),
        "varies with",
    ),
    "censored": (lambda: pm.Censored("x", pm.Normal.dist(), -1, 1), "single values"),
    "hurdle": (lambda: pm.HurdleGamma("x", 0.5, 2, 1, default_transform=None), "single values"),
    "spike": (
        lambda: pm.Mixture("x", [0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Normal.dist()]),
        "single values",
    ),
    "clipped": (
        lambda: pm.CustomDist("x", dist=lambda size: pm.Normal.dist(size=size).clip(-1, 1)),
        "single values",
    ),
    "Dirichlet off its simplex": (
        lambda: pm.Dirichlet("x", [1, 1], default_transform=None),
        "mass is zero",
    ),
    "partly observed Dirichlet": (
        lambda: pm.Dirichlet("x", np.ones(3), observed=np.array([0.2, np.nan, np.nan])),
        "partly observed",
    ),
}


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(("prior", "cause"), REFUSED.values(), ids=REFUSED)
def test_a_prior_that_no_constant_corrects_is_refused(prior, cause):
    with pytest.raises(ModelError, match=f"'x\\w*' in model 'extra'.*{cause}"):
        candidate(prior)


def test_a_custom_prior_is_integrated_wherever_its_mass_lies():
    found = candidate(lambda: custom(lambda x: pm.logp(pm.Normal.dist(300, 0.01), x)))
    assert found.log_prior_mass.value == 0
    assert "has mass 1" in found.notes[0]


def test_a_mass_that_cannot_be_found_is_a_warning():
    def prior():
        custom(lambda x, _: -(x**2).sum(axis=-1), np.zeros(100), signature="(n)->(n)")

    (warning,) = candidate(prior).warnings
    assert "'x' in model 'extra' was not checked" in warning


def test_a_plain_potential_is_likelihood_and_says_so():
    found = candidate(lambda: pm.Potential("p", -(pm.Normal("x") ** 2)))
    assert (found.log_prior_mass.value, found.warnings) == (0, ())
    assert "'p' in model 'extra' counts as likelihood" in found.notes[0]
    assert "prior_potential" in found.notes[0]


def test_the_error_of_a_numerical_mass_reaches_the_mcse():
    def soft_sum_to_zero():
        prior_potential("sum", pm.logp(pm.Normal.dist(0, 1), pm.Normal("x", shape=50).sum()))

    mass = candidate(soft_sum_to_zero).log_prior_mass
    result = mbf.compare(with_unused(soft_sum_to_zero), target_mcse=0.005, **QUIET)
    error = result.mcse("extra", "null")
    assert mass.value == pytest.approx(stats.norm.logpdf(0, 0, 51**0.5), abs=4 * mass.error)
    assert 0 < mass.error <= error < 0.01
    assert result.log_bf("extra", "null") == pytest.approx(0, abs=4 * error)
    further = result.extend(target_mcse=mass.error / 2, progressbar=False)
    assert any("the mass of a prior is known less precisely" in note for note in further.notes)
