"""Turn each declaration into a checked `Candidate`."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Candidate, SelfDeclaring


def declare(
    models: Any, data: Any, *, shared: tuple[str, ...] = (), check_data: bool = True
) -> list[Candidate]:
    """Build and check the models of one comparison."""
    named = models if isinstance(models, Mapping) else {m.__name__: m for m in models}
    if len(named) < 2:
        raise ModelError("A comparison needs at least two models.")
    return [_candidate(name, model, data, shared) for name, model in named.items()]


def _candidate(name: str, source: Any, data: Any, shared: tuple[str, ...]) -> Candidate:
    if isinstance(source, SelfDeclaring):
        return source._candidate(name, data)
    model = source
    if not isinstance(source, pm.Model):
        with pm.Model(model=None) as model:
            term = source(data)
            if term is not None and not any(term is rv for rv in model.basic_RVs):
                pm.Potential("log_likelihood", pt.as_tensor(term).astype("float64").sum())
    missing = {
        rv.name: rv.tag.missing_data_prior
        for rv in model.free_RVs
        if hasattr(rv.tag, "missing_data_prior")
    }
    improper = frozenset(
        rv.name
        for rv in model.free_RVs
        if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat) and rv.name in shared
    )
    return Candidate(name, model, improper=improper, missing=missing)
