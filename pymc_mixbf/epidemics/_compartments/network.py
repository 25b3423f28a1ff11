"""The flows of a model, checked and split into moves between stages."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import BoolArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import MOST_STAGES, NO_SERIES, SURVEYS, Layout
from pymc_mixbf.epidemics._compartments.flows import Birth, Contact, Flow, Period
from pymc_mixbf.epidemics._compartments.parameters import ONE, ZERO, Course, Parameters
from pymc_mixbf.epidemics._compartments.series import Series
from pymc_mixbf.epidemics._ranges import POSITIVE, RATE, Range

Stages = Mapping[str | None, range]  # of each compartment, and under None the world outside
_NOTHING = Course("nothing", ZERO)


@dataclass(frozen=True)
class Move:
    flow: str | None  # None between the stages of one period
    source: int
    target: int
    rate: Course
    stages: int = 0
    imported: Course = _NOTHING
    weights: tuple[tuple[int, Course], ...] = ()
    seen: int = NO_SERIES
    missed: int = NO_SERIES


@dataclass(frozen=True)
class Network:
    stages: Stages
    moves: tuple[Move, ...]
    series: tuple[Series, ...]

    @property
    def size(self) -> int:
        return sum(map(len, self.stages.values()))

    @property
    def outside(self) -> int:
        return self.stages[None][0] if None in self.stages else -1

    @cached_property
    def courses(self) -> list[Course]:
        """Each series' reporting, then each one's dispersion, and then those of the moves."""
        reports = [*(s.reporting for s in self.series), *(s.dispersion for s in self.series)]
        own = ([m.rate, m.imported, *(course for _, course in m.weights)] for m in self.moves)
        return list(dict.fromkeys([*reports, _NOTHING, *(c for courses in own for c in courses)]))

    def _downstream(self, stages: Iterable[int]) -> set[int]:
        """Where people in these stages are or can get to, within the population."""
        reached = set(stages)
        for _ in range(self.size):
            reached |= {m.target for m in self.moves if m.source in reached} - {self.outside}
        return reached

    def most_seen(self, series: int, start: list[int], parameters: Parameters) -> float:
        """The most events in all, or the most people in one survey, that a series can have."""
        seen = [m for m, adds in zip(self.moves, self._fixed.adds, strict=True) if adds[series]]
        visible = {*np.flatnonzero(self._fixed.reads[series]), *(move.source for move in seen)}
        people = [
            None if stage == self.outside else parameters.number(position)
            for stage, position in enumerate(start)
            if (position != ZERO or stage == self.outside) and visible & self._downstream([stage])
        ]
        repeats = any(a.source in self._downstream([b.target]) for a in seen for b in seen)
        return np.inf if None in people or (people and repeats) else sum(filter(None, people))

    def start(self, initial: Any, parameters: Parameters, allowed: Range) -> list[int]:
        """The position of the number in each stage as the outbreak starts."""
        if not isinstance(initial, Mapping):
            raise ModelError(
                "initial must map compartments to their numbers at time 0, such as "
                f"{{'S': 99, 'I': 1}}, not {initial!r}."
            )
        positions = [ZERO] * self.size
        for name, people in initial.items():
            _require(name, self.stages, "initial names", "compartments that the flows use")
            positions[self.stages[name][0]] = parameters.position(
                f"initial[{name!r}]", people, allowed
            )
        if set(positions) == {ZERO} and all(m.source != self.outside for m in self.moves):
            raise ModelError("initial has nobody in any compartment.")
        return positions

    def layout(
        self, positions: IntArray, watched: BoolArray, running: BoolArray, starts: IntArray
    ) -> Layout:
        """`positions` has a row for each era, with the position of each course's value."""
        fixed = self._fixed
        return fixed._replace(
            rate=positions.take(fixed.rate, axis=1),
            imported=positions.take(fixed.imported, axis=1),
            weight=positions.take(fixed.weight, axis=1),
            reporting=np.where(watched, positions[:, : len(self.series)], ZERO).copy(),
            watched=watched,
            running=running,
            initial=starts,
        )

    @cached_property
    def _fixed(self) -> Layout:
        """What is the same in every era. A parameter is given by its place in `courses`."""
        moves, size, place = self.moves, self.size, self.courses.index
        weight = np.full((len(moves), size), place(_NOTHING))
        adds = np.zeros((len(moves), len(self.series)), bool)
        reads = np.zeros((len(self.series), size + len(self.series)), bool)
        for s, series in enumerate(self.series):
            if series.kind == SURVEYS:
                reads[s, [stage for name in series.names for stage in self.stages[name]]] = True
            else:
                reads[s, size + s] = True
                adds[:, s] = [move.flow in series.names and move.missed != s for move in moves]
        relevant = np.asarray(reads[:, :size].any(axis=0))
        for j, move in enumerate(moves):
            relevant[move.source] |= move.source != self.outside
            for stage, course in move.weights:
                weight[j, stage], relevant[stage] = place(course), True
        drivers = [[stage for stage, _ in move.weights] for move in moves]
        by_era: Any = None
        return Layout(
            source=np.array([move.source for move in moves]),
            target=np.array([move.target for move in moves]),
            stages=np.array([move.stages for move in moves]),
            by=np.array([(min(x), max(x) + 1) if x else (0, 0) for x in drivers], np.uint64),
            seen=np.array([move.seen for move in moves]),
            missed=np.array([move.missed for move in moves]),
            adds=adds,
            reads=reads,
            relevant=relevant,
            outside=self.outside,
            rate=np.array([place(move.rate) for move in moves]),
            imported=np.array([place(move.imported) for move in moves]),
            weight=weight,
            **dict.fromkeys(["reporting", "watched", "running", "initial"], by_era),
        )


def make_network(
    flows: Any, series: tuple[Series, ...], parameters: Parameters, *, has_gaps: Sequence[bool]
) -> Network:
    """`has_gaps` says of each series whether there is any time at which it is not watched."""
    if not isinstance(flows, Mapping) or not flows:
        raise ModelError(
            "flows must map names to flows, such as {'removal': period('I', 'R', mean=7)}, not "
            f"{flows!r}."
        )
    for name, flow in flows.items():
        if not isinstance(flow, Flow):
            raise ModelError(
                f"The flow {name!r} must be a contact(...), a period(...) or a birth(...)."
            )
    stages = _stages(flows)
    moves = [m for name, flow in flows.items() for m in _moves(name, flow, stages, parameters)]
    for s, one in enumerate(series):
        for name in one.names:
            if one.kind == SURVEYS:
                _require(name, stages, "For Prevalence, seen names", "compartments")
            else:
                _require(name, flows, "For Events, seen names", "flows")
        if one.is_matched:
            chances = {one.reporting.first, *(position for _, position in one.reporting.changes)}
            misses = has_gaps[s] or chances != {ONE}
            moves = [c for move in moves for c in _copies(move, s, one, misses=misses)]
    return Network(stages, tuple(moves), series)


def _copies(move: Move, index: int, series: Series, *, misses: bool) -> list[Move]:
    if move.flow not in series.names:
        return [move]
    return [replace(move, seen=index), *[replace(move, missed=index)] * misses]


def _require(name: Any, known: Mapping[Any, Any], subject: str, kind: str) -> None:
    if not isinstance(name, str) or name not in known:
        listed = ", ".join(repr(key) for key in known if key is not None)
        raise ModelError(f"{subject} {name!r}, which is not one of the {kind}: {listed}.")


def _stages(flows: Mapping[str, Flow]) -> Stages:
    lengths = {name: 1 for flow in flows.values() for name in flow.compartments}
    for flow in flows.values():
        if isinstance(flow, Period) and flow.stages > 1:
            if lengths[flow.source] > 1:
                raise ModelError(
                    f"Two periods from {flow.source!r} have several stages, and only one may. "
                    "Send people to a compartment for each, by competing periods of one stage."
                )
            lengths[flow.source] = flow.stages
    if (size := sum(lengths.values())) > MOST_STAGES:
        raise ModelError(f"The compartments have {size} stages, and the limit is {MOST_STAGES}.")
    if any(isinstance(flow, Birth) or flow.target is None for flow in flows.values()):
        lengths[None] = 1
    ends = np.cumsum(list(lengths.values())).tolist()
    return {name: range(end - lengths[name], end) for name, end in zip(lengths, ends, strict=True)}


def _moves(name: str, flow: Flow, stages: Stages, parameters: Parameters) -> list[Move]:
    sources, target = stages[flow.source], stages[flow.target][0]
    if isinstance(flow, Period):
        mean = parameters.course(f"the mean of {name!r}", flow.mean, POSITIVE)
        if flow.stages == 1:
            return [Move(name, source, target, mean, 1) for source in sources]
        inner = [Move(None, source, source + 1, mean, flow.stages) for source in sources[:-1]]
        return [*inner, Move(name, sources[-1], target, mean, flow.stages)]
    assert isinstance(flow, Contact)
    rate = parameters.course(f"the rate of {name!r}", flow.rate, RATE)
    imported = parameters.course(f"imported in {name!r}", flow.imported, RATE)
    weights = []
    for by, weight in flow.by.items():
        _require(by, stages, f"In {name!r}, by names", "compartments that the flows use")
        course = parameters.course(f"the weight of {by!r} in {name!r}", weight, RATE)
        weights += [(stage, course) for stage in stages[by]]
    return [Move(name, source, target, rate, 0, imported, tuple(weights)) for source in sources]
