"""NUTS on the hypermodel by nutpie, with one compiled function."""

from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import compile as compile_graph

from pymc_mixbf._backend import stabilise
from pymc_mixbf._compat import trace_groups
from pymc_mixbf._hypermodel.chains import Chain, Tick
from pymc_mixbf._hypermodel.graphs import repeatable_numba, substitute
from pymc_mixbf._hypermodel.layout import Point, layout_of, starting_point
from pymc_mixbf._records import FloatArray

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "step_size": "step_size",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "mean_tree_accept": "acceptance_rate",
}


class _NotFinite(Exception):
    """nutpie counts this as a divergence, or tries another starting point."""

    is_recoverable = True


class Nuts:
    """`nutpie.compile_pymc_model` would compile five functions where one is enough."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model
        start = starting_point(model, 0, np.random.default_rng(0))
        self._shapes = {value.name: start[value.name].shape for value in model.value_vars}
        self._size = sum(x.size for x in start.values())
        position = pt.dvector("position", shape=(self._size,))
        pieces = self._split(position)
        with repeatable_numba():
            new = {x: pieces[x.name].astype(x.dtype) for x in model.value_vars}
            (logp,) = stabilise(substitute([model.logp()], new))
            outputs = [logp, pt.grad(logp, position)]
            self._function = compile_graph([position], outputs, mode="NUMBA")
            self._function.trust_input = True
            self._function(self._join(start))  # Numba compiles on the first call

    def _split(self, position: Any) -> Point:
        """By value variable, along the last axis."""
        point, start = {}, 0
        for name, shape in self._shapes.items():
            end = start + int(np.prod(shape))
            lead = position.shape[:-1] if isinstance(position, np.ndarray) else ()
            point[name], start = position[..., start:end].reshape((*lead, *shape)), end
        return point

    def _join(self, point: Point) -> FloatArray:
        return np.concatenate([np.ravel(point[name]) for name in self._shapes]).astype(float)

    def __call__(
        self, index: int, tune: int, draws: int, rng: np.random.Generator, tick: Tick
    ) -> Chain:
        def logp(position: FloatArray) -> tuple[float, FloatArray]:
            value, gradient = self._function(position)
            if not np.isfinite(value + gradient.sum()):
                raise _NotFinite
            return float(value), np.ascontiguousarray(gradient)

        def record(position: FloatArray) -> dict[str, FloatArray]:
            tick()
            return {"position": np.array(position)}

        def start(seed: int) -> FloatArray:
            point = starting_point(self._model, index, generator := np.random.default_rng(seed))
            # A gradient of exactly zero would leave nutpie with no first mass matrix.
            return self._join(point) + 1e-3 * generator.standard_normal(self._size)

        target = from_pyfunc(
            self._size,
            lambda: logp,
            lambda *seeds: record,
            [np.dtype("float64")],
            [(self._size,)],
            ["position"],
            make_initial_point_fn=start,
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
            # Idle parameters range far more widely than current ones, which needs shorter steps.
            target_accept=0.8 if layout_of(self._model).aligned else 0.95,
        )
        try:
            groups = trace_groups(sampler.wait())
        except KeyboardInterrupt:
            sampler.cancel()
            raise
        stats = {new: groups["sample_stats"][old].to_numpy()[0] for old, new in _STATS.items()}
        return self._split(groups["posterior"]["position"].to_numpy()[0]), stats
