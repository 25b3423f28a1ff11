"""A copy of the user's model that later changes to theirs cannot reach."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable, clone_get_equiv
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomType

from pymc_mixbf._backend.graphs import log_density_terms

VARIABLE_LISTS = ("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars")


def _cloned(outputs: Sequence[Variable], memo: dict[Any, Any]) -> dict[Any, Any]:
    return clone_get_equiv(list(graph_inputs(outputs)), outputs, False, False, memo)


class PrivateModel(pm.Model):
    """Remembers its log-density terms, which take longer to derive than to check."""

    _remembered: tuple[list[Variable], list[Variable]] = ([], [])
    _edits: Mapping[str, Callable[[Variable], Variable]] = {}  # of terms, by their owners' names

    def replace_term(self, name: str, term: Variable) -> None:
        """Put a graph of value variables in the place of a variable's or Potential's term."""
        self._edits = {**self._edits, name: lambda _: term}

    def define_as_zero(self, name: str, where: Variable) -> None:
        """Make a term -inf, in place of NaN, where a graph of value variables is true."""
        self._edits = {**self._edits, name: lambda x: pt.switch(where & pt.isnan(x), -np.inf, x)}

    @property
    def is_edited(self) -> bool:
        return bool(self._edits)

    def forget_edits(self) -> None:
        self._edits = {}

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        if vars is not None or not jacobian or (sum and not self._edits):
            return super().logp(vars, jacobian=jacobian, sum=sum)
        if sum:
            return pt.sum([term.sum() for term in self.logp(sum=False)])
        key = [*self.value_vars, *self.observed_RVs, *self.potentials]
        if key != self._remembered[0]:
            self._remembered = key, log_density_terms(self)
        owners = [*self.free_RVs, *self.observed_RVs, *self.potentials]
        terms = [
            self._edits[owner.name](term) if owner.name in self._edits else term
            for owner, term in zip(owners, self._remembered[1], strict=True)
        ]
        copies = _cloned(terms, {})  # the caller may rewrite them in place
        return [copies[term] for term in terms]

    def set_transform(self, rv: Variable, transform: Any) -> None:
        del self.values_to_rvs[self.rvs_to_values[rv]]
        self.create_value_var(rv, default_transform=None, transform=transform)


def private_copy(model: pm.Model, without: Sequence[str] = ()) -> PrivateModel:
    """The same variables in the same order, with a snapshot of all that `pm.set_data` can alter.

    `without` names variables to leave out, on which the others do not depend.
    """
    starts = [v for v in model.rvs_to_initial_values.values() if isinstance(v, Variable)]
    roots = [*model.named_vars.values(), *model.values_to_rvs, *model.dim_lengths.values(), *starts]
    snapshots = {
        v: type(v)(type=v.type, value=v.get_value(), strict=False, name=v.name)
        for v in graph_inputs(roots)
        if isinstance(v, SharedVariable) and not isinstance(v.type, RandomType)
    }
    copies = _cloned(roots, snapshots)

    def new(item: Any) -> Any:
        return copies.get(item, item) if isinstance(item, Variable) else item

    private = PrivateModel(model=None)
    private._edits = getattr(model, "_edits", {})
    private._coords.update(model.coords)
    private._dim_lengths.update({dim: new(size) for dim, size in model.dim_lengths.items()})
    for kind in VARIABLE_LISTS:
        getattr(private, kind).extend(new(v) for v in getattr(model, kind) if v.name not in without)
    for name, variable in model.named_vars.items():
        if name not in without:
            private.add_named_variable(new(variable), model.named_vars_to_dims.get(name))
    for rv in (rv for rv in model.basic_RVs if rv.name not in without):
        value = new(model.rvs_to_values[rv])
        private.rvs_to_values[new(rv)], private.values_to_rvs[value] = value, new(rv)
        private.rvs_to_transforms[new(rv)] = model.rvs_to_transforms[rv]
        if hasattr(rv.tag, "observations"):
            new(rv).tag.observations = value
    for rv in (rv for rv in model.free_RVs if rv.name not in without):
        private.rvs_to_initial_values[new(rv)] = new(model.rvs_to_initial_values.get(rv))
    return private


def rewire(model: PrivateModel, new: Mapping[Variable, Variable]) -> None:
    """In place: whatever uses one of these variables gets its replacement, which may use it."""
    for node in list(toposort(list(model.named_vars.values()))):
        node.inputs[:] = [x.type.filter_variable(new[x]) if x in new else x for x in node.inputs]
