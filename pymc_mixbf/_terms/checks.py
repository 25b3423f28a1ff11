"""Reasons to distrust a comparison of terms, and notes on how it ended."""

from collections.abc import Iterator

import numpy as np

from pymc_mixbf._progress import listed
from pymc_mixbf._records import Evidence
from pymc_mixbf._stats.checks import LEAST_ESS
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._terms import allocation
from pymc_mixbf._terms.tally import Tally
from pymc_mixbf._terms.weighing import Weighing

_MOST_APART = 4.5  # standard errors; so many that hundreds of sound sides seldom trip it
_ROUGHNESS = 0.2  # of the search's own estimates, summed over a side
_REMEDY = (
    "Run for longer with max_seconds or target_mcse, or compare fewer terms: join those that stand "
    "in for one another, or keep those that are certain by leaving them out of `terms`."
)


def warnings_of(weighing: Weighing, tally: Tally) -> list[str]:
    estimator, found = weighing.estimator, list[str]()
    ends = estimator.family.ends
    for candidate in [*ends, *estimator.declared.values()]:
        found += [
            text if candidate.name in text else f"Model {candidate.name!r}: {text}"
            for text in candidate.warnings
        ]
    pair = Evidence(tuple(end.name for end in ends), tally.listed.log_marginal[:2], np.eye(2), True)
    found += [end.doubt(pair) for end in ends if end.doubt is not None][:1]
    unknown = np.isnan(tally.listed.log_marginal)
    matters = allocation.matters(weighing.space, tally) if weighing.summaries else unknown
    for row, summary in weighing.summaries.items():
        found += estimator.warnings(weighing.models[row], summary) if matters[row] else []
    found += estimator.failures
    if untried := [m for m in weighing.models[unknown] if not estimator.has_failed(m)]:
        cause = "the time ran out. Raise max_seconds"
        if weighing.goal.seconds_left > 0:
            cause = "the data are impossible at every proposal. Check each term's `otherwise`"
        found.append(
            f"{len(untried)} of {len(unknown)} models have no estimate, and are left out, so the "
            f"inclusion Bayes factors may be far off: {cause}. They are "
            f"{listed([weighing.space.label(model) for model in untried])}."
        )
    return list(dict.fromkeys([*found, *unexplored(weighing, tally)]))


def unexplored(weighing: Weighing, tally: Tally) -> list[str]:
    if weighing.found is not None and not weighing.found.is_finished:
        return ["The time ran out before the space of models was explored. Raise max_seconds."]
    if not (terms := list(dict.fromkeys(_doubtful_terms(weighing, tally)))):
        return []
    return [
        f"The models with or without {listed(terms)} were not explored well: a few draws carry "
        f"their evidence, or the search saw more than the sample did. {_REMEDY}"
    ]


def _doubtful_terms(weighing: Weighing, tally: Tally) -> Iterator[str]:
    """The terms that have a side on which the sample cannot be believed."""
    space, found, count = weighing.space, weighing.found, len(tally.listed.models)
    if found is None:
        return
    known = space.distinct_sides(found.models)
    sides = space.distinct_sides(tally.models)
    for i, side in enumerate(sides):
        total, shares = tally.shares(side)
        spread = float(np.linalg.norm(shares[count:]))
        # The models that the search tried are only some of them, so their sum is a lower bound.
        seen = log_sum(np.append(found.log_mass[known[i]], -np.inf))
        is_short = seen - total > _ROUGHNESS + _MOST_APART * spread
        if spread**2 > 1 / LEAST_ESS or is_short:
            yield space.terms[space.questions[i // 2][1]]


def goal_notes(weighing: Weighing, tally: Tally) -> list[str]:
    """Say why sampling stopped."""
    goal = weighing.goal
    if not goal.is_set:
        return []
    error = allocation.worst_error(weighing.space, tally)
    worst = f"The largest MCSE, for inclusion or between the best models, is {error:.2g}."
    if goal.is_met(error):
        return [f"Reached target_mcse={goal.target_mcse:g}. {worst}"]
    if weighing.estimator.family.exact is not None and weighing.found is None:
        return []
    missed = "" if goal.target_mcse is None else f", short of target_mcse={goal.target_mcse:g}"
    if goal.max_seconds is not None:
        return [f"Stopped at the time limit, max_seconds={goal.max_seconds:g}{missed}. {worst}"]
    return [f"Stopped at the limit on work{missed}. {worst} Pass max_seconds to go on longer."]
