"""How many models a space has of each size, without listing them."""

from functools import reduce

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import comb

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._terms.space import Space

_MOST_LISTED = 1 << 18  # subsets of the needed terms: about a second's work


def counts_by_size(space: Space, having: BoolArray) -> FloatArray:
    """By (row, size), of the models that have all the terms of each model in `having`."""
    alone = ~(space.needs.any(axis=0) | space.needs.any(axis=1))
    labels = np.where(alone, -1, connected_components(space.needs, directed=False)[1])
    parts = [_counts(space.part(labels == k), having[:, labels == k]) for k in np.unique(labels)]
    return np.array([reduce(np.convolve, own) for own in zip(*parts, strict=True)])


def _counts(space: Space, having: BoolArray) -> FloatArray:
    """Given the terms that others need, each of the rest is either free or ruled out."""
    needed, sizes = np.asarray(space.needs.any(axis=0)), np.arange(len(space) + 1)
    bases = space.part(needed).listing(_MOST_LISTED)
    if bases is None:
        raise ModelError(
            f"The {len(space)} terms from {space.terms[0]!r} to {space.terms[-1]!r} need one "
            "another in too many ways for their models to be counted. Leave out the highest "
            "interactions, or keep the main effects in every model by naming the rest in `terms`."
        )
    free = sum(bases[:, lower[needed]].all(axis=1) for lower in space.needs[~needed])
    kinds, kind_of = np.unique([bases.sum(axis=1), free], axis=1, return_inverse=True)
    counts = np.empty((len(having), len(sizes)))
    for row, model in zip(counts, having, strict=True):
        fitting = np.bincount(kind_of, bases[:, model[needed]].all(axis=1))
        taken = model[~needed].sum()
        row[:] = fitting @ comb(kinds[1, :, None] - taken, sizes - kinds[0, :, None] - taken)
    return counts
