"""The run over a space: choose the models to list, and sample them and the rest in rounds."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_mixbf._progress import stage
from pymc_mixbf._records import EXACT_ERROR, BoolArray, FloatArray, IntArray
from pymc_mixbf._run.fit import REPLICATES
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._terms import allocation
from pymc_mixbf._terms.conditionals import Conditionals
from pymc_mixbf._terms.estimator import EXACT_SECONDS, Estimator, is_poor
from pymc_mixbf._terms.prior import SpacePrior
from pymc_mixbf._terms.search import Found, search
from pymc_mixbf._terms.space import distinct, keys
from pymc_mixbf._terms.tally import Listed, Sampled, Tally

ALWAYS_LISTED = 256  # models; a search would try most of them anyway
_LISTING_SECONDS = 2.0  # nominal, up to which a larger space is listed too
_BOOKKEEPING_SECONDS = 7e-4  # for a listed model's ratios and their summary
_TERM_SECONDS = 7e-7  # of a model that is drawn, for each term: its chance, and its sides
_PILOT_SIZE, _PILOT_DRAWS = 4, 2  # in a replicate: a model's ratios, and each component's draws
_LARGEST_BLOCK = 1 << 13  # ratios of a model in a replicate, that are held at once
_SEARCH_SHARE = 0.5  # of a time limit
_CHUNK_SECONDS = 0.5  # nominal, between looks at the clock
_LEADERS = 8  # on which other modes are looked for, beside the full and the smallest model


@dataclass
class Remainder:
    """The sample of the models that are not listed."""

    proposal: Conditionals
    listed: BoolArray
    log_mass: Callable[[BoolArray], FloatArray]
    size: int = 0  # draws so far in each replicate
    work: float = 0.0  # nominal seconds that they took
    _parts: list[tuple[BoolArray, FloatArray, IntArray]] = field(default_factory=list)

    def add(self, size: int, rng: np.random.Generator) -> None:
        models = self.proposal.draw(REPLICATES, size, rng)
        rows = np.flatnonzero(~np.isin(keys(models), keys(self.listed)))
        if len(rows):
            log_weight = self.log_mass(models[rows]) - self.proposal.log_density(models[rows])
            self._parts.append((models[rows], log_weight, rows // size))
        self.size += size

    @property
    def count(self) -> int:
        return self.size * REPLICATES

    @property
    def sampled(self) -> Sampled:
        if not self._parts:
            return Sampled(self.listed[:0])
        models, log_weight, replicate = map(np.concatenate, zip(*self._parts, strict=True))
        return Sampled(models, log_weight - np.log(self.count), replicate)


class Weighing:
    """`listing` has every model, if there are few enough."""

    def __init__(
        self,
        estimator: Estimator,
        prior: SpacePrior,
        listing: BoolArray | None,
        goal: Goal,
        rng: np.random.Generator,
    ) -> None:
        self.estimator, self.space, self.goal = estimator, prior.space, goal
        self._prior, self._listing, self._rng = prior, listing, rng
        self.found: Found | None = None
        self.remainder: Remainder | None = None
        self.summaries: dict[int, RatioSummary] = {}  # by row of `models`, unless they are exact

    def run(self) -> Tally:
        self._start()
        batch = self.estimator.batch
        if batch is not None and batch.has_other_modes(self._leaders(), self._rng):
            self.estimator.batch = None
            self._start()
        stage("Sampling")
        budget = allocation.Budget(self.goal, self.estimator.work)
        while self.goal.seconds_left > 0:
            self._fit_poor_models_alone()
            sizes, draws = budget.next_round(
                self.space, self.tally(), self._strata(), self.estimator.work
            )
            if not sizes.any() and not draws:
                break
            for size in np.unique(sizes[sizes > 0]).tolist():
                self._grow(np.flatnonzero(sizes == size), size)
            self._sample_remainder(draws)
        return self.tally()

    def _log_mass(self, models: BoolArray) -> FloatArray:
        mass = self._prior.log_weight(models)
        if (possible := np.isfinite(mass)).any():
            mass[possible] += self.estimator.rough(models[possible], self.goal, self._rng)
        return mass

    def _start(self) -> None:
        """List the models, or those that a search finds to matter, and take a pilot of each."""
        exact, listing = self.estimator.family.exact, self._listing
        each = EXACT_SECONDS if exact else self.estimator.fit_cost + _BOOKKEEPING_SECONDS
        self.found, self.remainder, self.summaries = None, None, {}
        if listing is None or len(listing) > max(ALWAYS_LISTED, _LISTING_SECONDS / each):
            self.found = search(
                self.space, self._log_mass, self.goal.fraction(_SEARCH_SHARE), self._rng
            )
            listing = self.found.listed
        self.models = distinct(np.vstack([self.space.ends, listing]))
        self._log_prior = self._prior.log_weight(self.models)
        stage("Fitting the models")
        if exact is None:
            self._grow(np.arange(len(self.models)), _PILOT_SIZE)
        self._exact = None if exact is None else exact(self.models)
        if self.found is not None:
            self.remainder = Remainder(self.found.proposal, self.models, self._log_mass)
            self._sample_remainder(
                power_of_two(_PILOT_DRAWS * len(self.found.proposal), 16, np.inf)
            )

    def _sample_remainder(self, size: int) -> None:
        if self.remainder is not None and size:
            before = self.estimator.work
            self.remainder.add(size, self._rng)
            self.estimator.work += _TERM_SECONDS * len(self.space) * REPLICATES * size
            self.remainder.work += self.estimator.work - before

    def _grow(self, rows: IntArray, size: int) -> None:
        """Draw `size` ratios in each replicate. They replace far fewer, or join as many or more."""
        estimator, block = self.estimator, min(size, _LARGEST_BLOCK)
        each = estimator.fit_cost + estimator.cost(self.models[rows[0]]) * REPLICATES * block
        # Models that are fitted one by one share the cores, and any time limit, among themselves.
        chunks = 0 if estimator.batch is None else int(len(rows) * each / _CHUNK_SECONDS)
        for some in np.array_split(rows, min(len(rows), 1 + chunks)):
            for _ in range(size // block):
                if self.summaries and self.goal.seconds_left <= 0:
                    return
                drawn = estimator.log_ratios(
                    self.models[some], REPLICATES, block, self.goal, self._rng
                )
                for row, log_ratio in zip(some.tolist(), drawn, strict=True):
                    if log_ratio is not None:
                        old, new = self.summaries.get(row), RatioSummary.of(log_ratio)
                        self.summaries[row] = old + new if old and old.size >= new.size else new

    def _fit_poor_models_alone(self) -> None:
        """Those that matter, and whose ratios show that the batches do not suit them."""
        if self.estimator.batch is None or not self.summaries:
            return
        rows = np.flatnonzero(allocation.matters(self.space, self.tally()))
        poor = [
            row
            for row in rows.tolist()
            if row in self.summaries
            and not self.estimator.is_alone(self.models[row])
            and is_poor(self.summaries[row])
        ]
        if poor:
            self.estimator.fit_alone(self.models[poor], self.goal, self._rng)
            for row in poor:
                del self.summaries[row]
            self._grow(np.array(poor), _PILOT_SIZE)
            stage("Sampling")

    def _leaders(self) -> BoolArray:
        """The best models of the sides that have least in common with the best of all."""
        tally = self.tally()
        ranked = tally.listed.models[tally.ranking]
        firsts = np.unique(self.space.distinct_sides(ranked).argmax(axis=1))
        return distinct(np.vstack([self.space.ends, ranked[:1], ranked[firsts[-_LEADERS:]]]))

    def _strata(self) -> allocation.Strata:
        sizes, errors, costs = np.zeros((3, len(self.models)))
        for row, summary in self.summaries.items():
            sizes[row], errors[row] = summary.size, np.nan_to_num(summary.estimate.error)
            costs[row] = REPLICATES * self.estimator.cost(self.models[row])
        rest = self.remainder
        drawn = (rest.size, rest.work / rest.size) if rest else (0, 0.0)
        return allocation.Strata(np.append(sizes, drawn[0]), np.append(costs, drawn[1]), errors)

    def tally(self) -> Tally:
        values, errors = np.full((2, len(self.models)), np.nan)
        if self._exact is not None:
            values[:], errors[:] = self._exact, EXACT_ERROR
        for row, summary in self.summaries.items():
            own = self.estimator.log_marginal(self.models[row], summary.estimate)
            values[row], errors[row] = own.value, own.error
        sampled = self.remainder.sampled if self.remainder else Sampled(self.models[:0])
        return Tally(Listed(self.models, self._log_prior, values, errors), sampled)
