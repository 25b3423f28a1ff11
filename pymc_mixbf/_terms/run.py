"""From a family of models and their prior to the findings."""

from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import BoolArray, FloatArray, Options
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._run.loop import about_run
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._terms import checks
from pymc_mixbf._terms.counting import counts_by_size
from pymc_mixbf._terms.estimator import Estimator
from pymc_mixbf._terms.family import Family
from pymc_mixbf._terms.findings import Findings
from pymc_mixbf._terms.prior import PriorTotals, SpacePrior
from pymc_mixbf._terms.space import Space
from pymc_mixbf._terms.tally import Tally
from pymc_mixbf._terms.weighing import ALWAYS_LISTED, Weighing

_MOST_LISTED = 1 << 18  # models whose marginal likelihoods, or prior weights, take microseconds


@dataclass(frozen=True)
class _NoData:
    """As much of a `Family` as is asked of exact models, whose marginal likelihoods are all 1."""

    space: Space

    def exact(self, models: BoolArray) -> FloatArray:
        return np.zeros(len(models))


def weigh(
    family: Family, prior: SpacePrior, options: Options, goal: Goal, entropy: np.random.SeedSequence
) -> tuple[Findings, Estimator]:
    seed = int(entropy.generate_state(1, np.uint64)[0])
    space, rng = family.space, np.random.default_rng(seed)
    listing = space.listing(_MOST_LISTED)
    size = _size(prior) if listing is None else len(listing)
    totals, doubts = _prior_totals(prior, listing, goal, rng)
    if listing is not None and len(listing) > ALWAYS_LISTED:
        listing = listing[np.isfinite(prior.log_weight(listing))]
    estimator = Estimator(family, options.cores)
    estimator.prepare(listing is None or len(listing) > ALWAYS_LISTED, goal, rng)
    weighing = Weighing(estimator, prior, listing, goal, rng)
    tally = weighing.run()
    if np.isnan(tally.listed.log_marginal).all() and goal.seconds_left > 0:
        raise ModelError("\n".join(estimator.failures[:2]))
    findings = Findings(
        space,
        tally,
        totals,
        prior.description,
        size,
        absolute=not family.ends[0].improper,
        shape=(options.chains, options.draws),
        seed=seed,
        about=about_run(family.ends[:1], entropy)
        | {"is_exact": bool(family.exact and not weighing.found)},
        is_sampled=weighing.found is not None,
        warnings=(*checks.warnings_of(weighing, tally), *doubts),
        notes=(
            *family.ends[0].notes,
            *_certain(prior, totals),
            *checks.goal_notes(weighing, tally),
        ),
    )
    return findings, estimator


def _size(prior: SpacePrior) -> float:
    with suppress(ModelError):
        return float(counts_by_size(prior.space, prior.space.ends[1:]).sum())
    return np.nan


def _prior_totals(
    prior: SpacePrior, listing: BoolArray | None, goal: Goal, rng: np.random.Generator
) -> tuple[PriorTotals, list[str]]:
    """With any warnings. A function's weights on a large space are summed as the evidence is."""
    if listing is None and prior.by_size is not None:
        return prior.counted(), []
    space, doubts = prior.space, list[str]()
    if listing is None:
        own = Goal(goal.target_mcse and goal.target_mcse / 2, None)
        weighing = Weighing(Estimator(cast(Family, _NoData(space)), 1), prior, None, own, rng)
        tally = weighing.run()
        doubts = [f"Under model_prior alone: {text}" for text in checks.unexplored(weighing, tally)]
    else:
        tally = Tally.exact(listing, prior.log_weight(listing))
    if not np.isfinite(tally.log_mass).any():
        raise ValueError(
            "model_prior gives a weight of 0 to every model that was tried. Give some a positive "
            "one, and in a large space, let single terms lead to them from the smallest model."
        )
    sides = space.sides(tally.models)
    totals = np.array([[[tally.total(x) for x in side] for side in kind] for kind in sides])
    errors = np.zeros((2, len(space)))
    if listing is None:
        errors[:] = [
            [tally.log_odds(*pair).error for pair in kind.swapaxes(0, 1)] for kind in sides
        ]
    return PriorTotals(float(log_sum(tally.log_mass)), totals, errors), doubts


def _certain(prior: SpacePrior, totals: PriorTotals) -> list[str]:
    return [
        f"model_prior leaves no doubt about {term!r}, so it has no inclusion Bayes factor."
        for term, sides in zip(prior.space.terms, totals.log_sides[0].T, strict=True)
        if not np.isfinite(sides).all()
    ]
