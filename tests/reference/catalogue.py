"""Every problem with an exact answer, by name."""

from tests.reference.awkward import AWKWARD
from tests.reference.deceptive import DECEPTIVE
from tests.reference.hard import HARD
from tests.reference.hierarchical import HIERARCHICAL
from tests.reference.problems import PROBLEMS, TRUTH
from tests.reference.structured import STRUCTURED

SETS = {
    "reference": list(PROBLEMS),
    "hierarchical": list(HIERARCHICAL),
    "awkward": list(AWKWARD),
    "structured": list(STRUCTURED),
    "deceptive": list(DECEPTIVE),
    "hard": list(HARD),
}


def problem(name, **size):
    """The models, their data, and each one's exact log marginal likelihood."""
    if name in PROBLEMS:
        return *PROBLEMS[name](), TRUTH[name]
    if name in HIERARCHICAL:
        return HIERARCHICAL[name]()
    model, truth = (AWKWARD | STRUCTURED | DECEPTIVE | HARD)[name](**size)
    return {name: model, "constant": lambda _: -1.0}, None, {name: truth, "constant": -1.0}
