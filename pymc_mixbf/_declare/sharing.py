"""Variables that are one and the same in several models: shared parameters and missing data."""

import difflib
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.density import likelihood
from pymc_mixbf._declare.graphs import is_discrete
from pymc_mixbf._declare.markers import is_missing_data, role
from pymc_mixbf._declare.probe import Probe, rows
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Candidate


def _free(probe: Probe) -> dict[str, Variable]:
    return {rv.name: rv for rv in probe.model.free_RVs}


def check_names(shared: Sequence[str], probes: Sequence[Probe], ready: Sequence[Candidate]) -> None:
    known = {name for probe in probes for name in _free(probe)}
    known.update(name for candidate in ready for name in (*candidate.improper, *candidate.missing))
    for name in shared:
        for probe in probes:
            if name in probe.model.named_vars and name not in _free(probe):
                raise ModelError(
                    f"'{name}' is in `shared`, but in model '{probe.name}' it is not a free "
                    "variable. Share the free variables that it is computed from."
                )
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean '{close[0]}'?" if close else "Remove it, or correct the name."
            raise ModelError(f"'{name}' is in `shared`, but no model declares it. {hint}")


def recognise_jeffreys_priors(probe: Probe, shared: Sequence[str]) -> None:
    """Count as prior a plain Potential that is a power of a shared HalfFlat variable."""
    for potential in probe.model.potentials if probe.model.observed_RVs else []:
        parents = probe.depends_on([probe.terms[potential]])
        if role(potential) or not parents:
            continue
        if all(rv.name in shared and type(rv.owner.op).__name__ == "HalfFlatRV" for rv in parents):
            values = [probe.value(rv) for rv in parents]
            line = {v: np.stack([probe.start[v] + k for k in (-3.0, 0, 3, 6)]) for v in values}
            heights = probe.function([probe.terms[potential].sum()])(line)[0]
            if np.isfinite(heights).all() and np.allclose(np.diff(heights, 2), 0):
                potential.tag.role = "prior"


def check_agreement(shared: Sequence[str], probes: Sequence[Probe]) -> None:
    """Every model that declares a shared variable, or missing data, must declare the same."""
    first: dict[str, Probe] = {}
    for probe in probes:
        for name, rv in _free(probe).items():
            if name not in shared and not is_missing_data(rv):
                continue
            if not is_missing_data(rv):
                _check_parents(probe, rv, shared)
            if first.setdefault(name, probe) is not probe:
                _check_pair(name, first[name], probe, shared)


def _check_parents(probe: Probe, rv: Variable, shared: Sequence[str]) -> None:
    for parent in probe.parents(rv):
        if parent.name not in shared:
            raise ModelError(
                f"The prior of the shared variable {probe.label(rv)} depends on '{parent.name}', "
                "which is not shared. Share both, or neither."
            )


def _check_pair(name: str, a: Probe, b: Probe, shared: Sequence[str]) -> None:
    x, y = _free(a)[name], _free(b)[name]
    missing = is_missing_data(x) and is_missing_data(y)
    remedy = "Declare it alike in both, or " + ("rename one." if missing else "do not share it.")
    if a.start[a.value(x)].shape != b.start[b.value(y)].shape:
        fault = f"shapes, {a.start[a.value(x)].shape} and {b.start[b.value(y)].shape}"
    elif is_discrete(x) != is_discrete(y):
        fault = "types, one discrete and one continuous"
    elif {p.name for p in a.parents(x)} != {p.name for p in b.parents(y)} and not missing:
        fault = "parents"
    elif not missing and not _same_prior(name, a, b, shared):
        fault = "priors or transforms"
    else:
        return
    raise ModelError(
        f"'{name}' is one variable in models '{a.name}' and '{b.name}', but they give it "
        f"different {fault}. {remedy}"
    )


def _prior(probe: Probe, rv: Variable, shared: Sequence[str]) -> list[Variable]:
    """The log prior of a shared variable, and the variable on its own scale."""
    total = probe.terms[rv].sum()
    for potential in probe.model.potentials:
        parents = probe.depends_on([probe.terms[potential]])
        if role(potential) == "prior" and rv in parents and all(p.name in shared for p in parents):
            total = total + probe.terms[potential].sum()
    return [total, *probe.model.replace_rvs_by_values([rv])]


def _same_prior(name: str, a: Probe, b: Probe, shared: Sequence[str]) -> bool:
    """Compare the densities at the same points, so that the spelling does not matter."""
    spread = a.around(np.geomspace(0.01, 20, 32))
    draws = rows(a.draws, slice(32))
    points = {
        key: np.concatenate([spread[a.value(rv)], draws[a.value(rv)]])
        for key, rv in _free(a).items()
        if key in shared
    }
    results = []
    for probe in (a, b):
        own = {probe.value(rv): points[key] for key, rv in _free(probe).items() if key in points}
        fitting = {v: x for v, x in own.items() if x.shape[1:] == probe.start[v].shape}
        results.append(probe.function(_prior(probe, _free(probe)[name], shared))(fitting))
    # PyTensor keeps some constants in single precision.
    return all(
        x.shape == y.shape and np.allclose(x, y, rtol=1e-6, atol=tolerance, equal_nan=True)
        for x, y, tolerance in zip(*results, (1e-6, 0.0), strict=True)
    )


def check_default_priors(probes: Sequence[Probe], ready: Sequence[Candidate]) -> None:
    """A PyMC model must have the very improper priors of a model that is not written in PyMC."""
    scales = {name: (c.name, is_scale) for c in ready for name, is_scale in c.jeffreys.items()}
    for probe in probes:
        for name, rv in _free(probe).items():
            if name not in scales:
                continue
            value, (other, is_scale) = probe.value(rv), scales[name]
            line = {value: np.stack([probe.start[value] + k for k in (-3.0, 0, 3)])}
            density = probe.function(_prior(probe, rv, list(scales))[:1])(line)[0]
            kind = (
                "HalfFlatRV" if is_scale else "FlatRV"
            )  # with the log's Jacobian, 1 / x is flat too
            if rv.ndim or type(rv.owner.op).__name__ != kind or not np.allclose(density, 0):
                own = f"pm.HalfFlat, with prior_potential('jeffreys', -pm.math.log({name}))"
                raise ModelError(
                    f"{probe.label(rv)} does not have the improper prior that it has in model "
                    f"'{other}', so their Bayes factor is undefined. Make it "
                    f"{own if is_scale else 'pm.Flat'}."
                )


def check_improper(probes: Sequence[Probe], candidates: Sequence[Candidate]) -> None:
    """An arbitrary constant cancels only if it is in every marginal likelihood."""
    for name in sorted({name for candidate in candidates for name in candidate.improper}):
        having = next(c for c in candidates if name in c.improper)
        if len(candidates) == 1:
            raise ModelError(
                f"'{name}' has an improper prior in model '{having.name}', so its marginal "
                "likelihood is undefined. Give it a proper prior, or add a model that shares it."
            )
        for lacking in (c for c in candidates if name not in c.improper):
            raise ModelError(
                f"'{name}' has an improper prior in model '{having.name}' but not in model "
                f"'{lacking.name}', so their Bayes factor is undefined. Give it a proper prior, "
                "or the same improper one in every model."
            )
    for probe in probes:
        informed = probe.depends_on([probe.terms[owner] for owner in likelihood(probe.model)])
        for rv in reversed(probe.model.free_RVs):
            informed += probe.parents(rv) if rv in informed else []
        for name, rv in _free(probe).items():
            if name in candidates[0].improper and rv not in informed:
                raise ModelError(
                    f"{probe.label(rv)} has an improper prior and the likelihood does not depend "
                    "on it, so the posterior is improper too. Give it a proper prior."
                )
