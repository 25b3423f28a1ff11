"""Look for the modes of a density: from dispersed starts, and from changes to the best so far."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._mixtures.component import CovarianceFactor, MixtureComponent
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._proposals.sources.newton import Normals, Solver
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._stats.ratios import log_sum, normalised

_NEGLIGIBLE = 18.0  # log mass below the largest mode's: under any MCSE
_MOST_MODES = 256  # every point is weighed against each
_MOST_STARTS = 4096
_FIRST_SECONDS, _FIRST_STARTS = 0.15, 96  # nominal; a seventh of a small comparison
_MOST_PASSES = 40  # of Newton's method; three times the usual number
_WAYPOINTS = np.array([0.0, 0.13, 0.31, 0.5, 0.62, 0.85, 1.0])  # uneven, to miss periodic peaks
_VALLEY = 0.3  # a dip in the log density that makes two modes distinct
_BENT = 4.0  # the fall in log density a standard deviation to either side, where a normal's is 0.5
_FEW_MODES = 8  # so few are each a mode in its own right, and no sign of a ridge or of many more
_UNSEEN_TO_STOP, _UNSEEN_TO_WARN = 0.002, 0.03  # shares of the mass
_STARTS_PER_MODE = 100  # a mode with a twentieth of the average basin is then seldom missed
_MOST_ELEMENTS = 4_000_000  # held at once
_RUGGED = 0.1  # share of the starts that end at a height of their own: many modes are then unseen
# In a generation: nominal seconds for candidates, and again for optimising the best of them.
_GENERATION_SECONDS, _MOST_LEADS = 1.0, 128
_MOST_GENERATIONS, _IDLE_GENERATIONS = 16, 3  # so many in a row that add no mass end the search
_APART = 10.0  # log density above what the known modes predict: not merely a heavy tail of one


@dataclass
class Mode:
    normal: MixtureComponent
    log_mass: float  # by Laplace's approximation
    is_bent: bool  # whether the density curves away from that approximation, as a ridge does
    hits: int = 1
    parent: "Mode | None" = None  # a mode with no valley between, as beside a kink


class ModeSearch:
    """Optimises from the first few starts, and on request from more while they find new modes."""

    def __init__(
        self, solver: Solver, starts: FloatArray, scale: FloatArray, rng: np.random.Generator
    ) -> None:
        self._solver, self._starts, self._scale, self._rng = solver, starts, scale, rng
        self._found: list[Mode] = []
        self._used = 0
        self._heights = np.empty(0)  # the log mass at the end of each optimisation
        self._last_gain: float | None = None  # share of the mass that the last generations added
        self.loose = starts[:0]  # where no proper mode was found: at an edge, or in a funnel
        affordable = _FIRST_SECONDS / self._solver.optimisation_cost
        self.first_starts = int(np.clip(affordable, 6 if affordable > 1 else 3, _FIRST_STARTS))

    @property
    def first_cost(self) -> float:
        return self.first_starts * self._solver.optimisation_cost

    @property
    def modes(self) -> list[Mode]:
        """Those that matter, the heaviest first."""
        found = sorted(self._found, key=lambda mode: -mode.log_mass)
        return [mode for mode in found if mode.log_mass > found[0].log_mass - _NEGLIGIBLE]

    @property
    def distinct(self) -> int:
        return sum(mode.parent is None for mode in self.modes)

    @property
    def _unseen(self) -> float:
        """A guide to what more searching would find. Good and Turing's is the mass hit seldom."""
        if self._last_gain is not None:
            return self._last_gain
        if not (found := [mode for mode in self._found if mode.parent is None]):
            return 0.0
        mass = normalised(np.array([mode.log_mass for mode in found]))
        seldom = [{1: 1.0, 2: 0.25, 3: 0.05}.get(mode.hits, 0.0) for mode in found]
        return float(mass @ seldom) * self.has_several

    @property
    def has_several(self) -> bool:
        """Counting those that have no mass to speak of."""
        return self.distinct > 1 or bool(np.ptp(self._heights) > _NEGLIGIBLE)

    @property
    def _is_rugged(self) -> bool:
        once = np.count_nonzero(np.unique(self._heights.round(1), return_counts=True)[1] == 1)
        return int(once) > max(_FEW_MODES, _RUGGED * self._used) and not self.is_ridge

    @property
    def is_ridge(self) -> bool:
        """Whether the optimisations end at many places along a curved ridge."""
        modes = self.modes
        return len(modes) > _FEW_MODES and 2 * sum(mode.is_bent for mode in modes) > len(modes)

    @property
    def is_settled(self) -> bool:
        """Whether more starts are unlikely to find a mode that matters."""
        if not self._found or self._last_gain is not None:
            return True
        thorough = not self.has_several or self._used >= _STARTS_PER_MODE * self.distinct
        return thorough and self._unseen < _UNSEEN_TO_STOP

    @property
    def may_have_missed(self) -> bool:
        """Whether modes that matter were probably not found, or are too many to use."""
        if not self.modes:
            return False
        mass = normalised(np.array([mode.log_mass for mode in self.modes]))
        return bool(self._unseen >= _UNSEEN_TO_WARN or mass[_MOST_MODES:].sum() >= 1e-3)

    def mixture(self) -> Mixture:
        # A result that is flagged anyway is not worth the time that many components take.
        kept = self.modes[: _MOST_MODES // 16 if self.may_have_missed else _MOST_MODES]
        mass = normalised(np.array([mode.log_mass for mode in kept]))
        return Mixture.of([mode.normal for mode in kept], mass)

    def run(self, seconds: float, until_settled: bool = True) -> None:
        """Double the starts until `seconds` (nominal) are spent in all, or it is settled."""
        most = max(self.first_starts, int(seconds / self._solver.optimisation_cost))
        most = min(len(self._starts), _MOST_STARTS, most)
        while self._used < most and not self.is_ridge:
            if until_settled and self._used and self.is_settled:
                break
            end = min(most, max(self.first_starts, 2 * self._used))
            self._optimise(self._starts[self._used : end])
            self._used = end
            if self._is_rugged and self._unseen >= _UNSEEN_TO_WARN:
                self._evolve()
        if (
            self._found
            and self.distinct <= 2 * _FEW_MODES
            and self._solver.optimisation_cost < 0.01
        ):
            self.follow(self._unexplained(self._starts, 3.0)[:16])  # the flanks of narrow peaks

    def follow(self, leads: FloatArray) -> list[Mode]:
        """Optimise from points that were picked out, and so say nothing of what is unseen."""
        known = len(self._found)
        self._optimise(leads)
        for mode in self._found[known:]:
            mode.hits += 3
        return self._found[known:]

    def _evolve(self) -> None:
        """Redraw some coordinates of the best modes from the prior, and optimise the best of those.

        Narrow modes that a whole draw from the prior would never hit are found a part at a time.
        """
        target, masses = self._solver.target, [self._log_mass]
        leads = min(_MOST_LEADS, 4 + int(_GENERATION_SECONDS / self._solver.optimisation_cost))
        count = min(int(_GENERATION_SECONDS / target.cost), _MOST_ELEMENTS // target.dimension)
        for _ in range(_MOST_GENERATIONS):
            self.follow(self._unexplained(self._redrawn(count), _APART)[:leads])
            masses.append(self._log_mass)
            self._last_gain = -np.expm1(masses[-_IDLE_GENERATIONS - 1 :][0] - masses[-1])
            if len(masses) > _IDLE_GENERATIONS and self._last_gain < _UNSEEN_TO_STOP:
                break

    @property
    def _log_mass(self) -> float:
        return float(log_sum(np.array([mode.log_mass for mode in self._found])))

    def _redrawn(self, count: int) -> FloatArray:
        modes, rng, d = self.modes, self._rng, len(self._scale)
        flattened = normalised(np.array([mode.log_mass for mode in modes]) / 2)
        x = np.array([mode.normal.centre for mode in modes])
        x = x[rng.choice(len(modes), count, p=flattened)]
        redrawn = rng.random((count, d)) < rng.uniform(1 / d, min(0.6, 4 / d), (count, 1))
        rows, columns = np.nonzero(redrawn)
        x[rows, columns] = self._starts[rng.integers(len(self._starts), size=len(rows)), columns]
        return x[redrawn.any(axis=1)]

    def _unexplained(self, x: FloatArray, margin: float) -> FloatArray:
        """The points, highest first, whose log density the modes understate by `margin`."""
        logp = self._solver.target.logp(x)
        rows = np.argsort(-logp)[: 4 * _MOST_STARTS]
        for mode in self.modes:
            rows = rows[logp[rows] > mode.normal.log_density(x[rows]) + mode.log_mass + margin]
        return x[rows]

    def _optimise(self, starts: FloatArray) -> None:
        step = max(1, _MOST_ELEMENTS // self._solver.elements)
        for first in range(0, len(starts), step):
            self._add(
                *self._solver.optimise(
                    starts[first : first + step],
                    np.minimum(self._scale, 10.0),
                    _MOST_PASSES,
                    tolerance=1e-4,
                )
            )

    def _add(self, normals: Normals, logp: FloatArray, converged: BoolArray) -> None:
        log_mass = logp + normals.log_det + len(self._scale) / 2 * np.log(2 * np.pi)
        left = converged & np.isfinite(log_mass)
        self._heights = np.append(self._heights, log_mass[left])
        left &= log_mass > self._heights.max(initial=-np.inf) - _NEGLIGIBLE

        def claim(mode: Mode) -> None:
            offset = mode.normal.factor.solve(normals.centre - mode.normal.centre)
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
            normal = self._as_component(normals[[i]])
            claim(mode := Mode(normal, log_mass[i], self._is_bent(normal, logp[i])))
            mode.parent = self._joined(mode)
            if mode.parent is not None:
                mode.parent.hits += mode.hits
            if mode.parent is None or sum(m.parent is mode.parent for m in self._found) < 3:
                self._found.append(mode)
        self.loose = np.concatenate([self.loose, normals.centre[~converged]])

    def _as_component(self, normal: Normals) -> MixtureComponent:
        d = normal.centre.shape[1]
        factor = self._solver.offsets(normal, np.eye(d)[None])[0].T
        return MixtureComponent.normal(normal.centre[0], CovarianceFactor.of(factor))

    def _is_bent(self, normal: MixtureComponent, top: float) -> bool:
        axis = normal.factor.times(normal.factor.axes[:, 0])
        sides = self._solver.target.logp(normal.centre + np.outer([-1, 1], axis))
        return bool(top - sides.max() > _BENT)

    def _joined(self, mode: Mode) -> Mode | None:
        """One of the nearest other modes that can be reached without going down."""
        others = [other for other in self._found if other.parent is None]
        if not others:
            return None
        offsets = np.array([other.normal.centre for other in others]) - mode.normal.centre
        nearest = np.argsort(np.linalg.norm(mode.normal.factor.solve(offsets), axis=1))[:3]
        lines = mode.normal.centre + _WAYPOINTS[:, None, None] * offsets[nearest]
        logp = self._solver.target.logp(lines.reshape(-1, lines.shape[2])).reshape(lines.shape[:2])
        level = logp.min(axis=0) > logp[[0, -1]].min(axis=0) - _VALLEY
        return others[nearest[np.argmax(level)]] if level.any() else None
