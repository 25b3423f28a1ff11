"""Look for the modes of a density from dispersed starts."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._proposals.affine import AffineMap, Shape
from pymc_mixbf._proposals.modes import Modes
from pymc_mixbf._proposals.newton import Normals, Solver, coupling, solver_for
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import normalised
from pymc_mixbf._targets.target import Target

_NEGLIGIBLE = 18.0  # log mass below the largest mode's
_MOST_MODES = 256
_MOST_STARTS = 4096
_MOST_DIMENSIONS = 600  # above which a dense normal approximation costs more than a pilot run
_FIRST_SECONDS, _MORE_SECONDS = 0.15, 12.0  # nominal
_TYPICAL_PASSES = 12
_WAYPOINTS = np.array([0.0, 0.13, 0.31, 0.5, 0.62, 0.85, 1.0])


class NoDensity(Exception):
    """No point with a positive density was found."""


@dataclass(frozen=True)
class Search:
    modes: Modes | None  # normal approximations, if any search ended at a proper mode
    loose: FloatArray  # where climbs ended that found no proper mode: at an edge, or in a funnel
    warnings: tuple[str, ...] = ()


@dataclass
class _Mode:
    normal: AffineMap
    log_mass: float
    hits: int = 1
    parent: "_Mode | None" = None  # a mode with no valley between, as beside a kink


def starting_points(
    target: Target, initial: FloatArray, prior: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Points of positive density, and a rough scale for each coordinate.

    In turn: one near the initial point, one of the likeliest prior draws, and any prior draw.
    """
    prior = np.where(np.isfinite(prior), prior, initial)
    low, high = np.quantile(prior, [0.25, 0.75], axis=0)
    scale = np.where(high > low, (high - low) / 1.35, 1.0)
    smooth = ~target.discrete
    # Variables with no prior to draw from are spread over many orders of magnitude.
    reach = np.exp(rng.uniform(-1, 4, (len(prior), 1))) * rng.standard_normal(prior.shape)
    prior = prior + reach * ((high == low) & smooth)
    prior = prior[: max(32, int(0.05 / target.cost))] if target.cost > 1e-5 else prior
    jitter = rng.uniform(-1, 1, (min(64, len(prior)), len(initial))) * np.minimum(scale, 1)
    jitter[0] = 0
    pool = np.concatenate([initial + jitter * smooth, prior])
    logp = target.logp(pool)
    near, far = np.arange(len(jitter)), np.arange(len(jitter), len(pool))
    lists = near, far[np.argsort(-logp[far])], far
    turns = np.concatenate([np.arange(len(rows)) for rows in lists])
    order = np.concatenate(lists)[np.argsort(turns, kind="stable")]
    order = order[np.sort(np.unique(order, return_index=True)[1])]
    order = order[np.isfinite(logp[order])]
    if not len(order):
        raise NoDensity(
            f"its density is zero at the initial point and at {len(pool)} other points, most of "
            "them drawn from the prior. Check that the data are possible under it, or give its "
            "variables an initval where they are."
        )
    return pool[order], scale


def _as_map(solver: Solver, normal: Normals) -> AffineMap:
    h, d = len(solver.head), solver.target.dimension
    unit = np.eye(d)[None]
    origin = Normals(np.zeros((1, d)), normal.factor, normal.lean, normal.scale)
    factor = solver.place(origin, unit[..., :h], unit[..., h:])[0].T
    return AffineMap.normal(normal.centre[0], Shape.from_factor(factor))


def _joined(target: Target, mode: _Mode, others: list[_Mode]) -> _Mode | None:
    """One of the nearest `others` that can be reached without going down."""
    if not others:
        return None
    offsets = np.array([other.normal.centre for other in others]) - mode.normal.centre
    nearest = np.argsort(np.linalg.norm(mode.normal.shape.solve(offsets), axis=1))[:3]
    lines = mode.normal.centre + _WAYPOINTS[:, None, None] * offsets[nearest]
    logp = target.logp(lines.reshape(-1, target.dimension)).reshape(len(_WAYPOINTS), -1)
    level = logp.min(axis=0) > logp[[0, -1]].min(axis=0) - 0.3
    return others[nearest[np.argmax(level)]] if level.any() else None


def _climb(solver: Solver, starts: FloatArray, scale: FloatArray, found: list[_Mode]) -> FloatArray:
    """Add to `found`, and return the loose ends."""
    normals = solver.start(starts, np.minimum(scale, 10.0))
    logp, converged = solver.solve(normals, passes=40, tolerance=1e-4)
    log_mass = logp + normals.log_det
    left = converged & np.isfinite(log_mass)

    def claim(mode: _Mode) -> int:
        distance = np.linalg.norm(
            mode.normal.shape.solve(normals.centre - mode.normal.centre), axis=1
        )
        same = left & (distance < 0.5) & (np.abs(log_mass - mode.log_mass) < 1)
        left[same] = False
        return int(same.sum())

    for mode in found:
        mode.hits += claim(mode)
    while left.any():
        i = int(np.argmax(np.where(left, log_mass, -np.inf)))
        left[i] = False
        mode = _Mode(_as_map(solver, normals[[i]]), log_mass[i])
        mode.hits += claim(mode)
        mode.parent = _joined(solver.target, mode, [m for m in found if m.parent is None])
        if mode.parent is not None:
            mode.parent.hits += mode.hits
        if mode.parent is None or sum(m.parent is mode.parent for m in found) < 3:
            found.append(mode)
    return normals.centre[~converged]


def _unexplained(target: Target, points: FloatArray, found: list[_Mode]) -> FloatArray:
    """The highest points that the known modes do not account for: the flanks of narrow peaks."""
    logp = target.logp(points)
    rows = np.argsort(-logp)[:_MOST_STARTS]
    predicted = np.max([m.normal.log_density(points[rows]) + m.log_mass for m in found], axis=0)
    return points[rows[logp[rows] > predicted + 3][:16]]


def _unseen(found: list[_Mode]) -> float:
    """Good and Turing's guide to what more starts would find: the mass of modes hit only once."""
    found = [mode for mode in found if mode.parent is None]
    mass = normalised(np.array([mode.log_mass for mode in found]))
    return float(mass @ [{1: 1.0, 2: 0.25, 3: 0.05}.get(mode.hits, 0.0) for mode in found])


def search(target: Target, starts: FloatArray, scale: FloatArray) -> Search:
    """Climb from the first few starts, and from ever more while they keep ending in new places."""
    d = target.dimension
    if d > _MOST_DIMENSIONS:
        return Search(None, starts[:0])
    pattern = coupling(target, starts[min(3, len(starts) - 1)], np.minimum(scale, 1))
    solver = solver_for(target, np.ones(d, dtype=bool), pattern)
    each = _TYPICAL_PASSES * solver.pass_cost
    most = min(len(starts), _MOST_STARTS, max(24, int(_MORE_SECONDS / each)))
    found: list[_Mode] = []
    loose = starts[:0]
    used, wanted = 0, int(np.clip(_FIRST_SECONDS / each, 6 if each < 0.2 else 3, 96))
    while used < min(wanted, most):
        last = min(wanted, most, used + max(1, 4_000_000 // solver.elements))
        loose = np.concatenate([loose, _climb(solver, starts[used:last], scale, found)])
        used = last
        distinct = sum(mode.parent is None for mode in found)
        if used == wanted and distinct > 1 and (_unseen(found) > 0.002 or used < 12 * distinct):
            wanted *= 2
    if not found:
        return Search(None, loose)

    known = len(found)
    if distinct <= 16 and each < 0.01 and len(odd := _unexplained(target, starts, found)):
        loose = np.concatenate([loose, _climb(solver, odd, scale, found)])
    for mode in found[known:]:
        mode.hits += 3  # its start was no random draw, so it says nothing of further modes

    found.sort(key=lambda mode: -mode.log_mass)
    kept = [mode for mode in found if mode.log_mass > found[0].log_mass - _NEGLIGIBLE]
    mass = normalised(np.array([mode.log_mass for mode in kept]))
    warnings = []
    if distinct > 1 and (_unseen(found) > 0.03 or mass[_MOST_MODES:].sum() > 1e-3):
        warnings.append(
            f"its posterior has many modes ({distinct} found from {used} starts), and others "
            "that matter may have been missed. Remove symmetries, for instance with an ordered "
            "transform, or narrow the priors, or give an initval near the main mode."
        )
    # A result that is flagged anyway is not worth the time that many maps take.
    count = _MOST_MODES // 16 if warnings else _MOST_MODES
    modes = Modes.of([mode.normal for mode in kept[:count]], mass[:count])
    return Search(modes, loose, tuple(warnings))
