"""Unbiased estimates for any models of a space: in batches, or where that fails, one by one."""

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf._progress import stage
from pymc_mixbf._records import EXACT_ERROR, BoolArray, Candidate, Estimate, FloatArray, IntArray
from pymc_mixbf._run.fit import GO_ON, REPLICATES, Fit, Fits
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._stats.checks import disagreement, tail_warnings, unseen_mass
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._terms.batch import Batch
from pymc_mixbf._terms.family import Family, Values, name_of
from pymc_mixbf._terms.space import distinct, keys
from pymc_mixbf._workers import spread

_ROUGH_SIZE = (
    8  # ratios in an estimate that is averaged with many others; they cost less than a fit
)
_TRIAL_SIZE = 16  # ratios in each replicate, by which batches are tried on the full model
_LEAST_EFFICIENCY = 0.04  # below it, fitting a model by itself is the quicker way
_TAIL_RATIOS = 2048  # from so many, Pareto's k is known to about 0.15
EXACT_SECONDS = 5e-6  # nominal, for a model whose marginal likelihood is a quadrature
_ALONE_SECONDS = 1.0  # nominal, to fit a model by itself


class Estimator:
    def __init__(self, family: Family, cores: int) -> None:
        self.family, self._cores = family, cores
        self.batch: Batch | None = None
        self.work = 0.0  # nominal seconds so far
        self._alone: dict[bytes, Fit | str] = {}  # or why there is no fit
        self.declared: dict[bytes, Candidate] = {}

    def prepare(self, is_large: bool, goal: Goal, rng: np.random.Generator) -> None:
        """Use batches if the family has them, and they agree with any fit of the full model."""
        full = self.family.space.ends[:1]

        def fit_full() -> Fit | None:
            self.fit_alone(full, goal, rng)
            return self.fit_of(full[0])

        if (marginals := self.family.marginals(fit_full, is_large, rng)) is None:
            return
        self.batch = Batch(marginals)
        if (fit := self.fit_of(full[0])) is not None:
            size = max(_TRIAL_SIZE, self.batch.group)
            trial = RatioSummary.of(self.batch.log_ratios(full, REPLICATES, size, rng)[0])
            # If its ratios are poor they show it themselves, and smaller models may be easier.
            if not tail_warnings("", trial) and disagreement("", trial.estimate, fit.check, ""):
                self.batch = None

    def fit_of(self, model: BoolArray) -> Fit | None:
        fit = self._alone.get(_key(model))
        return fit if isinstance(fit, Fit) else None

    def is_alone(self, model: BoolArray) -> bool:
        return self.batch is None or _key(model) in self._alone

    def fit_alone(self, models: BoolArray, goal: Goal, rng: np.random.Generator) -> None:
        """As `compare` does, with all its checks."""
        new = distinct(models)
        if not len(new := new[[_key(model) not in self._alone for model in new]]):
            return
        stage("Checking the priors and the data")
        candidates = self.family.candidates(new)
        seed = np.random.SeedSequence(int(rng.integers(2**63)))
        fits = Fits.start(candidates, seed, goal).attempted(self._cores, goal)
        self.work += _ALONE_SECONDS * len(new)
        self.declared |= zip(keys(new).tolist(), candidates, strict=True)
        self._alone |= zip(keys(new).tolist(), fits.results.values(), strict=True)

    def group(self, model: BoolArray) -> int:
        """The fewest ratios in a replicate."""
        if self.batch is not None and not self.is_alone(model):
            return self.batch.group
        return max(2, fit.component.group) if (fit := self.fit_of(model)) else 2

    def cost(self, model: BoolArray) -> float:
        """Nominal seconds for a ratio."""
        if self.batch is not None and not self.is_alone(model):
            return self.batch.cost
        return fit.component.cost if (fit := self.fit_of(model)) else 0.0

    @property
    def fit_cost(self) -> float:
        return _ALONE_SECONDS if self.batch is None else self.batch.fit_cost

    def log_marginal(self, model: BoolArray, integral: Estimate) -> Estimate:
        """With the prior's mass divided out. The error of one that is the full model's cancels."""
        full, smallest = (end.log_prior_mass for end in self.family.ends)
        mass = own.log_prior_mass if (own := self.declared.get(_key(model))) else full
        error = 0.0 if mass == full == smallest else mass.error
        return Estimate(
            integral.value - mass.value,
            float(np.sqrt(integral.error**2 + error**2 + EXACT_ERROR**2)),
        )

    def has_failed(self, model: BoolArray) -> bool:
        return isinstance(self._alone.get(_key(model)), str)

    @property
    def failures(self) -> list[str]:
        return [_reworded(fit) for fit in self._alone.values() if isinstance(fit, str)]

    def log_ratios(
        self, models: BoolArray, replicates: int, size: int, goal: Goal, rng: np.random.Generator
    ) -> list[FloatArray | None]:
        """Of each model by (replicate, proposal), with at least its `group`. None if it failed."""
        if self.batch is None:
            self.fit_alone(models, goal, rng)
        found: list[FloatArray | None] = [None] * len(models)
        is_alone = np.array([key in self._alone for key in keys(models).tolist()])

        def alone(task: tuple[int, np.random.Generator]) -> None:
            if (fit := self.fit_of(models[task[0]])) is not None:
                own = max(size, self.group(models[task[0]]))
                found[task[0]] = fit.component.propose(own, task[1].spawn(replicates))

        spread(
            alone,
            list(zip(np.flatnonzero(is_alone).tolist(), rng.spawn(is_alone.sum()), strict=True)),
        )
        self.work += sum(self.cost(model) for model in models[is_alone]) * replicates * size
        if self.batch is not None and len(rows := np.flatnonzero(~is_alone)):
            size = max(size, self.batch.group)
            batched = self.batch.log_ratios(models[rows], replicates, size, rng)
            self.work += len(rows) * (self.batch.fit_cost + self.batch.cost * replicates * size)
            for row, own in zip(rows, batched, strict=True):
                found[row] = own
        return found

    def rough(self, models: BoolArray, goal: Goal, rng: np.random.Generator) -> FloatArray:
        """The log of one unbiased estimate of each marginal likelihood, or -inf if it failed."""
        if self.family.exact is not None:
            self.work += len(models) * EXACT_SECONDS
            return self.family.exact(models)
        found = self.log_ratios(models, 1, _ROUGH_SIZE, goal, rng)
        means = [
            Estimate(-np.inf if x is None else np.logaddexp.reduce(x[0]) - np.log(x.size), 0.0)
            for x in found
        ]
        return np.array(
            [self.log_marginal(*pair).value for pair in zip(models, means, strict=True)]
        )

    def warnings(self, model: BoolArray, summary: RatioSummary | None) -> list[str]:
        """The reasons to distrust a model's own estimate."""
        fit, name = self._alone.get(_key(model)), name_of(self.family.space, model)
        if isinstance(fit, str) or summary is None:
            found = [fit] if isinstance(fit, str) else []
        elif fit is None:
            found = tail_warnings(name, summary) if is_poor(summary) else []
        else:
            found = (
                [*fit.warnings, *tail_warnings(name, summary)]
                or unseen_mass(name, summary, fit.check)
                or disagreement(name, summary.estimate, fit.check, "bridge sampling")
            )
        return list(map(_reworded, found))

    def draws(
        self, models: BoolArray, counts: IntArray, rng: np.random.Generator
    ) -> tuple[BoolArray, Values]:
        """So many from the posterior of each model: each draw's model, and its values."""
        if self.batch is None:
            self.fit_alone(models, Goal(None, None), rng)
        is_alone = np.array([self.is_alone(model) for model in models])
        parts: list[tuple[BoolArray, Values]] = []
        if self.batch is not None:
            parts += self.batch.draws(models[~is_alone], counts[~is_alone], rng)
        for model, count in zip(models[is_alone], counts[is_alone].tolist(), strict=True):
            if (fit := self.fit_of(model)) is None:
                name = name_of(self.family.space, model)
                raise ModelError(f"Model {name!r} has no draws, because it failed; see .warnings.")
            posterior = fit.component.posterior(1, count, rng)["posterior"]
            values = {str(name): array.to_numpy()[0] for name, array in posterior.items()}
            parts.append((np.tile(model, (count, 1)), values))
        like = {name: x for _, values in parts for name, x in values.items()}
        return np.vstack([each for each, _ in parts]), {
            name: np.concatenate(
                [own.get(name, np.full((len(each), *x.shape[1:]), np.nan)) for each, own in parts]
            )
            for name, x in like.items()
        }


def is_poor(summary: RatioSummary) -> bool:
    """A pilot is too small to show the shape of a tail, but not to show a gross misfit."""
    if not summary.ess > _LEAST_EFFICIENCY * summary.count:
        return True
    return summary.count >= _TAIL_RATIOS and bool(tail_warnings("", summary))


def _reworded(message: str) -> str:
    return message.replace(GO_ON, "Raise max_seconds.")


def _key(model: BoolArray) -> bytes:
    return keys(model[None]).tolist()[0]
