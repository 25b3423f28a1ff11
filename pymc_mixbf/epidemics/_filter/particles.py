"""The compiled filter: an unbiased estimate of the likelihood at given rates.

Infections are simulated from the model. Each observed removal is given to an infective in
proportion to their hazard. Under exponential periods only the number of infectives matters.
"""

from math import exp, lgamma, log

import numpy as np
from scipy.stats import gamma

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray
from pymc_mixbf.epidemics._paths.outbreak import Outbreak

# The table of ages covers all that vague priors give, finely enough to interpolate linearly.
_LEAST_LOG_AGE, _MOST_LOG_AGE, _PER_UNIT = -60.0, 14.0, 512


def age_table(shape: float) -> FloatArray:
    """The log survival and the hazard of a period of rate 1, on a grid of log ages."""
    age = np.exp(np.arange(_LEAST_LOG_AGE, _MOST_LOG_AGE, 1 / _PER_UNIT))
    log_density, log_survival = gamma.logpdf(age, shape), gamma.logsf(age, shape)
    far = log_survival < -600  # where it underflows, the hazard is all but 1 - (shape - 1) / age
    log_survival[far] = log_density[far] - np.log1p((1 - shape) / age[far])
    return np.column_stack([log_survival, np.exp(log_density - log_survival) + 1e-300])


@kernel
def _survive(
    table: FloatArray, times: FloatArray, active: int, now: float, rate: float, hazards: FloatArray
) -> float:
    """The log chance that all these infectives last until `now`. Fills their cumulative hazards."""
    log_survival = hazard = 0.0
    for k in range(active):
        position = (log(rate * (now - times[k]) + 1e-300) - _LEAST_LOG_AGE) * _PER_UNIT
        position = min(max(position, 0.0), len(table) - 2.0)
        row = int(position)
        log_survival += table[row, 0] + (position - row) * (table[row + 1, 0] - table[row, 0])
        hazard += table[row, 1]
        hazards[k] = hazard
    return log_survival


@kernel
def _until_first_removal(
    outbreak: Outbreak,
    pair: float,
    rate: float,
    times: FloatArray,
    removal: float,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Under a flat start: begin an outbreak, and slide it so that its first removal is `removal`.

    Returns the number infected and the start. Fills `times` for the infectives that are left.
    """
    now, first, who, infected = 0.0, np.inf, 0, 0
    while now < first:
        ends = now + rng.standard_gamma(outbreak.shape) / rate
        if ends < first:
            first, who = ends, infected
        if times.size:
            times[infected] = now
        infected += 1
        force = pair * (outbreak.population - infected) * infected
        now += rng.standard_exponential() / force if force > 0 else np.inf
    if times.size:
        times[who] = times[infected - 1]
        for k in range(infected - 1):
            times[k] += removal - first
    return infected, removal - first


@kernel
def run_filter(
    outbreak: Outbreak,
    table: FloatArray,
    betas: FloatArray,
    rates: FloatArray,
    particles: int,
    rng: np.random.Generator,
) -> FloatArray:
    """Rows: the log likelihood, one particle's number infected and start, and the work done."""
    lower, upper, exact, start, end, population, scale, shape = outbreak[:8]
    cases, aged, results = upper.size, shape != 1, np.empty((4, betas.size))
    # Two sides, for before and after resampling. The state is the number infected, the start, and
    # the log chance that the infectives have lasted so far.
    state = np.empty((2, particles, 3))
    infections = np.empty((2, particles, int(population) if aged else 0))
    weight, hazards = np.empty(particles), np.empty(infections.shape[2])
    for run in range(betas.size):
        pair, rate = betas[run] / scale, rates[run]
        for p in range(particles):
            state[0, p, 0], state[0, p, 1], state[0, p, 2] = 1.0, start, 0.0
            if aged:
                infections[0, p, 0] = start
        log_like, then, done, side, work, last = 0.0, start, 0, 0, 0.0, False
        while not last:
            # One stage: up to the next exact time, or through the next interval that has cases.
            last = done == cases
            count = 0 if last else 1
            while done + count < cases and upper[done + count] == upper[done]:
                count += 1
            until, top = end if last else upper[done], -np.inf
            width = 0.0 if last or exact else until - lower[done]
            for p in range(particles):
                times, infected = infections[side, p], int(state[side, p, 0])
                now, removal, fit = then, until - width, -state[side, p, 2]
                for k in range(count + 1):
                    if k == count:
                        removal = until
                    elif width > 0:  # the next of the interval's uniform order statistics
                        removal = until - (until - removal) * rng.random() ** (1 / (count - k))
                    if now == -np.inf:
                        infected, state[side, p, 1] = _until_first_removal(
                            outbreak, pair, rate, times, removal, rng
                        )
                        now = removal
                        if aged:
                            fit -= _survive(table, times, infected - 1, now, rate, hazards)
                        continue
                    active = infected - done - k
                    while now < removal:
                        force = pair * (population - infected) * active
                        wait = rng.standard_exponential() / force if force > 0 else np.inf
                        if not aged:
                            fit -= rate * active * min(wait, removal - now)
                        now = min(now + wait, removal)
                        if now < removal:
                            if aged:
                                times[active] = now
                            infected, active = infected + 1, active + 1
                    if aged:
                        state[side, p, 2] = _survive(table, times, active, now, rate, hazards)
                        work += active
                    if k == count:
                        fit += state[side, p, 2]
                    elif active < 1:
                        fit = -np.inf
                        break
                    elif aged:
                        who, level = 0, rng.random() * hazards[active - 1]
                        while hazards[who] < level:
                            who += 1
                        share = (hazards[who] - (hazards[who - 1] if who else 0.0)) / hazards[
                            active - 1
                        ]
                        age = rate * (now - times[who]) + 1e-300
                        fit += log(rate / share) + (shape - 1) * log(age) - age - lgamma(shape)
                        times[who] = times[active - 1]
                    else:
                        fit += log(rate * active)
                work += infected - state[side, p, 0] + count + 2
                state[side, p, 0], weight[p] = infected, fit if fit < np.inf else -np.inf
                top = max(top, weight[p])
            if top == -np.inf:
                log_like = top
                break

            mass = 0.0
            for p in range(particles):
                mass += exp(weight[p] - top)
                weight[p] = mass
            log_like += top + log(mass / particles)
            if width > 0:
                log_like += count * log(width) - lgamma(count + 1)
            then, done, parent, offset = until, done + count, 0, rng.random()
            for p in range(particles):
                while weight[parent] < (p + offset) * mass / particles and parent < particles - 1:
                    parent += 1
                for k in range(3):
                    state[1 - side, p, k] = state[side, parent, k]
                for k in range(int(state[side, parent, 0]) - done if aged else 0):
                    infections[1 - side, p, k] = infections[side, parent, k]
            side = 1 - side
        p = int(rng.random() * particles)
        results[0, run], results[1, run] = log_like, state[side, p, 0]
        results[2, run], results[3, run] = state[side, p, 1], work
    return results
