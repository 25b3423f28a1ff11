"""Judge a proposal: by its variance times its cost, and by whether it misses mass."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.explore.hamiltonian import PilotChains
from pymc_mixbf._proposals.explore.search import RIDGE
from pymc_mixbf._proposals.explore.survey import Survey
from pymc_mixbf._proposals.kind import Fitted
from pymc_mixbf._proposals.proposal import BEYOND_REACH, Sample
from pymc_mixbf._records import AIMED_ERROR, BoolArray, Estimate, FloatArray
from pymc_mixbf._stats.points import evenly, power_of_two
from pymc_mixbf._stats.summary import RatioSummary

_REPLICATES = 8
_TRIAL_SECONDS = 0.04  # nominal
_LEAST_EFFICIENCY = 0.03  # below it, a small trial has seen too little to give a variance
_MOST_SOBOL_GAIN = 30.0  # that so few replicates can show
_EVEN_GROUPS = 8  # in a replicate; with no more, Sobol points are about as good as independent ones
_MOST_APART = 4.0  # standard errors, between the estimates of two proposals
_LEAST_GAP = 0.02  # beyond those, since a trial understates a small error
_LEEWAY = 3.0  # in log density
_SLOW_DIMENSIONS = 100  # in more, pilot chains are too short to settle
_LEAST_MODE_MASS = 1e-3
_UNSEEN = 7.0  # an excess so large that a whole run would propose few such points, or none
_FEWEST_DRAWS = 32  # of the posterior, at which to weigh a proposal, however costly
_FEWEST_STRAYS = 3  # particles; fewer may be chance

_BEYOND = (
    "some Markov chains or climbs settled where the proposals do not reach, so part of the "
    "posterior may be missing. It may have several modes or a funnel: remove symmetries, "
    "reparametrise, or narrow the priors."
)
_SURVEYED = (
    "tempering from the prior found about {:.1g} times as much mass again where the proposals do "
    "not reach, so its evidence is understated. Reparametrise it, or narrow the priors."
)
_LOWER = (
    "a proposal of another kind found more mass than the one in use, so part of the posterior may "
    "be missing. Reparametrise it, or narrow the priors."
)


@dataclass(frozen=True)
class Verdict:
    variance: float  # of the ratios relative to their mean, for each point
    fault: str | None  # a few words on why it cannot be relied on
    warning: str | None  # for the user, if it is used all the same


def chain_excess(sample: Sample, chains: PilotChains, rng: np.random.Generator) -> FloatArray:
    """How far beyond the proposal the chains are, by (draw, chain), at a few of their draws."""
    affordable = _TRIAL_SECONDS / (sample.proposal.cost * sample.proposal.group * chains.x.shape[1])
    x = evenly(chains.x, int(np.clip(affordable, 3, len(chains.x))))
    return sample.excess(x.reshape(-1, x.shape[2]), rng).reshape(x.shape[:2])


@dataclass(frozen=True)
class Unreached:
    """What a survey finds that a proposal lacks."""

    mass: float  # relative to the proposal's estimate
    particles: int
    variance: float  # that ratios too large for a trial to see would add

    @classmethod
    def of(cls, sample: Sample, survey: Survey, rng: np.random.Generator) -> "Unreached":
        affordable = _TRIAL_SECONDS / (sample.proposal.cost * sample.proposal.group)
        excess = sample.excess(
            survey.x[: max(_FEWEST_DRAWS, int(affordable * len(survey.x) / 256))], rng
        )
        each = np.exp(min(survey.log_mass - sample.log_marginal, 50)) / len(excess)
        rare = np.exp(np.minimum(excess[excess > BEYOND_REACH], _UNSEEN))
        count = int((excess > _UNSEEN).sum())
        return cls(each * count, count, each * rare.sum())


def trial_variance(sample: Sample, error: float) -> float:
    """For each point, relative to the mean. The `error` of a few replicates may be low by luck.

    So it is held to what the spread of the ratios makes likely. Sobol points gain little over
    independent groups until a replicate has many.
    """
    least, group = sample.variance / _MOST_SOBOL_GAIN, sample.proposal.group
    means = np.exp(sample.log_ratio - sample.log_marginal).reshape(-1, group).mean(axis=1)
    gain = max(1.0, len(means) / sample.replicates / _EVEN_GROUPS) ** 2
    return max(error**2 * len(sample.x), least, group * means.var() / gain)


class Trial:
    """A fresh sample of a fitted proposal, set against all that is known of the posterior."""

    def __init__(self, fitted: Fitted, known: Exploration) -> None:
        self.fitted, self._known, proposal = fitted, known, fitted.proposal
        least = max(16, (2 if proposal.reversible is not proposal else 16) * proposal.group // 2)
        size = power_of_two(_TRIAL_SECONDS / _REPLICATES / proposal.cost, least, max(least, 256))
        self.sample = proposal.sample(size, known.rng.spawn(_REPLICATES))
        self.summary = RatioSummary.of(self.sample.log_ratio.reshape(_REPLICATES, size))
        self._judged: tuple[object, tuple[float, bool]] | None = None
        self._unreached: list[Unreached] = []
        self._tails: dict[Trial, float] = {}
        self.run: RatioSummary | None = None  # a whole run, if one has shown it to be heavy-tailed

    @property
    def estimate(self) -> Estimate:
        return (self.run or self.summary).estimate

    @property
    def unreached(self) -> Unreached:
        """The most that any survey finds."""
        for survey in self._known.surveys[len(self._unreached) :]:
            self._unreached.append(Unreached.of(self.sample, survey, self._known.rng))
        nothing = Unreached(0.0, 0, 0.0)
        return max(self._unreached, key=lambda found: found.variance, default=nothing)

    def verdict(self, rivals: Sequence["Trial"]) -> Verdict:
        sample, estimate = self.sample, self.summary.estimate
        if not np.isfinite(estimate.value):
            return Verdict(np.inf, "no mass", _BEYOND)
        seen, unreached = self._against_known()
        variance = trial_variance(sample, estimate.error)
        error = min(AIMED_ERROR, np.sqrt(variance * sample.proposal.cost))  # after a second's work
        missed = self.unreached
        variance += max(seen - sample.variance - 1, missed.variance)
        if self.fitted.warning:
            return Verdict(variance, "may miss mass", self.fitted.warning)
        if unreached:
            ridge = self._known.searched and self._known.search.is_ridge
            return Verdict(variance, "misses mass", RIDGE if ridge else _BEYOND)
        if any(map(self._finds_less_than, rivals)):
            return Verdict(variance, "finds less mass", _LOWER)
        sure = missed.particles >= _FEWEST_STRAYS and missed.mass > 2 * error
        # A few strays are a lead. Once scouts have followed it, no later kind would do better.
        if sure or (missed.mass > error / 2 and not self.fitted.is_scouted):
            warning = _SURVEYED.format(missed.mass) if sure else None
            return Verdict(variance, "misses mass found from the prior", warning)
        if self.run is not None:
            return Verdict(
                self.run.estimate.error**2 * self.run.count, "heavy tails in a run", None
            )
        if self._is_uneven:
            return Verdict(variance, "uneven ratios", None)
        others = [rival for rival in rivals if rival is not self and not rival._is_uneven]
        return Verdict(variance + max(map(self._tail_seen_by, others), default=0.0), None, None)

    @property
    def _is_uneven(self) -> bool:
        return not self.sample.efficiency >= _LEAST_EFFICIENCY or self.summary.is_heavy_tailed

    def _tail_seen_by(self, rival: "Trial") -> float:
        """The variance from ratios above any in this trial, at the rival's posterior draws."""
        if rival not in self._tails:
            sample, rng = self.sample, self._known.rng
            affordable = _TRIAL_SECONDS / (sample.proposal.cost * sample.proposal.group)
            count = int(np.clip(affordable, _FEWEST_DRAWS, len(rival.sample.x)))
            ratios = np.exp(
                np.minimum(sample.excess(rival.sample.resampled(count, rng), rng), _UNSEEN)
            )
            largest = np.exp(sample.log_ratio.max() - sample.log_marginal)
            self._tails[rival] = float(np.maximum(ratios - largest, 0).mean())
        return self._tails[rival]

    def _finds_less_than(self, rival: "Trial") -> bool:
        """An estimate that rests on a few points may be luck, unless they are out of reach."""
        own, other, rng = self.estimate, rival.estimate, self._known.rng
        allowed = _MOST_APART * np.hypot(other.error, own.error) + _LEAST_GAP
        if not other.value - own.value > allowed:
            return False
        if _MOST_APART * other.error < 1:
            return True
        heaviest = rival.sample.resampled(_REPLICATES, rng)
        return bool(self.sample.excess(heaviest, rng).max() > BEYOND_REACH)

    def _against_known(self) -> tuple[float, bool]:
        """The mean ratio under the posterior, and whether any of that is beyond reach."""
        known, rng = self._known, self._known.rng
        state = id(known.chains), known.searched and len(known.search.modes)
        if self._judged is not None and self._judged[0] == state:
            return self._judged[1]
        seen, unreached = 0.0, False
        if known.chains is not None:
            excess = chain_excess(self.sample, known.chains, rng)
            beyond = np.median(excess, axis=0) > BEYOND_REACH
            unreached = self._matter(beyond, known.chains)
            ratios = np.exp(np.minimum(excess[:, ~beyond], BEYOND_REACH))
            seen = ratios.mean() - 2 * ratios.std() / np.sqrt(ratios.size) if ratios.size else 0.0
        elif known.searched:
            loose = known.high(known.search.loose, self.sample)
            unreached = bool(len(loose) and self.sample.excess(loose, rng).max() > BEYOND_REACH)
        if known.searched:
            level = self.sample.log_marginal + np.log(_LEAST_MODE_MASS)
            modes = [mode.normal.centre for mode in known.search.modes if mode.log_mass > level]
            if len(modes) > 1 or (modes and self.sample.proposal.maps is None):
                unreached |= bool(
                    self.sample.excess(np.array(modes[:64]), rng).max() > BEYOND_REACH
                )
        self._judged = state, (seen, unreached)
        return seen, unreached

    def _matter(self, beyond: BoolArray, chains: PilotChains) -> bool:
        """Whether the chains that are `beyond` reach are in the posterior.

        A few that lag far below are merely stuck. In many dimensions all may be still on their way,
        and that may be from above, out of the neck of a funnel.
        """
        if not beyond.any():
            return False
        rng, logp = self._known.rng, np.median(chains.logp, axis=0)
        usual = self._known.target.logp(self.sample.resampled(32, rng))
        high = logp > np.quantile(usual, 0.1) - _LEEWAY
        if self._known.target.dimension > _SLOW_DIMENSIONS:
            x = chains.x[-1, beyond & high & (logp < np.quantile(usual, 0.9) + _LEEWAY)]
            if not len(x):
                return False
            settled = self.sample.proposal.settled(x, rng)
            return settled is x or bool(self.sample.excess(settled, rng).max() > BEYOND_REACH)
        return bool((beyond & high).any() or beyond.mean() > 0.4)
