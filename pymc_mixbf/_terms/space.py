"""Which subsets of the terms are models, and the sides into which a term divides them."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_mixbf._compat import cached_property
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import BoolArray, IntArray

MAX_TERMS = 100  # a search fits about the square of this many models before it samples any
NO_TERMS = "(none)"


def keys(models: BoolArray) -> NDArray[np.bytes_]:
    """One value for each model, which can be sorted and looked up."""
    packed = np.ascontiguousarray(np.packbits(models, axis=1))
    return packed.view(f"S{packed.shape[1]}")[:, 0]


def distinct(models: BoolArray) -> BoolArray:
    """Each once, in the order in which they first come."""
    return models[np.sort(np.unique(keys(models), return_index=True)[1])]


@dataclass(frozen=True, eq=False)
class Space:
    terms: tuple[str, ...]
    needs: BoolArray  # whether the term of the row needs that of the column, however indirectly
    kept: tuple[str, ...] = ()  # terms that are in every model

    @classmethod
    def of(cls, needs: Mapping[str, Sequence[str]], chosen: Any, usual: Sequence[str]) -> "Space":
        """`needs` lists every term. Those `chosen` vary: by default, the `usual` ones."""
        closure = _closure(needs)
        named = usual if chosen is None else [_find(t, list(needs)) for t in _names(chosen)]
        terms = tuple(term for term in needs if term in named)
        kept = tuple(term for term in needs if term not in named)
        if not terms:
            remedy = f"Name some of {list(kept)} in `terms`." if kept else "Give the model some."
            raise ModelError(f"There are no terms to compare. {remedy}")
        if len(terms) > MAX_TERMS:
            raise ModelError(
                f"{len(terms):,} terms are more than the limit of {MAX_TERMS}. Name fewer in "
                "`terms`, which keeps the rest in every model, or join some into one term."
            )
        for term in kept:
            if lower := [other for other in terms if other in closure[term]]:
                raise ModelError(
                    f"{term!r} is not in `terms`, so it is in every model, but it needs "
                    f"{lower[0]!r}, which some would lack. Add {term!r} to `terms`, or take "
                    f"{lower[0]!r} out."
                )
        return cls(terms, np.array([[b in closure[a] for b in terms] for a in terms]), kept)

    def __len__(self) -> int:
        return len(self.terms)

    @cached_property
    def order(self) -> IntArray:
        """Of the terms, such that each comes after those that it needs."""
        return np.argsort(self.needs.sum(axis=1), kind="stable")

    @property
    def ends(self) -> BoolArray:
        """The full model, and the smallest."""
        return np.repeat([[True], [False]], len(self), axis=1)

    def part(self, which: BoolArray) -> "Space":
        terms = tuple(self.terms[j] for j in np.flatnonzero(which))
        return Space(terms, self.needs[np.ix_(which, which)])

    def listing(self, most: float) -> BoolArray | None:
        """Every model, unless there are more than `most`."""
        if 2.0 ** np.bincount(self.needs.sum(axis=1)).max(initial=0) > most:
            return None  # terms with equally many needs do not need one another
        models = np.zeros((1, len(self)), bool)
        for j in self.order:
            larger = models[models[:, self.needs[j]].all(axis=1)]
            larger[:, j] = True
            if len(models := np.vstack([models, larger])) > most:
                return None
        return models

    def neighbours(self, model: BoolArray) -> BoolArray:
        """For each term: with it and its needs added, or with it and all that need it removed."""
        itself = np.eye(len(self), dtype=bool)
        return np.where(
            model[:, None], model & ~(itself | self.needs.T), model | itself | self.needs
        )

    def sides(self, models: BoolArray) -> BoolArray:
        """Which side of each term the models are on, by (plain or matched, in or out, term, model).

        Matched models have all that the term needs, and nothing that needs it.
        """
        has = np.ascontiguousarray(models.T)
        matched = np.array(
            [
                has[lower].all(axis=0) & ~has[higher].any(axis=0)
                for lower, higher in zip(self.needs, self.needs.T, strict=True)
            ]
        )
        return np.array([[has, ~has], [has & matched, ~has & matched]])

    @cached_property
    def questions(self) -> list[tuple[int, int]]:
        """The inclusion Bayes factors that differ, as positions on two axes of `sides`."""
        nested = np.flatnonzero(self.needs.any(axis=0) | self.needs.any(axis=1))
        return [(0, j) for j in range(len(self))] + [(1, int(j)) for j in nested]

    def distinct_sides(self, models: BoolArray) -> BoolArray:
        """By (side, model): the two sides of each of the `questions` in turn."""
        sides = self.sides(models)
        return np.concatenate([sides[matched, :, j] for matched, j in self.questions])

    def names(self, model: BoolArray) -> list[str]:
        return [self.terms[j] for j in np.flatnonzero(model)]

    def label(self, model: BoolArray) -> str:
        return " + ".join(self.names(model)) or NO_TERMS

    def model(self, terms: Any) -> BoolArray:
        """The model with this collection of terms, or with this label."""
        if isinstance(terms, str) and terms not in (*self.terms, *self.kept):
            terms = [] if terms == NO_TERMS else self._split(terms)
        names = [_find(t, [*self.terms, *self.kept], KeyError) for t in _names(terms)]
        model = np.array([term in names for term in self.terms])
        for j, k in zip(*np.nonzero(self.needs & model[:, None] & ~model), strict=True):
            raise ValueError(
                f"No model has {self.terms[j]!r} without {self.terms[k]!r}, which it needs."
            )
        return model

    def _split(self, label: str) -> list[str]:
        """A term's own name may hold a plus sign."""
        names, pending = list[str](), list[str]()
        for piece in label.split(" + "):
            pending.append(piece)
            if (name := " + ".join(pending)) in self.terms:
                names, pending = [*names, name], []
        return names + pending


def _names(terms: Any) -> list[str]:
    names = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else list(terms)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"Terms are given as a list of their names, not as {terms!r}.")
    return names


def _spelling(term: str) -> tuple[frozenset[str], ...]:
    """Alike for "a:b|id" and "(b : a | id)"."""
    text = "".join(term.split())
    text = text[1:-1] if text.startswith("(") and text.endswith(")") else text
    return tuple(frozenset(part.split(":")) for part in text.split("|"))


def _find(name: str, terms: Sequence[str], kind: type[Exception] = ModelError) -> str:
    if name in terms:
        return name
    if len(alike := [term for term in terms if _spelling(term) == _spelling(name)]) == 1:
        return alike[0]
    raise kind(f"There is no term named {name!r}. {_hint(name, terms)}")


def _hint(name: str, terms: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, terms, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"The terms are {list(terms)}."


def _closure(needs: Mapping[str, Sequence[str]]) -> dict[str, set[str]]:
    """All that each term needs, however indirectly."""
    for term, lower in needs.items():
        for unknown in (name for name in lower if name not in needs):
            raise ModelError(
                f"The term {term!r} needs {unknown!r}, but no term has that name. Correct `needs`, "
                f"or declare it with optional. {_hint(unknown, list(needs))}"
            )
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " needs ".join(map(repr, reversed(error.args[1])))
        raise ModelError(
            f"The terms' `needs` are circular: {circle}. Remove one of these, or give terms that "
            "always go together one name."
        ) from None
    closure: dict[str, set[str]] = {}
    for term in order:
        closure[term] = set(needs[term]).union(*(closure[lower] for lower in needs[term]))
    return closure
