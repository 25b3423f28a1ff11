"""`optional`, and the mark that it leaves in a model's graph."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pymc_mixbf._errors import ModelError


@dataclass(frozen=True)
class Term:
    name: str
    needs: tuple[str, ...] = ()
    position: int = field(default_factory=count().__next__)  # a graph keeps no order of its own


def optional(name: str, value: Any, *, otherwise: Any = 0, needs: str | Iterable[str] = ()) -> Any:
    """Declare a term, which `compare_terms` leaves out of some models.

    Anywhere else, as in `pm.sample` or `compare`, the term is in the model, and this is `value`.

    Parameters
    ----------
    name
        The term. All that is declared under one name comes and goes together.
    value
        What the term is in the models that have it: any number, array or tensor. A variable that
        enters the likelihood only through it is no part of the other models.
    otherwise
        What it is in the rest, such as 1 for a factor.
    needs
        Terms without which no model has this one, as an interaction needs its main effects.

    Examples
    --------
    >>> def model(data):
    ...     mean = pm.Normal("intercept", 0, 2)
    ...     for name in ["dose", "age"]:
    ...         mean += optional(name, pm.Normal(f"b_{name}", 0, 0.5) * data[name])
    ...     pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=data["y"])
    """
    if not isinstance(name, str) or not name:
        raise TypeError(f"A term's name must be text, and comes first. It was given {name!r}.")
    lower = [needs] if isinstance(needs, str) or not isinstance(needs, Iterable) else list(needs)
    if not all(isinstance(other, str) for other in lower):
        raise TypeError(f"The `needs` of {name!r} must list the names of terms, not {needs!r}.")
    if pm.Model.get_context(error_if_none=False) is None and not isinstance(value, Variable):
        return value
    try:
        return marked(Term(name, tuple(lower)), value, otherwise)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ModelError(
            f"The value of the term {name!r}, and its `otherwise`, must be numbers or tensors with "
            f"shapes that fit each other. {type(error).__name__}: {error}"
        ) from error


def marked(term: Term, value: Any, otherwise: Any = 0) -> Variable:
    """A switch on a constant that is true, which any compiler removes."""
    named = [x for x in (value, otherwise) if hasattr(getattr(x, "type", None), "dims")]
    if named:  # from `pymc.dims`
        from pytensor.xtensor import as_xtensor, broadcast

        value, otherwise = broadcast(as_xtensor(value), as_xtensor(otherwise))
        return as_xtensor(marked(term, value.values, otherwise.values), dims=value.dims)
    flag = pt.constant(np.True_)
    flag.tag.term = term
    return pt.switch(
        flag, *(x if isinstance(x, Variable) else np.asarray(x) for x in (value, otherwise))
    )


def term_of(flag: Variable) -> Term | None:
    """If the variable is the condition of such a switch."""
    while flag.owner and type(flag.owner.op).__name__ == "DimShuffle":
        flag = flag.owner.inputs[0]
    return getattr(flag.tag, "term", None) if isinstance(flag, Constant) else None
