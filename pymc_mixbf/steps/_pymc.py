"""PyMC's own step methods, run inside the package's."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import flatten_steps
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pymc_mixbf._backend.compiled import repeatable_numba
from pymc_mixbf._compat import start_step
from pymc_mixbf._hypermodel.assembly import Point, starting_point
from pymc_mixbf.steps._base import Step
from pymc_mixbf.steps._hypermodel import HypermodelStep

_PRIOR_DRAWS = 20  # the weight of the pilot in the first mass matrix


class _Untouched(Step):
    """Claims variables, so that PyMC assigns no step to them."""

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        return point, [{}]


def default_steps(model: pm.Model, values: Sequence[Any], draws: Point) -> list[Any]:
    """The steps that `pm.sample` would choose for these value variables, scaled by `draws`."""
    if not values:
        return []
    others = _Untouched([value for value in model.value_vars if value not in values])
    point = {name: np.array(x[0]) for name, x in draws.items()}
    steps = []
    with repeatable_numba():
        for method, chosen in assign_step_methods(model, others)[1].items():
            options: dict[str, Any] = {}
            if method is pm.NUTS:
                flat = np.hstack([draws[v.name].reshape(len(draws[v.name]), -1) for v in chosen])
                variance = np.where(flat.var(axis=0) > 0, flat.var(axis=0), 1.0)
                options["potential"] = QuadPotentialDiagAdapt(
                    flat.shape[1], flat.mean(axis=0), variance, _PRIOR_DRAWS
                )
            options |= {"initial_point": point, "compile_kwargs": {"mode": "NUMBA"}}
            steps.append(method(vars=chosen, model=model, **options))
    return steps


class Sweep:
    """Step methods applied in turn, which can be put back as they were for each chain."""

    def __init__(self, steps: Sequence[Any]) -> None:
        self._steps = [single for step in steps for single in flatten_steps(step)]
        self._states = [
            step.sampling_state if hasattr(step, "var_names") else None for step in self._steps
        ]

    def start_chain(self, rng: np.random.Generator) -> None:
        for step, state in zip(self._steps, self._states, strict=True):
            if state is not None:
                step.sampling_state = state
            start_step(step, rng.spawn(1)[0])

    def stop_tuning(self) -> None:
        for step in self._steps:
            step.stop_tuning()

    def __call__(self, point: Point) -> tuple[Point, bool]:
        """The next point, and whether a step diverged."""
        diverging = False
        for step in self._steps:
            point, stats = step.step(point)
            diverging = diverging or any(row.get("diverging") for row in stats)
        return point, diverging


def marginal_sweep(model: pm.Model, values: Sequence[Any]) -> Sweep:
    """PyMC's steps for some variables of the hypermodel, with the allocation summed out."""
    rng = np.random.default_rng(0)
    points = [starting_point(model, chain, rng) for chain in range(_PRIOR_DRAWS if values else 1)]
    draws = {name: np.stack([point[name] for point in points]) for name in points[0]}
    sweep = Sweep(default_steps(model, values, draws))
    with repeatable_numba():
        sweep(points[0])  # compiles here, not in each worker
    return sweep


class MarginalSteps(HypermodelStep):
    """NUTS for a hypermodel that has discrete variables too."""

    stats_dtypes_shapes: ClassVar = {"diverging": (bool, [])}

    def __init__(self, model: pm.Model) -> None:
        super().__init__(model, None)
        self._sweep = marginal_sweep(model, model.value_vars)

    def start_chain(self) -> None:
        self._sweep.start_chain(self.rng)

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self._sweep.stop_tuning()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        point, diverging = self._sweep(point)
        return point, [{"diverging": diverging}]
