"""The parts of a prior on which some distribution's parameters are invalid.

Whoever gives a scale or a rate a Normal prior means its valid part, which is all that a sampler
visits. A parameter that reaches the edge of its range by rounding alone is not invalid.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from pymc_mixbf._declare.graphs import (
    conjuncts,
    is_discrete,
    op_name,
    value_ancestors,
)
from pymc_mixbf._declare.markers import is_missing_data, role
from pymc_mixbf._declare.mass.checks import checks_with_data
from pymc_mixbf._declare.mass.composition import is_custom
from pymc_mixbf._declare.mass.potentials import Factor
from pymc_mixbf._declare.probe import Probe, rows
from pymc_mixbf._declare.ranges import value_range
from pymc_mixbf._records import BoolArray

_ROUNDING = 1e-14  # by which a probability such as 1 - sum(p) may leave its range
_JITTER = 1e-8  # of the trace: more than rounding takes from the least eigenvalue of a covariance
_FARTHEST = 1e6  # times the initial values: a parameter that is valid out to here is taken to be so
_SOLVER_DRAWS = 256  # a small part of what fitting such a model takes
_HARMLESS_SHARE = 0.05  # of the prior: it moves a Bayes factor too little to change its reading
# Given finite numbers, these are NaN only where their first argument is out of its domain.
_DOMAINS = {
    **dict.fromkeys(["Log", "Log2", "Log10", "Sqrt", "Pow"], (0, np.inf)),
    **dict.fromkeys(["ArcCos", "ArcSin", "ArcTanh"], (-1, 1)),
    "Log1p": (-1, np.inf),
}


@dataclass(frozen=True)
class Tests:
    """Graphs that are true where a term's parameters may be invalid."""

    rules: list[Variable]  # which it is always invalid to break
    symptoms: list[Variable]  # which a branch may have allowed for, if the density is not zero

    @property
    def every(self) -> list[Variable]:
        return self.rules + self.symptoms


@dataclass
class Limits:
    factors: list[Factor] = field(default_factory=list)
    doubtful: list[Factor] = field(default_factory=list)  # which may be the support of the data
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def restrict_to_valid(probe: Probe) -> Limits:
    """A factor for each limit that some draw from the prior breaks."""
    limits, direct, solved = Limits(), {}, {}
    for owner, term in probe.terms.items():
        if role(owner) != "prior" and not is_missing_data(owner):
            tests, doubtful = _tests(probe, owner, term)
            if found := _factor(probe, owner, Tests([], doubtful)):
                limits.doubtful.append(replace(found[0], of_likelihood=False))
            direct[owner], solved[owner] = (
                Tests(
                    *(
                        [t for t in x if _has_solver(t) == wanted]
                        for x in (tests.rules, tests.symptoms)
                    )
                )
                for wanted in (False, True)
            )
    invalid = []
    for owner, tests in solved.items():
        _report_solver(probe, owner, tests, limits)
    if _can_fail(probe, [test for tests in direct.values() for test in tests.every]):
        for owner, tests in direct.items():
            if found := _factor(probe, owner, tests):
                limits.factors.append(found[0])
                invalid.append(found[1])
    if invalid and (valid := ~np.any(invalid, axis=0)).sum() > 1:
        probe.draws = rows(probe.draws, valid)  # at which the other masses are found
    return limits


def subject_of(owner: Variable) -> str:
    return "the returned term" if role(owner) == "returned" else f"'{owner.name}'"


def _factor(probe: Probe, owner: Variable, tests: Tests) -> tuple[Factor, BoolArray] | None:
    """Also says which draws it excludes, and sees to it that the density is zero there."""
    if not tests.every or not np.any(probe.function(tests.every)(probe.draws)):
        return None
    empty, undefined = vanishes(probe, owner), pt.isnan(probe.terms[owner].sum())
    by_rule, by_symptom = _any(tests.rules), _any(tests.symptoms) & empty
    ruled, shown, zero, nan = probe.function([by_rule, by_symptom, empty, undefined])(probe.draws)
    if not (invalid := ruled | shown).any():
        return None
    # The rules alone cost far less than the density, and nearly always suffice.
    broken = by_rule | by_symptom if (shown & ~ruled).any() else by_rule
    if nan[invalid].any():
        probe.model.define_as_zero(owner.name, _any(tests.every))
    enforced = bool(zero[ruled].all())
    if not enforced:  # a mixture, for one, merely loses the invalid component
        probe.add_potential(f"{owner.name}_limits", _forbidding(by_rule)).tag.role = "prior"
    cause = f"the limits on the parameters of {subject_of(owner)}"
    of_likelihood = enforced and owner not in probe.model.free_RVs
    return Factor(cause, _forbidding(broken), owner, True, of_likelihood), invalid


def _forbidding(test: Variable) -> Variable:
    return pt.switch(test, -np.inf, np.float64(0))


def _has_solver(test: Variable) -> bool:
    """Whether a loop or foreign code is involved, which can fail at parameters that are valid."""
    kinds = {type(v.owner.op) for v in value_ancestors([test]) if v.owner}
    return any(
        kind.__name__ in ("Scan", "FromFunctionOp", "DifferentialEquation")
        or not kind.__module__.startswith(("pytensor.", "pymc."))
        for kind in kinds
    )


def _report_solver(probe: Probe, owner: Variable, tests: Tests, limits: Limits) -> None:
    if not tests.every:
        return
    function = probe.function([_any(tests.every) & vanishes(probe, owner)])
    try:
        share = function(rows(probe.draws, slice(_SOLVER_DRAWS)))[0].mean()
    except Exception:  # the user's own code, at points that a sampler may never visit
        return
    if share:
        change = f"about {-np.log1p(-share):.2g}" if share < 1 else "an unknown amount"
        (limits.warnings if share > _HARMLESS_SHARE else limits.notes).append(
            f"On {share:.1%} of the prior, a loop or solver gives {subject_of(owner)} in model "
            f"'{probe.name}' invalid parameters, which counts against the model. If only valid "
            f"values were meant, its log Bayes factors are too low by {change}. Narrow the priors, "
            "or take smaller steps."
        )


def _any(tests: list[Variable]) -> Variable:
    return reduce(pt.or_, tests) if tests else pt.as_tensor(np.array(False))


def _can_fail(probe: Probe, tests: list[Variable]) -> bool:
    """A look far from the start, which spares most models the drawing of their prior."""
    if not tests or any(map(is_discrete, probe.depends_on(tests))):
        return bool(tests)
    starts = [np.nan_to_num(start, posinf=0, neginf=0) for start in probe.start.values()]
    reach = _FARTHEST * (1 + max(np.abs(start).max(initial=0) for start in starts))
    return bool(np.any(probe.function(tests)(probe.around(np.geomspace(1, reach, 64)))))


def vanishes(probe: Probe, owner: Variable) -> Variable:
    """Whether the density is zero or undefined at the data, or at the variable's initial value."""
    term = probe.terms[owner]
    if owner in probe.model.free_RVs:
        value = probe.value(owner)
        start = pt.as_tensor(probe.start[value])
        term = graph_replace(term, {value: value.type.filter_variable(start)}, strict=False)
    return ~(term.sum() > -np.inf)


def _tests(probe: Probe, owner: Variable, term: Variable) -> tuple[Tests, list[Variable]]:
    """None depends on the value that is scored: outside its support, a density is truly zero.

    Those that may do so out of sight are given apart.
    """
    model, nodes = probe.model, [v for v in value_ancestors([term]) if v.owner]
    scored = {probe.value(rv) for rv in model.free_RVs if is_missing_data(rv)}
    if owner in model.basic_RVs:
        scored.update(graph_inputs([probe.value(owner)]))
    free = probe.start.keys()

    def of_parameters(*graphs: Variable) -> bool:
        inputs = set(value_ancestors(graphs))
        return inputs.isdisjoint(scored) and not inputs.isdisjoint(free)

    def broken(inequalities: Iterable[tuple[Variable, Variable]]) -> list[Variable]:
        return [
            pt.any(low - high > _ROUNDING)
            for low, high in inequalities
            if not value_range(low)[1] <= value_range(high)[0] and of_parameters(low, high)
        ]

    unclear = checks_with_data(probe, owner, nodes)
    clear = [v for v in nodes if v not in unclear]
    rules = broken([*_inequalities(clear), *_left_unchecked(probe, owner)])
    doubtful = broken(_inequalities(unclear))
    if owner in model.potentials:  # its data cannot be told from its parameters
        return Tests([], rules), doubtful
    symptoms = [
        _out_of_domain(v)
        for v in nodes
        if (_may_leave_domain(v) or _is_cholesky(v)) and of_parameters(v)
    ]
    tests = Tests([], rules + symptoms) if is_custom(owner, model) else Tests(rules, symptoms)
    return tests, doubtful


def _inequalities(nodes: list[Variable]) -> Iterator[tuple[Variable, Variable]]:
    """(smaller, larger) for each inequality that PyMC asks of parameters."""
    for node in nodes:
        if isinstance(node.owner.op, CheckParameterValue):
            for test in (t for condition in node.owner.inputs[1:] for t in conjuncts(condition)):
                if op_name(test) in ("LT", "LE", "GT", "GE"):
                    low, high = test.owner.inputs[:: 1 if op_name(test)[0] == "L" else -1]
                    yield low, high
        elif getattr(node.tag, "lower_triangular", False):  # given as `chol=`
            yield pt.as_tensor(0.0), pt.diagonal(node, axis1=-2, axis2=-1)


def _left_unchecked(probe: Probe, owner: Variable) -> list[tuple[Variable, Variable]]:
    """Inequalities that PyMC documents, but checks only through the values that it scores."""
    if op_name(owner) != "GARCH11RV":
        return []
    return [(pt.as_tensor(0.0), x) for x in probe.conditional(owner).owner.inputs[:3]]


def _may_leave_domain(variable: Variable) -> bool:
    if (domain := _DOMAINS.get(op_name(variable))) is None:
        return False
    argument, *exponent = variable.owner.inputs
    low, high = value_range(argument)
    return not (domain[0] <= low and high <= domain[1]) and not any(map(is_discrete, exponent))


def _is_cholesky(variable: Variable) -> bool:
    op = variable.owner.op
    return type(getattr(op, "core_op", op)).__name__ == "Cholesky"


def _out_of_domain(variable: Variable) -> Variable:
    inputs = variable.owner.inputs
    if not _is_cholesky(variable):
        return pt.any(pt.isnan(variable) & (abs(sum(inputs[1:], inputs[0])) < np.inf))
    (matrix,) = inputs
    size = pt.abs(pt.diagonal(matrix, axis1=-2, axis2=-1)).sum(axis=-1)[..., None, None]
    jitter = (_JITTER * size + np.finfo(float).tiny) * pt.eye(matrix.shape[-1])
    factor = variable.owner.op(matrix + jitter)
    return pt.any(pt.isnan(factor)) & (abs(matrix).sum() < np.inf)
