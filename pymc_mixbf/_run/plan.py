"""How many proposals to draw. Work is counted in nominal seconds, so that runs repeat."""

import numpy as np

from pymc_mixbf._proposals.trial import power_of_two
from pymc_mixbf._run.pilot import REPLICATES, Pilot
from pymc_mixbf._stats.tally import Tally

# By default a model gets the most that any row allows: (error worth having, work worth spending).
_LEVELS = ((1e-6, 0.5), (0.003, 3.0), (0.01, 15.0), (0.025, 60.0))
_USUAL_DRAWS = 4000
_LEAST = 8
_MOST = 1 << 22


def size_for_error(tally: Tally, error: float) -> float:
    """Proposals in each replicate. Sobol points often need fewer than this square law says."""
    return float(tally.size * np.square(min(tally.estimate.error / error, 1e9)))


def size_for_work(pilot: Pilot, seconds: float) -> float:
    return seconds / REPLICATES / pilot.component.cost


def _floor(pilot: Pilot) -> float:
    """With fewer proposals, a replicate's mean is too skewed for its spread to be believed."""
    return max(
        _LEAST,
        pilot.trial.size,
        min(_USUAL_DRAWS / REPLICATES, size_for_work(pilot, _LEVELS[1][1])),
    )


def default_size(pilot: Pilot, draws: int, models: int) -> int:
    """`draws`, over all chains, scales the work. Little goes to a model that is flagged anyway."""
    crowd = min(1.0, np.sqrt(16 / models))
    wanted = max(
        min(1.5 * size_for_error(pilot.trial, error), size_for_work(pilot, seconds * crowd))
        for error, seconds in (_LEVELS[:2] if pilot.warnings or pilot.is_hopeless else _LEVELS)
    )
    floor = _floor(pilot)
    return power_of_two(max(wanted, floor) * draws / _USUAL_DRAWS, floor, _MOST)


def next_size(pilot: Pilot, tally: Tally | None, error: float, seconds: float) -> int:
    """More proposals towards `error`, within `seconds`, and never many more than there are.

    It aims well below the error, so that stopping seldom depends on the draws that are kept.
    """
    seen, done = (pilot.trial, 0) if tally is None else (tally, tally.size)
    wanted = max(size_for_error(seen, 0.7 * error) - done, done / 2)
    size = min(wanted * 1.41, 16 * seen.size, size_for_work(pilot, seconds))
    return power_of_two(size, _floor(pilot) if tally is None else max(2, tally.width), _MOST)


def multiple(tally: Tally, share: float) -> tuple[int, int]:
    """Two blocks that add about `share` times the proposals that there are."""
    wanted, least = share * tally.size, max(2, tally.width)
    first = power_of_two(wanted / 1.41, least, _MOST)
    return first, power_of_two(wanted - first, least, _MOST) if wanted - first >= least else 0
