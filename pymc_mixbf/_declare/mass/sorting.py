"""A factor that puts exchangeable entries in one order. Draws that are sorted all meet it."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import gammaln

from pymc_mixbf._declare.graphs import is_discrete
from pymc_mixbf._declare.mass.integrand import Integrand
from pymc_mixbf._declare.mass.ordering import is_exchangeable
from pymc_mixbf._declare.probe import Points, Probe, rows
from pymc_mixbf._records import FloatArray

Sorter = Callable[[Points], tuple[Points, FloatArray]]  # sorted draws, and their log weights
_LONGEST = 100  # entries, whose pairs are all compared
_DRAWS = 256  # on which a margin that is of no pair will not have the sign of one by chance


def find_sorter(
    probe: Probe, variables: Sequence[Variable], margins: Sequence[Variable]
) -> Sorter | None:
    """For a vector among the variables, on which none of the others depends."""
    parents = {parent for rv in variables for parent in probe.parents(rv)}
    for rv in variables if margins else ():
        if rv.ndim != 1 or rv in parents:
            continue
        own_scale = probe.model.replace_rvs_by_values([rv])[0]
        every = pt.concatenate([margin.ravel() for margin in margins])
        entries, signs = probe.function([own_scale, every])(rows(probe.draws, slice(_DRAWS)))
        ranks = _ranks(entries, signs) if 1 < entries.shape[1] <= _LONGEST else None
        if ranks is None:
            continue
        dist = probe.conditional(rv)
        unordered = Integrand.of(probe, dist, [], entries[0])
        if all(is_exchangeable(unordered, given) for given in probe.contrasts(probe.parents(rv))):
            return _sorter(probe, rv, ranks, entries[0])
    return None


def _ranks(entries: FloatArray, margins: FloatArray) -> np.ndarray | None:
    """The place of each entry in the order, if the margins leave only one."""
    length = entries.shape[1]
    with np.errstate(invalid="ignore"):
        pairs = np.sign(entries[:, :, None] - entries[:, None]).reshape(len(entries), -1)
    required = {signs.tobytes() for signs in np.sign(margins.T) + 0.0 if signs.any()}
    above = np.reshape([(p + 0.0).tobytes() in required for p in pairs.T], (length, length))
    for middle in range(length):
        above |= above[:, [middle]] & above[middle]
    ranks = above.sum(axis=1)
    return ranks if np.array_equal(np.sort(ranks), np.arange(length)) else None


def _sorter(probe: Probe, rv: Variable, ranks: np.ndarray, example: FloatArray) -> Sorter:
    """A sorted draw stands for every order of its entries, of which ties leave fewer."""
    x, transform = rv.type(), probe.model.rvs_to_transforms[rv]
    free = transform.forward(x, *probe.conditional(rv).owner.inputs) if transform else x
    backward = probe.function(probe.model.replace_rvs_by_values([rv]))
    forward = probe.function([free], {x: example})

    def sort(draws: Points) -> tuple[Points, FloatArray]:
        entries = np.sort(backward(draws)[0])
        log_weights = np.full(len(entries), -gammaln(len(ranks) + 1))
        for k in range(1, len(ranks)) if is_discrete(rv) else ():
            log_weights += np.log1p((entries[:, :k] == entries[:, [k]]).sum(axis=1))
        return draws | {probe.value(rv): forward(draws | {x: entries[:, ranks]})[0]}, log_weights

    return sort
