"""The mass of a whole prior: corrected where it is a constant, and refused where it is not."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.constraints import Constraints, find_constraints
from pymc_mixbf._declare.graphs import distribution_name
from pymc_mixbf._declare.markers import is_missing_data, role
from pymc_mixbf._declare.mass import catalogue, integrand
from pymc_mixbf._declare.mass.composition import is_custom
from pymc_mixbf._declare.mass.faults import Fault, Improper, NoConstant, Unchecked
from pymc_mixbf._declare.mass.limits import restrict_to_valid, subject_of
from pymc_mixbf._declare.mass.potentials import (
    Factor,
    Group,
    find_groups,
    group_mass,
    interiors,
    start_within,
)
from pymc_mixbf._declare.mass.variables import free_mass, is_one, observed_mass
from pymc_mixbf._declare.mass.walls import Interior
from pymc_mixbf._declare.probe import Probe
from pymc_mixbf._declare.transforms import links
from pymc_mixbf._errors import ModelError
from pymc_mixbf._messages import NO_ACTION
from pymc_mixbf._records import Estimate

Finding = Estimate | Exception | None  # a log mass, why there is none, or no need of one


@dataclass
class PriorMass:
    corrections: list[Estimate] = field(default_factory=list)
    improper: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    constraints: Constraints | None = None
    factors: Sequence[Factor] = ()
    interiors: dict[str, Interior] = field(default_factory=dict)  # of variables in an order
    # The variables that are not known to follow their distributions as written, factors aside.
    irregular: set[str] = field(default_factory=set)

    @property
    def total(self) -> Estimate:
        return integrand.total([Estimate(0.0, 0.0), *self.corrections])


def prior_mass(probe: Probe, shared: Sequence[str]) -> PriorMass:
    """Shared variables that cannot be normalised are listed as improper, for their mass cancels."""
    factors = [Factor.of(probe, p) for p in probe.model.potentials if role(p) == "prior"]
    limits = restrict_to_valid(probe)
    factors += limits.factors
    result = _mass_with(probe, shared, factors)
    result.notes += limits.notes
    result.warnings += limits.warnings
    constraints = find_constraints(probe)
    checks = [factor for factor in limits.doubtful if factor.owner not in constraints]
    if cuts := [*(Factor.of(probe, potential) for potential in constraints), *checks]:
        result.constraints = Constraints(
            tuple(potential.name for potential in constraints),
            tuple(subject_of(factor.owner) for factor in checks),
            _log_share(probe, shared, factors, cuts, result),
        )
    for group in find_groups(probe, factors + cuts):
        start_within(probe, group)
        result.interiors |= interiors(probe, group)
    return result


def _log_share(
    probe: Probe, shared: Sequence[str], factors: list[Factor], cuts: list[Factor], whole: PriorMass
) -> float:
    """Of the prior that is left by further factors, or NaN if that has no value."""
    try:
        cut = _mass_with(probe, shared, factors + cuts)
    except ModelError:
        return np.nan
    involved = {rv.name for group in find_groups(probe, cuts) for rv in group.variables}
    return (
        np.nan
        if involved & (cut.improper | whole.improper)
        else cut.total.value - whole.total.value
    )


def _mass_with(probe: Probe, shared: Sequence[str], factors: Sequence[Factor]) -> PriorMass:
    model, result = probe.model, PriorMass()
    findings = {rv: _find(probe, rv) for rv in model.basic_RVs if not is_missing_data(rv)}
    result.factors = factors
    result.irregular = {rv.name for rv in model.free_RVs if findings.get(rv) is not None}
    for group in find_groups(probe, factors):
        of_likelihood = all(factor.of_likelihood for factor in group.factors)
        settle = _settle_likelihood_limits if of_likelihood else _settle_group
        settle(probe, group, findings, shared, result)
    for rv, finding in findings.items():
        if isinstance(finding, NoConstant) and rv.name in shared:
            result.improper.add(rv.name)
        elif isinstance(finding, Fault):
            raise _refusal(probe, [rv], finding)
        elif isinstance(finding, Unchecked):
            _report_unchecked(probe, rv, finding, result)
        elif isinstance(finding, Estimate):
            _record(probe, rv, finding, result)
        elif rv in model.observed_RVs and is_custom(rv, model):
            result.notes.append(
                f"The likelihood of {probe.label(rv)} is a custom density, whose constants were "
                "not checked. It must keep all of them."
            )
    return result


def _find(probe: Probe, rv: Variable) -> Finding:
    try:
        return (free_mass if rv in probe.model.free_RVs else observed_mass)(probe, rv)
    except (Fault, Unchecked) as fault:
        return fault
    except Exception as error:  # the user's own density or transform, at points never sampled
        return Unchecked(f"evaluating it raised {type(error).__name__}: {error}")


def _refusal(probe: Probe, variables: list[Variable], fault: Fault) -> ModelError:
    if not isinstance(fault, Improper):
        return ModelError(f"{probe.label(*variables)} {fault}.")
    names = ", ".join(f'"{rv.name}"' for rv in variables)
    plain = [probe.terms[p] for p in probe.model.potentials if role(p) is None]
    reweighted = set(variables).intersection(probe.depends_on(plain))
    hint = " If a Potential is its prior, declare that with prior_potential." if reweighted else ""
    return ModelError(
        f"{probe.label(*variables)} {fault}, so the Bayes factor is undefined. Give it a proper "
        f"prior, or declare it in every model and pass shared=[{names}].{hint}"
    )


def _report_unchecked(probe: Probe, rv: Variable, why: Unchecked, result: PriorMass) -> None:
    transform = probe.model.rvs_to_transforms[rv]
    ordered = any(link.name == "ordered" for link in links(transform))
    if ordered and not is_custom(rv, probe.model):
        raise ModelError(
            f"{probe.label(rv)} loses prior mass to its ordered transform, and how much could not "
            f"be found: {why}. Make its entries exchangeable, or build it from positive increments."
        )
    result.warnings.append(
        f"The mass of the distribution of {probe.label(rv)} was not checked: {why}. The Bayes "
        "factor is wrong by that factor unless it is 1. Build it from PyMC's own distributions "
        "with their default transforms, as pm.CustomDist(dist=...) does."
    )


def _in_words(mass: Estimate) -> str:
    size = f"{np.exp(mass.value):.4g}" if abs(mass.value) < 100 else f"exp({mass.value:.6g})"
    return f"{size} (to within {100 * mass.error:.2g}%)" if mass.error > 1e-5 else size


def _record(probe: Probe, rv: Variable, mass: Estimate, result: PriorMass) -> None:
    subject = f"The {'prior' if rv in probe.model.free_RVs else 'density'} of {probe.label(rv)}"
    if is_one(mass):
        if mass.error > 1e-3:  # too rough to tell from 1, so the doubt is carried
            result.corrections.append(mass)
        if is_custom(rv, probe.model):
            result.notes.append(
                f"{subject} was integrated numerically, and has mass 1. {NO_ACTION}"
            )
        return
    chain = [link.name for link in links(probe.model.rvs_to_transforms[rv])]
    form = distribution_name(rv.owner.op)
    known = type(rv.owner.op).__name__ in {*catalogue.MISNORMALISED, "KalmanFilterRV"}
    if chain and not known:
        form += f" under the transform {' then '.join(chain)}"
    note = f"{subject} ({form}) has mass {_in_words(mass)}, and was normalised."
    if len(chain) > len(set(chain)):
        note += " `transform=` is applied on top of the default: was `default_transform=` meant?"
    elif known or "ordered" in chain:  # the user can have meant nothing else
        note += f" {NO_ACTION}"
    result.corrections.append(mass)
    result.notes.append(note)


def _settle_likelihood_limits(
    probe: Probe,
    group: Group,
    findings: dict[Variable, Finding],
    shared: Sequence[str],
    result: PriorMass,
) -> None:
    """As `_settle_group`, but the model has a meaning as it stands, so a failure is no refusal."""
    if any(isinstance(findings.get(rv), NoConstant) for rv in group.variables):
        if all(rv.name in shared for rv in group.variables):
            return
    else:
        own = dict(findings)
        try:
            return _settle_group(probe, group, findings, shared, result)
        except ModelError:
            findings.update(own)
    result.warnings.append(
        f"Part of the prior of {probe.label(*group.variables)} lies outside {group.causes}, and "
        "how much could not be found. That part counts against the model, whose evidence is too "
        "low if only valid values were meant. Keep the parameters valid by priors or a link."
    )


def _settle_group(
    probe: Probe,
    group: Group,
    findings: dict[Variable, Finding],
    shared: Sequence[str],
    result: PriorMass,
) -> None:
    """Normalise the variables of a group together, and remove them from `findings`."""
    causes = group.causes
    for rv in filter(is_missing_data, group.variables):
        raise ModelError(
            f"The missing data {probe.label(rv)} enter {causes}, but have no prior of their own "
            "to be normalised with. Put that factor in the returned term."
        )
    own = {rv: findings.pop(rv) for rv in group.variables}
    for rv, finding in own.items():
        if isinstance(finding, Fault) and not isinstance(finding, Improper):
            raise _refusal(probe, [rv], finding)
    flat = [rv for rv, finding in own.items() if isinstance(finding, Improper)]
    all_shared = all(rv.name in shared for rv in own)
    try:
        mass = group_mass(probe, group, drawable=all(finding is None for finding in own.values()))
    except (Improper, Unchecked) as fault:
        if own and all_shared:
            result.improper.update(rv.name for rv in flat or own)
            return
        if isinstance(fault, Improper):
            raise _refusal(probe, group.variables, fault) from None
        raise ModelError(
            f"The prior of {probe.label(*own)} with {causes} could not be normalised: {fault}. It "
            "may be improper. Write it with proper distributions instead, and an order as "
            "inequalities that must all hold, or with positive increments."
        ) from None
    if not np.isfinite(mass.value):
        raise ModelError(f"In model '{probe.name}', {causes} leaves the prior no mass. Remove it.")
    result.corrections.append(mass)
    subject = probe.label(*own) if own else f"model '{probe.name}'"
    note = f"With {causes}, the prior of {subject} has mass {_in_words(mass)}, and was normalised."
    asked = all(role(factor.owner) == "prior" for factor in group.factors)
    result.notes.append(f"{note} {NO_ACTION}" if asked else note)
