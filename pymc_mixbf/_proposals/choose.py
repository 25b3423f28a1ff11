"""Choose the proposal with the least variance times cost, trying kinds only while that can pay."""

from dataclasses import dataclass

from pymc_mixbf._progress import stage
from pymc_mixbf._proposals.affine import Affine, ManyModes
from pymc_mixbf._proposals.conditional.kind import Conditional, LateConditional, Steadiest
from pymc_mixbf._proposals.conditional.separable import LocalScales, Separable
from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.judge import Trial, Verdict
from pymc_mixbf._proposals.kind import Kind
from pymc_mixbf._proposals.mixture import LongerChains, Mixture, OneMap
from pymc_mixbf._proposals.particles import Particles
from pymc_mixbf._proposals.regression import Regression
from pymc_mixbf._proposals.tempered import Tempered
from pymc_mixbf._records import AIMED_ERROR
from pymc_mixbf._stats.summary import RatioSummary

# Cheapest to fit first.
KINDS: tuple[Kind, ...] = (
    Regression(),
    Affine(),
    LocalScales(),
    OneMap(),
    Conditional(),
    Separable(),
    Steadiest(),
    ManyModes(),
    Mixture(),
    Particles(),
    LateConditional(),
    LongerChains(),
    Tempered(),
)
_FREE_SECONDS = 1.0  # nominal; what a small model may spend for precision beyond the aim
# The second opinion gets this share of a run's nominal seconds, which are never below the least.
_SURVEY_SHARE, _LEAST_RUN_SECONDS = 0.15, 0.6
_SURVEY_PARTICLES = 512
_NOTHING = "found nothing to build on"


@dataclass(frozen=True)
class Attempt:
    kind: str
    trial: Trial
    verdict: Verdict

    @property
    def loss(self) -> float:
        """Nominal seconds that would bring the variance of the estimate to 1."""
        return self.verdict.variance * self.trial.sample.proposal.cost

    @property
    def worth_spending(self) -> float:
        """Nominal seconds that a better proposal could save.

        The less even the ratios, the more their variance is understated by a trial.
        """
        return max(_FREE_SECONDS, self.loss / AIMED_ERROR**2) / self.trial.sample.efficiency**2

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Missing mass is worse than uneven ratios, which more points may cure."""
        return self.verdict.warning is not None, self.verdict.fault is not None, self.loss


class Choice:
    """The kinds tried so far. If `advance` is cut short, calling it again goes on from there."""

    def __init__(self, known: Exploration) -> None:
        self.known, self._waiting = known, list(KINDS)
        self._trials: dict[str, Trial] = {}
        self._attempts: list[Attempt] = []
        self._passed: dict[str, str] = {}  # why a kind has no trial
        self._spent, self._surveyed = 0.0, False  # nominal seconds of fitting

    @property
    def best(self) -> Attempt | None:
        return min(self._attempts, key=lambda attempt: attempt.rank, default=None)

    def advance(self) -> None:
        while self._waiting:
            self._consider(self._waiting[0])
            self._waiting.pop(0)
            best = self.best
            if best and not self._surveyed and not (best.verdict.fault and self._waiting):
                self._seek_second_opinion(best)

    def reconsider(self, run: RatioSummary) -> None:
        """The best proposal gave this heavy-tailed run. `advance` then tries what was skipped."""
        assert self.best is not None
        self.best.trial.run = run
        done = {*self._trials, *(name for name, why in self._passed.items() if why == _NOTHING)}
        self._waiting = [kind for kind in KINDS if kind.name not in done]
        self._judge()

    def _seek_second_opinion(self, best: Attempt) -> None:
        if not self.known.surveys and not self.known.target.density.black_box:
            sampling = min(best.loss / AIMED_ERROR**2, self._spent)
            seconds = _LEAST_RUN_SECONDS + self._spent + sampling
            self.known.survey(_SURVEY_PARTICLES, _SURVEY_SHARE * seconds)
            self._judge()
        self._surveyed = True

    def _consider(self, kind: Kind) -> None:
        best = self.best
        sound = best if best is not None and best.verdict.fault is None else None
        if sound and not kind.could_beat(self.known, sound.trial.sample):
            return
        if not kind.applies(self.known):
            return
        if sound and kind.fitting_cost(self.known) > sound.worth_spending:
            self._passed[kind.name] = "would not pay"
            return
        stage(f"Fitting ({kind.name})")
        self._spent += kind.fitting_cost(self.known)
        if (fitted := kind.fit(self.known)) is None:
            self._passed[kind.name] = _NOTHING
        else:
            self._trials[kind.name] = Trial(fitted, self.known)
        self._judge()

    def _judge(self) -> None:
        """All the trials anew, since what has been learned may tell against the earlier ones."""
        trials = list(self._trials.values())
        self._attempts = [Attempt(name, t, t.verdict(trials)) for name, t in self._trials.items()]

    @property
    def record(self) -> str:
        """What was tried, and why it was dropped."""
        best, outcomes = self.best, dict(self._passed)
        for attempt in self._attempts:
            assert best is not None
            fate = attempt.verdict.fault or f"{attempt.loss / best.loss:.2g} times the loss"
            if attempt is best:
                fate = f"{fate}, but chosen" if attempt.verdict.fault else "chosen"
            outcomes[attempt.kind] = f"efficiency {attempt.trial.sample.efficiency:.2f}, {fate}"
        fates = [f"{k.name}: {outcomes[k.name]}" for k in KINDS if k.name in outcomes]
        return "; ".join([*fates, f"from the prior: {self._second_opinion}"])

    @property
    def _second_opinion(self) -> str:
        if self.best is None or not self.known.surveys:
            return "too costly" if self._surveyed else "not tried"
        gap = self.known.surveys[0].log_mass - self.best.trial.sample.log_marginal
        missed = self.best.trial.unreached.mass
        return f"log evidence {gap:+.2f}, {missed / (1 + missed):.0%} unreached"
