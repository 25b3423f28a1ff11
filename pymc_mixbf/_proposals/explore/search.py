"""Look for the modes of a density from dispersed starts."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._proposals.explore.newton import Normals, Solver
from pymc_mixbf._proposals.maps.affine import AffineMap, Shape
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.ratios import normalised

_NEGLIGIBLE = 18.0  # log mass below the largest mode's: under any MCSE
_MOST_MODES = 256  # every point is weighed against each
_MOST_STARTS = 4096
_FIRST_SECONDS, _FIRST_STARTS = 0.15, 96  # nominal; a seventh of a small comparison
_MOST_PASSES = 40
_WAYPOINTS = np.array([0.0, 0.13, 0.31, 0.5, 0.62, 0.85, 1.0])  # uneven, to miss periodic peaks
_VALLEY = 0.3  # a dip in the log density that makes two modes distinct
_BENT = 4.0  # the fall in log density a standard deviation to either side, where a normal's is 0.5
_FEW_BENDS = 8  # so few bent modes are each a mode in its own right
_UNSEEN_TO_STOP, _UNSEEN_TO_WARN = 0.002, 0.03  # shares of the mass
_STARTS_PER_MODE = 12  # a mode with an average basin is then missed once in e^12 times
_MOST_ELEMENTS = 4_000_000
RIDGE = (
    "its posterior lies along a thin curved ridge, which the proposals may not follow. The data "
    "fix only a combination of its parameters: make that a parameter of its own."
)


@dataclass
class Mode:
    normal: AffineMap
    log_mass: float  # by Laplace's approximation
    is_bent: bool  # whether the density curves away from that approximation, as a ridge does
    hits: int = 1
    parent: "Mode | None" = None  # a mode with no valley between, as beside a kink


class Search:
    """Climbs from the first few starts, and on request from more while they end in new places."""

    def __init__(self, solver: Solver, starts: FloatArray, scale: FloatArray) -> None:
        self._solver, self._starts, self._scale = solver, starts, scale
        self._found: list[Mode] = []
        self._used = 0
        self.loose = starts[:0]  # where climbs found no proper mode: at an edge, or in a funnel
        affordable = _FIRST_SECONDS / self._solver.climb_cost
        self.first_starts = int(np.clip(affordable, 6 if affordable > 1 else 3, _FIRST_STARTS))

    @property
    def first_cost(self) -> float:
        return self.first_starts * self._solver.climb_cost

    @property
    def modes(self) -> list[Mode]:
        """Those that matter, the heaviest first."""
        found = sorted(self._found, key=lambda mode: -mode.log_mass)
        return [mode for mode in found if mode.log_mass > found[0].log_mass - _NEGLIGIBLE]

    @property
    def _distinct(self) -> int:
        return sum(mode.parent is None for mode in self.modes)

    @property
    def _unseen(self) -> float:
        """Good and Turing's guide to what more starts would find: the mass of modes hit seldom."""
        found = [mode for mode in self._found if mode.parent is None]
        if len(found) < 2:
            return 0.0
        mass = normalised(np.array([mode.log_mass for mode in found]))
        return float(mass @ [{1: 1.0, 2: 0.25, 3: 0.05}.get(mode.hits, 0.0) for mode in found])

    @property
    def is_ridge(self) -> bool:
        """Whether the climbs end at many places along a curved ridge, not at modes of their own."""
        modes = self.modes
        return len(modes) > _FEW_BENDS and 2 * sum(mode.is_bent for mode in modes) > len(modes)

    @property
    def is_settled(self) -> bool:
        """Whether more starts are unlikely to find a mode that matters."""
        peaks = sum(mode.parent is None for mode in self._found)
        thorough = peaks < 2 or self._used >= _STARTS_PER_MODE * self._distinct
        return thorough and self._unseen < _UNSEEN_TO_STOP

    @property
    def warning(self) -> str | None:
        if not self.modes:
            return None
        mass = normalised(np.array([mode.log_mass for mode in self.modes]))
        if self._unseen < _UNSEEN_TO_WARN and mass[_MOST_MODES:].sum() < 1e-3:
            return None
        if self.is_ridge:
            return RIDGE
        return (
            f"its posterior has many modes ({self._distinct} found from {self._used} starts), and "
            "others that matter may have been missed. Remove symmetries, for instance with an "
            "ordered transform, or narrow the priors, or give an initval near the main mode."
        )

    @property
    def modes_warning(self) -> str | None:
        """For a proposal that does not rest on the climbs alone, and so can follow a ridge."""
        return None if self.is_ridge else self.warning

    def mixture(self) -> MapMixture:
        # A result that is flagged anyway is not worth the time that many maps take.
        kept = self.modes[: _MOST_MODES // 16 if self.warning else _MOST_MODES]
        mass = normalised(np.array([mode.log_mass for mode in kept]))
        return MapMixture.of([mode.normal for mode in kept], mass)

    def run(self, seconds: float) -> None:
        """Double the starts until the search is settled, or `seconds` (nominal) are spent."""
        most = max(self.first_starts, int(seconds / self._solver.climb_cost))
        most = min(len(self._starts), _MOST_STARTS, most)
        while self._used < most and not (self._used and (self.is_settled or self.is_ridge)):
            end = min(most, max(self.first_starts, 2 * self._used))
            while self._used < end:
                last = min(end, self._used + max(1, _MOST_ELEMENTS // self._solver.elements))
                self._climb(self._starts[self._used : last])
                self._used = last
        if self._found and self._distinct <= 16 and self._solver.climb_cost < 0.01:
            self.follow(self._unexplained())

    def follow(self, leads: FloatArray) -> None:
        """Climb from points that were picked out, and so say nothing of how many modes are left."""
        known = len(self._found)
        self._climb(leads)
        for mode in self._found[known:]:
            mode.hits += 3

    def _climb(self, starts: FloatArray) -> None:
        scale = np.minimum(self._scale, 10.0)
        normals, logp, converged = self._solver.climb(starts, scale, _MOST_PASSES, tolerance=1e-4)
        log_mass = logp + normals.log_det + starts.shape[1] / 2 * np.log(2 * np.pi)
        left = converged & np.isfinite(log_mass)

        def claim(mode: Mode) -> None:
            offset = mode.normal.shape.solve(normals.centre - mode.normal.centre)
            same = (
                left & (np.linalg.norm(offset, axis=1) < 0.5) & (abs(log_mass - mode.log_mass) < 1)
            )
            left[same] = False
            mode.hits += int(same.sum())

        for mode in self._found:
            claim(mode)
        while left.any():
            i = int(np.argmax(np.where(left, log_mass, -np.inf)))
            left[i] = False
            normal = self._as_map(normals[[i]])
            claim(mode := Mode(normal, log_mass[i], self._is_bent(normal, logp[i])))
            mode.parent = self._joined(mode)
            if mode.parent is not None:
                mode.parent.hits += mode.hits
            if mode.parent is None or sum(m.parent is mode.parent for m in self._found) < 3:
                self._found.append(mode)
        self.loose = np.concatenate([self.loose, normals.centre[~converged]])

    def _as_map(self, normal: Normals) -> AffineMap:
        d = normal.centre.shape[1]
        factor = self._solver.offsets(normal, np.eye(d)[None])[0].T
        return AffineMap.normal(normal.centre[0], Shape.from_factor(factor))

    def _is_bent(self, normal: AffineMap, top: float) -> bool:
        axis = normal.shape.times(normal.shape.axes[:, 0])
        sides = self._solver.target.logp(normal.centre + np.outer([-1, 1], axis))
        return bool(top - sides.max() > _BENT)

    def _joined(self, mode: Mode) -> Mode | None:
        """One of the nearest other modes that can be reached without going down."""
        others = [other for other in self._found if other.parent is None]
        if not others:
            return None
        offsets = np.array([other.normal.centre for other in others]) - mode.normal.centre
        nearest = np.argsort(np.linalg.norm(mode.normal.shape.solve(offsets), axis=1))[:3]
        lines = mode.normal.centre + _WAYPOINTS[:, None, None] * offsets[nearest]
        logp = self._solver.target.logp(lines.reshape(-1, lines.shape[2])).reshape(lines.shape[:2])
        level = logp.min(axis=0) > logp[[0, -1]].min(axis=0) - _VALLEY
        return others[nearest[np.argmax(level)]] if level.any() else None

    def _unexplained(self) -> FloatArray:
        """The highest starts that the known modes do not account for: flanks of narrow peaks."""
        logp = self._solver.target.logp(self._starts)
        rows = np.argsort(-logp)[:_MOST_STARTS]
        predicted = [m.normal.log_density(self._starts[rows]) + m.log_mass for m in self._found]
        return self._starts[rows[logp[rows] > np.max(predicted, axis=0) + 3][:16]]
