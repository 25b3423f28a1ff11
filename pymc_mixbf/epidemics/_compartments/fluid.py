"""The likeliest flow of a fluid through the compartments, given the data.

Each move's odds are tilted, until the mean path is the one that best trades its divergence from the
model against its misfit to the data. That is a problem of optimal control, solved here by iterated
linear-quadratic steps (Li and Todorov 2004).
"""

from math import exp, expm1, log, log1p
from typing import NamedTuple

import numpy as np

from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._compartments.cells import COPY, REPORT, Turns
from pymc_mixbf.epidemics._compartments.chain import Chain, Legs, hazard, make_move, true_number
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel, loop_kernel

TRACE = 1e-9  # of a person, which keeps logarithms finite
_FIRMNESS = (2.0, 30.0, 1000.0)  # of an exact observation, in Poisson ones: loose at first
_MOST_ROUNDS = 25  # for each firmness; five to ten are usual
_SETTLED = 0.1  # a fall in cost, in units of log-likelihood, that is not worth another round
_LONGEST_STEP = 2.0  # in the log of a tilt, beyond which the quadratic model is not believed
_MOST_EXPOSURE = 30.0  # at which all but 1e-13 of the people move


class Path(NamedTuple):
    """One row for each turn. With fixed steps, a state ends in a copy of the stages."""

    state: FloatArray  # before the turn
    control: FloatArray  # added to the log odds of moving
    exposure: FloatArray  # the model's hazard times the duration
    usual: FloatArray  # the model's chance of moving
    chance: FloatArray  # the tilted one


@inline_kernel
def _misfit(
    chain: Chain, legs: Legs, leg: int, series: int, present: float, firmness: float
) -> tuple[float, float, float]:
    """A report's cost, a deviance, with its slope and its curvature in the true number."""
    found, chance = legs.value[leg, series], chain.reporting[leg, series]
    present += TRACE
    mean, excess = chance * present + TRACE, max(chain.excess[leg, series], TRACE)
    gap = log(found / mean) if found else 0.0
    if legs.binomial[series]:
        weight = 1 / (1 - chance + chance / firmness)
        if found == 0:
            return log(weight) * present, log(weight), 0.0
        cost = weight * (mean - found + found * gap)
    else:
        weight = 1 / (1 + excess * mean)
        cost = found * gap - (found + 1 / excess) * (log1p(excess * found) - log1p(excess * mean))
        if found == 0:
            return cost, weight * chance, 0.0
    # With this curvature, a step in the log of `present` would land on the report.
    curvature = ((found - mean) / gap if abs(gap) > 1e-6 else mean) / present**2
    return cost, weight * (mean - found) / present, weight * curvature


@inline_kernel
def _compounding(chain: Chain, legs: Legs, era: int, move: int, duration: float) -> float:
    """For each person in the source: how much those who move add to the others' exposure."""
    return 0.0 if legs.step else 0.5 * duration * chain.contact[era, move, chain.target[move]]


@inline_kernel
def rates_column(chain: Chain, legs: Legs) -> int:
    """Where those stages begin, in a state, from which a turn takes its people and its rates."""
    return chain.reads.shape[1] if legs.step else 0


@inline_kernel
def _exposure(chain: Chain, legs: Legs, turns: Turns, k: int, state: FloatArray) -> float:
    j, era, base = turns.move[k], legs.era[turns.leg[k]], rates_column(chain, legs)
    exposure = hazard(chain, era, j, state, k, base) * turns.duration[k]
    if legs.step:  # competing moves share those who leave
        leaving = exposure
        for other in range(chain.source.size):
            if other != j and chain.source[other] == chain.source[j]:
                leaving += hazard(chain, era, other, state, k, base) * turns.duration[k]
        if leaving > exposure:
            exposure = -log1p(expm1(-leaving) * exposure / leaving)
    else:
        compounding = _compounding(chain, legs, era, j, turns.duration[k])
        exposure *= 1 + min(compounding * state[k, chain.source[j]], 1.0)
    return min(max(exposure, 1e-200), _MOST_EXPOSURE)


@loop_kernel
def _roll(
    chain: Chain,
    legs: Legs,
    turns: Turns,
    old: Path,
    gains: FloatArray,
    stride: float,
    firmness: float,
    new: Path,
) -> float:
    """Follow the old controls, corrected by the gains. Fills `new`, and returns its cost."""
    state, size, base, cost = new.state, chain.relevant.size, rates_column(chain, legs), 0.0
    n = state.shape[1]
    for k in range(turns.move.size):
        j, leg = turns.move[k], turns.leg[k]
        for i in range(n):
            state[k + 1, i] = state[k, i]
        if j < 0:
            for i in range(size if j == COPY else 0):
                state[k + 1, base + i] = state[k, i]
            for s in range(legs.kind.size if j == REPORT else 0):
                if legs.closes[leg, s]:
                    cost += _misfit(chain, legs, leg, s, true_number(chain, s, state, k), firmness)[
                        0
                    ]
                    state[k + 1, size + s] = 0.0
            continue
        source = chain.source[j]
        people, exposure = state[k, base + source], _exposure(chain, legs, turns, k, state)
        usual = -expm1(-exposure)
        new.exposure[k], new.usual[k] = exposure, usual
        if turns.barred[k]:
            new.control[k], new.chance[k], cost = 0.0, 0.0, cost + people * exposure
            continue
        change = stride * gains[k, n]
        for i in range(n):
            change += gains[k, i] * (state[k, i] - old.state[k, i])
        control = old.control[k] + min(max(change, -_LONGEST_STEP), _LONGEST_STEP)
        odds = usual * exp(control)
        scale = 1 - usual + odds
        new.control[k], new.chance[k] = control, odds / scale
        moved = people * odds / scale
        cost += moved * control - people * log1p(odds - usual)
        make_move(chain, legs.era[leg], j, moved, state, k + 1)
        state[k + 1, source] = max(state[k + 1, source], 0.0)
    return cost


@loop_kernel
def _before_reports(
    chain: Chain,
    legs: Legs,
    leg: int,
    state: FloatArray,
    row: int,
    firmness: float,
    slope: FloatArray,
    curve: FloatArray,
) -> None:
    """Carry the cost to come back across the reports of one leg."""
    columns = chain.reads.shape[1]
    for s in range(legs.kind.size):
        if legs.closes[leg, s]:
            tally, present = chain.relevant.size + s, true_number(chain, s, state, row)
            _, first, second = _misfit(chain, legs, leg, s, present, firmness)
            slope[tally] = 0.0
            for a in range(columns):
                curve[a, tally] = curve[tally, a] = 0.0
            for a in range(columns):
                slope[a] += first * chain.reads[s, a]
                for b in range(columns if chain.reads[s, a] else 0):
                    curve[a, b] += second * chain.reads[s, b]


@loop_kernel
def _before_copy(size: int, base: int, slope: FloatArray, curve: FloatArray) -> None:
    """Before a step begins, what its copy of a stage is worth belongs to the stage itself."""
    for i in range(size):
        slope[i], slope[base + i] = slope[i] + slope[base + i], 0.0
        for a in range(slope.size):
            curve[i, a], curve[base + i, a] = curve[i, a] + curve[base + i, a], 0.0
        for a in range(slope.size):
            curve[a, i], curve[a, base + i] = curve[a, i] + curve[a, base + i], 0.0


@loop_kernel
def _improve(
    chain: Chain,
    legs: Legs,
    turns: Turns,
    path: Path,
    firmness: float,
    gains: FloatArray,
    worth: FloatArray,
    scratch: FloatArray,
) -> None:
    """Carry a quadratic model of the cost to come backwards. Fills `gains` and `worth`."""
    size, base, state = chain.relevant.size, rates_column(chain, legs), path.state
    n = state.shape[1]
    for a in range(n + 3):
        for b in range(n):
            scratch[a, b] = 0.0
    curve, slope, pull, response = scratch[:n], scratch[n], scratch[n + 1], scratch[n + 2]
    for k in range(turns.move.size - 1, -1, -1):
        j, leg, era = turns.move[k], turns.leg[k], legs.era[turns.leg[k]]
        if j == COPY:
            _before_copy(size, base, slope, curve)
            continue
        if j == REPORT:
            for a in range(worth.shape[1]):
                worth[turns.cell[k], a] = -slope[a]
            _before_reports(chain, legs, leg, state, k, firmness, slope, curve)
            continue
        source, target = chain.source[j], chain.target[j]
        people, chance, usual = state[k, base + source], path.chance[k], path.usual[k]
        variance = people * chance * (1 - chance)
        for a in range(n):
            pull[a] = curve[target, a] - curve[source, a]
        price = path.control[k] + slope[target] - slope[source]
        for s in range(legs.kind.size):
            if chain.adds[era, j, s]:
                price += slope[size + s]
                for a in range(n):
                    pull[a] += curve[size + s, a]
        bend = pull[target] - pull[source]
        for s in range(legs.kind.size):
            bend += chain.adds[era, j, s] * pull[size + s]
        bend = max(bend, 0.0)
        damping = 1 / (1 + variance * bend)
        gains[k, n] = -damping * price

        # How the exposure, and so the number who move, respond to the state.
        compounding = _compounding(chain, legs, era, j, turns.duration[k])
        factor = 1 + min(compounding * people, 1.0)
        responds = chain.is_contact[j] and path.exposure[k] < _MOST_EXPOSURE
        for a in range(n):
            rise, stage = 0.0, a - base
            if responds and 0 <= stage < size:
                rise = chain.contact[era, j, stage] * turns.duration[k] * factor
                if stage == source and factor < 2:
                    rise += path.exposure[k] * compounding / factor
            response[a] = variance * rise / usual + chance * (stage == source)
            slope[a] += people * (1 - chance / usual) * rise
            slope[a] += damping * price * (response[a] - variance * pull[a])
            gains[k, a] = -damping * (pull[a] + bend * response[a])
        if turns.barred[k]:
            slope[base + source] += path.exposure[k]
            continue
        slope[base + source] -= log1p(usual * exp(path.control[k]) - usual)
        for a in range(n):
            along_pull = damping * (response[a] - variance * pull[a])
            for b in range(n):
                curve[a, b] += along_pull * pull[b] - gains[k, a] * response[b]


@inner_kernel
def _new_path(chain: Chain, outbreak: int, count: int, n: int) -> Path:
    state = np.zeros((count + 1, n))
    for i in range(chain.relevant.size):
        state[0, i] = chain.initial[outbreak, i]
    return Path(state, np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count))


@inner_kernel
def likeliest_path(
    chain: Chain, legs: Legs, outbreak: int, turns: Turns, worth: FloatArray
) -> tuple[Path, FloatArray, float, int]:
    """With its gains, its cost, and the number of passes over the turns. Fills `worth`.

    A turn's gains are the slopes of its best control in the state, and then its next change.
    """
    count, columns = turns.move.size, chain.reads.shape[1]
    n = max(columns, rates_column(chain, legs) + chain.relevant.size)
    path, trial = _new_path(chain, outbreak, count, n), _new_path(chain, outbreak, count, n)
    gains, still, scratch = np.zeros((count, n + 1)), np.zeros((count, n + 1)), np.empty((n + 3, n))
    passes, cost, is_firm = 0, 0.0, False
    for s in range(legs.kind.size):
        is_firm |= legs.binomial[s]
    for firmness in _FIRMNESS:
        cost = _roll(chain, legs, turns, path, still, 0.0, firmness, path)
        for _ in range(_MOST_ROUNDS):
            _improve(chain, legs, turns, path, firmness, gains, worth, scratch)
            stride, fall, passes = 1.0, 0.0, passes + 1
            while stride > 1e-3 and not fall > 0:
                fall = cost - _roll(chain, legs, turns, path, gains, stride, firmness, trial)
                stride, passes = stride / 3, passes + 1
            if fall > 0:
                path, trial, cost = trial, path, cost - fall
            if not fall > 3 * stride * _SETTLED:
                break
        if not is_firm:
            break
    if legs.step:  # whose particles follow the gains, which must be those of this very path
        _improve(chain, legs, turns, path, _FIRMNESS[-1], gains, worth, scratch)
    return path, gains, cost, passes
