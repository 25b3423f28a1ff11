"""The Gibbs sampler with allocation variables of the paper's Section 3.3."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph

from pymc_mixbf._backend.compiled import repeatable_numba
from pymc_mixbf._hypermodel.assembly import Point, assembly_of, starting_point, value_names
from pymc_mixbf._hypermodel.priors import PriorBlock, prior_blocks
from pymc_mixbf.steps._hypermodel import HypermodelStep
from pymc_mixbf.steps._within import within_sweep

_POOLED_VALUES = 1 << 14


class Allocation(HypermodelStep):
    """The paper's allocation scheme, for all the variables of a hypermodel.

    Each iteration draws the allocation `z` and then alpha from their full conditionals, updates
    the variables of the current model, and draws the idle ones straight from their priors.
    ``sample_stats["z"]`` is the index of the current model. With ``align=False``, the draws at
    which it is `i` are from the posterior of model `i`.

    Parameters
    ----------
    model
        From `pymc_mixbf.hypermodel`. By default, the model of the enclosing ``with`` block.
    updates
        Your own updates, by the name of the model: one, or a list that is applied in order. Each
        must leave that model's posterior invariant, and is one of

        - a function ``update(values, rng)``, such as a conjugate draw. `values` has the model's
          variables by their own names and on their own scale; it returns a dict of new values for
          some of them. It needs ``align=False``;
        - a PyMC step method built on ``within_model(model, name)``;
        - a class of step method, such as ``pm.Slice``, for all of that model's variables.

        Variables that no update covers get the steps that ``pm.sample`` would give them.
    rng
        A seed or a generator. ``pm.sample`` replaces it with one for each chain.

    Examples
    --------
    >>> model = mbf.hypermodel(models, data, align=False)  # doctest: +SKIP
    >>> trace = pm.sample(model=model, step=mbf.steps.Allocation(model))  # doctest: +SKIP
    >>> mbf.from_trace(trace, model)  # doctest: +SKIP
    """

    name = "allocation"
    stats_dtypes_shapes: ClassVar = {"z": (np.int64, []), "diverging": (bool, [])}

    def __init__(
        self,
        model: pm.Model | None = None,
        *,
        updates: Mapping[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        super().__init__(model, rng)
        model, assembly = self._model, assembly_of(self._model)
        updates = _checked({} if updates is None else updates, model)
        everyone = len(assembly.parts)
        sometimes_idle = [rv for rv in model.free_RVs if 0 < len(assembly.owners(rv)) < everyone]
        self._blocks = [_Idle(block) for block in prior_blocks(model, sometimes_idle)]
        self._sweeps = [within_sweep(part, updates.get(part.label, [])) for part in assembly.parts]
        self._names = [value_names(model, i) for i in range(everyone)]

        with repeatable_numba():
            log_odds = model.replace_rvs_by_values([pt.log(model["alpha"]) + assembly.log_terms])[0]
            self._log_odds = compile_graph(
                self.vars, log_odds, mode="NUMBA", on_unused_input="ignore"
            )
            self._log_odds.trust_input = True
            self.start_chain()
            self.step(starting_point(model, 0, self.rng))  # compiles here, not in each worker

    def start_chain(self) -> None:
        for block in self._blocks:
            block.empty()
        for sweep in self._sweeps:
            sweep.start_chain(self.rng)
        self._rehearsals = [
            {name: np.array(x[0]) for name, x in part.draws.items()}
            for part in assembly_of(self._model).parts
        ]

    def stop_tuning(self) -> None:
        super().stop_tuning()
        for sweep in self._sweeps:
            sweep.stop_tuning()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        point = {value.name: np.asarray(point[value.name], value.dtype) for value in self.vars}
        z = self._choose(self._log_odds(*point.values()))
        point[self._alpha] = self._draw_alpha(z)

        names = self._names[z]
        own, diverging = self._sweeps[z]({own: point[name] for own, name in names.items()})
        point.update((names[name], np.asarray(x)) for name, x in own.items())
        # After the current model's, so that a prior may depend on a shared variable.
        for block in self._blocks:
            if z not in block.owners:
                point.update(block.draw(point, self.rng))

        if self.tune:  # an idle model's steps tune on a chain of their own, however rare it is
            for i, sweep in enumerate(self._sweeps):
                if i != z:
                    self._rehearsals[i], _ = sweep(self._rehearsals[i])
        return point, [{"z": z, "diverging": diverging}]


class _Idle:
    """Single draws from a prior, made in bulk if it depends on no other variable."""

    def __init__(self, block: PriorBlock) -> None:
        self._block, self.owners = block, block.owners
        self._size = 1 if block.parents else max(1, _POOLED_VALUES // block.size)
        self.empty()

    def empty(self) -> None:
        self._pool: Point = {}
        self._left = 0

    def draw(self, point: Point, rng: np.random.Generator) -> Point:
        if not self._left:
            given = {name: point[name][None] for name in self._block.parents}
            self._pool, self._left = self._block.draw(given, self._size, rng), self._size
        self._left -= 1
        return {name: draws[self._left, ...] for name, draws in self._pool.items()}


def _checked(updates: Any, model: pm.Model) -> Mapping[str, Any]:
    assembly = assembly_of(model)
    if not isinstance(updates, Mapping):
        raise TypeError(
            "Your own steps must come in a dict, by the name of the model that they update, such "
            f"as {{{assembly.labels[0]!r}: update}}, not as {type(updates).__name__}."
        )
    if unknown := [name for name in updates if name not in assembly.labels]:
        raise ValueError(f"There are updates for {unknown}, but the models are {assembly.labels}.")
    for name, given in updates.items():
        listed = given if isinstance(given, list | tuple) else [given]
        if assembly.aligned and any(callable(u) and not isinstance(u, type) for u in listed):
            raise ValueError(
                f"An update for model {name!r} is a function of its own variables, which an "
                "aligned hypermodel does not have. Pass align=False."
            )
    return updates
