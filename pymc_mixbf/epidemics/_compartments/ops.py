"""The likelihood and the simulator as PyTensor operations, and the variable that joins them."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_mixbf._records import FloatArray
from pymc_mixbf._workers import checkpoint
from pymc_mixbf.epidemics._compartments.chain import TIMES
from pymc_mixbf.epidemics._compartments.likelihood import WORK_SECONDS, Likelihood

_CALL_SECONDS = 3e-5  # nominal: Python's share of one call of a kernel

# PyMC's Numba back end calls these through Python. That is as meant: their work is all in kernels.
warnings.filterwarnings("ignore", "Numba will use object mode to run (Compartments|final_sizes)")


class _FilterOp(Op):
    """Takes the values of the expressions, a salt for the particles, and what was observed."""

    def __init__(self, likelihood: Likelihood, calls: int = 1) -> None:
        self.likelihood = likelihood
        self.nominal_seconds = calls * (likelihood.work * WORK_SECONDS + _CALL_SECONDS)

    def at(self, theta: FloatArray, salt: float, observed: np.ndarray) -> Any:
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(self.at(*inputs), dtype=float)

    def perform_batch(self, *arrays: np.ndarray) -> tuple[FloatArray]:
        results = []
        for row in range(max(map(len, arrays))):
            checkpoint()
            results.append(self.at(*(x[min(row, len(x) - 1)] for x in arrays)))
        return (np.array(results, dtype=float),)

    def __str__(self) -> str:
        return f"Compartments{type(self).__name__}"


class LogLikelihood(_FilterOp):
    """Exact, with a gradient; or `noisy`, unbiased for the likelihood itself, and with none."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.noisy = not likelihood.exact
        self._gradient = Gradient(likelihood, 1 + 2 * int((~likelihood.vector.whole).sum()))

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.dscalar()])

    def at(self, theta: FloatArray, salt: float, observed: np.ndarray) -> float:
        return self.likelihood.log_likelihood(theta, observed, salt)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [False]]

    def L_op(self, inputs: Sequence[Variable], outputs: Any, slopes: Any) -> list[Variable]:
        if self.noisy:
            slope = grad_undefined(self, 0, inputs[0], "A particle filter has no gradient.")
        else:
            slope = slopes[0] * self._gradient(*inputs)
        return [slope, DisconnectedType()(), DisconnectedType()()]

    pullback = L_op  # its name from PyTensor 3 on


class Gradient(_FilterOp):
    def make_node(self, *inputs: Any) -> Apply:
        shape = self.likelihood.vector.least.shape
        return Apply(
            self, [pt.as_tensor(x) for x in inputs], [pt.tensor(dtype="float64", shape=shape)]
        )

    def at(self, theta: FloatArray, salt: float, observed: np.ndarray) -> FloatArray:
        return self.likelihood.gradient(theta, observed)


class CompartmentsRV(RandomVariable):
    """What is seen of the outbreaks, one after another, and within each one series after another.

    `widths` has the places for each of those. A draw of exact times has NaN in those left over.
    """

    _print_name = ("Compartments", r"\operatorname{Compartments}")
    __props__ = (*RandomVariable.__props__, "density", "widths")
    # For a comparison to add, after their names, if one model has several such variables.
    note_on_several = (
        "are independent outbreaks, each with hidden counts of its own. If they are different data "
        "of one outbreak, such as its cases and its deaths, this counts that outbreak more than "
        "once: pass them to one Compartments, as observed={'onset': cases, 'death': deaths}."
    )

    def __init__(self, density: LogLikelihood, widths: tuple[int, ...], **props: Any) -> None:
        self.density, self.widths = density, widths
        timed = any(watch.kind == TIMES for watch in density.likelihood.schedule.watches)
        dtype = "float64" if timed else "int64"
        own = {"name": "compartments", "signature": "(p),()->(n)", "dtype": dtype}
        super().__init__(**(own | props))

    @property
    def data_notes(self) -> tuple[str, ...]:
        """For a comparison to repeat."""
        settings = self.density.likelihood.schedule.settings
        return tuple(dict.fromkeys(note for one in settings for note in one.outbreak.notes))

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[Any]:
        if self.dtype == "int64":
            return (sum(self.widths),)
        # Left for run time, so that the observed times may be of another number.
        return (sum(self.widths) + (dist_params[1] > np.inf).sum(),)

    def rng_fn(self, rng: np.random.Generator, theta: FloatArray, salt: Any, size: Any) -> Any:
        shape = theta.shape[:-1] if size is None else tuple(size)
        thetas = np.broadcast_to(theta, (*shape, theta.shape[-1]))
        draws = np.empty((*shape, sum(self.widths)), self.dtype)
        outbreaks = range(len(self.density.likelihood.schedule.settings))
        for index in np.ndindex(shape):
            parts = [part for i in outbreaks for part in self.outbreak(i, thetas[index], rng)]
            draws[index] = np.concatenate(parts)
        return draws

    def outbreak(self, index: int, theta: FloatArray, rng: np.random.Generator) -> list[np.ndarray]:
        """What is seen in each series."""
        likelihood = self.density.likelihood
        count = len(likelihood.schedule.network.series)
        return likelihood.simulate(index, theta, self.widths[index * count :][:count], rng)


@_logprob.register(CompartmentsRV)
def _log_density(op: CompartmentsRV, values: Any, *inputs: Any, **kwargs: Any) -> Variable:
    (observed,), (theta, salt) = values, inputs[2:]
    if theta.ndim == observed.ndim == 1:
        return op.density(theta, salt, observed)
    return pt.vectorize(op.density, signature="(p),(),(n)->()")(theta, salt, observed)
