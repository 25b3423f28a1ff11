"""Normal approximations of latent variables, against Gaussian algebra and quadrature."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

from pymc_mixbf._proposals.conditional.integrators import Joint
from pymc_mixbf._proposals.conditional.laplace import MOST_ANCHORS, Laplace
from pymc_mixbf._proposals.sources import banded
from pymc_mixbf._proposals.sources.exploration import Exploration
from pymc_mixbf._proposals.sources.newton import Solver
from pymc_mixbf._proposals.sources.structure import Structure
from pymc_mixbf._targets.model import ModelTarget

ROWS, COLUMNS = np.divmod(np.arange(40 * 30), 30)
Y = np.random.default_rng(0).normal(size=len(ROWS))


def laplace_of(declare, outer_count, spread, rng, scale=1.0):
    """The first coordinates are the outer ones."""
    with pm.Model() as model:
        declare()
    target = ModelTarget(model, rng)
    known, d = Exploration(target, target.layout.start, target.prior, rng), target.dimension
    structure = Structure.of(*known.pattern, np.arange(d) >= outer_count, target.gradient_cost)
    solver, outer = Solver(target, structure), np.arange(outer_count)
    laplace = Laplace.anchored(solver, outer, np.zeros((2, d)), np.full(d, scale))
    return laplace.reanchored(spread * rng.normal(size=(MOST_ANCHORS, outer_count)), rng)


def assert_exact(laplace, s, design_at):
    """Standard normal effects, seen through a design that is whitened by the noise."""
    normals, inner = laplace.at(s), slice(len(laplace.outer), None)
    for point, centre, log_det in zip(s, normals.centre, normals.log_det, strict=True):
        design, y = design_at(np.exp(point))
        precision = np.eye(design.shape[1]) + design.T @ design
        assert log_det == pytest.approx(-np.linalg.slogdet(precision)[1] / 2, abs=1e-4)
        np.testing.assert_allclose(centre[inner], np.linalg.solve(precision, design.T @ y), 0, 1e-4)


def test_a_linear_mixed_model_takes_a_few_gradients_even_far_from_its_anchors(monkeypatch):
    def crossed():
        sd = pm.LogNormal("sd", shape=3)
        mean = sd[0] * pm.Normal("row", shape=40)[ROWS]
        pm.Normal("y", mean + sd[1] * pm.Normal("column", shape=30)[COLUMNS], sd[2], observed=Y)

    def design_at(sd):
        return np.hstack([sd[0] * np.eye(40)[ROWS], sd[1] * np.eye(30)[COLUMNS]]) / sd[2], Y / sd[2]

    rng, counts = np.random.default_rng(1), []
    laplace = laplace_of(crossed, 3, 0.2, rng)
    target = laplace.solver.target
    gradient = target.logp_and_gradient
    monkeypatch.setattr(target, "logp_and_gradient", lambda x: counts.append(len(x)) or gradient(x))
    assert_exact(laplace, rng.normal(size=(20, 3)), design_at)
    assert laplace.solver.gradients_per_pass > 30
    assert sum(counts) <= 5 * 20


def test_a_hessian_that_the_basis_lacks_is_measured_in_full():
    x = np.random.default_rng(2).normal(size=(len(Y), 40))

    def local_scales():
        pm.Normal("y", x @ (pm.LogNormal("sd", shape=40) * pm.Normal("z", shape=40)), observed=Y)

    rng = np.random.default_rng(3)
    laplace = laplace_of(local_scales, 40, 0.002, rng)
    assert laplace.probing is not None
    assert_exact(laplace, rng.normal(size=(10, 40)), lambda sd: (x * sd, Y))


def test_a_stiff_random_walk_is_solved():
    """Its common level is far less certain than any one step."""
    y = Y[:100]

    def stiff():
        step = 0.002 * pm.LogNormal("step")
        level = pm.GaussianRandomWalk("level", 0, step, init_dist=pm.Normal.dist(), shape=len(y))
        pm.Normal("y", level, observed=y)

    laplace = laplace_of(stiff, 1, 0.2, np.random.default_rng(7), scale=0.002)
    normals = laplace.at(np.zeros((1, 1)))
    steps = np.diff(np.eye(len(y)), axis=0) / 0.002
    precision = steps.T @ steps + np.diag(1.0 + (np.arange(len(y)) == 0))
    assert normals.log_det[0] == pytest.approx(-np.linalg.slogdet(precision)[1] / 2, abs=1e-4)
    np.testing.assert_allclose(normals.centre[0, 1:], np.linalg.solve(precision, y), 0, 1e-4)


def test_the_centre_of_a_series_moves_to_its_mean():
    y = np.random.default_rng(4).poisson(1.0, 200)

    def counts():
        step = 0.3 * pm.LogNormal("step")
        level = pm.GaussianRandomWalk("level", 0, step, init_dist=pm.Normal.dist(), shape=len(y))
        pm.Poisson("y", pm.math.exp(level), observed=y)

    # The posterior means, by smoothing on a grid.
    grid = np.linspace(-5, 4, 181)
    move = np.exp(-np.square((grid - grid[:, None]) / 0.3) / 2)
    seen = np.exp(np.outer(y, grid) - np.exp(grid))
    before, after = [np.exp(-(grid**2) / 2)], [np.ones(len(grid))]
    for early, late in zip(seen[:-1], seen[:0:-1], strict=True):
        before.append(move @ (before[-1] * early) / (before[-1] @ early))
        after.append(move @ (after[-1] * late) / (after[-1] @ late))
    density = seen * before * after[::-1]
    means = density @ grid / density.sum(axis=1)

    rng = np.random.default_rng(5)
    laplace, w = laplace_of(counts, 1, 0.2, rng), rng.normal(size=(1, 2000, len(y)))
    mode, centred = (replace(laplace, recentred=r).at(np.zeros((1, 1))) for r in (False, True))
    gaps = [np.abs(normals.centre[0, 1:] - means).mean() for normals in (mode, centred)]
    variances = [Joint(laplace.solver).estimate(n, w, rng)[1].var() for n in (mode, centred)]
    assert gaps[1] < gaps[0] / 5
    assert variances[1] < variances[0] / 2


@pytest.mark.parametrize("width", [0, 1, 5])
def test_band_algebra_agrees_with_dense(width):
    rng, rows = np.random.default_rng(6), np.arange(12)
    factor, lower = rng.uniform(0.5, 1.5, (3, 12, width + 1)), np.zeros((3, 12, 12))
    for k in range(width + 1):
        factor[:, :k, k] = 0
        lower[:, rows[k:], rows[k:] - k] = factor[:, k:, k]
    dense, x = lower @ lower.mT, rng.normal(size=(3, 2, 12))
    np.testing.assert_allclose(banded.times(banded.product(factor), x), x @ dense)
    np.testing.assert_allclose(banded.variances(factor), np.linalg.inv(dense)[:, rows, rows])
