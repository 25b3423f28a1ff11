"""Fit the missing-data prior to pilot draws: one part for each cluster of them."""

import numpy as np

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._workers import checkpoint
from pymc_mixbf.epidemics._paths.outbreak import Outbreak, Paths, rate_conditionals
from pymc_mixbf.epidemics._paths.prior import PathPrior, RemovalGroups, SpellLaw, masses

_CLUSTERS = 12  # enough to cover a posterior of two rates; each adds to the cost of every update
_CLUSTERS_WITH_HIDDEN = 48  # the number hidden is a third dimension to cover
_EVEN_SHARE = 0.25  # of the weight, spread evenly: chains can misjudge a mode's mass
_TAIL_FACTORS = (3.0, 10.0, 40.0)  # untilted parts have rates this far beyond the clusters'
_FEW_PERIODS = 16  # with more, the rate's posterior has no tails to speak of
_TAIL_WEIGHT = 0.01  # of each untilted part: it bounds the weights, and wastes few proposals
_SCALINGS = 60  # of iterative scaling; what is left unconverged costs only efficiency


def learn(
    outbreak: Outbreak, paths: Paths, weights: FloatArray, rng: np.random.Generator
) -> PathPrior:
    """`weights` decide how often a cluster is proposed, and nothing else."""
    groups, edges = RemovalGroups.of(outbreak), _edges(outbreak, paths)
    beta, rate = rate_conditionals(outbreak, paths)
    most = _CLUSTERS_WITH_HIDDEN if outbreak.most_hidden else _CLUSTERS
    labels = _clusters(_features(outbreak, paths, beta, rate), most, rng)
    parts, shares = [], []
    for label in np.unique(labels):
        checkpoint()
        rows = np.flatnonzero(labels == label)
        typical = float(np.exp(np.log(rate[0, rows] / rate[1, rows]).mean()))
        parts.append(_fit(outbreak, groups, edges, typical, paths[rows]))
        shares.append(weights[rows].sum() / weights.sum())
    shares = [(1 - _EVEN_SHARE) * share + _EVEN_SHARE / len(parts) for share in shares]

    rates = [part.rate for part in parts if part] or [outbreak.shape / outbreak.span]
    if outbreak.cases * outbreak.shape < _FEW_PERIODS or not any(parts):
        for factor in _TAIL_FACTORS:
            parts += [
                _untilted(outbreak, groups, edges, extreme)
                for extreme in (min(rates) / factor, max(rates) * factor)
            ]
            shares += [np.float64(_TAIL_WEIGHT)] * 2
    kept = np.array([share for part, share in zip(parts, shares, strict=True) if part])
    hidden = paths.infection[:, outbreak.cases :][paths.used[:, outbreak.cases :]]
    entry = _entry(edges, hidden)
    return PathPrior(outbreak, groups, edges, tuple(filter(None, parts)), kept / kept.sum(), entry)


def _edges(outbreak: Outbreak, paths: Paths) -> FloatArray:
    """Cells that hold equal shares of the infections, and finer ones towards either end."""
    times = paths.infection[paths.used]
    times = times[times > outbreak.start]
    if not times.size:
        return np.array([outbreak.start, outbreak.end])
    count = int(np.clip(4 * np.sqrt(paths.size.mean()), 8, 100))
    tails = 0.5 ** np.arange(1, 7) / count
    inner = np.quantile(times, np.concatenate([tails, np.arange(1, count) / count, 1 - tails[:3]]))
    even = np.linspace(inner.min(), outbreak.end, count // 2 + 2)[1:-1]
    inner = np.append(inner, even)
    if outbreak.fixed_start:  # a sudden burst may have any speed
        least, most = inner.min() - outbreak.start, outbreak.end - outbreak.start
        steps = np.geomspace(least, most, int(np.clip(5 * np.log(most / least), 2, 80)))
        inner = np.append(inner, outbreak.start + steps[1:-1])
    inner = _thinned(np.unique(inner))
    apart = np.diff(inner, append=outbreak.end) > 1e-9 * outbreak.span
    return np.concatenate([[outbreak.start], inner[apart], [outbreak.end]])


def _thinned(edges: FloatArray) -> FloatArray:
    """Without the edges that would make a cell much narrower than both its neighbours."""
    width = np.diff(edges)
    narrow = width[1:-1] < 0.6 * np.minimum(width[:-2], width[2:])
    return np.delete(edges, np.flatnonzero(narrow) + 1)


def _counts(edges: FloatArray, times: FloatArray) -> FloatArray:
    """Infections in each cell, which leaves out those at a fixed start."""
    return np.bincount(np.searchsorted(edges, times), minlength=edges.size)[1:].astype(float)


def _entry(edges: FloatArray, hidden: FloatArray) -> FloatArray:
    chance = _counts(edges, hidden)
    chance = np.where(np.isfinite(edges[:-1]), chance + 0.1 * chance.mean() + 1, 0.0)
    return np.append(0.0, np.cumsum(chance) / chance.sum())


def _features(outbreak: Outbreak, paths: Paths, beta: FloatArray, rate: FloatArray) -> FloatArray:
    """Summaries of a path, in units of their spread within one part."""
    columns = [np.log(shape / scale) * np.sqrt(shape.mean()) for shape, scale in (beta, rate)]
    columns.append(2 * np.sqrt(paths.size - outbreak.cases))
    return np.column_stack(columns)


def _clusters(features: FloatArray, most: int, rng: np.random.Generator) -> IntArray:
    """k-means from far-apart centres, so that a small mode gets a cluster of its own."""
    centres = features[[rng.integers(len(features))]]
    while len(centres) < most:
        distance = np.square(features[:, None] - centres).sum(axis=2).min(axis=1)
        if distance.max() < 0.5:
            break
        centres = np.vstack(
            [centres, features[rng.choice(distance.size, p=distance / distance.sum())]]
        )
    for _ in range(8):
        labels = np.square(features[:, None] - centres).sum(axis=2).argmin(axis=1)
        centres = np.array([features[labels == k].mean(axis=0) for k in np.unique(labels)])
    return labels


def _fit(
    outbreak: Outbreak, groups: RemovalGroups, edges: FloatArray, rate: float, paths: Paths
) -> SpellLaw | None:
    """Scale the tilt until each cell expects as many infections as the draws have there."""
    untilted, hidden = masses(outbreak, groups, edges, rate), paths.size - outbreak.cases
    members = np.append(groups.count, hidden.mean())
    seen = _counts(edges, paths.infection[paths.used]) / len(paths)
    # A cell with no infections borrows the tilt of the nearest that has some, but expects at most
    # a fraction of one infection in all the draws, which falls with the distance.
    occupied = np.flatnonzero(seen) if seen.any() else np.arange(seen.size)
    distance = np.abs(np.arange(seen.size)[:, None] - occupied)
    nearest = occupied[distance.argmin(axis=1)]
    doubt = np.maximum(0.6 ** (1 + distance.min(axis=1)), 1e-3) / len(paths)
    tilt = np.ones(seen.size)
    for _ in range(_SCALINGS):
        total = np.maximum(untilted[0] @ tilt, 1e-250)
        free = members
        if outbreak.fixed_start and (odds := members * untilted[1] / total).sum() > 0:
            free = np.maximum(members - odds / odds.sum(), 0.0)
        exposure = (free / total) @ untilted[0]
        tilt = (seen + doubt) / (exposure + doubt / tilt[nearest])
        tilt = np.maximum(tilt / tilt.max(), 1e-60)
    return SpellLaw.of(outbreak, groups, rate, untilted, tilt, _hidden_law(outbreak, hidden))


def _hidden_law(outbreak: Outbreak, hidden: IntArray) -> FloatArray:
    """A Student t curve over the possible numbers."""
    spread = 1.2 * hidden.std() + 0.15 + np.sqrt(hidden.mean() + 1) / hidden.size
    distance = (np.arange(outbreak.most_hidden + 1) - hidden.mean()) / spread
    return (1 + distance**2 / 5) ** -3.0


def _untilted(
    outbreak: Outbreak, groups: RemovalGroups, edges: FloatArray, rate: float
) -> SpellLaw | None:
    untilted = masses(outbreak, groups, edges, rate)
    hidden = 1 / np.arange(1.0, outbreak.most_hidden + 2)
    return SpellLaw.of(outbreak, groups, rate, untilted, np.ones(edges.size - 1), hidden)
