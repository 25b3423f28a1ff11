"""A linear model given every g: the effects and the noise integrate out, or can be drawn.

The effects of the largest grouping factor are independent between its levels, given the rest, which
are the head. Levels with the same design, as all are in a balanced one, share their work.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_mixbf._jit import vector_kernel
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.defaults._design import Block, Design

_DIGITS = 9  # to which two levels' sums of products must agree, beside rounding
_LEAST_SINGULAR = 1e-9  # relative; its square is below rounding


@dataclass(frozen=True)
class Algebra:
    """The head's first column is the intercept, and its last the response, of length 1 about 0."""

    rows: int
    head_terms: IntArray  # of each column between those two
    level_terms: IntArray  # of each of a level's columns
    gram: FloatArray  # of the head
    precision: FloatArray  # of the prior on the columns between, for g = 1
    kind_of: IntArray  # each level's design
    kind_grams: FloatArray
    crosses: FloatArray  # by (level, its column, head column)
    # For each design, fewer such matrices with the same sums of squares; and where they start.
    summaries: FloatArray
    summary_starts: IntArray

    @classmethod
    def of(cls, design: Design) -> "Algebra":
        blocks, y = design.blocks, design.y - design.y.mean()
        sizes = {b.group_name: 0 for b in blocks if b.group}
        for block in blocks:
            sizes |= (
                {block.group_name: sizes[block.group_name] + _width(block)} if block.group else {}
            )
        largest = max(sizes, key=sizes.__getitem__, default=None)
        in_levels = [i for i, block in enumerate(blocks) if block.group_name == largest]
        in_head = [i for i in range(len(blocks)) if i not in in_levels]
        head_terms = np.repeat(np.array(in_head, int), [_width(blocks[i]) for i in in_head])
        head = np.column_stack(
            [np.ones(len(y)), *(_columns(blocks[i]) for i in in_head), y / np.linalg.norm(y)]
        )
        gram = head.T @ head
        shared = np.array([blocks[i].kind == "covariate" for i in head_terms], bool)
        precision = np.where(
            np.outer(shared, shared), gram[1:-1, 1:-1] / len(y), np.eye(len(shared))
        )
        widths = [blocks[i].columns.shape[1] for i in in_levels]
        level_terms = np.repeat(np.array(in_levels, int), widths)
        levels = _by_level([blocks[i] for i in in_levels], head)
        return cls(len(y), head_terms, level_terms, gram, precision, *levels)

    @property
    def cost(self) -> float:
        """Nominal seconds for a point of the full model, by a fit to timings."""
        q, h = len(self.level_terms), len(self.gram)
        levels = len(self.kind_grams) * (60 * q + q**3) + len(self.summaries) * q * h * (q + h + 16)
        return 3e-7 + 4e-8 * h + 2.5e-10 * (levels + h**3 / 2)

    def solved(
        self, has: BoolArray, log_g: FloatArray, with_roots: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """The log likelihood up to a constant, and on request the head's Cholesky factors.

        `has` is by (model, term), and `log_g` by (model, point, term).
        """
        head_on = np.pad(has[:, self.head_terms], ((0, 0), (1, 1)), constant_values=True)
        roots = np.zeros((*log_g.shape[:2], *self.gram.shape) if with_roots else (0, 0, 0, 0))
        inverse_g = np.exp(-log_g)
        log_likelihood = _log_likelihoods(
            np.ascontiguousarray(head_on),
            np.ascontiguousarray(has[:, self.level_terms]),
            np.ascontiguousarray(inverse_g[..., self.head_terms]),
            np.ascontiguousarray(inverse_g[..., self.level_terms]),
            self.gram,
            self.precision,
            self.kind_grams,
            np.bincount(self.kind_of, minlength=len(self.kind_grams)),
            self.summaries,
            self.summary_starts,
            self.rows,
            roots,
        )
        return np.where(np.isfinite(log_likelihood), log_likelihood, -np.inf), roots

    def draws(
        self, has: BoolArray, log_g: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For each row of both: the noise, the head's coefficients, and those of the levels."""
        root = self.solved(has, log_g[:, None], with_roots=True)[1][:, 0]
        sigma = root[:, -1, -1] / np.sqrt(rng.chisquare(self.rows - 1, len(has)))
        is_on, lower = root[:, :-1, :-1].diagonal(0, 1, 2) > 0, root[:, :-1, :-1]
        noise = sigma[:, None] * rng.standard_normal(is_on.shape) * is_on
        lower = lower + np.eye(is_on.shape[1]) * ~is_on[:, None]
        head = np.linalg.solve(lower.mT, (root[:, -1, :-1] + noise)[..., None])[..., 0]
        scale = np.exp(log_g[:, self.level_terms] / 2) * has[:, self.level_terms]
        levels = np.zeros((len(has), len(self.kind_of), scale.shape[1]))
        residual = np.column_stack([-head, np.ones(len(has))])
        for kind, gram in enumerate(self.kind_grams):
            own = np.flatnonzero(self.kind_of == kind)
            precision = np.eye(len(gram)) + scale[:, :, None] * gram * scale[:, None]
            whitening = np.linalg.inv(np.linalg.cholesky(precision)) * scale[:, None]
            score = np.tensordot(residual, self.crosses[own], (1, 2))
            white = score @ whitening.mT + sigma[:, None, None] * rng.standard_normal(score.shape)
            levels[:, own] = white @ whitening
        return sigma, np.asarray(head, float), levels


def _width(block: Block) -> int:
    return block.columns.shape[1] * (len(block.group.levels) if block.group else 1)


def _columns(block: Block) -> FloatArray:
    if block.group is None:  # the flat intercept absorbs any mean
        return block.columns - block.columns.mean(axis=0)
    columns = np.zeros((len(block.columns), len(block.group.levels), block.columns.shape[1]))
    columns[np.arange(len(columns)), block.group.codes] = block.columns
    return columns.reshape(len(columns), -1)


def _by_level(blocks: list[Block], head: FloatArray) -> tuple[np.ndarray, ...]:
    if not blocks or blocks[0].group is None:
        none = np.zeros((0, 0, head.shape[1]))
        return np.zeros(0, int), np.zeros((0, 0, 0)), none, none, np.zeros(1, int)
    own, codes = np.hstack([block.columns for block in blocks]), blocks[0].group.codes

    def products(other: FloatArray) -> FloatArray:
        sums = (sparse.csr_array((x, (codes, np.arange(len(x))))) @ other for x in own.T)
        return np.stack(list(sums), axis=1)

    grams, crosses = products(own), products(head)
    rounded = grams.reshape(len(grams), -1).round(_DIGITS) + 0.0  # with no negative zero
    _, first, kind_of = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    summaries = []
    for kind in range(len(first)):
        alike = crosses[kind_of.ravel() == kind]
        lengths = np.maximum(np.linalg.norm(alike, axis=(0, 1)), 1e-6)
        _, sizes, vectors = np.linalg.svd((alike / lengths).reshape(len(alike), -1), False)
        kept = (vectors * sizes[:, None])[sizes > _LEAST_SINGULAR * sizes[0]]
        summaries.append(kept.reshape(-1, *alike.shape[1:]) * lengths)
    starts = np.cumsum([0, *map(len, summaries)])
    return kind_of.ravel(), grams[first], crosses, np.concatenate(summaries), starts


@vector_kernel
def factored(matrix: FloatArray, size: int) -> float:
    """Cholesky's factor of its first `size` rows, in place. Returns the log of its determinant."""
    log_det = 0.0
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total / matrix[j, j] if j < i else np.sqrt(total)
        log_det += np.log(matrix[i, i])
    return log_det


@vector_kernel
def _log_likelihoods(
    head_on: BoolArray,
    level_on: BoolArray,
    head_inverse_g: FloatArray,
    level_inverse_g: FloatArray,
    gram: FloatArray,
    precision: FloatArray,
    kind_grams: FloatArray,
    kind_counts: IntArray,
    summaries: FloatArray,
    starts: IntArray,
    rows: int,
    roots: FloatArray,
) -> FloatArray:
    result, most = np.empty(head_inverse_g.shape[:2]), level_on.shape[1]
    head, level, white = np.empty(gram.shape), np.empty((most, most)), np.empty((most, len(gram)))
    for model in range(len(result)):
        a, b = np.flatnonzero(head_on[model]), np.flatnonzero(level_on[model])
        h, q = len(a), len(b)
        for i in range(h - 2):
            for j in range(i + 1):
                head[i, j] = precision[a[i + 1] - 1, a[j + 1] - 1]
        log_prior_det = factored(head, h - 2)
        for point in range(head_inverse_g.shape[1]):
            total = log_prior_det
            for i in range(h):
                for j in range(i + 1):
                    head[i, j] = gram[a[i], a[j]]
            for i in range(1, h - 1):
                inverse_g = head_inverse_g[model, point, a[i] - 1]
                total += np.log(inverse_g) / 2
                for j in range(1, i + 1):
                    head[i, j] += inverse_g * precision[a[i] - 1, a[j] - 1]
            for i in range(q):
                total += kind_counts.sum() * np.log(level_inverse_g[model, point, b[i]]) / 2
            for kind in range(len(kind_grams) if q else 0):
                for i in range(q):
                    for j in range(i + 1):
                        level[i, j] = kind_grams[kind, b[i], b[j]]
                    level[i, i] += level_inverse_g[model, point, b[i]]
                total -= kind_counts[kind] * factored(level, q)
                for summary in range(starts[kind], starts[kind + 1]):
                    for i in range(q):
                        own = white[i]
                        for k in range(h):
                            own[k] = summaries[summary, b[i], a[k]]
                        for j in range(i):
                            for k in range(h):
                                own[k] -= level[i, j] * white[j, k]
                        for k in range(h):
                            own[k] /= level[i, i]
                            for j in range(k + 1):
                                head[k, j] -= own[k] * own[j]
            total -= factored(head, h)
            result[model, point] = total - (rows - 2) * np.log(head[h - 1, h - 1])
            for i in range(h if len(roots) else 0):
                for j in range(i + 1):
                    roots[model, point, a[i], a[j]] = head[i, j]
    return result


@vector_kernel
def unexplained(gram: FloatArray, has: BoolArray) -> FloatArray:
    """One less R squared, on each row's columns of `gram`, whose last is the response."""
    result, own = np.empty(len(has)), np.empty(gram.shape)
    for model in range(len(has)):
        a = np.flatnonzero(has[model])
        for i in range(len(a)):
            for j in range(i + 1):
                own[i, j] = gram[a[i], a[j]]
        factored(own, len(a))
        result[model] = own[len(a) - 1, len(a) - 1] ** 2
    return result
