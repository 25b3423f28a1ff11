"""Points in a model's unconstrained space, by the names of its value variables."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression

from pymc_mixbf._backend.graphs import is_markov_chain, no_compiler
from pymc_mixbf._backend.tracing.function import BatchFunction, evaluate

_DRAW_SECONDS, _FEWEST_DRAWS = 0.2, 64  # nominal


def _expressions(model: pm.Model, strategies: dict[Any, Any]) -> list[Any]:
    # pymc-extras cannot work out a start for several chains in one variable.
    chains = [rv for rv in model.free_RVs if is_markov_chain(rv) and rv.ndim > 1]
    strategies = strategies | {rv: "prior" for rv in chains if strategies.get(rv) is None}
    with no_compiler():
        return make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=strategies,
            return_transformed=True,
        )


def _named(model: pm.Model, values: list[Any]) -> dict[str, Any]:
    return {model.rvs_to_values[rv].name: v for rv, v in zip(model.free_RVs, values, strict=True)}


def initial_point(model: pm.Model) -> dict[str, Any]:
    """What `model.initial_point()` gives."""
    if not model.free_RVs:
        return {}
    return _named(model, evaluate(_expressions(model, model.rvs_to_initial_values)))


def prior_draws(
    model: pm.Model, size: int, rng: np.random.Generator, *, hurried: bool = False
) -> dict[str, Any]:
    """Draws from the prior, which are NaN where a transform excludes them.

    A variable that cannot be drawn, such as a flat one, stays at its initial value. If
    `hurried`, a slow sampler gives fewer draws, which are repeated.
    """

    def sampler(strategies: dict[Any, Any]) -> BatchFunction:
        return BatchFunction([], _expressions(model, strategies), [])

    if not model.free_RVs:
        return {}
    try:
        draw = sampler(dict.fromkeys(model.free_RVs, "prior"))
    except (NotImplementedError, ValueError):
        strategies = dict(model.rvs_to_initial_values)
        for rv in model.free_RVs:
            try:
                evaluate(_expressions(model, strategies | {rv: "prior"}))
            except (NotImplementedError, ValueError):
                continue
            strategies[rv] = "prior"
        draw = sampler(strategies)
    count = (
        min(size, max(_FEWEST_DRAWS, int(_DRAW_SECONDS / (draw.cost + 1e-9)))) if hurried else size
    )
    return _named(model, [x[np.arange(size) % count] for x in draw(rng=rng, size=count)])
