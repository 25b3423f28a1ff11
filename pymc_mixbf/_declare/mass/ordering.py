"""The mass that an ordered transform leaves: the chance that a draw is in order."""

import numpy as np
from scipy.special import gammaln

from pymc_mixbf._declare.mass import quadrature
from pymc_mixbf._declare.mass.faults import Unchecked
from pymc_mixbf._declare.mass.integrand import Integrand, total
from pymc_mixbf._declare.probe import Points
from pymc_mixbf._records import Estimate, FloatArray


def is_exchangeable(unordered: Integrand, given: Points) -> bool:
    """Whether the density ignores the order within each row of the last axis.

    One swap and one rotation generate every permutation. Each is applied to a random half of the
    rows, since a symmetry of the whole array is not one of each row.
    """
    length = unordered.start.shape[-1]
    seeds = unordered.seeds(32, given).reshape(32, -1, length)
    chosen = np.random.default_rng(0).random((*seeds.shape[:2], 1)) < 0.5
    swap = np.r_[np.arange(min(2, length))[::-1], np.arange(2, length)]
    variants = [
        seeds,
        *(np.where(chosen, x, seeds) for x in (seeds[..., swap], np.roll(seeds, 1, -1))),
    ]
    with np.errstate(all="ignore"):
        base, *others = (unordered.terms(x.reshape(32, -1), given).sum(axis=1) for x in variants)
        same = all(np.allclose(base, y, rtol=1e-9, atol=1e-9, equal_nan=True) for y in others)
    return same and bool(np.isfinite(base[chosen.any(axis=(1, 2))]).any())


def share_of_one_order(shape: tuple[int, ...]) -> Estimate:
    return Estimate(-float(np.prod(shape[:-1]) * gammaln(shape[-1] + 1)), 0.0)


def log_mass_in_order(unordered: Integrand, given: Points, *, ascending: bool) -> Estimate:
    """For entries that are independent of one another."""
    length, size = unordered.start.shape[-1], unordered.start.size
    with np.errstate(all="ignore"):
        panels, which, complete = unordered.panels(given)
    if not complete:
        raise Unchecked("it has too many entries with different distributions")
    masses: dict[bytes, Estimate] = {}
    every_row = np.arange(size).reshape(-1, length)[:, :: 1 if ascending else -1]
    for entries in every_row:
        if which[entries].tobytes() in masses:
            continue

        def density(z: FloatArray, entries: np.ndarray = entries) -> FloatArray:
            return unordered.terms(np.broadcast_to(z, (len(z), size)), given)[:, entries]

        breaks = np.unique(panels.left[:, which[entries]])[:: 1 + length // 16]
        masses[which[entries].tobytes()] = quadrature.log_mass_in_order(density, breaks)
    mass = total([masses[which[entries].tobytes()] for entries in every_row])
    if not mass.error < 0.01:
        raise Unchecked("the numerical integral did not settle")
    return mass
