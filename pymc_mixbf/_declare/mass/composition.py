"""What a variable's distribution is made of. Only what the catalogue lists is taken on trust.

PyMC derives a density for many operations on draws, as in ``CustomDist(dist=...)``. Some of them
lose mass, and some put probability on single values, which it scores as if it were a density.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pymc as pm
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_mixbf._declare.graphs import is_discrete, is_random, op_name, rebuilt, value_ancestors
from pymc_mixbf._declare.mass import catalogue

# Operations on draws, by what they do to a distribution.
_SHIFTS = {"Add", "Sub", "Neg"}
_REARRANGEMENTS = {
    *("AdvancedSubtensor", "AdvancedSubtensor1", "Assert", "Cast", "CheckAndRaise"),
    *("CheckParameterValue", "CumOp", "DeepCopyOp", "DimShuffle", "Identity", "JoinDims"),
    *("Reshape", "SpecifyShape", "SplitDims", "Subtensor"),
}
_KEEP_A_DENSITY = {
    *("Abs", "ArcSinh", "Cosh", "Dot", "Erf", "Erfc", "Exp", "Exp2", "Expm1", "Max", "Mul"),
    *("Reciprocal", "Sigmoid", "Sinh", "Softplus", "Sqr", "Sum", "Tanh", "TrueDiv"),
}
_NEED_POSITIVE = {"Log", "Log10", "Log1p", "Log2", "Pow", "Sqrt"}
_CLIPS = {"Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"}
_ROUNDINGS = {
    *("Ceil", "Floor", "RoundHalfAwayFromZero", "RoundHalfToEven", "Trunc"),
    *("Argmax", "GE", "GT", "Invert", "LE", "LT"),
}
_CHOICES, _STACKS = {"Switch", "IfElse"}, {"Join", "MakeVector"}


@dataclass(frozen=True)
class Composition:
    """Of one variable, given the named ones that it depends on."""

    core: Variable  # the variable itself, or the distribution that it only wraps
    ops: tuple[Any, ...] = ()  # the distributions in it, from the outside in
    smooth: bool = True  # whether any of its probability is spread as a density
    atoms: tuple[Variable | None, ...] = ()  # values that have a probability; None for any others
    unproven: tuple[str, ...] = ()  # operations that are not known to keep the mass at 1
    # Distributions whose density at an atom PyMC would add to the atom's probability.
    overlapping: tuple[Variable, ...] = ()

    @property
    def kinds(self) -> set[str]:
        return {type(op).__name__ for op in self.ops}

    @property
    def is_custom(self) -> bool:
        """Whether any part of the density was written by the user, or by another package."""
        return not all(map(catalogue.is_known, self.ops))


def composition(rv: Variable, model: pm.Model | None = None) -> Composition:
    """The model is needed if the parameters are its variables, and not their values."""
    named, observed = (model.basic_RVs, model.observed_RVs) if model else ((), ())
    return _Reader(set(named) - {rv}, set(observed)).read(rv)


def is_custom(rv: Variable, model: pm.Model) -> bool:
    return composition(rv, model).is_custom


def _joined(variable: Variable, parts: Sequence[Composition]) -> Composition:
    def every(field: str) -> tuple[Any, ...]:
        return tuple(item for part in parts for item in getattr(part, field))

    smooth = any(part.smooth for part in parts)
    return Composition(
        variable, every("ops"), smooth, every("atoms"), every("unproven"), every("overlapping")
    )


def _blended(whole: Composition, parts: Sequence[Composition]) -> Composition:
    others = [part.core for part in parts if whole.atoms and not part.atoms]
    return replace(whole, overlapping=(*whole.overlapping, *others))


def _moved(atom: Variable | None, node: Apply, draw: Variable) -> Variable | None:
    return None if atom is None else node.op(*(atom if x is draw else x for x in node.inputs))


def _inlined(variable: Variable) -> list[Variable]:
    op, inputs = variable.owner.op, variable.owner.inputs
    return rebuilt(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))


def _is_positive(variable: Variable) -> bool:
    if not is_random(variable):
        return op_name(variable) in ("Exp", "Sigmoid", "Softplus", "Abs", "Sqr")
    return getattr(catalogue.default_transform(variable), "name", None) in ("log", "logodds")


@dataclass(frozen=True)
class _Reader:
    named: set[Variable]  # random variables that are given, and so are mere parameters
    observed: set[Variable]

    def is_drawn(self, variable: Variable) -> bool:
        found = value_ancestors([variable], self.named)
        return any(v not in self.named and _is_draw(v) for v in found)

    def drawn(self, variables: Iterable[Variable]) -> list[Variable]:
        numbers = (v for v in dict.fromkeys(variables) if hasattr(v.type, "dtype"))
        return list(filter(self.is_drawn, numbers))

    def read(self, variable: Variable) -> Composition:
        if not self.is_drawn(variable):
            return Composition(variable, smooth=False, atoms=(variable,))
        op = variable.owner.op
        if catalogue.is_marginal(op):
            return self._marginal(variable)
        if catalogue.is_derived(op):
            return self.read(_inlined(variable)[variable.index])
        found = self._distribution(variable) if is_random(variable) else self._operation(variable)
        whole_numbers = is_discrete(variable) and found.smooth
        return replace(found, smooth=False, atoms=(None,)) if whole_numbers else found

    def _marginal(self, variable: Variable) -> Composition:
        """The first output is removed, and the others depend on it."""
        outputs = _inlined(variable)
        summed, own = (
            replace(self, named=self.named | set(outputs) - {outputs[i]}).read(outputs[i])
            for i in (0, variable.index)
        )
        unknown = [op for op in summed.ops if not catalogue.is_known(op)]
        return replace(own, ops=(*own.ops, *unknown))

    def _distribution(self, variable: Variable) -> Composition:
        op, inputs, kind = variable.owner.op, variable.owner.inputs, op_name(variable)
        if kind == "DiracDeltaRV":
            return Composition(variable, (op,), smooth=False, atoms=(inputs[-1],))
        if kind == "TruncatedRV":
            inputs = [op.base_rv_op.make_node(*inputs[:-2]).default_output()]
        parts = [self.read(x) for x in self.drawn(inputs)]
        whole = _joined(variable, parts)
        whole = _blended(whole, parts) if kind == "MixtureRV" else whole
        return replace(
            whole,
            ops=(op, *whole.ops),
            smooth=whole.smooth or kind not in catalogue.WRAPPERS,
            atoms=(*whole.atoms, *(inputs[-2:] if kind == "CensoredRV" else ())),
        )

    def _operation(self, variable: Variable) -> Composition:
        node = variable.owner
        kind, drawn = op_name(variable), self.drawn(node.inputs)
        if kind == "Scan":
            return self._loop(variable)
        if kind in _STACKS:  # the first input of some versions of Join is its axis
            pieces = [x for x in node.inputs if kind == "MakeVector" or x.ndim]
            return _joined(variable, [self.read(x) for x in pieces])
        if kind in _CHOICES and node.inputs[0] not in drawn:
            parts = [self.read(x) for x in node.inputs[1:]]
            deciding = value_ancestors(node.inputs[:1], self.named)
            latent = (self.named - self.observed).intersection(deciding)
            return _blended(_joined(variable, parts), parts) if latent else _joined(variable, parts)
        whole = _joined(variable, [self.read(x) for x in drawn])
        if len(drawn) == 1:
            (draw,) = drawn
            if kind in _ROUNDINGS:
                return replace(whole, smooth=False, atoms=(None,))
            if kind in _CLIPS:
                bounds = [x for x in node.inputs if x is not draw]
                return replace(whole, atoms=(*whole.atoms, *bounds))
            if kind in _SHIFTS:
                return replace(whole, atoms=tuple(_moved(a, node, draw) for a in whole.atoms))
            if kind in _REARRANGEMENTS or (is_discrete(variable) and kind in ("Max", "Mul")):
                return whole
            # PyMC applies a Jacobian even to atoms, and to directions that a surface lacks.
            plain = not whole.atoms and whole.kinds.isdisjoint(catalogue.ON_A_SURFACE)
            defined = kind in _NEED_POSITIVE and _is_positive(draw)
            if plain and (defined or kind in _KEEP_A_DENSITY or _is_product(node.op)):
                return whole
        return replace(whole, smooth=whole.smooth or not drawn, unproven=(*whole.unproven, kind))

    def _loop(self, variable: Variable) -> Composition:
        """As one of its steps. Atoms that move from step to step are at unknown places."""
        op, node = variable.owner.op, variable.owner
        index = op.get_oinp_iinp_iout_oout_mappings()["inner_out_from_outer_out"][variable.index]
        fixed = zip(op.inner_non_seqs(op.inner_inputs), op.outer_non_seqs(node.inputs), strict=True)
        step = self.read(rebuilt([op.inner_outputs[index[-1]]], dict(fixed))[0])

        def is_fixed(graph: Variable | None) -> bool:
            return graph is not None and set(op.inner_inputs).isdisjoint(ancestors([graph]))

        atoms = tuple(atom if is_fixed(atom) else None for atom in step.atoms)
        overlapping = tuple(filter(is_fixed, step.overlapping))
        return replace(step, core=variable, atoms=atoms, overlapping=overlapping)


def _is_draw(variable: Variable) -> bool:
    """Whether it is a distribution, or a loop or other inner graph that draws."""
    inputs = variable.owner.inputs if variable.owner else []
    return is_random(variable) or any(isinstance(x.type, RandomType) for x in inputs)


def _is_product(op: Any) -> bool:
    return type(getattr(op, "core_op", None)).__name__ == "Dot"
