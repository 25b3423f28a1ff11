"""Find the scale parameters of a hierarchical model, and fit a conditional proposal to them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_mixbf._proposals.affine import Shape, fit_affine
from pymc_mixbf._proposals.conditional import Conditional, Inner
from pymc_mixbf._proposals.hamiltonian import Chains
from pymc_mixbf._proposals.modes import Modes
from pymc_mixbf._proposals.newton import Solver, coupling, solver_for
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._stats.ratios import efficiency, log_mean, normalised, tempered
from pymc_mixbf._targets.target import Target

_MOST_OUTER = 24
_ADAPT_SECONDS = 5.0  # nominal
_GOOD_ENOUGH = 0.03  # variance of the log ratios that share an outer point


def _influence(target: Target, draws: Chains, rng: np.random.Generator) -> FloatArray:
    """For each coordinate of a small variable, how much of the Hessian changes along it."""
    d = target.dimension
    order = np.lexsort((~target.constrained, target.variable_size))
    tried = order[target.variable_size[order] <= _MOST_OUTER][: 2 * _MOST_OUTER]
    base = draws.x[rng.choice(len(draws.x), 4)]
    probes = 1e-3 * rng.standard_normal(base.shape) / np.maximum(draws.gradient.std(axis=0), 1e-12)
    own = (np.arange(d) == tried[:, None]).astype(float)
    shifts = np.array([-1, 1])[:, None, None, None] * (own * draws.x.std(axis=0))[:, None]
    points = np.array([base + shifts, base + shifts + probes * (1 - own)[:, None]])
    gradient = target.logp_and_gradient(points.reshape(-1, d))[1].reshape(points.shape)
    low, high = gradient[1] - gradient[0]
    low, high = (np.nan_to_num(side * (1 - own)[:, None]) for side in (low, high))
    change = np.square(high - low).sum(axis=1) / (np.square(high) + np.square(low) + 1e-300).sum(1)
    influence = np.zeros(d)
    influence[tried] = np.nan_to_num(change).sum(axis=1)
    return influence


def _choices(target: Target, influence: FloatArray) -> Iterator[IntArray]:
    """Sets of outer coordinates, the most promising first."""
    order = np.argsort(-influence)[: min(_MOST_OUTER, target.dimension - 1)]
    order = order[influence[order] > 0.01]
    scales = order[target.constrained[order]]
    others = order[~target.constrained[order]]
    lone = scales[target.variable_size[scales] == 1]
    sets = [lone, scales, *(np.append(scales, others[:k]) for k in (1, 2, 3)), order]
    for choice in dict.fromkeys(tuple(sorted(s)) for s in sets if len(s)):
        yield np.array(choice)


def _log_ratios(inner: Inner, s: FloatArray, points: int, rng: np.random.Generator) -> FloatArray:
    """(outer, inner) log ratios, whose mean along a row estimates the marginal density of `s`."""
    target = inner.solver.target
    u = rng.standard_normal((len(s), points // 2, target.dimension - len(inner.outer)))
    x, log_density = inner.forward(s, np.concatenate([u, -u], axis=1))
    log_ratio = target.logp(x.reshape(-1, x.shape[-1])).reshape(len(s), points) - log_density
    return np.where(np.isnan(log_ratio), -np.inf, log_ratio)


def anchored(solver: Solver, outer: IntArray, x: FloatArray, scale: FloatArray) -> Inner | None:
    """An inner approximation started from the points `x`, if its modes can be found."""
    anchors = solver.start(x[: max(2, 4_000_000 // solver.elements)], scale)
    converged = solver.solve(anchors, passes=20, tolerance=0.01)[1]
    return Inner(solver, outer, anchors[converged], 0) if converged.mean() >= 0.5 else None


def with_best_warp(inner: Inner, rng: np.random.Generator) -> tuple[Inner, float]:
    """As few warp steps as pay, and the variance of the log ratios that is then left."""
    s, best, least = inner.anchors.centre[:8, inner.outer], inner, np.inf
    seed = rng.integers(2**63)
    for steps in (0, 2, 5):
        tried = replace(inner, warp_steps=steps)
        log_ratio = _log_ratios(tried, s, 32, np.random.default_rng(seed))
        variance = float(np.nan_to_num(log_ratio.var(axis=1), nan=1e6).mean())
        if variance > 0.7 * least:
            break
        best, least = tried, variance
        if least < (1e-4 if steps == 0 else 0.1):
            break
    return best, least


def group_size(inner: Inner, variance: float) -> int:
    """How many points should share an outer point: more if they are cheap and vary much."""
    target = inner.solver.target
    point = target.cost + 8e-8 * target.dimension
    wanted = inner.cost / point * min(0.5, 2 * np.sqrt(variance))
    return int(2 ** np.clip(np.round(np.log2(max(wanted, 1))), 1, 8))


def fit_conditional(
    target: Target, draws: Chains, most_seconds: float, rng: np.random.Generator
) -> Conditional | None:
    """A conditional proposal, from rough posterior draws, or None if no coordinate suits."""
    scale = 1 / np.maximum(draws.gradient.std(axis=0), 1e-12)
    scale = np.minimum(scale, np.maximum(draws.x.std(axis=0), 1e-3 * scale))
    x = draws.x[rng.choice(len(draws.x), 12)]
    pattern = coupling(target, x[0], scale)
    best, least = None, np.inf
    for outer in _choices(target, _influence(target, draws, rng)):
        solver = solver_for(target, ~np.isin(np.arange(target.dimension), outer), pattern)
        if solver.pass_cost < most_seconds and (inner := anchored(solver, outer, x, scale)):
            inner, variance = with_best_warp(inner, rng)
            if variance < 0.6 * least - _GOOD_ENOUGH:
                best, least = inner, variance
        if best and least < _GOOD_ENOUGH * (1 + len(best.outer)):
            break
    if best is None or least > 20:
        return None
    s = draws.x[:, best.outer]
    guess = Shape.diagonal(np.maximum(s.std(axis=0), scale[best.outer]))
    start = fit_affine(s, np.full(len(s), 1 / len(s)), None, guess).widened(1.3)
    return _adapt(Conditional(Modes.of([start]), best, group_size(best, least)), rng)


def _adapt(proposal: Conditional, rng: np.random.Generator) -> Conditional:
    """Refit the outer proposal to the marginal density until it covers it."""
    outer, inner = proposal.outer, proposal.inner
    assert isinstance(outer, Modes)
    k = len(inner.outer)
    count = 2 ** int(np.clip(np.log2(0.1 / inner.cost), min(9, 5 + np.ceil(np.log2(k + 1))), 10))
    for attempt in range(int(np.clip(_ADAPT_SECONDS / (count * inner.cost), 4, 14))):
        s, log_density = outer.draw(count, [rng], mirror=False)
        log_ratio = log_mean(_log_ratios(inner, s, min(proposal.group, 8), rng), 1) - log_density
        if not np.isfinite(log_ratio).any():
            break
        achieved = efficiency(log_ratio)
        if attempt >= 2 and achieved < 0.6 and len(outer.maps) < 4 and achieved > 0.1:
            outer = outer.grown(s, log_ratio, normalised(log_ratio))
        weight = tempered(log_ratio, 0.15)
        for _ in range(1 if len(outer.maps) == 1 else 3):
            outer = outer.refitted(s, weight, None)
        if achieved < 0.15:  # the mass lies beyond the points: look further
            outer = replace(outer, maps=tuple(m.widened(1.6) for m in outer.maps))
        inner = _reanchored(inner, s[np.isfinite(log_ratio)], weight[np.isfinite(log_ratio)])
        if achieved > 0.7 - 0.05 * attempt and achieved > 0.15:
            break
    return replace(proposal, outer=outer, inner=inner)


def _reanchored(inner: Inner, s: FloatArray, weight: FloatArray) -> Inner:
    count = min(32, max(2, 4_000_000 // inner.solver.elements))
    s = s[weight > 1e-3 * weight.mean()][:count]
    anchors = replace(inner, warp_steps=0).solve(s)[0]
    return replace(inner, anchors=anchors)
