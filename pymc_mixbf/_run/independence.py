"""The default sampler: independent proposals in batches, all of which enter the estimate."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._hypermodel.evidence import reference_label
from pymc_mixbf._records import Estimate, Evidence, Options, Outcome, Trace
from pymc_mixbf._run import markov, plan
from pymc_mixbf._run.alpha_chain import alpha_trace
from pymc_mixbf._run.arguments import extension
from pymc_mixbf._run.checks import disagreement, tail_warnings, unseen_mass
from pymc_mixbf._run.goal import MOST_WORK, Goal
from pymc_mixbf._run.outcome import evidence_of, outcome_of
from pymc_mixbf._run.pilot import REPLICATES, Pilot, Prepared, Stage
from pymc_mixbf._stats.lemma import plain_log_marginal
from pymc_mixbf._stats.tally import Tally
from pymc_mixbf._workers import run_all

_BLOCK = 1 << 14  # proposals in each replicate that are held at once
_TASKS = 4  # into which a block's replicates are split, whatever the number of cores


@dataclass(frozen=True)
class Batches:
    """The proposals drawn so far, for each fitted model."""

    prepared: Prepared
    options: Options
    tallies: tuple[Tally | None, ...]

    def with_more(self, sizes: Sequence[int]) -> "Batches":
        """`sizes` more proposals in each replicate, each a power of two or 0."""
        tallies, left = list(self.tallies), list(sizes)
        while any(left):
            # A few blocks at a time, which bounds the memory.
            blocks: list[tuple[int, int, int]] = []
            for i, tally in enumerate(tallies):
                done = 0 if tally is None else tally.size
                while left[i] and sum(size for *_, size in blocks) < 16 * _BLOCK:
                    size = min(left[i], _BLOCK)
                    while done % Tally.width_of(size):  # fill up to where it can be pooled
                        blocks.append((i, done, done & -done))
                        done += done & -done
                    blocks.append((i, done, size))
                    done, left[i] = done + size, left[i] - size
            tasks = [partial(self._propose, *block, k) for block in blocks for k in range(_TASKS)]
            parts = iter(self._run(tasks, "Sampling"))
            for i, *_ in blocks:
                new = Tally.of(np.vstack([next(parts) for _ in range(_TASKS)]))
                old = tallies[i]
                tallies[i] = new if old is None else old + new
        return replace(self, tallies=tuple(tallies))

    def _propose(self, i: int, done: int, size: int, part: int) -> Any:
        pilot = self.prepared.pilots[i]
        rng = self.prepared.rng(Stage.PROPOSE, pilot.index, done, part)
        return pilot.component.propose(size, rng.spawn(REPLICATES // _TASKS))

    def _run(self, tasks: Sequence[Any], label: str) -> list[Any]:
        cores, progressbar = self.options.cores, self.options.progressbar
        return run_all(tasks, cores=cores, label=label, progressbar=progressbar)

    @property
    def drawn(self) -> list[tuple[Pilot, Tally]]:
        pairs = zip(self.prepared.pilots, self.tallies, strict=True)
        return [(pilot, tally) for pilot, tally in pairs if tally is not None]

    @property
    def evidence(self) -> Evidence:
        return _evidence(self.prepared, [tally.estimate for _, tally in self.drawn])

    def towards(self, goal: Goal) -> "Batches":
        """Sample in rounds until the goal is met, or there is no time for another."""
        batches, work, pace = self, 0.0, 1.0  # pace: seconds on the clock for a nominal second
        while True:
            budget = 0.8 * goal.seconds_left / pace if goal.max_seconds else MOST_WORK - work
            sizes = batches._round(goal, budget)
            pilots = self.prepared.pilots
            cost = REPLICATES * sum(
                n * p.component.cost for n, p in zip(sizes, pilots, strict=True)
            )
            if all(batches.tallies) and (goal.is_met(batches.evidence) or not 0 < cost < budget):
                return batches
            started = time.monotonic()
            batches, work = batches.with_more(sizes), work + cost
            pace = (time.monotonic() - started) / cost

    def _round(self, goal: Goal, budget: float) -> list[int]:
        """More proposals for the models whose errors are largest."""
        pairs = list(zip(self.prepared.pilots, self.tallies, strict=True))
        errors = np.array([(tally or pilot.trial).estimate.error for pilot, tally in pairs])
        limit = errors.max() / 4 if goal.target_mcse is None else goal.target_mcse / np.sqrt(2)
        # The error of a prior's mass does not fall with sampling.
        masses = np.array([pilot.candidate.log_prior_mass.error for pilot, _ in pairs])
        limits = np.sqrt(np.maximum(limit**2 - masses**2, masses**2 / 16))
        needy = [
            tally is None or e > m for (_, tally), e, m in zip(pairs, errors, limits, strict=True)
        ]
        share = max(budget, 0.0) / 1.5 / max(1, sum(needy))
        return [
            plan.next_size(pilot, tally, error, share) if wanted else 0
            for (pilot, tally), error, wanted in zip(pairs, limits, needy, strict=True)
        ]

    def extend(self, *, progressbar: bool, **arguments: Any) -> Outcome:
        draws, goal = extension(**arguments)
        batches = replace(self, options=replace(self.options, progressbar=progressbar))
        if draws is not None or not goal.is_set:
            share = 3.0 if draws is None else draws / self.options.draws
            for sizes in zip(*(plan.multiple(t, share) for _, t in self.drawn), strict=True):
                batches = batches.with_more(sizes)
        return (batches.towards(goal) if goal.is_set else batches).outcome(goal)

    def outcome(self, goal: Goal) -> Outcome:
        prepared, drawn = self.prepared, self.drawn
        tasks = [
            partial(p.component.cross_check, t.estimate, prepared.rng(Stage.CHECK, p.index, t.size))
            for p, t in drawn
        ]
        checks = self._run(tasks, "Cross-checking")
        estimates, warnings, notes = [], [], []
        for (pilot, tally), check in zip(drawn, checks, strict=True):
            estimate = tally.estimate
            doubts = tail_warnings(pilot.name, tally) or unseen_mass(pilot.name, tally, check)
            fall_back = doubts and self.options.sampler == "auto" and goal.max_seconds is None
            if fall_back and (rescued := markov.alone(prepared, pilot, self.options)):
                estimate, doubts = rescued, []
                notes.append(f"Model {pilot.name!r}: NUTS took over from heavy-tailed weights.")
            warnings += doubts or disagreement(pilot.name, estimate, check, "bridge sampling")
            estimates.append(estimate)

        evidence, trace = _evidence(prepared, estimates), self._trace()
        diagnostics = _diagnostics(drawn, checks, trace)
        notes += goal.notes(evidence)
        return outcome_of(
            prepared, self.options, evidence, trace, diagnostics, warnings, notes, self.extend
        )

    def _trace(self) -> Trace:
        pilots, options = self.prepared.pilots, self.options
        labels = [pilot.name for pilot in pilots]
        if options.alpha_prior is None:
            labels.append(reference_label(labels))
            log_offset = np.append(self.prepared.offsets, 0.0)
            prior = np.ones(len(labels))
        else:
            log_offset = np.array([pilot.candidate.log_prior_mass.value for pilot in pilots])
            prior = options.alpha_prior[[pilot.index for pilot in pilots]]
        tallies, rng = [tally for _, tally in self.drawn], self.prepared.rng(Stage.ALPHA)
        return alpha_trace(labels, tallies, log_offset, prior, (options.chains, options.draws), rng)


def sample(prepared: Prepared, options: Options, goal: Goal) -> Outcome:
    batches = Batches(prepared, options, (None,) * len(prepared.pilots))
    if goal.is_set:
        return batches.towards(goal).outcome(goal)
    draws, models = options.chains * options.draws, len(prepared.pilots)
    sizes = [plan.default_size(pilot, draws, models) for pilot in prepared.pilots]
    return batches.with_more(sizes).outcome(goal)


def _evidence(prepared: Prepared, estimates: Sequence[Estimate]) -> Evidence:
    values, errors = np.array([(e.value, e.error) for e in estimates]).T
    return evidence_of(prepared, values, np.diag(errors**2))


def _diagnostics(
    drawn: Sequence[tuple[Pilot, Tally]], checks: Sequence[Estimate], trace: Trace
) -> xr.Dataset:
    groups = trace_groups(trace)
    alpha = groups["posterior"]["alpha"].mean(("chain", "draw")).to_numpy()
    constants = (groups["constant_data"][key].to_numpy() for key in ("alpha_prior", "log_offset"))
    plain = plain_log_marginal(alpha, *constants)
    columns = {
        "proposals": [tally.count for _, tally in drawn],
        "ess": [tally.ess for _, tally in drawn],
        "pareto_k": [tally.pareto_k for _, tally in drawn],
        "check_log_marginal": [check.value for check in checks],
        "check_mcse": [check.error for check in checks],
        "plain_log_marginal": plain[: len(drawn)] - (plain[-1] if len(plain) > len(drawn) else 0),
    }
    table = {name: ("model", values) for name, values in columns.items()}
    return xr.Dataset(table, {"model": [pilot.name for pilot, _ in drawn]})
