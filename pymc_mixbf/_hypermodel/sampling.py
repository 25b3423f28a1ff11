"""Choose a sampler for the hypermodel and run it."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._errors import ModelError
from pymc_mixbf._hypermodel.chains import Chain, Sampler, Tick, run_chains
from pymc_mixbf._hypermodel.layout import layout_of, starting_point
from pymc_mixbf._hypermodel.nuts import Nuts
from pymc_mixbf._hypermodel.trace import trace_of_values
from pymc_mixbf._records import Options, Trace


def sample_hypermodel(model: pm.Model, options: Options, rng: np.random.Generator) -> Trace:
    """A complete trace. With the allocation scheme it has `z` among its sampler statistics.

    `options.step`, if given, takes the hypermodel and returns the `updates` of `steps.Allocation`.
    """
    if options.step is not None and options.sampler not in ("gibbs", "auto"):
        raise ValueError(f'step needs sampler="gibbs", not {options.sampler!r}.')
    compiled, key = layout_of(model).compiled, (options.sampler, options.step)
    if key not in compiled:
        compiled[key] = _sampler(model, options)
    return trace_of_values(model, *run_chains(compiled[key], options, rng))


def _sampler(model: pm.Model, options: Options) -> Sampler:
    from pymc_mixbf import steps  # which are built on this package
    from pymc_mixbf.steps._pymc import MarginalSteps

    if options.sampler == "independence":
        return _Steps(model, steps.Independence(model))
    if options.sampler == "gibbs" or options.step is not None:
        updates = None if options.step is None else options.step(model)
        return _Steps(model, steps.Allocation(model, updates=updates))
    if options.sampler == "auto" and not layout_of(model).aligned:
        try:
            return _Steps(model, steps.Allocation(model))
        except ModelError:  # a prior cannot be drawn from
            pass
    if model.discrete_value_vars:
        return _Steps(model, MarginalSteps(model))
    return Nuts(model)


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
