"""NUTS by nutpie, on any function of a flat position."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm

from pymc_mixbf._backend import stabilise
from pymc_mixbf._backend.compiled import Compiled
from pymc_mixbf._backend.graphs import gradients, substitute
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._compat import trace_groups
from pymc_mixbf._extras import has_changed
from pymc_mixbf._hypermodel.aligned import Aligned
from pymc_mixbf._hypermodel.assembly import starting_point
from pymc_mixbf._records import Chain, FloatArray, Tick

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "step_size": "step_size",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "mean_tree_accept": "acceptance_rate",
}
_POLL_SECONDS = 0.05
_GRADIENTS_PER_DRAW = 5  # on a posterior near the standard normal


class _NotFinite(Exception):
    """nutpie counts this as a divergence, or tries another starting point."""

    is_recoverable = True


@dataclass(frozen=True)
class Nuts:
    """A `ChainSampler`, whose one value is the position."""

    # Gives a chain its own function for the log density and its gradient.
    density: Callable[[], Callable[[FloatArray], tuple[float, FloatArray]]]
    start: Callable[[int, np.random.Generator], FloatArray]  # from the chain's index
    target_accept: float

    def __call__(
        self, index: int, tune: int, draws: int, rng: np.random.Generator, tick: Tick
    ) -> Chain:
        # nutpie reports a fault of the density as a RuntimeError, so these are of its interface.
        try:
            return self._chain(index, tune, draws, rng, tick)
        except (ImportError, AttributeError, TypeError, KeyError) as error:
            raise RuntimeError(
                f'sampler="nuts" cannot run. Choose another sampler, since '
                f"{has_changed('nutpie', error)}"
            ) from error

    def _chain(
        self, index: int, tune: int, draws: int, rng: np.random.Generator, tick: Tick
    ) -> Chain:
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        size, function = len(self.start(index, rng)), self.density()
        done: list[None] = []

        def logp(position: FloatArray) -> tuple[float, FloatArray]:
            result = function(position)
            if not -np.inf < result[0] < np.inf:
                raise _NotFinite
            return result

        def record(position: FloatArray) -> dict[str, FloatArray]:
            done.append(None)
            return {"position": np.array(position)}

        target = from_pyfunc(
            ndim=size,
            make_logp_fn=lambda: logp,
            make_expand_fn=lambda *seeds: record,
            expanded_dtypes=[np.dtype("float64")],
            expanded_shapes=[(size,)],
            expanded_names=["position"],
            make_initial_point_fn=lambda seed: self.start(index, np.random.default_rng(seed)),
        )
        sampler = nutpie.sample(
            target,
            draws=draws,
            tune=max(tune, 1),
            chains=1,
            cores=1,
            seed=int(rng.integers(2**62)),
            save_warmup=False,
            progress_bar=False,
            blocking=False,
            target_accept=self.target_accept,
        )
        groups = None
        try:
            while groups is None:
                with suppress(TimeoutError):
                    groups = trace_groups(sampler.wait(timeout=_POLL_SECONDS))
                tick(count := len(done))
                del done[:count]
        finally:
            if groups is None:
                sampler.cancel()
        recorded = groups["sample_stats"]
        # Divergences decide whether the result is reliable. The rest are only passed on.
        names = [old for old in _STATS if old in recorded or old == "diverging"]
        stats = {_STATS[old]: recorded[old].to_numpy()[0] for old in names}
        return {"position": groups["posterior"]["position"].to_numpy()[0]}, stats


def aligned_nuts(aligned: Aligned, iterations: int) -> Nuts:
    """Each model is compiled alone, without its map, so that the caches serve a later run."""
    for model in aligned.models:
        if model.dimension:
            gradients = _GRADIENTS_PER_DRAW * iterations * len(model.transport.mixture.components)
            model.target.plan(gradients, gradients, gradient=True)
    aligned.for_one_chain()(np.zeros(aligned.dimension))  # compiles here, where Ctrl-C can reach
    return Nuts(aligned.for_one_chain, lambda _, rng: rng.standard_normal(aligned.dimension), 0.8)


def pymc_nuts(model: pm.Model) -> tuple[Nuts, Layout]:
    """On all the variables of a hypermodel, with where each sits in the position."""
    example = starting_point(model, 0, np.random.default_rng(0))
    layout = Layout(model.value_vars, [example[value.name] for value in model.value_vars])
    (logp,) = stabilise(substitute([model.logp()], {}))
    outputs = [logp, *gradients(logp, layout.variables)]
    compiled = Compiled(layout, outputs, [1, *layout.sizes], cost=1e-5)

    def start(index: int, rng: np.random.Generator) -> FloatArray:
        point = starting_point(model, index, rng)
        flat = layout.flatten([point[value.name] for value in layout.variables], 1)[0]
        # A gradient of exactly zero would leave nutpie with no first mass matrix.
        return flat + 1e-3 * rng.standard_normal(len(flat))

    # Idle parameters range far more widely than current ones, which needs shorter steps.
    return Nuts(lambda: partial(_at_point, compiled), start, 0.95), layout


def _at_point(compiled: Compiled, position: FloatArray) -> tuple[float, FloatArray]:
    with np.errstate(all="ignore"):
        (flat,) = compiled.at_point(np.array(position))
        return (flat[0] if np.isfinite(flat.sum()) else np.nan), flat[1:].copy()
