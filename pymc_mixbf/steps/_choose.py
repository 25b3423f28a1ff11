"""Choose the Markov chain for a hypermodel, and how its draws become a trace."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._errors import ModelError
from pymc_mixbf._hypermodel.aligned import Aligned
from pymc_mixbf._hypermodel.assembly import starting_point
from pymc_mixbf._hypermodel.pymc_trace import groups_of_values
from pymc_mixbf._records import Chain, ChainSampler, Groups, Options, Tick
from pymc_mixbf.steps._allocation import Allocation
from pymc_mixbf.steps._independence import Independence
from pymc_mixbf.steps._nuts import aligned_nuts, pymc_nuts
from pymc_mixbf.steps._pymc import MarginalSteps

_PARALLEL_SECONDS = 5e-5  # nominal; chains on a cheaper gradient only wait for Python's lock


@dataclass(frozen=True)
class Scheme:
    sampler: ChainSampler
    groups: Callable[[Chain, np.random.Generator], Groups]  # from all chains, by (chain, draw)
    is_parallel: bool = False  # whether its chains may run at once, and gain by it


def nuts_scheme(aligned: Aligned, options: Options) -> Scheme:
    sampler = aligned_nuts(aligned, options.chains * (options.tune + options.draws))
    costly = any(m.target.gradient_cost > _PARALLEL_SECONDS for m in aligned.models if m.dimension)
    return Scheme(
        sampler, lambda chain, rng: aligned.groups(chain[0]["position"], chain[1], rng), costly
    )


def pymc_scheme(model: pm.Model, options: Options) -> Scheme:
    """`options.step`, if given, takes the hypermodel and returns the `updates` of `Allocation`."""
    step: Any = None
    if options.sampler == "independence":
        step = Independence(model)
    elif options.sampler == "gibbs" or options.step is not None:
        step = Allocation(model, updates=None if options.step is None else options.step(model))
    elif options.sampler == "auto":
        with suppress(ModelError):  # a prior cannot be drawn from
            step = Allocation(model)
    if step is None and not model.discrete_value_vars:
        sampler, layout = pymc_nuts(model)
        return Scheme(sampler, partial(_groups_of_positions, model, layout))
    steps = _Steps(model, step or MarginalSteps(model))
    return Scheme(steps, lambda chain, rng: groups_of_values(model, *chain, rng))


def _groups_of_positions(
    model: pm.Model, layout: Layout, chain: Chain, rng: np.random.Generator
) -> Groups:
    position = chain[0]["position"]
    pieces = zip(
        layout.variables, layout.split(position.reshape(-1, position.shape[2])), strict=True
    )
    values = {v.name: x.reshape(*position.shape[:2], *x.shape[1:]) for v, x in pieces}
    return groups_of_values(model, values, chain[1], rng)


class _Steps:
    """Chains of a step method."""

    def __init__(self, model: pm.Model, step: Any) -> None:
        self._model, self._step = model, step

    def __call__(
        self, index: int, tune: int, draws: int, rng: np.random.Generator, tick: Tick
    ) -> Chain:
        step, point = self._step, starting_point(self._model, index, rng)
        step.set_rng(rng)
        for _ in range(tune):
            point, _ = step.step(point)
            tick()
        step.stop_tuning()

        values = {name: np.empty((draws, *x.shape), x.dtype) for name, x in point.items()}
        stats = {name: np.empty(draws, kind) for name, kind in step.stats_dtypes[0].items()}
        for draw in range(draws):
            point, (reported,) = step.step(point)
            for table, row in ((values, point), (stats, reported)):
                for name, column in table.items():
                    column[draw] = row[name]
            tick()
        return values, stats
