"""Many comparisons of the same models, under other priors or on other data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._backend import no_compiler
from pymc_mixbf._declare import declare
from pymc_mixbf._declare.describing import describe_priors
from pymc_mixbf._declare.forms import Built, build, name_models
from pymc_mixbf._declare.lowering import without_named_dims
from pymc_mixbf._declare.private import private_copy
from pymc_mixbf._errors import described
from pymc_mixbf._locks import GRAPH_LOCK
from pymc_mixbf._records import Candidate, Estimate, Options, Outcome
from pymc_mixbf._related.kin import Kin
from pymc_mixbf._related.likeness import Key, Outline
from pymc_mixbf._related.solved import Solved, assembled, solved_alone
from pymc_mixbf._run.arguments import check_alpha_prior
from pymc_mixbf._run.goal import Goal

_USUAL_ERROR = 0.02  # of a model that leans on others, so that a Bayes factor's is under 0.03


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `compare`."""

    options: Options
    target_mcse: float | None
    max_seconds: float | None
    check_data: bool
    alpha_prior: Any

    @property
    def error(self) -> float:
        """That one model may have."""
        return _USUAL_ERROR if self.target_mcse is None else self.target_mcse / np.sqrt(2)


@dataclass
class _Item:
    """One comparison."""

    seed: int
    models: dict[str, Built | Candidate]
    outlines: dict[str, Outline]
    shapes: dict[str, Hashable]  # models that have the same one can share work
    declared: dict[str, Candidate] | str | None = None  # or why the models were refused


class Sweep:
    """Models that are the same in several comparisons are solved once.

    Those that differ only in their numbers share the fits of a few: by reweighing if the data stay
    `the_same`, and otherwise by a quick fit of each.
    """

    def __init__(self, settings: Settings, key_of: Key, the_same: bool) -> None:
        self._settings, self._key_of, self._the_same = settings, key_of, the_same
        self._items: dict[int, _Item] = {}
        self._solved: dict[tuple[int, str], Solved | str] = {}
        self._twins: dict[tuple[int, str], list[int]] = {}  # the items with the very same model
        self._accepted: set[Hashable] = set()  # shapes that have passed the checks side by side
        self._latest: dict[str, Solved] = {}
        self.failures: dict[int, str] = {}

    def add(self, index: int, models: Any, data: Any, seed: int) -> None:
        """The models are built at once, and copied, since the next may be these with other data."""
        try:
            item = _Item(seed, {}, {}, {})
            for name, source in name_models(models).items():
                with GRAPH_LOCK:
                    model = build(name, source, data)
                if isinstance(model, Built):
                    with no_compiler(), pm.Model(model=None):
                        model = without_named_dims(name, model)
                        model = replace(model, model=private_copy(model.model, model.unrecorded))
                    item.outlines[name] = Outline.of(model.model, (source, data), self._key_of)
                    item.shapes[name] = item.outlines[name].shape
                else:
                    item.shapes[name] = self._key_of(source) if self._the_same else object()
                item.models[name] = model
            self._items[index] = item
        except Exception as error:
            self.failures[index] = described(error)

    def share(self) -> None:
        """Do all the work that comparisons have in common."""
        groups: dict[tuple[str, Hashable], list[int]] = {}
        for i, item in self._items.items():
            for name, shape in item.shapes.items():
                groups.setdefault((name, shape), []).append(i)
        for (name, _), members in groups.items():
            if len(members) > 1:
                self._share(name, members)

    def _share(self, name: str, members: list[int]) -> None:
        items = [self._items[i] for i in members]
        rng = np.random.default_rng([items[0].seed, list(items[0].models).index(name)])
        kin = None
        if name in items[0].outlines:
            outlines = [item.outlines[name] for item in items]
            kin = Kin(outlines, _Members(self, name, members), self._settings.error, rng)
        if kin is None or kin.is_constant:
            self._twins |= {(i, name): members for i in members}
            any(self.solve(i, name, None) is not None for i in members)  # the first that is valid
            return
        if self._the_same:
            kin.reweigh()
        else:
            kin.refit()
        self._solved |= {(members[position], name): own for position, own in kin.solved.items()}

    def declared(self, index: int) -> dict[str, Candidate] | None:
        item, settings = self._items[index], self._settings
        if item.declared is None:
            try:
                found = declare(
                    item.models,
                    None,
                    shared=settings.options.shared,
                    check_data=settings.check_data,
                )
                item.declared = dict(zip(item.models, found, strict=True))
                self._accepted.add(tuple(item.shapes.values()))
            except Exception as error:
                item.declared = self.failures[index] = described(error)
        return None if isinstance(item.declared, str) else item.declared

    def solve(self, index: int, name: str, near: Solved | None) -> Solved | str | None:
        """In full, unless that is done. None if the comparison is refused."""
        if (index, name) in self._solved:
            return self._solved[index, name]
        if (candidates := self.declared(index)) is None:
            return None
        settings, seed = self._settings, [self._items[index].seed, list(candidates).index(name)]
        seconds = settings.max_seconds and settings.max_seconds / len(candidates)
        goal = Goal(settings.target_mcse and settings.error, seconds)
        try:
            solved = solved_alone(candidates[name], settings.options, goal, seed, near)
        except Exception as error:
            self.failures[index] = described(error)
            return None
        self._solved |= {(i, name): solved for i in self._twins.get((index, name), [index])}
        return solved

    def candidate(self, index: int, name: str, like: Sequence[Candidate]) -> Candidate | None:
        """Between models whose priors need no correction, a model's needs none."""
        if any(other.log_prior_mass != Estimate(0.0, 0.0) for other in like):
            own = (self.declared(index) or {}).get(name)
            return own if own and own.model is not None and not own.model.is_edited else None
        written = self._items[index].models[name]
        assert isinstance(written, Built)
        return replace(like[0], model=written.model, present=written.present, priors=())

    def is_shared(self, index: int) -> bool:
        """Whether nothing is left to fit."""
        names = () if index in self.failures else self._items[index].models
        return all((index, name) in self._solved for name in names)

    def parts(self, index: int) -> list[tuple[Candidate, Solved | str]] | str:
        """Each model with its estimate, or why the comparison failed."""
        if index in self.failures:
            return self.failures[index]
        item, solved = self._items[index], {}
        if tuple(item.shapes.values()) not in self._accepted or not _has_the_same_data(item):
            self.declared(index)
        for name in item.models:
            own = self.solve(index, name, self._latest.get(name))
            if own is None or index in self.failures:
                return self.failures[index]
            if isinstance(own, Solved) and own.adapted and own.is_sound:
                self._latest[name] = own
            solved[name] = own
        if item.declared is None and all(isinstance(own, Solved) for own in solved.values()):
            return [(own.fit.candidate, own) for own in solved.values() if isinstance(own, Solved)]
        candidates = self.declared(index)
        return (
            list(zip(candidates.values(), solved.values(), strict=True))
            if candidates
            else self.failures[index]
        )

    def outcome(self, index: int) -> Outcome | str:
        if isinstance(parts := self.parts(index), str):
            return parts
        settings = self._settings
        parts = [
            (c if c.priors or c.model is None else replace(c, priors=describe_priors(c.model)), own)
            for c, own in parts
        ]
        prior = check_alpha_prior(settings.alpha_prior, [candidate.name for candidate, _ in parts])
        goal = Goal(settings.target_mcse, settings.max_seconds)
        return assembled(
            parts, replace(settings.options, alpha_prior=prior), goal, self._items[index].seed
        )


def _has_the_same_data(item: _Item) -> bool:
    """Whether its models plainly observe the same numbers, so that there is no need to check."""
    if len(item.outlines) < len(item.models):
        return False
    first, *others = (outline.observed for outline in item.outlines.values())
    return first is not None and all(x is not None and np.array_equal(first, x) for x in others)


@dataclass(frozen=True)
class _Members:
    """See `Members`."""

    sweep: Sweep
    name: str
    indices: list[int]

    def solve(self, position: int, near: Solved | None) -> Solved | None:
        solved = self.sweep.solve(self.indices[position], self.name, near)
        return solved if isinstance(solved, Solved) else None

    def candidate(self, position: int, like: Sequence[Candidate]) -> Candidate | None:
        return self.sweep.candidate(self.indices[position], self.name, like)
