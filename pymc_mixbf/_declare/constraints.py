"""Plain Potentials that only allow or forbid, and so may be meant as prior or as likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.graphs import value_ancestors
from pymc_mixbf._declare.markers import role
from pymc_mixbf._declare.probe import Probe
from pymc_mixbf._records import Evidence

_FORBIDDEN = -100.0  # a penalty, such as -1e10, that stands for -inf: no data would make up for it


@dataclass(frozen=True)
class Constraints:
    """Those of one model."""

    names: tuple[str, ...]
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
    listed = ", ".join(f"'{potential}'" for potential in every[name].names)
    return (
        f"The Potential {listed} in model '{name}' only allows or forbids values, which can be "
        f"meant in two ways. As likelihood, which is how it was counted, {subject} is {first}. As "
        f"a constraint on the prior, it is {second}. Say which is meant: declare it with "
        "prior_potential for a prior, or return the term from the model's function for a "
        "likelihood."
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
    forbidden = values <= _FORBIDDEN
    return bool(forbidden.any() and np.all(forbidden | (values == 0)))
