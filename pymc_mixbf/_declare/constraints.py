"""Plain Potentials that only allow or forbid, and so may be meant as prior or as likelihood."""

from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.graphs import value_ancestors
from pymc_mixbf._declare.markers import role
from pymc_mixbf._declare.probe import Probe

_FORBIDDEN = -100.0  # a penalty, such as -1e10, that stands for -inf: no data would make up for it


@dataclass(frozen=True)
class Constraints:
    """Those of one model."""

    names: tuple[str, ...]
    log_kept: float  # of the share of the prior that meets them; NaN if unknown

    def warning(self, model: str) -> str:
        listed = ", ".join(f"'{name}'" for name in self.names)
        change = "by an amount that could not be found"
        if np.isfinite(self.log_kept):
            change = f"by {-self.log_kept:.3f}"
        return (
            f"The Potential {listed} in model '{model}' only allows or forbids values, which can "
            "be meant in two ways. It was counted as likelihood. As a constraint on the prior, it "
            f"would raise the model's log Bayes factors {change}. Say which is meant: declare it "
            "with prior_potential for a prior, or return the term from the model's function for a "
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
