"""Rewrite PyTensor graphs for evaluation, without waking a compiler."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_mixbf._backend.reuse import derived

# PyTensor's settings belong to the process, so one thread at a time works on graphs.
GRAPH_LOCK = threading.RLock()
_compilers: list[str] = []
_NARROW = ("float16", "float32")


@contextmanager
def no_compiler() -> Iterator[None]:
    """Stop PyTensor from compiling C merely to fold a constant."""
    with GRAPH_LOCK:
        _compilers.append(pytensor.config.cxx)
        try:
            with pytensor.config.change_flags(cxx=""):
                yield
        finally:
            _compilers.pop()


@contextmanager
def compiler_allowed() -> Iterator[None]:
    """Undo any `no_compiler` in force."""
    with GRAPH_LOCK:
        if _compilers:
            with pytensor.config.change_flags(cxx=_compilers[0]):
                yield
        else:
            yield


def lowered(outputs: Sequence[Variable]) -> list[Variable]:
    """Replace operations on named dimensions (`pymc.dims`) by ordinary tensor operations."""
    if not any(hasattr(v.type, "dims") for v in ancestors(outputs)):
        return list(outputs)
    tensors = [y.values if hasattr(y.type, "dims") else y for y in outputs]
    with no_compiler():
        graph = FunctionGraph(outputs=tensors, copy_inputs=False, copy_orphans=False)
        return list(rewrite_graph(graph, include=("lower_xtensor", "canonicalize")).outputs)


def _in_double_precision(outputs: Sequence[Variable]) -> list[Variable]:
    """PyTensor takes log(3) in single precision, an error that a Bayes factor sums over rows."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        narrow = isinstance(node.op, Elemwise) and node.outputs[0].dtype in _NARROW
        if narrow and type(node.op.scalar_op).__name__ == "Cast":
            new[node.outputs[0]] = inputs[0].astype("float64")
        elif narrow:
            widened = node.op.make_node(*(x.astype("float64") for x in inputs))
            new.update(zip(node.outputs, widened.outputs, strict=True))
        elif any(x in new for x in node.inputs):
            if isinstance(node.op, HasInnerGraph) or hasattr(node.op, "dtype"):
                inputs = [
                    x.astype(old.dtype) if old in new and x.type != old.type else x
                    for x, old in zip(inputs, node.inputs, strict=True)
                ]
            copy = node.clone_with_new_inputs(inputs, strict=False)
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(y, y) for y in outputs]


def _operands(variable: Variable, name: str) -> list[Variable]:
    op = variable.owner and getattr(variable.owner.op, "scalar_op", None)
    return variable.owner.inputs if type(op).__name__ == name else []


@node_rewriter([pt.log1p])
def _log_of_complement(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    """log(1 - sigmoid(x)), which would be -inf from x = 37, in a form that PyTensor leaves."""
    factors = _operands(node.inputs[0], "Mul")
    if len(factors) == 2 and isinstance(factors[0], Constant) and np.all(factors[0].data == -1):
        for x in _operands(factors[1], "Sigmoid"):
            if x.type == node.outputs[0].type:
                return [-pt.softplus(x)]
    return None


def _rewritten(outputs: list[Variable]) -> list[Variable]:
    graph = FunctionGraph(outputs=rewrite_pregrad(outputs), clone=False)
    in2out(_log_of_complement).rewrite(graph)
    return list(graph.outputs)


def stabilise(outputs: Sequence[Variable]) -> list[Variable]:
    """Equivalent graphs that do not overflow where PyMC's compiled ones would not."""

    def rewritten(graphs: list[Variable]) -> list[Variable]:
        return _rewritten(_in_double_precision(lowered(graphs)))

    with no_compiler():
        return derived(rewritten, outputs, "stabilise")


def gradients(total: Variable, wrt: Sequence[Variable]) -> list[Variable]:
    """The gradient of a scalar, which is zero for a variable that it does not depend on."""

    def differentiated(graphs: list[Variable]) -> list[Variable]:
        return pytensor.grad(graphs[0], graphs[1:], disconnected_inputs="ignore")

    with no_compiler():
        return derived(differentiated, [total, *wrt], "gradients")


def log_density_terms(model: Any) -> list[Variable]:
    """What ``model.logp(sum=False)`` gives."""
    rvs = model.basic_RVs
    transforms = [model.rvs_to_transforms[rv] for rv in rvs]

    def terms(graphs: list[Variable]) -> list[Variable]:
        n = len(rvs)
        own, values, potentials = graphs[:n], graphs[n : 2 * n], graphs[2 * n :]
        maps = {
            "rvs_to_values": dict(zip(own, values, strict=True)),
            "rvs_to_transforms": dict(zip(own, transforms, strict=True)),
        }
        return [
            *(transformed_conditional_logp(own, **maps) if own else []),
            *(replace_rvs_by_values(potentials, **maps) if potentials else []),
        ]

    graphs = [*rvs, *(model.rvs_to_values[rv] for rv in rvs), *model.potentials]
    with no_compiler():
        try:
            label = "log_density_terms", _settings(transforms)
        except TypeError:
            return terms(graphs)
        return derived(terms, graphs, label)


def _settings(value: Any) -> Any:
    """A key for PyMC's own transforms. Raises TypeError for one that may hold data."""
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_settings, value))
    if getattr(value, "__module__", "").startswith("pymc."):
        if isinstance(value, FunctionType):
            held = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, _settings([value.__defaults__, held])
        if isinstance(value, Transform):
            return type(value), _settings(list(vars(value).items()))
    raise TypeError(f"{value!r} has no key")
