"""Walk from the edge of a proposal to where it serves the posterior worst.

Independent proposals seldom land on a thin arm that bends away from the last map, but Hamiltonian
moves follow it.
"""

from collections.abc import Callable

import numpy as np

from pymc_mixbf._proposals.explore.hamiltonian import Kernel, States, transition
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.target import Target

SCOUTS = 128
_MOVES, _LEAPFROG_STEPS = 16, 24  # long moves, since a ridge is many times its width in length
GRADIENTS = SCOUTS * _MOVES * _LEAPFROG_STEPS


def scouted(
    target: Target,
    kernel: Kernel,
    starts: FloatArray,
    log_density: Callable[[FloatArray], FloatArray],
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """Every point visited, and the log ratio of the target to a proposal's `log_density` there.

    Each scout moves on from its highest ratio so far, so these are no draws from the posterior.
    """
    best = States.at(target, starts)
    highest, x, log_ratio = best.logp - log_density(starts), [], []
    for _ in range(_MOVES):
        moved = States(best.x.copy(), best.logp.copy(), best.gradient.copy())
        step = kernel.step * np.exp(-rng.exponential(size=len(starts)))
        transition(target, moved, kernel.shape, step, _LEAPFROG_STEPS, rng)
        ratio = moved.logp - log_density(moved.x)
        new = (moved.x != best.x).any(axis=1)
        x.append(moved.x[new])
        log_ratio.append(ratio[new])
        best.take(ratio > highest, moved)
        highest = np.maximum(highest, ratio)
    return np.concatenate(x), np.concatenate(log_ratio)
