"""A Bayes factor compares the probabilities that models give to one and the same data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import FloatArray, Observations

Description = tuple[Observations, ...]
_OVERRIDE = "If the likelihoods are comparable all the same, pass check_data=False."


@dataclass(frozen=True)
class Seen:
    """What one model is known to see."""

    name: str
    descriptions: tuple[Description, ...]
    opaque: str | None = None  # a part of the likelihood that may hold more data
    imputed: Mapping[str, FloatArray] = field(default_factory=dict)
    potential: str | None = None  # any Potential in the likelihood: it may be for censored values
    totals: Mapping[str, int] = field(default_factory=dict)  # how many each variable is given


def check_same_data(models: Sequence[Seen], *, refuse: bool) -> dict[str, list[str]]:
    """Returns notes, by name, on how each model's data fall short of matching the others'."""
    notes: dict[str, list[str]] = {seen.name: [] for seen in models}
    ranked = sorted(models, key=lambda s: (not s.descriptions, bool(s.opaque), bool(s.potential)))
    first, agreed = ranked[0], ranked[0].descriptions
    masked: list[Seen] = []
    for seen in ranked:
        if not seen.descriptions:
            notes[seen.name].append(
                f"It could not be checked that model '{seen.name}' sees the same data as the "
                f"others, since {seen.opaque or 'it'} does not show them. Its likelihood must "
                "keep every constant."
            )
            continue
        common = tuple(a for a in agreed if any(_same(a, b) for b in seen.descriptions))
        if common:
            agreed = common
            fault = next(filter(None, (_mask_difference(other, seen) for other in masked)), None)
            masked = masked or ([seen] if seen.imputed else [])
        else:
            fault = _difference(first.name, agreed[0], seen.name, seen.descriptions[0])
        if not fault:
            continue
        surplus = first.opaque is None and _count(seen.descriptions[0]) > _count(agreed[0])
        hidden = seen.opaque or (_lacks_atoms(seen.descriptions[0], agreed[0]) and seen.potential)
        if hidden and not surplus:
            notes[seen.name].append(
                f"{fault} It could not be checked that {hidden} in model '{seen.name}' makes "
                "up the difference."
            )
        elif refuse:
            raise ModelError(f"The models see different data. {fault} {_OVERRIDE}")
        else:
            notes[seen.name].append(f"{fault} This was allowed by check_data=False.")
    whole = [s for s in ranked if agreed and s.descriptions and _same(s.descriptions[0], agreed[0])]
    freest = min(whole, key=lambda s: sum(s.totals.values()), default=first)
    for seen in whole:
        if sum(seen.totals.values()) > sum(freest.totals.values()):
            notes[seen.name].append(_given_totals(seen, freest))
    return notes


def _given_totals(seen: Seen, other: Seen) -> str:
    labels = ", ".join(f"'{label}'" for label in seen.totals)
    return (
        f"Model '{seen.name}' conditions on the total of the counts {labels}, as a multinomial "
        f"does, while model '{other.name}' has to predict it too. That favours '{seen.name}'. "
        "Condition on the total in both, or give it a distribution, such as a Poisson for `n`."
    )


def _pooled(description: Description, discrete: bool | None = None) -> FloatArray:
    parts = [np.ravel(o.values) for o in description if discrete in (None, o.discrete)]
    return np.sort(np.concatenate([np.empty(0), *parts]))


def _count(description: Description) -> int:
    return sum(np.size(o.values) for o in description)


def _equal(a: FloatArray, b: FloatArray) -> bool:
    """Equal but for rounding, which is that of single precision if one side was stored so."""
    if a.shape != b.shape or not a.size:
        return a.shape == b.shape
    if np.allclose(a, b, rtol=1e-14, atol=1e-10 * np.median(np.abs(a - np.median(a)))):
        return True
    with np.errstate(over="ignore"):
        narrow_a, narrow_b = a.astype(np.float32), b.astype(np.float32)
    return np.array_equal(narrow_a, b) or np.array_equal(a, narrow_b)


def _same(a: Description, b: Description) -> bool:
    return all(_equal(_pooled(a, discrete), _pooled(b, discrete)) for discrete in (False, True))


def _lacks_atoms(a: Description, b: Description) -> bool:
    """Whether `a` has the continuous values of `b`, and none of its discrete ones."""
    return not _pooled(a, True).size and _equal(_pooled(a), _pooled(b, False))


def _difference(name_a: str, a: Description, name_b: str, b: Description) -> str:
    def subject(name: str, description: Description) -> str:
        labels = list(dict.fromkeys(f"'{o.label}'" for o in description))
        return f"model '{name}' ({', '.join(labels[:4])}{', ...' if labels[4:] else ''})"

    one, other = subject(name_a, a), subject(name_b, b)
    if _count(a) != _count(b):
        return (
            f"There are {_count(a)} observed values in {one} and {_count(b)} in {other}. Observe "
            "the same values in each, neither dropped nor added up."
        )
    if _equal(_pooled(a), _pooled(b)):
        return (
            f"Of the same {_count(a)} values, {one} takes {_pooled(a, True).size} as discrete and "
            f"{other} {_pooled(b, True).size}. A probability cannot be compared with a density: "
            "make both likelihoods discrete or both continuous."
        )
    if all(o.discrete for o in a):
        remedy = "Observe the same values in each, coded alike."
    else:
        remedy = (
            "Observe the same values in each, on one scale: use pm.LogNormal, say, in place of a "
            "normal for their logarithms."
        )
    return f"The observed values differ between {one} and {other}. {remedy}"


def _mask_difference(a: Seen, b: Seen) -> str | None:
    """Two tables that agree wherever both have a value, but have their gaps in different places.

    With few distinct values, as in binary data, such tables can hold the same numbers.
    """
    for label, y in b.imputed.items():
        alike = {key: x for key, x in a.imputed.items() if x.shape == y.shape}
        if any(np.array_equal(x, y, equal_nan=True) for x in alike.values()):
            continue
        for key, x in alike.items():
            both = ~np.isnan(x) & ~np.isnan(y)
            if both.any() and np.array_equal(x[both], y[both]):
                return (
                    f"Different values are missing from '{key}' in model '{a.name}' and from "
                    f"'{label}' in model '{b.name}'. Mask the same ones in each."
                )
    return None
