"""Draw proposals for several models, a block of each at a time, on all the cores."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._run.fit import REPLICATES, Fit, Fits, Stage
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._workers import SHARED_SECONDS, spread, using_cores

_BLOCK = 1 << 14  # proposals in each replicate that are held at once
_PARTS = 4  # into which a block's replicates are split, whatever the number of cores
Timed = tuple[RatioSummary, float]


@dataclass(frozen=True)
class _Block:
    fit: Fit
    done: int  # proposals in each replicate before it
    size: int

    @property
    def count(self) -> int:
        return self.size * REPLICATES


def draw_more(
    fits: Fits, sizes: Mapping[Fit, int], kept: Mapping[Fit, RatioSummary], cores: int
) -> dict[Fit, Timed]:
    """`sizes` ratios in each replicate after those `kept`, and the clock's seconds for one."""
    for fit, size in sizes.items():
        if isinstance(fit.component, AdaptedModel):
            fit.component.proposal.plan(size * REPLICATES)
    summaries, left, paces = dict(kept), dict(sizes), dict[Fit, float]()
    while any(left.values()):
        blocks = []
        for fit in filter(left.get, sizes):
            done, size = summaries[fit].size if fit in summaries else 0, min(left[fit], _BLOCK)
            if done % RatioSummary.width_of(size):  # fill up to where it can be pooled
                size = done & -done
            else:
                left[fit] -= size
            blocks.append(_Block(fit, done, size))
        with using_cores(cores):
            for fit, (new, pace) in _together(fits, blocks).items():
                summaries[fit] = summaries[fit] + new if fit in summaries else new
                paces[fit] = pace
    return {fit: (summaries[fit], paces[fit]) for fit in sizes}


def _together(fits: Fits, blocks: Sequence[_Block]) -> dict[Fit, Timed]:
    tasks = [(block, i) for block in blocks for i in range(_PARTS)]
    nominal = sum(block.count * block.fit.component.cost for block in blocks)
    started = time.monotonic()
    timed = spread(lambda task: _part(fits, *task), tasks, nominal / len(tasks) > SHARED_SECONDS)
    parts, seconds = zip(*timed, strict=True)
    on_the_clock = (time.monotonic() - started) / max(sum(seconds), 1e-9)
    drawn = {}
    for i, block in enumerate(blocks):
        own = slice(i * _PARTS, (i + 1) * _PARTS)
        pace = on_the_clock * sum(seconds[own]) / block.count
        drawn[block.fit] = RatioSummary.stacked(parts[own]), pace
    return drawn


def _part(fits: Fits, block: _Block, part: int) -> Timed:
    started, rng = time.monotonic(), fits.rng(Stage.PROPOSE, block.fit.index, block.done, part)
    log_ratio = block.fit.component.propose(block.size, rng.spawn(REPLICATES // _PARTS))
    return RatioSummary.of(log_ratio), time.monotonic() - started
