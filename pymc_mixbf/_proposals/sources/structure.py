"""Order coordinates so that their Hessian is cheap: a dense head, and a tail that is a band."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from pymc_mixbf._records import BoolArray, IntArray
from pymc_mixbf._targets.sparsity import colouring


def newton_seconds(head: int, tail: int, width: int, colours: int, gradient_cost: float) -> float:
    """Nominal seconds for one step of Newton's method at one point, by a fit to timings."""
    gradients, size = head + colours + 1, head + tail
    band = tail * (width + 1) * (width / 2 + 2 * head + 4)
    algebra = (
        4e-6 + 1.5e-8 * gradients * size + 2e-10 * head * head * (4 * head + tail) + 1e-9 * band
    )
    return gradients * gradient_cost + algebra


def _tails(pattern: sparse.csr_array, allowed: BoolArray, degree: IntArray) -> Iterator[IntArray]:
    """Coordinates that are not neighbours; and those below each jump in `degree`."""
    if not allowed.any():
        return
    available, apart = allowed.copy(), []
    for j in np.flatnonzero(allowed)[np.argsort(degree[allowed], kind="stable")]:
        if available[j]:
            apart.append(j)
            available[pattern.indices[pattern.indptr[j] : pattern.indptr[j + 1]]] = False
    yield np.sort(apart)
    levels = np.unique(degree[allowed])
    for most in levels[np.append(levels[1:] > 1.5 * levels[:-1], True)]:
        yield np.flatnonzero(allowed & (degree <= most))


@dataclass(frozen=True)
class Structure:
    """A Hessian takes one gradient for each coordinate of the head, and each colour of the tail."""

    head: IntArray
    tail: IntArray
    colours: IntArray  # of the tail: two coordinates of one colour have no neighbour in common
    blocks: IntArray  # of the tail, in ascending order: they are independent given the head
    rows: IntArray  # with `columns`, the entries of the tail's lower triangle
    columns: IntArray

    @classmethod
    def dense(cls, coordinates: IntArray) -> "Structure":
        return cls(coordinates, *[np.zeros(0, int)] * 5)

    @classmethod
    def of(
        cls, pattern: sparse.csr_array, dense: BoolArray, free: BoolArray, gradient_cost: float
    ) -> "Structure":
        """The cheapest for the `free` coordinates. Those with the most neighbours form the head."""
        best = cls.dense(np.flatnonzero(free))
        for tail in _tails(pattern, free & ~dense, pattern @ free.astype(int)):
            least = newton_seconds(int(free.sum()) - len(tail), len(tail), 0, 1, gradient_cost)
            if least < best.seconds(gradient_cost):
                option = cls.with_tail(pattern, free, tail)
                best = min(best, option, key=lambda structure: structure.seconds(gradient_cost))
        return best

    @classmethod
    def with_tail(cls, pattern: sparse.csr_array, free: BoolArray, tail: IntArray) -> "Structure":
        own = pattern[tail][:, tail]
        order = reverse_cuthill_mckee(own, symmetric_mode=True)
        blocks = connected_components(own, directed=False)[1]
        order = order[np.argsort(blocks[order], kind="stable")]
        own = own[order][:, order]
        colours = colouring(own) if own.nnz > len(tail) else np.zeros(len(tail), int)
        head = np.setdiff1d(np.flatnonzero(free), tail)
        return cls(head, tail[order], colours, blocks[order], *sparse.tril(own).nonzero())

    @property
    def width(self) -> int:
        return int((self.rows - self.columns).max(initial=0))

    @property
    def colour_count(self) -> int:
        return int(self.colours.max(initial=-1)) + 1

    @property
    def positions(self) -> IntArray:
        """Of each coordinate of the tail within its block."""
        return np.arange(len(self.tail)) - self.blocks.searchsorted(self.blocks)

    def seconds(self, gradient_cost: float) -> float:
        sizes = len(self.head), len(self.tail), self.width, self.colour_count
        return newton_seconds(*sizes, gradient_cost)
