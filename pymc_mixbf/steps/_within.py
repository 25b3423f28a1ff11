"""Updates of the current model's variables, given the allocation."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_mixbf._hypermodel.assembly import ComponentModel, Point, assembly_of
from pymc_mixbf._hypermodel.graphs import function_of_values, unconstrainer
from pymc_mixbf.steps._base import Step
from pymc_mixbf.steps._pymc import Sweep, default_steps

Update = Callable[[dict[str, Any], np.random.Generator], Mapping[str, Any]]


def within_model(hypermodel: pm.Model, name: str) -> pm.Model:
    """The model whose posterior is the hypermodel's given that `name` is current.

    Build on it the PyMC steps that you pass to `Allocation` as `updates`. With ``align=False`` it
    is the model as you declared it.
    """
    assembly = assembly_of(hypermodel)
    if name not in assembly.labels:
        raise ValueError(f"There is no model {name!r}. The models are {assembly.labels}.")
    return assembly.parts[assembly.labels.index(name)].model


def within_sweep(part: ComponentModel, updates: Any) -> Sweep:
    """The user's updates, then PyMC's steps for the variables that they leave out."""
    listed = updates if isinstance(updates, list | tuple) else [updates]
    steps = [_as_step(part, update) for update in listed]
    covered = {value for step in steps for value in step.vars}
    rest = [value for value in part.model.value_vars if value not in covered]
    return Sweep([*steps, *default_steps(part.model, rest, part.draws)])


def _as_step(part: ComponentModel, update: Any) -> Any:
    if isinstance(update, type) and issubclass(update, BlockedStep):
        update = update(model=part.model)
    if isinstance(update, BlockedStep | CompoundStep):
        if not set(update.vars) <= set(part.model.value_vars):
            raise ValueError(
                f"A step for model {part.label!r} was built on another model, so it would not keep "
                "the posterior given z. Build it on "
                f"steps.within_model(hypermodel, {part.label!r})."
            )
        return update
    if not callable(update):
        raise TypeError(
            f"An update for model {part.label!r} must be a function (values, rng) -> new values, "
            f"or a PyMC step method, not {update!r}."
        )
    return _FunctionStep(part, update)


class _FunctionStep(Step):
    """The user's function, which sees the variables by their own names and on their own scale."""

    def __init__(self, part: ComponentModel, update: Update) -> None:
        model, self._label, self._update = part.model, part.label, update
        self._value_names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
        point = {name: draws[0] for name, draws in part.draws.items()}
        self._constrain = function_of_values(model, model.free_RVs, point)
        values = self._values(point)
        self._unconstrain = unconstrainer(model, values)

        trial = update(dict(values), np.random.default_rng(0))
        if not isinstance(trial, Mapping) or not trial or not set(trial) <= set(values):
            returned = list(trial) if isinstance(trial, Mapping) else type(trial).__name__
            raise ValueError(
                f"An update for model {part.label!r} must return a dict with new values for some "
                f"of {list(values)}, not {returned}."
            )
        self._shapes = {name: np.shape(values[name]) for name in trial}
        super().__init__([model.rvs_to_values[model[name]] for name in trial])

    def _values(self, point: Point) -> dict[str, Any]:
        rows = self._constrain(*(point[name][None] for name in self._value_names.values()))
        return {name: row[0] for name, row in zip(self._value_names, rows, strict=True)}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        values = self._values(point)
        new = {name: np.asarray(x) for name, x in self._update(dict(values), self.rng).items()}
        if (shapes := {name: x.shape for name, x in new.items()}) != self._shapes:
            raise ValueError(
                f"An update for model {self._label!r} must always return the same variables, with "
                f"shapes {self._shapes}, not {shapes}."
            )
        rows = self._unconstrain(*(x[None] for x in (values | new).values()))
        if any(np.isnan(row).any() for row in rows):
            raise ValueError(f"An update for model {self._label!r} left the support: {new}.")
        names = self._value_names.values()
        return {name: row[0, ...] for name, row in zip(names, rows, strict=True)}, [{}]
