"""The mass of one variable's prior, given its parents, over the range of its transform."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import LogTransform, Transform
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.graphs import (
    distribution_name,
    has_named_dims,
    is_discrete,
    op_name,
    random_op,
)
from pymc_mixbf._declare.mass import catalogue, ordering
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
    chain = links(probe.model.rvs_to_transforms[rv])
    parts = catalogue.components(rv, probe.model.basic_RVs)
    _refuse_by_kind(rv, parts, chain)
    if parts[0].kind == "PartialObservedRV" and rv.owner.op.ndim_supp:
        return None  # its density is all in the observed part
    if _is_plain(rv, parts, chain):
        return None
    if has_named_dims(rv):
        raise Unchecked("it comes from pymc.dims, with a transform or distribution of its own")
    start = probe.start[probe.value(rv)]
    if parts[0].kind == "PartialObservedRV":  # each entry is like one of the whole variable's
        z = probe.value(rv)
        integrand = Integrand(probe, z, start, probe.terms[rv], z)
        return _constant(integrand.log_mass, probe.contrasts(probe.parents(rv)))
    return _mass(probe, probe.conditional(rv), chain, start, probe.parents(rv))


def observed_mass(probe: Probe, rv: Variable) -> Estimate | None:
    """The same for a likelihood, where only PyMC's own missing constants can be put right."""
    parts = catalogue.components(rv, probe.model.basic_RVs)
    if flat := [part for part in parts if catalogue.is_flat(part.op)]:
        raise Fault(
            f"is observed but has no proper distribution ({distribution_name(flat[0].op)}). "
            "Give it one"
        )
    if not any(part.kind in catalogue.MISNORMALISED for part in parts):
        return None
    if parts[0].kind not in catalogue.MISNORMALISED:
        raise Unchecked("it is built from a distribution that lacks its constant")
    shape = probe.function([probe.value(rv)])({})[0].shape[1:]
    return _misnormalised(probe, probe.conditional(rv), shape, probe.parents(rv))


def _refuse_by_kind(rv: Variable, parts: list[catalogue.Part], chain: list[Transform]) -> None:
    for part in parts:
        name = distribution_name(part.op)
        if part.has_atoms and parts[0].kind == "PartialObservedRV":
            raise Fault(
                "stands for missing values of a censored or hurdle distribution, whose probability "
                "on single values an integral misses. Drop them from the data"
            )
        if part.has_atoms:
            raise Fault(
                f"has a prior ({distribution_name(random_op(rv))}) that puts probability on single "
                "values, which an integral over a continuous variable misses. Compute it from a "
                "latent variable instead: clip a continuous one, or multiply it by a Bernoulli"
            )
        surface = part.kind in catalogue.ON_A_SURFACE
        if surface and parts[0].kind == "PartialObservedRV":
            raise Fault(
                f"belongs to a partly observed {name}, whose missing entries PyMC leaves free of "
                "the constraint. Observe the known entries and the sum of the rest instead"
            )
        if surface and not chain:
            raise Fault(
                f"has a {name} prior without a transform that keeps it on its constraint, so its "
                "mass is zero. Keep the default transform, or use LKJCholeskyCov for a covariance"
            )
    if any(link.name == "circular" for link in chain):
        raise Fault("is an angle from pymc.dims, whose mass is infinite. Use pm.VonMises")
    for part in parts:
        if catalogue.is_flat(part.op):
            bounded = part is parts[0] and chain and not catalogue.is_default(rv, chain[-1])
            if not bounded or not all(link.name in ("interval", "logodds") for link in chain[-1:]):
                raise Improper(f"has an improper prior ({distribution_name(part.op)})")


def _is_normalised(parts: list[catalogue.Part]) -> bool:
    return all(
        catalogue.is_known(part.op)
        and part.kind not in catalogue.MISNORMALISED
        and not catalogue.is_flat(part.op)
        for part in parts
    )


def _is_plain(rv: Variable, parts: list[catalogue.Part], chain: list[Transform]) -> bool:
    whole = not chain or (len(chain) == 1 and catalogue.is_default(rv, chain[0]))
    return whole and _is_normalised(parts)


def _mass(
    probe: Probe, dist: Variable, chain: list[Transform], start: Any, parents: list[Variable]
) -> Estimate:
    if _is_plain(dist, catalogue.components(dist, []), chain):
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
    parts = catalogue.components(scales, [])
    positive: list[Transform] = [LogTransform()]
    _refuse_by_kind(scales, parts, positive)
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
