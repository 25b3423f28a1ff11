"""Turn the declarations of one comparison into checked candidates."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._backend.graphs import no_compiler
from pymc_mixbf._declare import sharing
from pymc_mixbf._declare.constraints import both_readings
from pymc_mixbf._declare.density import check_structure, probe_density
from pymc_mixbf._declare.describing import describe_priors
from pymc_mixbf._declare.forms import Built, build, name_models
from pymc_mixbf._declare.graphs import fixed_arrays
from pymc_mixbf._declare.lowering import without_named_dims
from pymc_mixbf._declare.markers import is_missing_data, role
from pymc_mixbf._declare.mass import PriorMass, prior_mass
from pymc_mixbf._declare.observations import (
    describe_data,
    fixed_totals,
    has_no_data,
    imputed_arrays,
)
from pymc_mixbf._declare.prior import is_plain, prior_alone
from pymc_mixbf._declare.private import PrivateModel, private_copy
from pymc_mixbf._declare.probe import Probe
from pymc_mixbf._declare.same_data import Seen, check_same_data
from pymc_mixbf._declare.support import bound_missing_data
from pymc_mixbf._declare.traces import check_fits, given_draws
from pymc_mixbf._declare.transforms import repair_transforms
from pymc_mixbf._declare.wedges import without_walls
from pymc_mixbf._errors import refusal
from pymc_mixbf._locks import GRAPH_LOCK
from pymc_mixbf._progress import listed
from pymc_mixbf._records import Candidate


def declare(
    models: Any,
    data: Any,
    *,
    shared: tuple[str, ...] = (),
    check_data: bool = True,
    fits: Any = None,
) -> list[Candidate]:
    """Build and check the models of one comparison, or raise `ModelError`."""
    named = name_models(models)
    traces = check_fits(fits, named)
    with GRAPH_LOCK:
        built = {name: build(name, source, data) for name, source in named.items()}
    ready = [item for item in built.values() if isinstance(item, Candidate)]
    with no_compiler(), pm.Model(model=None):
        written = {k: without_named_dims(k, v) for k, v in built.items() if isinstance(v, Built)}
        for name, item in written.items():
            check_structure(name, item.model)
        copies = {name: private_copy(item.model, item.unrecorded) for name, item in written.items()}
        bound_missing_data(copies.values())
        probed = [_probed(name, copies[name], item.notes) for name, item in written.items()]
        probes = [probe for probe, _ in probed]
        shared = (*shared, *(name for candidate in ready for name in candidate.improper))
        sharing.check_names(shared, probes, ready)
        for probe in probes:
            sharing.recognise_jeffreys_priors(probe, shared)
        sharing.check_agreement(shared, probes)
        sharing.check_default_priors(probes, ready)

        made = {c.name: c for c in ready}
        masses = {probe.name: prior_mass(probe, shared) for probe in probes}
        constraints = {name: mass.constraints for name, mass in masses.items() if mass.constraints}
        for probe, notes in probed:
            name = probe.name
            doubt = partial(both_readings, name, constraints) if name in constraints else None
            candidate = _candidate(probe, notes, masses[name])
            model = copies[name] = without_walls(probe, masses[name].interiors, shared)
            made[name] = replace(candidate, model=model, present=written[name].present, doubt=doubt)
            made[name] = replace(made[name], priors=describe_priors(written[name].model))
        for name, groups in traces.items():
            if name not in written:
                raise refusal(name, "the model has a sampler of its own, which takes no draws")
            if copies[name].free_RVs:
                given = given_draws(name, written[name], copies[name], groups)
                made[name] = replace(made[name], given=given)
        if empty := [probe.name for probe in probes if has_no_data(probe, made[probe.name])]:
            first = made[empty[0]]
            made[first.name] = replace(first, warnings=(_no_data(empty), *first.warnings))
        candidates = [made[name] for name in built]
        sharing.check_improper(probes, candidates)

        seen = {c.name: Seen(c.name, c.observations) for c in candidates}
        for probe in probes:
            seen[probe.name] = _seen(probe, made[probe.name])
    if len(candidates) == 1:
        return candidates
    unmatched = check_same_data(list(seen.values()), refuse=check_data)
    return [replace(c, notes=(*c.notes, *unmatched[c.name])) for c in candidates]


def _probed(name: str, model: PrivateModel, earlier: tuple[str, ...]) -> tuple[Probe, list[str]]:
    repairs = repair_transforms(name, model)
    probe, notes = probe_density(name, model)
    read = [note for rv in model.observed_RVs for note in getattr(rv.owner.op, "data_notes", ())]
    several = [rv for rv in model.observed_RVs if hasattr(rv.owner.op, "note_on_several")]
    if several[1:]:
        read.append(f"{probe.label(*several)} {several[0].owner.op.note_on_several}")
    return probe, [*earlier, *read, *repairs, *notes]


def _candidate(probe: Probe, notes: list[str], mass: PriorMass) -> Candidate:
    model = probe.model
    doubted = mass.constraints.names if mass.constraints else ()
    if plain := [p for p in model.potentials if role(p) is None and p.name not in doubted]:
        notes.append(
            f"The Potential {probe.label(*plain)} counts as likelihood, so it must keep every "
            "constant. If it is part of the prior, declare it with prior_potential."
        )
    return Candidate(
        probe.name,
        model,
        observations=describe_data(probe),
        improper=frozenset(mass.improper),
        missing={
            rv.name: rv.tag.missing_data_prior for rv in model.free_RVs if is_missing_data(rv)
        },
        log_prior_mass=mass.total,
        notes=(*notes, *mass.notes),
        warnings=tuple(mass.warnings),
        prior=partial(prior_alone, probe.name, model, mass),
        prior_is_plain=is_plain(model, mass),
    )


def _no_data(names: list[str]) -> str:
    return (
        f"There are no data in model{'s' * (len(names) > 1)} {listed(names)}: what is observed is "
        "empty or all NaN, so the Bayes factor says nothing. Check how the data were selected."
    )


def _seen(probe: Probe, candidate: Candidate) -> Seen:
    plain = (f"the Potential '{p.name}'" for p in probe.model.potentials if role(p) is None)
    opaque, imputed = _opaque_part(probe), imputed_arrays(probe)
    totals = fixed_totals(probe)
    return Seen(probe.name, candidate.observations, opaque, imputed, next(plain, None), totals)


def _opaque_part(probe: Probe) -> str | None:
    """A part of the likelihood that may hold data, or a Jacobian, out of sight."""
    model = probe.model
    for potential in model.potentials:
        if role(potential) == "returned":
            return "the returned log-likelihood term"
        if role(potential) is None and (
            not model.observed_RVs
            or not probe.depends_on([probe.terms[potential]])
            or any(np.size(array) > 1 for array in fixed_arrays(potential, model.free_RVs))
        ):
            return f"the Potential '{potential.name}'"
    return None
