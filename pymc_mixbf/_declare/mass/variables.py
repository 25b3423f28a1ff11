"""The mass of one variable's prior, given its parents, over the range of its transform."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import LogTransform, Transform
from pytensor.graph.basic import Variable

from pymc_mixbf._declare import state_space
from pymc_mixbf._declare.graphs import (
    distribution_name,
    is_discrete,
    op_name,
)
from pymc_mixbf._declare.mass import catalogue, ordering
from pymc_mixbf._declare.mass.atoms import on_single_values, refuse_collapse, refuse_hidden_atoms
from pymc_mixbf._declare.mass.composition import Composition, composition
from pymc_mixbf._declare.mass.constants import constant_of
from pymc_mixbf._declare.mass.faults import Fault, Improper, NoConstant, Unchecked
from pymc_mixbf._declare.mass.integrand import Integrand, total
from pymc_mixbf._declare.probe import Points, Probe
from pymc_mixbf._declare.transforms import links
from pymc_mixbf._records import Estimate

ONE = Estimate(0.0, 0.0)
_NEGLIGIBLE = 1e-3  # variation of a log mass with the parents that is carried as error


def free_mass(probe: Probe, rv: Variable) -> Estimate | None:
    """The log mass, or None for a distribution that is known to need no check."""
    chain, made = links(probe.model.rvs_to_transforms[rv]), composition(rv, probe.model)
    _refuse_by_kind(rv, made, chain)
    if not made.is_custom:
        refuse_collapse(probe, rv)
    imputed = op_name(rv) == "PartialObservedRV"
    if (imputed and rv.owner.op.ndim_supp) or _is_plain(rv, made, chain):
        return None  # the density of an imputed vector is all in its observed part
    start, parents = probe.start[probe.value(rv)], probe.parents(rv)
    if imputed:  # each entry is like one of the whole variable's
        z = probe.value(rv)
        integrand = Integrand(probe, z, start, probe.terms[rv], z)
        return _constant(integrand.log_mass, probe.contrasts(parents))
    dist = probe.conditional(rv)
    mass = _mass(probe, dist, chain, start, parents)
    if made.is_custom and not chain and not is_one(mass):
        refuse_hidden_atoms(probe, dist, start, probe.contrasts(parents)[0])
    # Only what the transform cuts off is to be divided out.
    if made.unproven and not is_one(mass) and not (chain and _is_shown(probe, rv)):
        raise Fault(
            f"has a prior whose density, as PyMC derives it through {made.unproven[0]}, has mass "
            f"{np.exp(mass.value):.4g}. Declare the distribution within it as a variable, and "
            "compute this one from that"
        )
    return mass


def observed_mass(probe: Probe, rv: Variable) -> Estimate | None:
    """The same for a likelihood, where only a library's own missing constants can be put right."""
    made = composition(rv, probe.model)
    if flat := list(filter(catalogue.is_flat, made.ops)):
        name = distribution_name(flat[0])
        raise Fault(f"is observed but has no proper distribution ({name}). Give it one")
    if state_space.is_filtered(rv):
        return _filter_mass(probe, rv)
    if made.smooth and any(atom is None for atom in made.atoms):
        raise Unchecked("it has both a density and probability on values that cannot be listed")
    integrable = made.ops and (is_discrete(rv) or not made.atoms)
    if made.unproven and not (integrable and _is_shown(probe, rv)):
        raise Unchecked(f"PyMC derives it through {made.unproven[0]}, which need not keep the mass")
    if made.kinds.isdisjoint(catalogue.MISNORMALISED):
        return None
    if op_name(rv) not in catalogue.MISNORMALISED:
        raise Unchecked("it is built from a distribution that lacks its constant")
    return _misnormalised(probe, probe.conditional(rv), _start(probe, rv).shape, probe.parents(rv))


def is_one(mass: Estimate) -> bool:
    # PyTensor keeps some constants in single precision.
    return abs(mass.value) <= 4 * mass.error + 2e-6


def _start(probe: Probe, rv: Variable) -> np.ndarray:
    """The data, or the initial value on the variable's own scale."""
    return probe.function(probe.model.replace_rvs_by_values([rv]))({})[0][0]


def _is_shown(probe: Probe, rv: Variable) -> bool:
    """Whether the density, under no transform, is found to have mass 1."""
    try:
        return is_one(_mass(probe, probe.conditional(rv), [], _start(probe, rv), probe.parents(rv)))
    except Fault:
        return False


def _filter_mass(probe: Probe, rv: Variable) -> Estimate | None:
    """With several series, some of pymc-extras' filters are not the density of their forecasts."""
    values, fills = _start(probe, rv), state_space.fill_values(rv)
    if not fills and state_space.USUAL_FILL in values:
        raise Fault("has gaps, which its filter scores as data of -9999. Use another `filter_type`")
    if values.shape[-1] == 1 or state_space.is_one_series_at_a_time(rv):
        return None
    function = probe.function([probe.terms[rv].sum(), *probe.conditional(rv).owner.inputs[:2]])
    logps, *forecasts = function(probe.around(np.linspace(0, 1, 4)), 4)
    excess = logps - state_space.log_density(values, ~np.isin(values, fills), *forecasts)
    if not np.ptp(excess) < _NEGLIGIBLE:
        raise Fault(
            "has a filter whose likelihood is not the density of its own forecasts. Use "
            'filter_type="standard" or "univariate"'
        )
    return Estimate(float(excess[0]), float(np.ptp(excess)))


def _refuse_by_kind(rv: Variable, made: Composition, chain: list[Transform]) -> None:
    imputed = op_name(rv) == "PartialObservedRV"
    if made.atoms and not is_discrete(rv):
        if imputed:
            raise Fault(
                "stands for missing values of a censored or hurdle distribution, whose probability "
                "on single values an integral misses. Drop them from the data"
            )
        raise on_single_values(distribution_name(rv.owner.op))
    for op in made.ops:
        name, surface = distribution_name(op), type(op).__name__ in catalogue.ON_A_SURFACE
        if surface and imputed:
            raise Fault(
                f"belongs to a partly observed {name}, whose missing entries PyMC leaves free of "
                "the constraint. Observe the known entries and the sum of the rest instead"
            )
        if surface and not chain:
            raise Fault(
                f"has a {name} prior without a transform that keeps it on its constraint, so its "
                "mass is zero. Keep the default transform, or use LKJCholeskyCov for a covariance"
            )
    for op in made.ops:
        if catalogue.is_flat(op) or type(op).__name__ == "KalmanFilterRV":
            bounded = op is rv.owner.op and chain and not catalogue.is_default(rv, chain[-1])
            if not bounded or not all(link.name in ("interval", "logodds") for link in chain[-1:]):
                raise Improper(f"has an improper prior ({distribution_name(op)})")


def _is_plain(rv: Variable, made: Composition, chain: list[Transform]) -> bool:
    """Whether it is known to have mass 1, all of which the transform covers."""
    if made.is_custom or made.unproven or made.kinds & catalogue.MISNORMALISED:
        return False
    if any(map(catalogue.is_flat, made.ops)) or len(chain) > 1:
        return False
    # An interval takes its bounds from the inputs of the variable itself.
    return all(catalogue.is_default(rv if t.name == "interval" else made.core, t) for t in chain)


def _mass(
    probe: Probe, dist: Variable, chain: list[Transform], start: Any, parents: list[Variable]
) -> Estimate:
    if _is_plain(dist, composition(dist), chain):
        return ONE
    if op_name(dist) in catalogue.MISNORMALISED:
        default = catalogue.default_transform(dist)
        if len(chain) == (default is not None) and all(
            catalogue.is_default(dist, t) for t in chain
        ):
            transformed = (
                chain[0].backward(pt.as_tensor(start), *dist.owner.inputs) if chain else None
            )
            shape = (
                start.shape
                if transformed is None
                else probe.function([transformed])({})[0].shape[1:]
            )
            return _misnormalised(probe, dist, shape, parents)
    if chain and type(chain[-1]) is transforms.Ordered:
        mass = _ordered(probe, dist, chain, start, parents)
        if mass is not None:
            return mass
    integrand = Integrand.of(probe, dist, chain, start)
    contrasts = probe.contrasts(parents)
    few = is_discrete(dist) or integrand.separates(contrasts[0])
    return _constant(integrand.log_mass, contrasts if few else contrasts[-4:])


def _misnormalised(
    probe: Probe, dist: Variable, shape: tuple[int, ...], parents: list[Variable]
) -> Estimate:
    mass = _constant(constant_of(probe, dist, shape), probe.contrasts(parents))
    if op_name(dist) != "_LKJCholeskyCovRV":
        return mass
    _, n, _, scales = dist.owner.inputs
    positive: list[Transform] = [LogTransform()]
    _refuse_by_kind(scales, composition(scales), positive)
    start = np.zeros(int(probe.function([n])({})[0].item()))
    return total([mass, _mass(probe, scales, positive, start, probe.depends_on([scales]))])


def _ordered(
    probe: Probe, dist: Variable, chain: list[Transform], start: Any, parents: list[Variable]
) -> Estimate | None:
    """None if the entries are neither exchangeable nor independent."""
    *before, order = chain
    entries = probe.function([order.backward(pt.as_tensor(start))])({})[0][0]
    if order.positive:  # positive and in order: the logarithms are in order
        before, entries = [*before, LogTransform()], np.log(np.maximum(entries, 1e-3))
    # PyMC's initial point is not finite where it is not in order.
    entries = np.where(np.isfinite(entries), entries, np.nan_to_num(entries[..., :1], neginf=0))
    unordered = Integrand.of(probe, dist, before, entries)
    contrasts = probe.contrasts(parents)
    if all(ordering.is_exchangeable(unordered, given) for given in contrasts):
        whole = _mass(probe, dist, before, entries, parents)
        return total([whole, ordering.share_of_one_order(entries.shape)])
    if not unordered.separates(contrasts[0]):
        return None
    return _constant(
        lambda given: ordering.log_mass_in_order(unordered, given, ascending=order.ascending),
        contrasts,
    )


def _constant(mass_at: Callable[[Points], Estimate], contrasts: Sequence[Points]) -> Estimate:
    """The mass, if it is the same wherever the parents are."""
    masses, failure = [], Unchecked("its density is not finite")
    for given in contrasts:
        try:
            mass = mass_at(given)
        except Unchecked as error:
            failure = error
            continue
        if np.isfinite(mass.value):
            masses.append(mass)
            if max(m.value - 5 * m.error for m in masses) > _NEGLIGIBLE + min(
                m.value + 5 * m.error for m in masses
            ):
                raise NoConstant(
                    "has a prior whose mass is not 1 and varies with its random parameters, so no "
                    "constant corrects it. Write it as a normalised distribution: pm.Truncated "
                    "for a bound, positive increments for an order, or a fixed scale that is "
                    "multiplied afterwards"
                )
    if 2 * len(masses) <= len(contrasts):
        raise failure
    best = min(masses, key=lambda mass: mass.error)
    unexplained = max(abs(m.value - best.value) - 5 * (m.error + best.error) for m in masses)
    return Estimate(best.value, best.error + max(unexplained, 0.0))
