"""Rewrite PyTensor graphs for evaluation, without waking a compiler."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.type import RandomType

from pymc_mixbf._backend.reuse import derived
from pymc_mixbf._backend.shapes import varying_shapes
from pymc_mixbf._locks import GRAPH_LOCK, PERFORM_LOCK


@contextmanager
def no_compiler() -> Iterator[None]:
    """Stop PyTensor from compiling C merely to fold a constant."""
    with GRAPH_LOCK, pytensor.config.change_flags(cxx=""):
        yield


class PointFunction:
    """A graph as PyMC would evaluate it, at one point and in Python. Threads take turns at it."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], rewritten: bool = True
    ) -> None:
        # Every rewrite that can change a value. Those left out only save time in compiled code.
        mode = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")
        if not rewritten:
            mode = Mode("py", RewriteDatabaseQuery(include=[]))
        with no_compiler(), warnings.catch_warnings(), pm.Model(model=None):
            warnings.simplefilter("ignore")
            self._function = compile_graph(
                list(inputs), list(outputs), mode=mode, on_unused_input="ignore"
            )

    def __call__(self, *values: Any) -> list[Any]:
        with no_compiler(), PERFORM_LOCK:  # a loop builds its body when it is first run
            return self._function(*values)


def lowered(outputs: Sequence[Variable]) -> list[Variable]:
    """Replace operations on named dimensions (`pymc.dims`) by ordinary tensor operations."""
    if not any(hasattr(v.type, "dims") for v in ancestors(outputs)):
        return list(outputs)
    tensors = [y.values if hasattr(y.type, "dims") else y for y in outputs]
    with no_compiler():
        graph = FunctionGraph(outputs=tensors, copy_inputs=False, copy_orphans=False)
        return list(rewrite_graph(graph, include=("lower_xtensor", "canonicalize")).outputs)


def substitute(outputs: Sequence[Variable], new: Mapping[Variable, Variable]) -> list[Any]:
    """Copies of `outputs` that use `new`, with data frozen and random generators of their own.

    Unlike ``clone_replace``, this leaves the replacements themselves uncopied, so a model still
    knows them for its variables.
    """
    copies = dict(new)
    for variable in ancestors(outputs, blockers=new):
        if isinstance(variable, SharedVariable) and variable not in new:
            value = variable.get_value()
            random = isinstance(variable.type, RandomType)
            copies[variable] = pytensor.shared(value) if random else pt.constant(value)
    for node in toposort(outputs, blockers=new):
        copy = node.clone_with_new_inputs([copies.get(x, x) for x in node.inputs])
        for old, replacement in zip(node.outputs, copy.outputs, strict=True):
            copies.setdefault(old, replacement)
    return [copies.get(y, y) for y in outputs]


def log_sum_exp(terms: Variable) -> Variable:
    """Stable as written, whether or not a backend rewrites it before taking the gradient."""
    largest = pt.max(terms)
    shift = disconnected_grad(pt.switch(pt.isinf(largest), 0.0, largest))
    return shift + pt.log(pt.sum(pt.exp(terms - shift)))


def summands(terms: Sequence[Variable]) -> list[Variable]:
    """Arrays whose elements add up to those of `terms`, with every sum in sight taken apart."""
    varying = varying_shapes(terms)
    return [piece for term in terms for piece in _summands(term, varying)]


def _summands(term: Variable, varying: set[Variable]) -> list[Variable]:
    def apart(*parts: Variable) -> list[Variable]:
        return [piece for part in parts for piece in _summands(part, varying)]

    def is_finer(pieces: list[Variable]) -> bool:
        return not term.ndim or any(piece.ndim > term.ndim for piece in pieces)

    node = term.owner
    if node is None or not varying.isdisjoint(node.inputs):
        return [term]
    name = type(getattr(node.op, "scalar_op", node.op)).__name__
    if name in ("Identity", "DimShuffle", "SpecifyShape") or (
        name == "Add" and isinstance(node.op, CAReduce)
    ):
        return apart(node.inputs[0])
    is_sum = name in ("MakeVector", "Add") and all(_same_size(x, term, name) for x in node.inputs)
    if is_sum and is_finer(pieces := apart(*node.inputs)):
        return pieces
    if name == "CheckParameterValue" and is_finer(pieces := apart(node.inputs[0])):
        return [*pieces, node.op(pt.zeros((), "float64"), *node.inputs[1:])]
    if name == "Subtensor" and term.ndim == 0 and _is_running_total(node):
        series, index = node.inputs
        before = series[: pt.as_tensor(index) % series.shape[0] + 1]
        pieces = [before[:2][-1:], before[2:] - before[1:-1]]
        return pieces if varying_shapes(pieces).isdisjoint(pieces) else [term]
    if name == "Sub" and term.ndim == 0:
        return [*apart(node.inputs[0]), *(-x for x in apart(node.inputs[1]))]
    if name in ("Mul", "Neg") and term.ndim == 0:
        others = [x for x in node.inputs if not isinstance(x, Constant)]
        if len(others) == 1:
            factor = np.prod([x.data for x in node.inputs if x not in others], dtype=float)
            return [(-1.0 if name == "Neg" else factor) * x for x in apart(others[0])]
    return [term]


def _is_running_total(node: Apply) -> bool:
    """Whether it takes one value of a loop or a cumulative sum."""
    series, *index = node.inputs
    source = type(series.owner and series.owner.op).__name__
    return series.ndim == 1 and len(index) == 1 and source in ("Scan", "CumOp")


def _same_size(part: Variable, whole: Variable, name: str) -> bool:
    return name == "MakeVector" or part.type.broadcastable == whole.type.broadcastable


def gradients(total: Variable, wrt: Sequence[Variable]) -> list[Variable]:
    """The gradient of a scalar, which is zero for a variable that it does not depend on."""

    def differentiated(graphs: list[Variable]) -> list[Variable]:
        return pytensor.grad(graphs[0], graphs[1:], disconnected_inputs="ignore")

    with no_compiler():
        return derived(differentiated, [total, *wrt], "gradients")


def log_density_terms(model: Any) -> list[Variable]:
    """What ``model.logp(sum=False)`` gives, with fixed shapes, and -inf outside every support."""
    terms, count = pymc_terms(model), len(model.basic_RVs)
    with no_compiler():
        own = [_within_states(*pair, model) for pair in zip(terms, model.basic_RVs, strict=False)]
        varying = varying_shapes(terms[count:])
        return own + [term.sum() if term in varying else term for term in terms[count:]]


def is_markov_chain(rv: Variable) -> bool:
    """Whether it is a `DiscreteMarkovChain` of pymc-extras."""
    return type(rv.owner.op).__name__ == "DiscreteMarkovChainRV"


def _within_states(term: Variable, rv: Variable, model: Any) -> Variable:
    """A Markov chain's density looks each state up unchecked, and so takes -1 for the last."""
    if not is_markov_chain(rv):
        return term
    (count,) = model.replace_rvs_by_values([rv.owner.inputs[0].shape[-1]])
    state = model.rvs_to_values[rv]
    return term + pt.switch((state >= 0) & (state < count), np.float64(0), -np.inf).sum(axis=-1)


def pymc_terms(model: Any) -> list[Variable]:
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
            label = "log_density_terms", transform_key(transforms)
        except TypeError:
            return terms(graphs)
        return derived(terms, graphs, label)


def transform_key(value: Any) -> Any:
    """A key for PyMC's own transforms. Raises TypeError for one that may hold data."""
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, tuple | list):
        return tuple(map(transform_key, value))
    if getattr(value, "__module__", "").startswith("pymc."):
        if isinstance(value, FunctionType):
            held = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, transform_key([value.__defaults__, held])
        if isinstance(value, Transform):
            return type(value), transform_key(list(vars(value).items()))
    raise TypeError(f"{value!r} has no key")
