"""A model's priors as text, for a report."""

import inspect
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import evaluate
from pymc_mixbf._declare.graphs import distribution_name, is_random, op_name, value_ancestors
from pymc_mixbf._declare.markers import is_missing_data, role
from pymc_mixbf._declare.optional import term_of
from pymc_mixbf._declare.transforms import links

_INFIX = {"Add": "+", "Sub": "-", "Mul": "*", "TrueDiv": "/", "Pow": "**"}
_INFIX |= {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "AND": "&", "OR": "|"}
_UNSEEN = (
    "DimShuffle",
    "Cast",
    "Identity",
    "ViewOp",
    "SpecifyShape",
    "Alloc",
    "CheckParameterValue",
)
# PyMC stores these as scales, but takes them as rates.
_RATES = {("Gamma", "scale"): "beta", ("Exponential", "mu"): "lam"}
# Of distributions whose log density is kept under another name.
_PARAMETERS = {
    "MultivariateNormal": ["mu", "cov"],
    "ZeroSumNormal": ["sigma", "shape"],
    "_lkjcholeskycov": ["n", "eta", "sd_dist"],
}
_MOST_NUMBERS, _DEEPEST = 6, 4  # that are written out: of an array, and levels of an expression


def describe_priors(model: pm.Model) -> tuple[str, ...]:
    """One line for each free variable, and for each Potential that is part of the prior."""
    named = set(model.basic_RVs)
    lines = [_line(rv, model, named) for rv in model.free_RVs if not is_missing_data(rv)]
    for potential in (p for p in model.potentials if role(p) == "prior"):
        term = _safely(potential, named)
        lines.append(f"the log prior also has the term {potential.name} = {term}")
    return tuple(lines)


def _line(rv: Variable, model: pm.Model, named: Collection[Variable]) -> str:
    chain = [link.name for link in links(model.rvs_to_transforms[rv])]
    ordered = ", in increasing order" * ("ordered" in chain)
    try:
        return f"{rv.name} ~ {_distribution(rv, named, 0)}{ordered}"
    except Exception:  # a description must never stop a comparison
        return f"{rv.name} ~ {distribution_name(rv.owner.op)}(...){ordered}"


def _safely(variable: Variable, named: Collection[Variable]) -> str:
    with suppress(Exception):
        return _bare(_text(variable, named, 0))
    return _function_of(variable, named)


def _distribution(rv: Variable, named: Collection[Variable], depth: int) -> str:
    op = rv.owner.op
    base = getattr(op, "base_rv_op", op)  # of a truncated distribution
    kind, parameters = distribution_name(base), _parameters(rv)
    names = _parameter_names(kind)
    if base is not op:
        kind, names = f"Truncated{kind}", [*names, "lower", "upper"]
    parts = []
    for name, x in zip(
        names if len(names) == len(parameters) else [""] * len(parameters), parameters, strict=True
    ):
        if (rate := _RATES.get((distribution_name(base), name))) is not None:
            name, x = (
                rate,
                x.owner.inputs[0] if op_name(x) == "Reciprocal" else 1 / x.astype("float64"),
            )
        text = _bare(_text(x, named, depth))
        if not (name == "loc" and text == "0" and kind.startswith("Half")):
            parts.append(f"{name}={text}" if name else text)
    return f"{kind}({', '.join(parts)})"


def _parameters(rv: Variable) -> list[Variable]:
    op, node = rv.owner.op, rv.owner
    if hasattr(op, "base_rv_op"):
        return [x for x in node.inputs if hasattr(x.type, "dtype")][
            -len(op.base_rv_op.ndims_params) - 2 :
        ]
    with suppress(ValueError, AttributeError):
        return list(op.dist_params(node))
    return [x for x in node.inputs if hasattr(x.type, "dtype")]


def _parameter_names(kind: str) -> list[str]:
    """As the distribution's log density has them, which is in the graph's order."""
    if kind in _PARAMETERS:
        return _PARAMETERS[kind]
    with suppress(AttributeError, TypeError, ValueError):
        return list(inspect.signature(getattr(pm, kind).logp).parameters)[1:]
    return []


def _text(x: Variable, named: Collection[Variable], depth: int) -> str:
    while op_name(x) in _UNSEEN:
        x = x.owner.inputs[0]
    if x in named:
        return str(x.name)
    if isinstance(x, Constant):
        return _numbers(x.data)
    if is_random(x):
        return _distribution(x, named, depth + 1)
    if op_name(x) == "Switch" and (term := term_of(x.owner.inputs[0])):
        value, otherwise = (_text(own, named, depth) for own in x.owner.inputs[1:])
        return f"({value} with {term.name}, else {otherwise})"
    if not any(is_random(v) or term_of(v) for v in ancestors([x])):
        return _numbers(evaluate([x])[0])
    name = op_name(x)
    if depth >= _DEEPEST or not hasattr(x.owner.op, "scalar_op") or hasattr(x.owner.op, "axis"):
        return _function_of(x, named)
    parts = [_text(own, named, depth + 1) for own in x.owner.inputs]
    if name in _INFIX:
        return f"({f' {_INFIX[name]} '.join(parts)})"
    return f"(-{parts[0]})" if name == "Neg" else f"{name.lower()}({', '.join(map(_bare, parts))})"


def _function_of(x: Variable, named: Collection[Variable]) -> str:
    return f"f({', '.join(sorted(str(v.name) for v in value_ancestors([x], named) if v in named))})"


def _bare(text: str) -> str:
    """Only an infix expression starts with a bracket, and the one that closes it is last."""
    return text[1:-1] if text.startswith("(") else text


def _numbers(array: Any) -> str:
    values = np.asarray(array, float)
    if values.size and (values == values.flat[0]).all():
        return f"{values.flat[0]:.6g}"
    if values.size <= _MOST_NUMBERS or (values.size <= _MOST_NUMBERS**2 and values.ndim == 2):
        return f"[{', '.join(_numbers(x) if x.ndim == 0 else _row(x) for x in np.squeeze(values))}]"
    return f"[{values.size} values from {values.min():.6g} to {values.max():.6g}]"


def _row(values: Any) -> str:
    return f"[{', '.join(f'{x:.6g}' for x in values.ravel())}]"
