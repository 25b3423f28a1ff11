"""Terms and checks that allow or forbid values, and may be meant as prior or as likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.graphs import value_ancestors
from pymc_mixbf._declare.markers import role
from pymc_mixbf._declare.probe import Probe
from pymc_mixbf._records import Evidence

FORBIDDEN = -100.0  # a penalty, such as -1e10, that stands for -inf: no data would make up for it


@dataclass(frozen=True)
class Constraints:
    """Those of one model."""

    names: tuple[str, ...]  # of plain Potentials that only allow or forbid
    checks: tuple[str, ...]  # in words: checks by the user that may be of the data's support
    log_kept: float  # of the share of the prior that meets them; NaN if unknown


def both_readings(name: str, every: Mapping[str, Constraints], evidence: Evidence) -> str:
    """The warning for one of the models that have constraints, with its figure each way."""
    counted = dict(zip(evidence.names, evidence.log_marginal, strict=True))
    as_prior = {k: v - every[k].log_kept if k in every else v for k, v in counted.items()}
    subject, values = "its log marginal likelihood", [counted[name], as_prior[name]]
    if rivals := [k for k in counted if k != name and np.isfinite(counted[k])]:
        rival = max(rivals, key=counted.__getitem__)
        subject = f"its log Bayes factor over '{rival}'"
        values = [reading[name] - reading[rival] for reading in (counted, as_prior)]
    first, second = (f"{value:z.3f}" if np.isfinite(value) else "unknown" for value in values)
    causes, remedies = [], []
    if listed := ", ".join(f"'{potential}'" for potential in every[name].names):
        causes.append(f"the Potential {listed} in model '{name}' only allows or forbids values")
        remedies.append(
            "declare it with prior_potential for a prior, or return the term from the model's "
            "function for a likelihood"
        )
    if listed := " and ".join(every[name].checks):
        causes.append(f"a check in {listed} in model '{name}' forbids values and may involve data")
        remedies.append(
            "replace the check by a prior_potential for a prior, or by pm.math.switch(test, "
            "log_density, -np.inf) for the support of the data"
        )
    cause = ", and ".join(causes)
    return (
        f"{cause[0].upper()}{cause[1:]}, which can be meant in two ways. As likelihood, which is "
        f"how it was counted, {subject} is {first}. As a constraint on the prior, it is {second}. "
        f"Say which is meant: {'; '.join(remedies)}."
    )


def find_constraints(probe: Probe) -> list[Variable]:
    plain = [p for p in probe.model.potentials if role(p) is None]
    return [
        p for p in plain if _only_tests(probe, probe.terms[p]) and _forbids(probe, probe.terms[p])
    ]


def _only_tests(probe: Probe, term: Variable) -> bool:
    """Whether the continuous variables enter the term through comparisons alone."""
    tests = [v for v in value_ancestors([term]) if getattr(v.type, "dtype", None) == "bool"]
    reached = set(value_ancestors([term], tests))
    return not any(value in reached and value.dtype == "float64" for value in probe.start)


def _forbids(probe: Probe, term: Variable) -> bool:
    if not probe.depends_on([term]):
        return False
    (values,) = probe.function([term])(probe.draws)
    forbidden = values <= FORBIDDEN
    return bool(forbidden.any() and np.all(forbidden | (values == 0)))
