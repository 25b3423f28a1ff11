"""The flows of a model, checked and split into moves between stages."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf.epidemics._compartments.chain import MOST_STAGES, Layout
from pymc_mixbf.epidemics._compartments.flows import Contact, Flow, Period
from pymc_mixbf.epidemics._compartments.parameters import ZERO, Course, Parameters
from pymc_mixbf.epidemics._ranges import PEOPLE, POSITIVE, RATE

Era = Mapping[Course, int]  # the position of each parameter's value, while none changes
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
    seen: bool = False
    missed: bool = False


@dataclass(frozen=True)
class Network:
    stages: Mapping[str, range]  # of each compartment
    moves: tuple[Move, ...]
    counted: range  # the stages whose prevalence is seen
    reporting: Course

    @property
    def size(self) -> int:
        return sum(map(len, self.stages.values()))

    @property
    def courses(self) -> list[Course]:
        own = ([m.rate, m.imported, *(course for _, course in m.weights)] for m in self.moves)
        return list(dict.fromkeys([self.reporting, *(c for courses in own for c in courses)]))

    def downstream(self, stages: Iterable[int]) -> set[int]:
        """Where people in these stages are or can get to."""
        reached = set(stages)
        for _ in range(self.size):
            reached |= {move.target for move in self.moves if move.source in reached}
        return reached

    @property
    def repeats(self) -> bool:
        """Whether one person can be seen to make the seen flow twice."""
        seen = [move for move in self.moves if move.seen]
        return any(a.source in self.downstream([b.target]) for a in seen for b in seen)

    def start(self, initial: Any, parameters: Parameters) -> list[int]:
        """The position of the number in each stage at time 0."""
        if not isinstance(initial, Mapping):
            raise ModelError(
                "initial must map compartments to their numbers at time 0, such as "
                f"{{'S': 99, 'I': 1}}, not {initial!r}."
            )
        positions = [ZERO] * self.size
        for name, people in initial.items():
            _require(name, self.stages, "initial names", "compartments that the flows use")
            positions[self.stages[name][0]] = parameters.position(
                f"initial[{name!r}]", people, PEOPLE
            )
        if set(positions) == {ZERO}:
            raise ModelError("initial has nobody in any compartment.")
        return positions

    def layout(self, eras: Sequence[Era], starts: Sequence[list[int]], *, all_seen: bool) -> Layout:
        """With `all_seen`, no event goes unreported, and there need be no move for those."""
        moves = [*self.moves]
        if not all_seen:
            moves = [c for m in moves for c in [m, *[replace(m, seen=False, missed=True)] * m.seen]]
        weight = np.full((len(eras), len(moves), self.size), ZERO)
        counted, relevant = np.zeros((2, self.size), bool)
        counted[self.counted] = relevant[self.counted] = True
        for j, move in enumerate(moves):
            relevant[move.source] = True
            for stage, course in move.weights:
                weight[:, j, stage], relevant[stage] = [era[course] for era in eras], True
        return Layout(
            np.array([move.source for move in moves]),
            np.array([move.target for move in moves]),
            np.array([move.stages for move in moves]),
            np.array([move.seen for move in moves]),
            np.array([move.missed for move in moves]),
            counted,
            relevant,
            np.array([[era[move.rate] for move in moves] for era in eras]),
            np.array([[era[move.imported] for move in moves] for era in eras]),
            weight,
            np.array([era[self.reporting] for era in eras]),
            np.array(starts),
        )


def make_network(
    flows: Any, seen: Any, reporting: Course, parameters: Parameters, *, surveyed: bool
) -> Network:
    """`surveyed` says that `seen` is a compartment, and not a flow."""
    if not isinstance(flows, Mapping) or not flows:
        raise ModelError(
            "flows must map names to flows, such as {'removal': period('I', 'R', mean=7)}, not "
            f"{flows!r}."
        )
    for name, flow in flows.items():
        if not isinstance(flow, Flow):
            raise ModelError(f"The flow {name!r} must be a contact(...) or a period(...).")
    stages = _stages(flows)
    if surveyed:
        _require(seen, stages, "For Prevalence, seen names", "compartments")
    else:
        _require(seen, flows, "For Events, seen names", "flows")
    moves = [m for name, flow in flows.items() for m in _moves(name, flow, stages, parameters)]
    moves = [replace(move, seen=not surveyed and move.flow == seen) for move in moves]
    return Network(stages, tuple(moves), stages[seen] if surveyed else range(0), reporting)


def _require(name: Any, known: Mapping[str, Any], subject: str, kind: str) -> None:
    if not isinstance(name, str) or name not in known:
        listed = ", ".join(map(repr, known))
        raise ModelError(f"{subject} {name!r}, which is not one of the {kind}: {listed}.")


def _stages(flows: Mapping[str, Flow]) -> dict[str, range]:
    lengths = {name: 1 for flow in flows.values() for name in (flow.source, flow.target)}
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
    ends = np.cumsum(list(lengths.values())).tolist()
    return {name: range(end - lengths[name], end) for name, end in zip(lengths, ends, strict=True)}


def _moves(
    name: str, flow: Flow, stages: Mapping[str, range], parameters: Parameters
) -> list[Move]:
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
