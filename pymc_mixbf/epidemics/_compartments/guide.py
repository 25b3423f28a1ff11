"""Steer the particles towards the data, by the likeliest flow of a fluid through the compartments.

Particles that follow the model's own rates miss whatever the data need and the model finds rare:
a burst of cases, or one person who stays latent through a long gap. So each hidden move's rate is
tilted, until the mean path is the one that best trades its divergence from the model against its
misfit to the data. That is a problem of optimal control, solved here by iterated linear-quadratic
steps (Li and Todorov 2004). Its costates say what one more person in each stage is worth to the
later data, which the filter uses when it resamples.

Time is cut into cells, and in each the moves are made in turn, there and back. The particles'
weights undo the tilts exactly, so an error here costs precision and brings no bias.
"""

from math import ceil, exp, expm1, log, log1p, sqrt
from typing import NamedTuple

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._compartments.chain import (
    BINOMIAL,
    COUNTS,
    POISSON,
    TIMES,
    Chain,
    Legs,
    hazard,
    prevalence,
)
from pymc_mixbf.epidemics._compartments.compiling import inline_kernel, inner_kernel, loop_kernel

_SPARE_CELLS = 400  # at most so many beyond two for each leg, however fast the rates
_AFTERMATH = 3.0  # an outbreak that is over is guided for so many times its periods' total mean
_FIRMNESS = (2.0, 30.0, 1000.0)  # of an exact observation, in Poisson ones: loose at first
_MOST_ROUNDS = 25  # for each firmness; five to ten are usual
_SETTLED = 0.1  # a fall in cost, in units of log-likelihood, that is not worth another round
_LONGEST_STEP = 2.0  # in the log of a tilt, beyond which the quadratic model is not believed
_MOST_TILT = 8.0  # in logs, either way: every move that the model allows must stay possible
_MOST_WORTH = 100.0  # in logs, of one person: more could swamp a particle's weight in rounding
_EVEN_SHARE = 0.1  # of seen events are placed evenly in their interval, whatever the fluid does
_TRACE = 1e-9  # of a person, which keeps logarithms finite
_STEP_WORK = 100  # for one move of the fluid, in the units of the forward filter's work


class Guide(NamedTuple):
    """One row for each cell."""

    leg: IntArray
    duration: FloatArray
    closes: BoolArray
    log_tilt: FloatArray  # (cell, move)
    worth: FloatArray  # (cell, stage): the gradient of the later data's log-likelihood, at its end
    share: FloatArray  # of the seen events of its interval
    cost: float  # roughly minus the log-likelihood, short of a constant
    events: float  # of one particle
    work: int


class _Steps(NamedTuple):
    """The moves of the fluid, in order. A move of -1 is an observation."""

    cell: IntArray
    leg: IntArray
    move: IntArray
    duration: FloatArray
    barred: BoolArray  # a seen move, when nobody was seen


class _Path(NamedTuple):
    state: FloatArray  # before each step; the last column counts those seen since the last close
    control: FloatArray  # added to the log odds of moving
    exposure: FloatArray  # the model's hazard times the duration
    usual: FloatArray  # the model's chance of moving
    chance: FloatArray  # the tilted one


@inner_kernel
def _cells(chain: Chain, legs: Legs, outbreak: int) -> tuple[IntArray, FloatArray, BoolArray]:
    first, last = legs.first[outbreak], legs.first[outbreak + 1]
    spans, wanted, people = np.zeros(last - first), np.zeros(last - first), 0.0
    for i in range(chain.counted.size):
        people += chain.initial[outbreak, i]
    for k in range(last - first):
        era, fastest, periods = legs.era[first + k], 0.0, 0.0
        for j in range(chain.source.size):
            fastest = max(fastest, chain.constant[era, j])
            for i in range(chain.counted.size):
                fastest = max(fastest, chain.contact[era, j, i] * people)
            if not chain.is_contact[j] and chain.constant[era, j] > 0:
                leaving = 0.0
                for other in range(chain.source.size):
                    leaving += chain.constant[era, other] * (chain.source[other] == chain.source[j])
                periods += chain.constant[era, j] / leaving**2
        endless = legs.duration[first + k] == np.inf
        spans[k] = min(_AFTERMATH * periods, 1e100) if endless else legs.duration[first + k]
        # The tilts change as fast as people move, and faster where many must be seen.
        wanted[k] = min(max(spans[k] * fastest, sqrt(legs.value[first + k])), 1e9)
    scale = min((spans.size + _SPARE_CELLS) / (wanted.sum() + _TRACE), 1.0)
    room, count = 2 * spans.size + _SPARE_CELLS + 1, 0
    leg, duration, closes = np.empty(room, np.int64), np.empty(room), np.zeros(room, np.bool_)
    for k in range(spans.size):
        parts = max(ceil(wanted[k] * scale), 1)
        for _ in range(parts):
            leg[count], duration[count] = first + k, spans[k] / parts
            count += 1
        closes[count - 1] = legs.closes[first + k]
    return leg[:count], duration[:count], closes[:count]


@inner_kernel
def _steps(
    chain: Chain, legs: Legs, leg: IntArray, duration: FloatArray, closes: BoolArray
) -> _Steps:
    moves, count = chain.source.size, 0
    room = leg.size * (2 * moves + 1)
    cells, own, move = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int64)
    length, barred = np.empty(room), np.zeros(room, np.bool_)
    for cell in range(leg.size):
        quiet = legs.value[leg[cell]] == 0 or (legs.kind == TIMES and not closes[cell])
        for k in range(2 * moves - 1 + closes[cell]):
            j = moves - 1 - abs(k - moves + 1)
            if j < 0 or chain.drivers[legs.era[leg[cell]], j]:
                cells[count], own[count], move[count] = cell, leg[cell], j
                length[count] = duration[cell] * (1.0 if j == moves - 1 else 0.5)
                barred[count] = j >= 0 and chain.seen[j] and quiet
                count += 1
    return _Steps(cells[:count], own[:count], move[:count], length[:count], barred[:count])


@inline_kernel
def _misfit(
    chain: Chain, legs: Legs, leg: int, state: FloatArray, row: int, firmness: float
) -> tuple[float, float, float]:
    """An observation's cost, a weighted Poisson deviance, with its slope and its curvature."""
    found, present, chance, weight = legs.value[leg], state[row, -1], 1.0, firmness
    if legs.kind in (BINOMIAL, POISSON):
        present, chance = prevalence(chain, state, row), chain.reporting[legs.survey_era[leg]]
        weight = 1.0 if legs.kind == POISSON else 1 / (1 - chance + chance / firmness)
    present += _TRACE
    mean = chance * present + _TRACE
    if found == 0:
        slope = log(weight) if legs.kind == BINOMIAL else chance * (legs.kind == POISSON)
        return slope * present, slope, 0.0
    gap = log(found / mean)
    # With this curvature, a step in the log of `present` would land on the observation.
    curvature = ((found - mean) / gap if abs(gap) > 1e-6 else mean) / present**2
    return (
        weight * (mean - found + found * gap),
        weight * (mean - found) / present,
        weight * curvature,
    )


@inline_kernel
def _compounding(chain: Chain, era: int, move: int, duration: float) -> float:
    """For each person in the source: how much those who move add to the others' exposure."""
    return 0.5 * duration * chain.contact[era, move, chain.target[move]]


@loop_kernel
def _roll(
    chain: Chain,
    legs: Legs,
    steps: _Steps,
    old: _Path,
    gains: FloatArray,
    stride: float,
    firmness: float,
    new: _Path,
) -> float:
    """Follow the old controls, corrected by the gains. Fills `new`, and returns its cost."""
    state, size, cost = new.state, chain.counted.size, 0.0
    for k in range(steps.move.size):
        j, era = steps.move[k], legs.era[steps.leg[k]]
        for i in range(size + 1):
            state[k + 1, i] = state[k, i]
        if j < 0:
            cost += _misfit(chain, legs, steps.leg[k], state, k, firmness)[0]
            state[k + 1, size] = 0.0
            continue
        people = state[k, chain.source[j]]
        exposure = hazard(chain, era, j, state, k) * steps.duration[k]
        exposure *= 1 + min(_compounding(chain, era, j, steps.duration[k]) * people, 1.0)
        exposure = min(max(exposure, 1e-200), 30.0)
        usual = -expm1(-exposure)
        new.exposure[k], new.usual[k] = exposure, usual
        if steps.barred[k]:
            new.control[k], new.chance[k], cost = 0.0, 0.0, cost + people * exposure
            continue
        change = stride * gains[k, size + 1]
        for i in range(size + 1):
            change += gains[k, i] * (state[k, i] - old.state[k, i])
        control = old.control[k] + min(max(change, -_LONGEST_STEP), _LONGEST_STEP)
        odds = usual * exp(control)
        scale = 1 - usual + odds
        new.control[k], new.chance[k] = control, odds / scale
        moved = people * odds / scale
        cost += moved * control - people * log(scale)
        state[k + 1, chain.source[j]] = people * (1 - usual) / scale
        state[k + 1, chain.target[j]] += moved
        state[k + 1, size] += moved * chain.seen[j]
    return cost


@loop_kernel
def _improve(
    chain: Chain,
    legs: Legs,
    steps: _Steps,
    path: _Path,
    firmness: float,
    gains: FloatArray,
    worth: FloatArray,
    scratch: FloatArray,
) -> None:
    """Carry a quadratic model of the cost to come backwards. Fills `gains` and `worth`."""
    size = chain.counted.size
    n, state = size + 1, path.state
    for a in range(n + 3):
        for b in range(n):
            scratch[a, b] = 0.0
    curve, slope, pull, response = scratch[:n], scratch[n], scratch[n + 1], scratch[n + 2]
    for k in range(steps.move.size - 1, -1, -1):
        j, era = steps.move[k], legs.era[steps.leg[k]]
        if j < 0:
            _, first, second = _misfit(chain, legs, steps.leg[k], state, k, firmness)
            for a in range(size):
                worth[steps.cell[k], a] = -slope[a]
                slope[a] += first * chain.counted[a]
                curve[a, size] = curve[size, a] = 0.0
                for b in range(size):
                    curve[a, b] += second * (chain.counted[a] and chain.counted[b])
            slope[size], curve[size, size] = first, second
            continue
        source, target, seen = chain.source[j], chain.target[j], chain.seen[j]
        people, chance, usual = state[k, source], path.chance[k], path.usual[k]
        variance = people * chance * (1 - chance)
        for a in range(n):
            pull[a] = curve[target, a] - curve[source, a] + seen * curve[size, a]
        bend = max(pull[target] - pull[source] + seen * pull[size], 0.0)
        price = path.control[k] + slope[target] - slope[source] + seen * slope[size]
        damping = 1 / (1 + variance * bend)
        gains[k, n] = -damping * price

        # How the exposure, and so the number who move, respond to the state.
        compounding = _compounding(chain, era, j, steps.duration[k])
        factor = 1 + min(compounding * people, 1.0)
        for a in range(n):
            rise = 0.0
            if a < size and chain.is_contact[j] and path.exposure[k] < 30.0:
                rise = chain.contact[era, j, a] * steps.duration[k] * factor
                if a == source and factor < 2:
                    rise += path.exposure[k] * compounding / factor
            response[a] = variance * rise / usual + chance * (a == source)
            slope[a] += people * (1 - chance / usual) * rise
            slope[a] += damping * price * (response[a] - variance * pull[a])
            gains[k, a] = -damping * (pull[a] + bend * response[a])
        if steps.barred[k]:
            slope[source] += path.exposure[k]
            continue
        slope[source] -= log(1 - usual + usual * exp(path.control[k]))
        for a in range(n):
            along_pull = damping * (response[a] - variance * pull[a])
            for b in range(n):
                curve[a, b] += along_pull * pull[b] - gains[k, a] * response[b]


@inner_kernel
def _new_path(chain: Chain, outbreak: int, count: int) -> _Path:
    state = np.zeros((count + 1, chain.counted.size + 1))
    for i in range(chain.counted.size):
        state[0, i] = chain.initial[outbreak, i]
    return _Path(state, np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count))


@loop_kernel
def _read_off(
    chain: Chain,
    steps: _Steps,
    path: _Path,
    tilted: FloatArray,
    usual: FloatArray,
    seen: FloatArray,
) -> float:
    """Add up each cell's tilted and usual exposures, and those seen. Returns all who move."""
    events = 0.0
    for k in range(steps.move.size):
        cell, j = steps.cell[k], steps.move[k]
        if j >= 0:
            moved = path.state[k, chain.source[j]] * path.chance[k]
            tilted[cell, j] -= log1p(-min(path.chance[k], 1 - 1e-13))
            usual[cell, j] += path.exposure[k]
            seen[cell] += moved * chain.seen[j]
            events += moved
    return events


@loop_kernel
def _as_shares(seen: FloatArray, duration: FloatArray, closes: BoolArray) -> None:
    first, flow, span = 0, 0.0, 0.0
    for last in range(seen.size):
        seen[last] += _TRACE * duration[last]
        flow, span = flow + seen[last], span + duration[last]
        if closes[last]:
            for cell in range(first, last + 1):
                even = duration[cell] / span
                seen[cell] = _EVEN_SHARE * even + (1 - _EVEN_SHARE) * seen[cell] / flow
            first, flow, span = last + 1, 0.0, 0.0


@inner_kernel
def make_guide(chain: Chain, legs: Legs, outbreak: int) -> Guide:
    leg, duration, closes = _cells(chain, legs, outbreak)
    steps = _steps(chain, legs, leg, duration, closes)
    count, size, moves = steps.move.size, chain.counted.size, chain.source.size
    path, trial = _new_path(chain, outbreak, count), _new_path(chain, outbreak, count)
    gains, scratch = np.zeros((count, size + 2)), np.empty((size + 4, size + 1))
    worth, still, passes, cost = np.zeros((leg.size, size)), np.zeros(gains.shape), 0, 0.0
    for firmness in _FIRMNESS:
        cost = _roll(chain, legs, steps, path, still, 0.0, firmness, path)
        for _ in range(_MOST_ROUNDS):
            _improve(chain, legs, steps, path, firmness, gains, worth, scratch)
            stride, fall, passes = 1.0, 0.0, passes + 1
            while stride > 1e-3 and not fall > 0:
                fall = cost - _roll(chain, legs, steps, path, gains, stride, firmness, trial)
                stride, passes = stride / 3, passes + 1
            if fall > 0:
                path, trial, cost = trial, path, cost - fall
            if not fall > 3 * stride * _SETTLED:
                break

    log_tilt, usual = np.zeros((leg.size, moves)), np.zeros((leg.size, moves))
    share = np.zeros(leg.size)
    events = _read_off(chain, steps, path, log_tilt, usual, share)
    if legs.kind == COUNTS:
        _as_shares(share, duration, closes)
    for cell in range(leg.size):
        for j in range(moves):
            tilt = log(log_tilt[cell, j] / usual[cell, j])
            log_tilt[cell, j] = 0.0 if np.isnan(tilt) else min(max(tilt, -_MOST_TILT), _MOST_TILT)
        for i in range(size):
            value = worth[cell, i]
            worth[cell, i] = 0.0 if np.isnan(value) else min(max(value, -_MOST_WORTH), _MOST_WORTH)
    work = passes * count * _STEP_WORK
    return Guide(leg, duration, closes, log_tilt, worth, share, cost, events + leg.size, work)
