"""`compare_terms` on PyMC models of every kind, against exact answers."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from reference import spaces
from scipy import stats
from scipy.special import logsumexp

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep

run = partial(mbf.compare_terms, random_seed=1, progressbar=False)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 3))
Y = 0.8 * X[:, 0] + RNG.normal(size=30)


def check(result, problem, most):
    table = result.inclusion()
    assert table["mcse"].max() < most
    assert ((table["log_bf"] - pd.Series(problem.inclusion)) / table["mcse"]).abs().max() < 4
    for label, row in result.summary(4).iterrows():
        exact = problem.log_marginal(() if label == "(none)" else tuple(label.split(" + ")))
        assert row["log_marginal_mcse"] < most
        assert row["log_marginal"] == pytest.approx(exact, abs=4 * row["log_marginal_mcse"])


def is_batched(result):
    return result._source.estimator.batch is not None


@pytest.mark.parametrize(
    "make",
    [partial(spaces.regression, [3, 0, 0.3]), spaces.meta_analysis, spaces.random_effects],
    ids=["coefficients", "a variance", "random effects"],
)
def test_listed_spaces(make):
    problem = make()
    result = run(problem.model)
    assert is_batched(result)
    check(result, problem, 0.005)


def test_a_sampled_space_has_large_and_small_factors_precisely():
    problem = spaces.orthogonal_groups(groups=4, each=4, rows=80, known=False)
    result = run(problem.model)
    assert len(result.trace["sampled"]["log_mass"]) > 1000
    assert np.ptp(list(problem.inclusion.values())) > 5
    check(result, problem, 0.03)
    unlisted = ["x1", "x7", "x10"]
    exact = problem.log_marginal(unlisted) - problem.log_marginal([])
    assert result.mcse(unlisted, []) < 0.02
    assert result.log_bf(unlisted, []) == pytest.approx(exact, abs=4 * result.mcse(unlisted, []))


def by_grid(prior, grid):
    """Two optional slopes with this prior, and known noise."""
    log_prior = prior.logpdf(grid) + np.log(grid[1] - grid[0])

    def log_marginal(terms):
        (a, of_a), (b, of_b) = (
            (grid, log_prior) if name in terms else (np.zeros(1), np.zeros(1)) for name in "ab"
        )
        means = a[:, None, None] * X[:, 0] + b[:, None] * X[:, 1]
        return logsumexp(stats.norm.logpdf(Y, means).sum(axis=2) + of_a[:, None] + of_b)

    return log_marginal


@pytest.mark.parametrize(
    ("distribution", "prior", "grid"),
    [
        (partial(pm.Cauchy, alpha=0, beta=0.1), stats.cauchy(0, 0.1), np.arange(-1.5, 2.5, 0.02)),
        (
            partial(pm.Laplace, mu=0, b=0.2),
            stats.laplace(0, 0.2),
            np.arange(-1.2, 2, 0.004) + 0.002,
        ),
        (partial(pm.Gamma, alpha=3, beta=4), stats.gamma(3, 0, 0.25), np.arange(0.01, 2.5, 0.01)),
    ],
    ids=["heavy tails", "a kink", "nothing but scales"],
)
def test_elements_of_one_vector_with_awkward_priors(distribution, prior, grid):
    def model():
        slopes = distribution("slopes", shape=2)
        mean = sum(mbf.optional(name, slopes[j] * X[:, j]) for j, name in enumerate("ab"))
        pm.Normal("y", mean, 1, observed=Y)

    result = run(model)
    check(result, spaces.listed(model, "ab", by_grid(prior, grid)), 0.01)
    zeros = (result.averaged().posterior["slopes"] == 0).mean(["chain", "draw"]).to_numpy()
    assert zeros == pytest.approx(1 - result.inclusion()["probability"].to_numpy(), abs=0.002)


@pytest.mark.parametrize(("shape", "slope"), [(0.1, 0.7), (0.1, 0.8), (0.9, 0.7)])
def test_a_likelihood_that_levels_off_under_a_long_prior_tail(shape, slope):
    x = X[:, :2] @ [[1, 0.8], [0, 0.6]]
    y, grid = Y + (slope - 0.8) * x[:, 0], np.geomspace(1e-9, 30, 20_000)
    mass = np.gradient(stats.gamma.cdf(grid, shape, scale=1 / shape))

    def model():
        terms = (mbf.optional(k, pm.Gamma(k, shape, shape) * x[:, i]) for i, k in enumerate("ab"))
        pm.Normal("y", sum(terms), 1, observed=y)

    result = run(model)
    for name, own in zip("ab", x.T, strict=True):
        exact = np.log1p(mass @ np.expm1(own @ y * grid - own @ own * grid**2 / 2))
        assert result.mcse(name, []) < 0.01
        assert result.log_bf(name, []) == pytest.approx(exact, abs=4 * result.mcse(name, []))


def test_a_second_mode_that_only_a_sub_model_has_is_found():
    side = np.tile([-1.0, 1.0], 10)
    y, grid = 4 * side + 0.3 * RNG.standard_t(2, 20), np.arange(-8, 8, 0.02)

    def model():
        mean = pm.Normal("a", 0, 3) + mbf.optional("side", pm.Normal("b", 0, 3) * side)
        pm.StudentT("y", nu=2, mu=mean, sigma=1.0, observed=y)

    def log_marginal(terms):
        prior = stats.norm.logpdf(grid, 0, 3) + np.log(0.02)
        slopes, of_slopes = (grid[500:700], prior[500:700]) if terms else (np.zeros(1), 0)
        means = grid[:, None, None] + slopes[:, None] * side
        return logsumexp(stats.t.logpdf(y, 2, means).sum(axis=2) + prior[:, None] + of_slopes)

    result = run(model)
    assert not is_batched(result)
    check(result, spaces.listed(model, ["side"], log_marginal), 0.01)


def test_a_wave_that_takes_another_frequency_without_the_trend():
    times = np.sort(np.random.default_rng(1).uniform(0, 20, 40))
    y = np.sin(2 * times) + 0.2 * times + 0.3 * np.cos(7 * times**2)

    def model():
        wave = pm.HalfNormal("size", 2) * pm.math.sin(pm.Uniform("frequency", 0.02, 3) * times)
        pm.Normal("y", wave + mbf.optional("trend", pm.Normal("b", 0, 0.2) * times), 1, observed=y)

    def log_marginal(terms):
        covariance = np.eye(40) + 0.04 * np.outer(times, times) * len(terms)
        waves = np.sin(np.arange(0.0205, 3, 0.001)[:, None] * times)
        sizes, of_sizes = spaces.half_normal_grid(2, 0.03, -8)
        density = stats.multivariate_normal(cov=covariance).logpdf
        given = [logsumexp(density(y - size * waves)) for size in sizes]
        return logsumexp(given + of_sizes) - np.log(len(waves))

    check(run(model), spaces.listed(model, ["trend"], cache(log_marginal)), 0.01)


def test_a_discrete_variable_and_a_factor_that_is_otherwise_one():
    counts, days = RNG.poisson([6] * 6 + [3] * 6), np.arange(12)

    def model():
        left = mbf.optional("change", pm.Beta("left", 2, 2), otherwise=1)
        rate = pm.math.switch(days >= pm.DiscreteUniform("day", 2, 9), left, 1)
        pm.Poisson("y", 6 * rate, observed=counts)

    def log_marginal(terms):
        left = np.arange(0.001, 1, 0.002)[:, None, None] if terms else np.ones((1, 1, 1))
        rate = 6 * np.where(days >= np.arange(2, 10)[:, None], left, 1)
        prior = stats.beta.logpdf(left[:, 0], 2, 2) + np.log(0.002) if terms else 0
        return logsumexp(stats.poisson.logpmf(counts, rate).sum(axis=2) + prior) - np.log(8)

    result = run(model)
    check(result, spaces.listed(model, ["change"], log_marginal), 0.005)
    ones = float((result.averaged("left").posterior["left"] == 1).mean())
    assert ones == pytest.approx(1 - result.inclusion()["probability"].item(), abs=0.001)


def test_a_prior_whose_mass_differs_between_models_is_normalised_in_each():
    y = np.array([-1.0, 0.0, 1.0])

    def model():
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", 0, 1, shape=3, transform=ordered, initval=[-1, 0, 1])
        pm.Normal("y", mbf.optional("means", means), 1, observed=y)

    result = run(model)
    exact = 0.9224 + (stats.norm.logpdf(y, 0, 2**0.5) - stats.norm.logpdf(y)).sum()
    assert result.mcse("means", []) < 0.003
    assert result.log_bf("means", []) == pytest.approx(
        exact, abs=4 * result.mcse("means", []) + 5e-5
    )


def test_a_built_model_with_a_shared_flat_prior_alternatives_and_needs():
    with pm.Model() as model:
        mean = pm.Flat("intercept") + pm.Normal("a") * mbf.optional("a", X[:, 0])
        wide, narrow = pm.Normal("wide", 0, 2), pm.Normal("narrow", 0, 0.1)
        mean += mbf.optional("b", wide, otherwise=narrow, needs="a") * X[:, 1]
        pm.Normal("y", mean, 1, observed=Y)

    def exact(a, b):
        columns = np.column_stack([np.full(30, 1e4), a * X[:, 0], b * X[:, 1]])
        return spaces.gaussian(Y, columns, 1.0)

    result = run(model)
    assert len(result.summary()) == 3
    assert result.summary()["log_marginal"].isna().all()
    for terms, scales in {("a",): (1, 0.1), ("a", "b"): (1, 2)}.items():
        assert (error := result.mcse(terms, [])) < 0.001
        value = exact(*scales) - exact(0, 0.1)
        assert result.log_bf(terms, []) == pytest.approx(value, abs=4 * error)
    assert set(result.posterior("a").posterior.data_vars) == {"intercept", "a", "narrow"}
    assert set(result.posterior([]).posterior.data_vars) == {"intercept", "narrow"}
    # Anywhere else, every term is in the model.
    point = {"intercept": 0.1, "a": 0.2, "wide": 0.3, "narrow": 0.05}
    at_point = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")(point)
    assert at_point == pytest.approx(stats.norm.logpdf(Y, 0.1 + X[:, :2] @ [0.2, 0.3]).sum())


def test_named_dimensions():
    import pymc.dims as pmd

    def model():
        pm.modelcontext(None).add_coord("row", range(30))
        x, y = (pmd.as_xtensor(values, dims=("row",)) for values in (X[:, 0], Y))
        pmd.Normal("y", mbf.optional("x", pmd.Normal("slope") * x), 1, observed=y)

    exact = spaces.gaussian(Y, X[:, :1], 1.0) - stats.norm.logpdf(Y).sum()
    result = run(model)
    assert result.mcse("x", []) < 0.001
    assert result.log_bf("x", []) == pytest.approx(exact, abs=4 * result.mcse("x", []))


def test_an_intervention_in_an_outbreak():
    cases = ep.Events.from_counts([1, 2, 2, 0, 1, 0, 0])

    def outbreak(cases, left):
        rate = pm.Gamma("beta", 4, 4) / 10
        infection = ep.contact("S", "I", by="I", rate=ep.piecewise(rate, {3: rate * left()}))
        flows = {"onset": infection, "removal": ep.period("I", "R", mean=2.0)}
        ep.Compartments(
            "cases", initial={"S": 9, "I": 1}, flows=flows, seen="onset", observed=cases
        )

    share = partial(pm.Beta, "left", 2, 4)
    result = run(
        partial(outbreak, left=lambda: mbf.optional("control", share(), otherwise=1)), cases
    )
    models = {"with": partial(outbreak, left=share), "without": partial(outbreak, left=lambda: 1)}
    pair = mbf.compare(models, cases, random_seed=2, progressbar=False)
    error = np.hypot(result.mcse("control", []), pair.mcse(*models))
    assert error < 0.02
    assert result.log_bf("control", []) == pytest.approx(pair.log_bf(*models), abs=4 * error)


def test_one_seed_gives_one_answer_on_any_number_of_cores():
    model = spaces.random_effects().model
    one, two = (run(model, cores=n, target_mcse=0.02).summary() for n in (1, 2))
    pd.testing.assert_frame_equal(pd.DataFrame(one), pd.DataFrame(two))
