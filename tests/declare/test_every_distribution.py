"""Each of PyMC's distributions, plain or from `pymc.dims`, has mass 1 once it has been declared.

The density is summed over a grid here, so the test rests on nothing that the package knows of
PyMC's classes. A distribution that PyMC adds or renames fails until it is listed.
"""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from pytensor.xtensor import as_xtensor
from scipy.special import logsumexp

import pymc_mixbf as mbf
from pymc_mixbf._backend import BatchFunction, initial_point
from pymc_mixbf._declare import declare

COV, MEAN = np.array([[1.0, 0.3], [0.3, 0.8]]), np.array([0.2, -0.1])
EDGE, ONE = 1 - np.eye(2, dtype=int), np.array([[0.7]])
START = pm.Normal.dist(0, 1)
SERIES = {"init_dist": START, "shape": 2}
WALK = {"init_dist": pm.MvNormal.dist([0.0], ONE), "steps": 1, "mu": [0.1]}

PRIORS = {
    "AR": {"rho": [0.5], "sigma": 0.8, **SERIES},
    "AsymmetricLaplace": {"kappa": 2, "mu": 0, "b": 1.5},
    "Beta": {"alpha": 2, "beta": 3},
    "CAR": {"mu": MEAN, "W": EDGE, "alpha": 0.5, "tau": 2},
    "Cauchy": {"alpha": 1, "beta": 2},
    "ChiSquared": {"nu": 3},
    "Dirichlet": {"a": [1, 2, 3]},
    "EulerMaruyama": {"dt": 0.5, "sde_fn": lambda x, s: (-x, s), "sde_pars": (0.8,), **SERIES},
    "ExGaussian": {"mu": 0, "sigma": 0.7, "nu": 2},
    "Exponential": {"lam": 2},
    "GARCH11": {"omega": 0.5, "alpha_1": 0.2, "beta_1": 0.3, "initial_vol": 0.8, "shape": 2},
    "Gamma": {"alpha": 3, "beta": 2},
    "GaussianRandomWalk": {"mu": 0.1, "sigma": 0.8, **SERIES},
    "Gumbel": {"mu": 1, "beta": 2},
    "HalfCauchy": {"beta": 2},
    "HalfNormal": {"sigma": 2},
    "HalfStudentT": {"nu": 3, "sigma": 2},
    "ICAR": {"W": EDGE, "sigma": 0.8, "zero_sum_stdev": 0.4},
    "Interpolated": {"x_points": np.array([0.0, 1, 3]), "pdf_points": np.array([1.0, 4, 2])},
    "InverseGamma": {"alpha": 3, "beta": 2},
    "KroneckerNormal": {"mu": MEAN, "covs": [COV, ONE], "sigma": 0.5},
    "Kumaraswamy": {"a": 2, "b": 3},
    "LKJCholeskyCov": {"n": 2, "eta": 2, "sd_dist": pm.LogNormal.dist(0, 0.7)},
    "LKJCorr": {"n": 2, "eta": 2},
    "Laplace": {"mu": 0, "b": 2},
    "LogNormal": {"mu": 1, "sigma": 2},
    "Logistic": {"mu": 1, "s": 2},
    "LogitNormal": {"mu": 0.5, "sigma": 0.8},
    "MatrixNormal": {"mu": MEAN[:, None], "rowcov": COV, "colcov": ONE},
    "Mixture": {"w": [0.3, 0.7], "comp_dists": [pm.Gamma.dist(2, 1), pm.HalfNormal.dist(2)]},
    "Moyal": {"mu": 1, "sigma": 2},
    "MvGaussianRandomWalk": {"cov": ONE, **WALK},
    "MvNormal": {"mu": MEAN, "cov": COV},
    "MvStudentT": {"nu": 5, "mu": MEAN, "scale": COV},
    "MvStudentTRandomWalk": {"nu": 5, "scale": ONE, **WALK},
    "Normal": {"mu": 1, "sigma": 2},
    "NormalMixture": {"w": [0.3, 0.7], "mu": [0, 2], "sigma": [1, 0.5]},
    "Pareto": {"alpha": 3, "m": 2},
    "RandomWalk": {"innovation_dist": pm.Logistic.dist(0, 0.7), **SERIES},
    "Rice": {"nu": 1, "sigma": 2},
    "SkewNormal": {"alpha": 2, "mu": 1, "sigma": 2},
    "SkewStudentT": {"a": 2, "b": 3, "mu": 1, "sigma": 2},
    "StickBreakingWeights": {"alpha": 2, "K": 2},
    "StudentT": {"nu": 3, "mu": 1, "sigma": 2},
    "Triangular": {"lower": 0, "c": 1, "upper": 3},
    "Truncated": {"dist": pm.Logistic.dist(0, 1), "lower": -1, "upper": 2},
    "TruncatedNormal": {"mu": 1, "sigma": 2, "lower": 0},
    "Uniform": {"lower": -1, "upper": 2},
    "VonMises": {"mu": 1, "kappa": 2},
    "Wald": {"mu": 1, "lam": 2},
    "Weibull": {"alpha": 2, "beta": 3},
    "Wishart": {"nu": 5, "V": COV / 5},
    "WishartBartlett": {"nu": 5, "S": COV / 5},
    "ZeroSumNormal": {"sigma": 0.8, "shape": 3},
}
REFUSED = {
    "Censored": {"dist": START, "lower": -1, "upper": 1},
    "DiracDelta": {"c": 1.5},
    "Flat": {},
    "HalfFlat": {},
    "HurdleGamma": {"psi": 0.5, "alpha": 2, "beta": 1},
    "HurdleLogNormal": {"psi": 0.5, "mu": 0, "sigma": 1},
}
if pm.__version__.startswith("5"):
    REFUSED["Wishart"] = PRIORS.pop("Wishart")
COUNTS = {
    "Bernoulli": {"p": 0.3},
    "BetaBinomial": {"alpha": 2, "beta": 3, "n": 7},
    "Binomial": {"n": 7, "p": 0.3},
    "Categorical": {"p": [0.2, 0.3, 0.5]},
    "DirichletMultinomial": {"n": 5, "a": [1, 2]},
    "DiscreteUniform": {"lower": -2, "upper": 5},
    "DiscreteWeibull": {"q": 0.6, "beta": 1.5},
    "Geometric": {"p": 0.6},
    "HurdleNegativeBinomial": {"psi": 0.7, "mu": 2, "alpha": 3},
    "HurdlePoisson": {"psi": 0.7, "mu": 2},
    "HyperGeometric": {"N": 12, "k": 5, "n": 9},
    "Multinomial": {"n": 5, "p": [0.3, 0.7]},
    "NegativeBinomial": {"mu": 2, "alpha": 3},
    "OrderedLogistic": {"eta": 0.3, "cutpoints": [-1, 1]},
    "OrderedMultinomial": {"eta": 0.3, "cutpoints": [1], "n": 5},
    "OrderedProbit": {"eta": 0.3, "cutpoints": [-1, 1]},
    "Poisson": {"mu": 2},
    "ZeroInflatedBinomial": {"psi": 0.7, "n": 7, "p": 0.3},
    "ZeroInflatedNegativeBinomial": {"psi": 0.7, "mu": 2, "alpha": 3},
    "ZeroInflatedPoisson": {"psi": 0.7, "mu": 2},
}
PRIORS |= COUNTS
# Where `pymc.dims` needs other arguments than the plain class.
NAMED = {
    "Categorical": {"p": as_xtensor([0.3, 0.7], dims=("i",)), "core_dims": "i"},
    "Censored": {"dist": pmd.Normal.dist(), "lower": -1, "upper": 1},
    "Dirichlet": {"a": as_xtensor([1, 2], dims=("i",)), "core_dims": "i"},
    "MvNormal": {
        "mu": as_xtensor(MEAN, dims=("i",)),
        "cov": as_xtensor(COV, dims=("i", "j")),
        "core_dims": ("i", "j"),
    },
    "ZeroSumNormal": {"sigma": 0.8, "core_dims": "i"},
}
WITH_DIMS = {n for n, x in vars(pmd).items() if hasattr(x, "xrv_op")} - {"CustomDist"}
OTHERS = {
    *("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"),  # base classes
    *("CustomDist", "DensityDist", "Simulator"),  # the user's own densities
    "Lognormal",  # another name for LogNormal
    "PolyaGamma",  # needs a package of its own
}


def declared(module, name, parameters):
    def model():
        pm.modelcontext(None).add_coords({"i": range(2), "j": range(2)})
        getattr(module, name)("x", **(NAMED.get(name, parameters) if module is pmd else parameters))
        return 0.0

    return declare({"a": model, "b": lambda: 0.0}, None)[0]


def both_kinds(names):
    cases = [(pm, name) for name in names] + [(pmd, name) for name in names if name in WITH_DIMS]
    ids = [f"{module.__name__}.{name}" for module, name in cases]
    return pytest.mark.parametrize(("module", "name"), cases, ids=ids)


def log_mass_of_counts(model):
    (value,) = model.value_vars
    start = initial_point(model)[value.name]
    grid = np.stack(np.meshgrid(*[np.arange(-9, 60)] * start.size), axis=-1)
    return logsumexp(
        BatchFunction([value], [model.logp()], [start])(grid.reshape(-1, *start.shape))
    )


def log_mass_on_grid(model):
    """By the trapezoid rule in asinh of each free coordinate."""
    start = initial_point(model)
    starts = [start[value.name] for value in model.value_vars]
    sizes = [x.size for x in starts]
    count, reach = {1: (40_001, 15), 2: (121, 5), 3: (49, 3.2)}[sum(sizes)]
    line, step = np.linspace(-reach, reach, count, retstep=True)
    grid = np.stack(np.meshgrid(*[line] * sum(sizes)), axis=-1).reshape(-1, sum(sizes))
    parts = np.split(np.sinh(grid), np.cumsum(sizes)[:-1], axis=1)
    points = [part.reshape(-1, *x.shape) for part, x in zip(parts, starts, strict=True)]
    (logp,) = BatchFunction(model.value_vars, [model.logp()], starts)(*points)
    logp = np.where(logp < np.inf, logp, -np.inf)  # floating point gives out in the far tails
    return logsumexp(logp + np.log(step * np.cosh(grid)).sum(axis=1))


def test_every_distribution_is_listed():
    assert set(pm.distributions.__all__) == {*PRIORS, *REFUSED, *OTHERS}
    assert WITH_DIMS.issubset({*PRIORS, *REFUSED})


@pytest.mark.filterwarnings("ignore::UserWarning:pymc", "ignore::FutureWarning")
@both_kinds(PRIORS)
def test_the_mass_is_one(module, name):
    found = declared(module, name, PRIORS[name])
    assert not found.warnings
    assert not any("numerically" in note for note in found.notes)
    log_mass = (log_mass_of_counts if name in COUNTS else log_mass_on_grid)(found.model)
    assert log_mass == pytest.approx(found.log_prior_mass.value, abs=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning:pymc")
@both_kinds(REFUSED)
def test_a_prior_that_has_no_density_is_refused(module, name):
    with pytest.raises(mbf.ModelError, match=r"'x' in model 'a' has .*prior"):
        declared(module, name, REFUSED[name])
