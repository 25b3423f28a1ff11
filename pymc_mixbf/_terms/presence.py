"""Which variables each model of a space has: those from which a path leads to its likelihood."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_mixbf._declare.graphs import is_random, op_name
from pymc_mixbf._declare.optional import Term, term_of
from pymc_mixbf._errors import ModelError
from pymc_mixbf._progress import listed
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._terms.space import Space

# A path is open in the models that agree with all its (term, whether it is in) pairs.
Path = frozenset[tuple[str, bool]]
Paths = dict[Path, Any]  # with the elements that each starts from, or True for all
_INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_BY_ELEMENT = (None, "log", "logodds", "interval")  # transforms


@dataclass(frozen=True)
class Presence:
    """Of one variable, which a model has if any of some paths is open."""

    signs: FloatArray  # by (term, path): 1 if it takes the term, and -1 if it takes its absence
    elements: BoolArray  # by (path, ...); with no further axis if the variable goes as a whole

    def of(self, models: Any) -> Any:
        """For rows of zeros and ones, or for one such row that is symbolic."""
        is_open = models @ self.signs > (self.signs > 0).sum(axis=0) - 0.5
        flat = self.elements.reshape(len(self.elements), math.prod(self.elements.shape[1:]))
        found = is_open @ flat.astype(float) > 0
        return found.reshape((-1,) * (models.ndim - 1) + self.elements.shape[1:])


def declared_terms(model: pm.Model) -> Iterator[Term]:
    """Each use of `optional` that the model's density depends on."""
    flags = (v for v in ancestors([*model.basic_RVs, *model.potentials]) if isinstance(v, Constant))
    return iter(sorted(filter(None, map(term_of, flags)), key=lambda term: term.position))


def check_reachable(model: pm.Model) -> None:
    """Refuse a term inside a loop or a custom distribution, which could not be switched off."""
    outer = {term.position for term in declared_terms(model)}
    graphs = [*model.basic_RVs, *model.potentials]
    custom = [
        rv for rv in model.basic_RVs if isinstance(rv.owner.op, CustomDistRV | CustomSymbolicDistRV)
    ]
    graphs += model.logp(custom, sum=False) if custom else []
    if names := sorted({term.name for term in _terms_in(graphs) if term.position not in outer}):
        raise ModelError(
            f"`optional` is called for {listed(names)} inside a scan or a custom distribution's "
            "own function, where a term cannot be left out. Call it outside, and pass its value in."
        )


def _terms_in(graphs: Sequence[Variable]) -> Iterator[Term]:
    for variable in ancestors(graphs):
        if variable.owner:
            yield from _terms_in(getattr(variable.owner.op, "inner_outputs", ()))
        elif term := term_of(variable):
            yield term


def presences(
    model: pm.Model,
    space: Space,
    ends: Sequence[Variable],
    value_of: Callable[[Variable], Any],
    for_draws: bool = False,
) -> dict[str, Presence]:
    """Of the free variables that some model lacks, wholly or in part.

    Paths lead to the `ends`. `value_of` evaluates a part of the graph, for its shape or indices.
    `for_draws` adds Deterministics, and elements that a joint prior ties to the rest.
    """
    reached = set(ancestors([*model.observed_RVs, *model.potentials]))
    ends = [*ends, *(rv for rv in model.free_RVs if rv not in reached)]  # such as imputed data
    paths: dict[Variable, Paths] = {end: {frozenset(): True} for end in ends}
    for node in reversed(list(toposort(ends))):
        through = _joined(paths.get(y, {}) for y in node.outputs)
        for x, own in zip(node.inputs, _inwards(node, through, space, value_of), strict=True):
            paths[x] = _joined([paths.get(x, {}), own])
    found = {}
    for rv in filter(
        paths.__contains__, [*model.free_RVs, *(model.deterministics if for_draws else ())]
    ):
        by_element = for_draws or _is_separable(rv, model)
        own = paths[rv] if by_element else dict.fromkeys(paths[rv], True)
        if np.all(own.get(frozenset(), False)):
            continue
        elements = np.array(np.broadcast_arrays(*own.values()) if own else [], bool)
        elements |= ~elements.any(axis=0)  # those that nothing uses go with the rest
        signs = [[((t, True) in path) - ((t, False) in path) for path in own] for t in space.terms]
        found[rv.name] = Presence(np.array(signs, float), elements)
    return found


def _is_separable(rv: Variable, model: pm.Model) -> bool:
    """Whether its elements are independent given its parents."""
    transform = model.rvs_to_transforms[rv]
    is_plain = type(rv.owner.op).__module__.startswith(("pytensor.", "pymc.distributions.cont"))
    return is_plain and rv.owner.op.ndim_supp == 0 and (transform and transform.name) in _BY_ELEMENT


def _joined(parts: Iterable[Paths]) -> Paths:
    joined: Paths = {}
    for paths in parts:
        for path, elements in paths.items():
            joined[path] = joined.get(path, False) | elements
    return {frozenset(): True} if joined.get(frozenset()) is True else joined


def _inwards(
    node: Apply, paths: Paths, space: Space, value_of: Callable[[Variable], Any]
) -> list[Paths]:
    """The paths from each input of a node, given those from its outputs."""
    result, whole = node.outputs[0], dict.fromkeys(paths, True)
    if (
        op_name(result) in _INDEXING
        and paths
        and not any(map(is_random, ancestors(node.inputs[1:])))
    ):
        shape = np.shape(value_of(node.inputs[0]))
        numbers = np.arange(np.prod(shape)).reshape(shape)
        taken = np.asarray(value_of(node.op(pt.constant(numbers), *node.inputs[1:])))
        own = {p: np.isin(numbers, taken if e is True else taken[e]) for p, e in paths.items()}
        return [own, *[whole] * (len(node.inputs) - 1)]
    inputs = [{path: _used_of(x, node, own) for path, own in paths.items()} for x in node.inputs]
    if (term := _switch_of(result)) is not None:
        return [{}, _given(inputs[1], term, True, space), _given(inputs[2], term, False, space)]
    if op_name(result) in ("Mul", "Dot"):  # a factor that is zero hides the others
        for i, x in enumerate(node.inputs):
            for j, other in enumerate(node.inputs):
                is_alike = op_name(result) == "Mul" and other.type.broadcastable == (False,)
                if j != i and is_alike and op_name(x) == "MakeVector":
                    inputs[j] = _joined(
                        _beside(factor, {p: e & own for p, e in inputs[j].items()}, space)
                        for factor, own in zip(
                            x.owner.inputs, np.eye(len(x.owner.inputs), dtype=bool), strict=True
                        )
                    )
                elif j != i:
                    inputs[j] = _beside(x, inputs[j], space)
    return inputs


def _beside(factor: Variable, paths: Paths, space: Space) -> Paths:
    """The paths of what it multiplies."""
    while op_name(factor) in ("DimShuffle", "Cast"):
        factor = factor.owner.inputs[0]
    if (term := _switch_of(factor)) is not None and constant_of(factor.owner.inputs[2]) == 0:
        return _given(paths, term, True, space)
    return paths


def _used_of(x: Variable, node: Apply, elements: Any) -> Any:
    """The elements of an input that the given elements of the node's output are made from."""
    op, result = node.op, node.outputs[0]
    if elements is True or not (
        isinstance(op, Elemwise | DimShuffle) or op_name(result) == "ViewOp"
    ):
        return True
    if isinstance(op, DimShuffle):
        order = [axis for axis in op.new_order if axis != "x"]
        kept = elements.squeeze(tuple(k for k, axis in enumerate(op.new_order) if axis == "x"))
        elements = np.expand_dims(kept.transpose(np.argsort(order)), tuple(op.drop))
    else:
        spread = tuple(np.flatnonzero(x.type.broadcastable).tolist())
        elements = np.any(elements, axis=spread, keepdims=True)
    return bool(elements.all()) or elements


def _switch_of(variable: Variable) -> Term | None:
    return term_of(variable.owner.inputs[0]) if op_name(variable) == "Switch" else None


def _given(paths: Paths, term: Term, is_in: bool, space: Space) -> Paths:
    if term.name not in space.terms:
        return paths if is_in else {}
    return _joined(
        {path | {(term.name, is_in)}: elements}
        for path, elements in paths.items()
        if (term.name, not is_in) not in path
    )


def constant_of(variable: Variable) -> float | None:
    """Its value, if it is a single fixed number."""
    while op_name(variable) in ("DimShuffle", "Cast"):
        variable = variable.owner.inputs[0]
    is_number = isinstance(variable, Constant) and np.size(variable.data) == 1
    return float(np.ravel(variable.data)[0]) if is_number else None


def fills(model: pm.Model) -> dict[str, float]:
    """What a variable that is itself a term's value is without the term, unless that is 0."""
    found = {}
    for variable in filter(_switch_of, ancestors([*model.basic_RVs, *model.potentials])):
        _, value, otherwise = variable.owner.inputs
        if value in (*model.free_RVs, *model.deterministics) and (fill := constant_of(otherwise)):
            found[value.name] = fill
    return found
