"""The forms in which a model may be written, each reduced to a `pm.Model`."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_mixbf._compat import PYMC_MODEL
from pymc_mixbf._declare import bambi_models
from pymc_mixbf._declare.counts import watching_counts
from pymc_mixbf._declare.graphs import has_named_dims
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Candidate, Groups, SelfDeclaring

MAX_MODELS = 1024


@dataclass(frozen=True)
class Built:
    """A model as the user wrote it, not yet checked."""

    model: pm.Model
    notes: tuple[str, ...] = ()
    unrecorded: tuple[str, ...] = ()  # Deterministics that its posterior is not to hold
    present: Callable[[Groups], Groups] | None = None


def name_models(models: Any) -> dict[str, Any]:
    """The models of a mapping or a list, by name."""
    if isinstance(models, Mapping):
        pairs = list(models.items())
    elif isinstance(models, Iterable) and not isinstance(models, str):
        pairs = [(_default_name(source, i), source) for i, source in enumerate(models)]
    else:
        raise ModelError(
            "`models` must be a list of models, even of one, or a mapping from names to models, "
            f"not a {type(models).__name__}."
        )
    if not pairs:
        raise ModelError("`models` is empty. Give at least one model.")
    if len(pairs) > MAX_MODELS:
        raise ModelError(
            f"{len(pairs):,} models are more than the limit of {MAX_MODELS:,}. Compare them in "
            "groups that have one model in common."
        )
    for name, count in Counter(name for name, _ in pairs).items():
        if not isinstance(name, str):
            raise ModelError(f"A model's name must be text, but {name!r} is not. Use str(name).")
        if count > 1:
            raise ModelError(
                f"Duplicate name: {count} models are called '{name}'. Pass a mapping that gives "
                "each its own name."
            )
    return dict(pairs)


def _default_name(source: Any, position: int) -> str:
    if isinstance(source, PYMC_MODEL):
        return source.name or f"model_{position}"
    if bambi_models.is_bambi(source):
        return bambi_models.formula(source)
    if isinstance(source, functools.partial) and not hasattr(source, "__name__"):
        settings = [str(value) for value in source.args if np.isscalar(value)]
        settings += [
            f"{key}={value!s}" for key, value in source.keywords.items() if np.isscalar(value)
        ]
        name = _default_name(source.func, position)
        return f"{name}({', '.join(settings)})" if settings else name
    return getattr(source, "__name__", type(source).__name__)


def build(name: str, source: Any, data: Any) -> Built | Candidate:
    source = resolve(name, source, data)
    if isinstance(source, SelfDeclaring):
        with pm.Model(model=None):
            candidate = source._candidate(name, data)
        return candidate if candidate.priors else replace(candidate, priors=(repr(source),))
    if bambi_models.is_bambi(source):
        backend = bambi_models.built_backend(name, source)
        present = functools.partial(bambi_models.as_fitted, backend)
        notes = bambi_models.notes(name, source)
        return Built(backend.model, notes, bambi_models.unrecorded(backend), present)
    return source


def resolve(name: str, source: Any, data: Any) -> Any:
    """A `Built`, a Bambi model or one that declares itself.

    A function is run, out of reach of any model that is open around the call.
    """
    if isinstance(source, type) and issubclass(source, SelfDeclaring):
        raise ModelError(f"Model '{name}' is a class. Pass an instance: {source.__name__}(...).")
    if isinstance(source, PYMC_MODEL):
        return Built(source)
    if isinstance(source, Built | Candidate | SelfDeclaring) or bambi_models.is_bambi(source):
        return source
    if callable(source):
        return _run(name, source, data)
    raise ModelError(
        f"Model '{name}' is a {type(source).__name__}. It must be a function of the data, a "
        "pm.Model, a bambi.Model, or a model from pymc_mixbf.defaults or pymc_mixbf.epidemics."
    )


def _run(name: str, function: Callable[..., Any], data: Any) -> Any:
    arguments = _arguments(name, function, data)
    try:
        with watching_counts(), pm.Model(model=None) as model:
            returned = function(*arguments)
    except ModelError as error:
        raise ModelError(f"In model '{name}': {error}") from error
    except Exception as error:
        hint = " No data were passed." if data is None and arguments else ""
        raise ModelError(f"Model '{name}' raised {type(error).__name__}: {error}{hint}") from error

    if isinstance(returned, PYMC_MODEL) and returned.root is model:
        return Built(model)
    if isinstance(returned, PYMC_MODEL | SelfDeclaring) or bambi_models.is_bambi(returned):
        return resolve(name, returned, data)
    terms = _terms(name, returned, model)
    if not terms:
        return Built(model)
    label = "log_likelihood"
    while label in model.named_vars or label in model.coords:
        label += "_"
    total = functools.reduce(pt.add, [term.astype("float64").sum() for term in terms])
    pm.Potential(label, total.copy(), model=model).tag.role = "returned"
    if not model.observed_RVs:
        return Built(model)
    note = (
        f"Model '{name}' has observed variables and also returns a value, which is added to their "
        "log-likelihood. Return nothing if that is not meant."
    )
    return Built(model, (note,))


def _arguments(name: str, function: Callable[..., Any], data: Any) -> tuple[Any, ...]:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return (data,)
    for arguments in [(), (None,)] if data is None else [(data,)]:
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return arguments
    raise ModelError(
        f"Model '{name}' takes the arguments {signature}, but a model function is called with the "
        "data alone. Give it one argument for the data, and fix any others with functools.partial."
    )


def _terms(name: str, returned: Any, model: pm.Model) -> list[Variable]:
    """The returned values that are not already part of the model's density."""
    if isinstance(returned, tuple | list):
        return [term for item in returned for term in _terms(name, item, model)]
    if returned is None:
        return []
    if isinstance(returned, Variable):
        imputed = f"{returned.name}_unobserved" in model.named_vars
        if imputed or returned in model.basic_RVs or returned in model.potentials:
            return []
        term = returned.values if has_named_dims(returned) else returned
        if isinstance(term, pt.TensorVariable) and term.dtype != "bool":
            return [term]
    elif (array := np.asarray(returned)).dtype.kind in "iuf":
        return [pt.as_tensor(array.astype(float))]
    raise ModelError(
        f"Model '{name}' returned a {type(returned).__name__} that is no log-likelihood. Return a "
        "tensor or a number, or declare observed variables and return nothing."
    )
