"""A Markov chain on paths, for any density between the missing-data prior and the posterior.

At temperature `t` it keeps ``prior ** (1 - t) * posterior ** t``. The prior allows infections with
no infective about, so here the posterior allows them too, at a price of `penalty` each in logs.
The factor ``prod(period ** (shape - 1))`` is common to both, and is kept apart from either.

Every update is reversible, so the same code runs the annealing backwards.
"""

from math import exp, lgamma, log

import numpy as np

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._paths.outbreak import Outbreak, change, measure, relevel
from pymc_mixbf.epidemics._paths.prior import Tables

_NEGLIGIBLE = -25.0  # in logs, for a part of the mixture against the largest
# Ways to move everyone: scale the periods, shift the infections, scale the time since an early
# infection, change the gap after an early infection, scale the time to the removals still to come.
_PERIODS, _SHIFT, _SPEED, _DELAY, _FUTURES = range(5)


@kernel
def _cell(edges: FloatArray, time: float) -> int:
    """The `k` with ``edges[k - 1] < time <= edges[k]``."""
    low, high = 0, edges.size - 1
    while low < high:
        middle = (low + high) >> 1
        if edges[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _log_prior(
    log_constant: FloatArray, rate: FloatArray, tilt: FloatArray, hidden: int, duration: float
) -> float:
    top = -1e300
    for c in range(rate.size):
        top = max(top, log_constant[hidden, c] + tilt[c] - rate[c] * duration)
    total = 0.0
    for c in range(rate.size):
        term = log_constant[hidden, c] + tilt[c] - rate[c] * duration - top
        if term > _NEGLIGIBLE:
            total += exp(term)
    return top + log(total) if total > 0 else top


@kernel
def _log_rates(
    beta_prior: tuple[float, float],
    rate_prior: tuple[float, float],
    infections: int,
    pressure: float,
    stages: float,
    duration: float,
) -> float:
    """What the integrals over the two rates leave, beyond their constants."""
    return -(beta_prior[0] + infections) * log(beta_prior[1] + max(pressure, 0.0)) - (
        rate_prior[0] + stages
    ) * log(rate_prior[1] + duration)


@kernel
def _next_after(infection: FloatArray, size: int, time: float) -> float:
    least = np.inf
    for k in range(size):
        if time < infection[k] < least:
            least = infection[k]
    return least


@kernel
def _stretch(
    outbreak: Outbreak,
    infection: FloatArray,
    removal: FloatArray,
    size: int,
    new_infection: FloatArray,
    new_removal: FloatArray,
    rng: np.random.Generator,
) -> float:
    """Propose to move everyone at once. Returns the log Jacobian plus that of the common factor.

    The rates and the time of take-off are tied to all the times, and these moves let them travel.
    """
    cases, start, end, shape = outbreak.upper.size, outbreak.start, outbreak.end, outbreak.shape
    kinds = 2 if infection.size == cases else 4 if shape == 1 else 5
    kind = int(rng.random() * kinds) if rng.random() < 0.8 else int(rng.random() * 4)
    step = rng.standard_normal() * exp(2 - 3 * rng.random()) / np.sqrt(size * shape)
    pivot, log_ratio, delay = _next_after(infection, size, -np.inf), 0.0, 0.0
    if kind == _DELAY or (kind == _SPEED and rng.random() < 0.5):
        while rng.random() < 0.6 and pivot < np.inf:
            pivot = _next_after(infection, size, pivot)
    if kind == _DELAY:
        gap, step = _next_after(infection, size, pivot) - pivot, 1.5 * rng.standard_normal()
        delay, log_ratio = gap * (exp(step) - 1), step
    elif kind == _SHIFT:
        pivot = start
        delay = step * shape * (end - outbreak.lower[0]) / np.sqrt(size) / 4 if cases else 0.0
    factor = exp(step)
    for k in range(size):
        i, r = infection[k], removal[k]
        if kind == _PERIODS and i > start:
            i = min(r, end) - factor * (min(r, end) - i)
            log_ratio += step
        elif kind in (_SHIFT, _DELAY) and i > pivot:
            i += delay
        elif kind == _SPEED and i > pivot:
            i = pivot + factor * (i - pivot)
            log_ratio += step
        elif kind == _FUTURES and k >= cases:
            r = end + factor * (r - end)
            log_ratio += step
        if not i < min(r, end) or (i <= start < infection[k]):
            return -np.inf
        if shape != 1:
            log_ratio += (shape - 1) * log((r - i) / (removal[k] - infection[k]))
        new_infection[k], new_removal[k] = i, r
    return log_ratio


@kernel
def _totals(
    tables: Tables, infection: FloatArray, removal: FloatArray, size: int, tilt: FloatArray
) -> float:
    """The sum of the periods. Fills `tilt` with each part's sum of log tilts."""
    edges, log_tilt = tables.edges, tables.log_tilt
    for c in range(tilt.size):
        tilt[c] = 0.0
    duration = 0.0
    for k in range(size):
        duration += removal[k] - infection[k]
        cell = _cell(edges, infection[k])
        for c in range(tilt.size):
            tilt[c] += log_tilt[cell, c]
    return duration


@kernel
def _exchange(
    infection: FloatArray,
    removal: FloatArray,
    level: FloatArray,
    shape: float,
    j: int,
    k: int,
    chance: float,
) -> None:
    """Let two people trade infection times, which changes the common factor alone."""
    a, b = removal[j] - infection[k], removal[k] - infection[j]
    if a > 0 and b > 0:
        before = (removal[j] - infection[j]) * (removal[k] - infection[k])
        if shape == 1 or chance < (a * b / before) ** (shape - 1):
            infection[j], infection[k] = infection[k], infection[j]
            level[j], level[k] = level[k], level[j]


@kernel
def _run_one(
    outbreak: Outbreak,
    tables: Tables,
    infection: FloatArray,
    removal: FloatArray,
    size: int,
    temperatures: FloatArray,
    updates: int,
    penalty: float,
    rng: np.random.Generator,
    history: FloatArray,
) -> tuple[int, float, bool]:
    lower, upper, exact, start, end, population, scale, shape = outbreak[:8]
    beta_prior, rate_prior, periods, log_constant = outbreak[8:]
    edges, log_tilt, rates, prior_constant, entry = tables
    cases, room = upper.size, infection.size
    resizing = 0.4 if room > cases else 0.0
    level, new_level = np.empty(room), np.empty(room)
    new_infection, new_removal = np.empty(room), np.empty(room)
    tilt, new_tilt = np.empty(rates.size), np.empty(rates.size)

    log_level, sourceless, pressure = measure(infection, removal, size, end, population, level)
    duration = _totals(tables, infection, removal, size, tilt)
    prior = _log_prior(prior_constant, rates, tilt, size - cases, duration)
    stages = shape * periods[size - cases]
    target = log_constant[size - cases] + log_level - penalty * (sourceless - 1)
    target += _log_rates(beta_prior, rate_prior, size - 1, pressure / scale, stages, duration)

    log_weight = 0.0
    total = (temperatures.size - 1) * updates
    for count in range(1, total + 1):
        sweep = (count - 1) // updates
        rise = (temperatures[sweep + 1] - temperatures[sweep]) / updates
        heat = temperatures[sweep] + rise * (count - sweep * updates)
        log_weight += rise * (target - prior)
        history[sweep] = target - prior
        if count == total:
            break

        j, choice = int(rng.random() * size), rng.random()
        if choice < 0.5:
            _exchange(infection, removal, level, shape, j, int(rng.random() * size), 2 * choice)
            j = int(rng.random() * size)
        together = rng.random() * (updates + 24) < (4.0 if resizing else 1.5)
        new_size, choice = size, rng.random()
        old_i = old_r = new_i = new_r = end  # the spell of someone never infected
        own = old_level = 1.0

        if together:
            log_ratio = _stretch(
                outbreak, infection, removal, size, new_infection, new_removal, rng
            )
            if not log_ratio > -np.inf:
                continue
            new_log_level, new_sourceless, new_pressure = measure(
                new_infection, new_removal, size, end, population, new_level
            )
            new_duration = _totals(tables, new_infection, new_removal, size, new_tilt)
        else:
            # Take away person j's spell, or give one to a new person, or both.
            if choice < resizing / 2:
                j, new_size = size, size + 1
                if size == room:
                    continue
            elif choice < resizing:
                j, new_size = cases + int(rng.random() * (size - cases)), size - 1
                if size == cases or size == 1 or infection[j] == start:
                    continue
            if new_size <= size:
                old_i, old_r, old_level = infection[j], removal[j], level[j]
            # The periods' rate, as the others suggest it.
            others = periods[min(size, new_size) - cases] - (new_size == size and j < cases)
            rate = (rate_prior[0] + shape * others) / (rate_prior[1] + duration - (old_r - old_i))
            log_ratio, choice = 0.0, rng.random()
            if new_size != size:
                if new_size > size:
                    cell = _cell(entry, choice)
                    new_i = edges[cell] - rng.random() * (edges[cell] - edges[cell - 1])
                    if shape != 1:
                        new_r = new_i + rng.standard_gamma(shape) / rate
                    period = new_r - new_i
                else:
                    cell, period = _cell(edges, old_i), old_r - old_i
                if not entry[cell] > entry[cell - 1] or new_r < end:
                    continue
                proposal = (entry[cell] - entry[cell - 1]) / (edges[cell] - edges[cell - 1])
                log_ratio = log(proposal * (max(size, new_size) - cases))
                if shape != 1:
                    log_ratio += shape * log(rate) - rate * period - lgamma(shape)
                log_ratio *= size - new_size
            else:
                new_i, new_r = old_i, old_r
                free = (not exact) if j < cases else shape != 1  # is the removal time unknown?
                if choice < 0.6 and old_i > start:  # a fresh period
                    if free and j < cases:
                        new_r = upper[j] - rng.random() * (upper[j] - lower[j])
                    new_i = new_r - rng.standard_gamma(shape) / rate
                    log_ratio = rate * ((new_r - new_i) - (old_r - old_i))
                else:  # a small step, of either end or both
                    step = (
                        (2 * rng.random() - 1) * exp(1 - 6 * rng.random()) * np.sqrt(shape) / rate
                    )
                    if old_i > start and (choice < 0.85 or not free):
                        new_i += step
                    if free and (choice > 0.7 or old_i == start):
                        new_r += step
                    if shape != 1 and new_r > new_i:
                        log_ratio = (shape - 1) * log((new_r - new_i) / (old_r - old_i))
                if not (lower[j] <= new_r <= upper[j] if j < cases else new_r >= end):
                    continue
            if new_size >= size and (not new_i < min(new_r, end) or new_i <= start < old_i):
                continue

            old_to, new_to, span = min(old_r, end), min(new_r, end), max(size, new_size)
            infection[j], removal[j], level[j] = end, end, 1.0
            ratio, lost, felt, own = change(
                infection, removal, level, span, old_i, old_to, new_i, new_to
            )
            infection[j], removal[j], level[j] = old_i, old_r, old_level
            if new_size < size:
                own = 1.0
            new_log_level = log_level + log(ratio * max(own, 1.0) / max(old_level, 1.0))
            new_sourceless = sourceless + lost + (own == 0) - (old_level == 0)
            # Person j's own slot stood for one of the uninfected.
            longer = (new_to - new_i) - (old_to - old_i)
            new_pressure = pressure + felt + (population - span - 1) * longer
            new_duration = duration + (new_r - new_i) - (old_r - old_i)
            old_cell = _cell(edges, old_i) if new_size <= size else 0
            new_cell = _cell(edges, new_i) if new_size >= size else 0
            for c in range(rates.size):
                new_tilt[c] = tilt[c] + log_tilt[new_cell, c] - log_tilt[old_cell, c]

        hidden = new_size - cases
        new_target = log_constant[hidden] + new_log_level - penalty * (new_sourceless - 1)
        new_target += _log_rates(
            beta_prior,
            rate_prior,
            new_size - 1,
            new_pressure / scale,
            shape * periods[hidden],
            new_duration,
        )
        new_prior = _log_prior(prior_constant, rates, new_tilt, hidden, new_duration)
        log_ratio += heat * (new_target - target) + (1 - heat) * (new_prior - prior)
        if not -rng.standard_exponential() < log_ratio < np.inf:
            continue

        if together:
            for k in range(size):
                infection[k], removal[k], level[k] = new_infection[k], new_removal[k], new_level[k]
        else:
            relevel(infection, level, size, old_i, min(old_r, end), new_i, min(new_r, end))
            if new_size < size:
                new_i, new_r, own = infection[new_size], removal[new_size], level[new_size]
            infection[j], removal[j], level[j] = new_i, new_r, own
        for c in range(rates.size):
            tilt[c] = new_tilt[c]
        size, duration, pressure = new_size, new_duration, new_pressure
        log_level, sourceless, target, prior = new_log_level, new_sourceless, new_target, new_prior
    return size, log_weight, sourceless == 1


@kernel
def run(
    outbreak: Outbreak,
    tables: Tables,
    infection: FloatArray,
    removal: FloatArray,
    size: IntArray,
    temperatures: FloatArray,
    updates: int,
    penalty: float,
    rng: np.random.Generator,
    log_weight: FloatArray,
    history: FloatArray,
) -> None:
    """Move each row's path in place, by `updates` updates from each temperature to the next.

    Fills `log_weight` with the integral of log(posterior / prior) over the temperature, or -inf if
    the path ends broken at temperature 1, and `history` with that log ratio after each sweep.
    """
    for row in range(size.size):
        size[row], work, whole = _run_one(
            outbreak,
            tables,
            infection[row],
            removal[row],
            size[row],
            temperatures,
            updates,
            penalty,
            rng,
            history[row],
        )
        log_weight[row] = work if whole or temperatures[-1] < 1 else -np.inf
