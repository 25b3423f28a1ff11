"""What is observed: which flows or compartments, how they are reported, and when."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf.epidemics._compartments.chain import COUNTS, SURVEYS, TALLIED, TIMES
from pymc_mixbf.epidemics._compartments.parameters import INFINITY, Course, Parameters
from pymc_mixbf.epidemics._events import Events
from pymc_mixbf.epidemics._prevalence import Prevalence
from pymc_mixbf.epidemics._ranges import CHANCE, POSITIVE, RATE

Data = Events | Prevalence
Key = str | tuple[str, ...]
_NOISES = "binomial", "poisson", "negative_binomial"


@dataclass(frozen=True)
class Series:
    """One kind of report, in all the outbreaks."""

    key: Key
    kind: int
    binomial: bool
    reporting: Course
    dispersion: Course
    data: tuple[Data, ...]  # of each outbreak

    @property
    def names(self) -> tuple[str, ...]:
        """Of the flows, or for surveys the compartments, whose numbers are added."""
        return _names(self.key)

    @property
    def is_matched(self) -> bool:
        return self.kind in (COUNTS, TIMES)


def values_of(data: Data) -> np.ndarray:
    """What was seen, without what was not watched."""
    if isinstance(data, Events) and data.times is not None:
        return data.times
    values = np.asarray(data.values if isinstance(data, Prevalence) else data.counts)
    return values[~np.isnan(values)].astype(np.int64)


def make_series(
    seen: Any, observed: Any, reporting: Any, noise: Any, dispersion: Any, parameters: Parameters
) -> tuple[Series, ...]:
    data = _by_key(seen, observed)
    kinds = {key: _kind(key, outbreaks) for key, outbreaks in data.items()}
    noises = _for_each("noise", noise, data, "binomial")
    chances = _for_each("reporting", reporting, data, 1)
    dispersions = _for_each("dispersion", dispersion, data, None)
    for key, name in noises.items():
        _check_noise(key, name, kinds[key], data[key])
    if not isinstance(dispersion, Mapping) and "negative_binomial" in noises.values():
        dispersions = {k: dispersion if noises[k] == "negative_binomial" else None for k in data}

    # An event can be made to match only one series. Exact times have the first claim on it.
    matched: set[str] = set()
    for key in sorted(data, key=lambda key: kinds[key] != TIMES):
        shared = matched.intersection(_names(key))
        if kinds[key] == TIMES and shared:
            raise ModelError(
                f"Two series of exact times have the flow {min(shared)!r}, and one event in both "
                "has no density. Give each flow's times once."
            )
        if kinds[key] == COUNTS and (shared or noises[key] != "binomial"):
            kinds[key] = TALLIED
        elif kinds[key] != SURVEYS:
            matched.update(_names(key))

    series = []
    for key, outbreaks in data.items():
        of, binomial = f" of {key!r}" * (len(data) > 1), noises[key] == "binomial"
        chance = parameters.course("reporting" + of, chances[key], CHANCE if binomial else RATE)
        spread = _dispersion(key, noises[key], dispersions[key], parameters)
        series.append(Series(key, kinds[key], binomial, chance, spread, tuple(outbreaks)))
    return tuple(series)


def _names(key: Key) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


def _by_key(seen: Any, observed: Any) -> dict[Key, list[Data]]:
    outbreaks = list(observed) if isinstance(observed, list | tuple) else [observed]
    several = bool(outbreaks) and all(isinstance(one, Mapping) and one for one in outbreaks)
    parts = [part for one in outbreaks for part in (one.values() if several else [one])]
    if not parts or not all(isinstance(part, Data) for part in parts):
        raise ModelError(
            "observed must be Events, Prevalence, or a mapping from flows and compartments to "
            "those; or a list of such for independent outbreaks. For a list of counts, use "
            "Events.from_counts(...)."
        )
    if several == (seen is not None):
        raise ModelError(
            "The keys of observed say what is seen, so leave seen= out."
            if several
            else "Say which flow or compartment the data are of, as in seen='onset'."
        )
    keys = list(outbreaks[0]) if several else [seen]
    for key in keys:
        names = _names(key)
        if not all(isinstance(name, str) for name in names) or not 0 < len(names) == len({*names}):
            raise ModelError(
                "What is seen must be the name of a flow or a compartment, or a tuple of different "
                f"ones whose numbers are added, not {key!r}."
            )
    if several and any(one.keys() != outbreaks[0].keys() for one in outbreaks):
        raise ModelError(
            "The outbreaks must all have the same series. Call Compartments once for each set of "
            "series, with the same flows."
        )
    return {key: [one[key] if several else one for one in outbreaks] for key in keys}


def _kind(key: Key, outbreaks: list[Data]) -> int:
    kind, *others = {
        SURVEYS if isinstance(one, Prevalence) else COUNTS if one.times is None else TIMES
        for one in outbreaks
    }
    if others:
        raise ModelError(
            f"For {key!r}, the outbreaks must all have exact times, all counts, or all prevalence. "
            "Call Compartments once for each kind, with the same flows."
        )
    for one in outbreaks:
        times = one.times if one.times is not None else np.zeros(0)
        first = min(times.min(initial=0), getattr(one, "end", None) or 0)
        if first < 0:
            raise ModelError(
                f"Time {first:g} is before 0, when the compartments are as `initial` says. Give "
                "the data an earlier origin."
            )
    return kind


def _for_each(label: str, value: Any, data: Mapping[Key, Any], usual: Any) -> dict[Key, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(data, value)
    if unknown := [key for key in value if key not in data]:
        raise ModelError(
            f"{label} names {unknown[0]!r}, which is not one of the observed series: "
            f"{', '.join(map(repr, data))}. For a change over time, use piecewise(...)."
        )
    return {key: value.get(key, usual) for key in data}


def _check_noise(key: Key, noise: Any, kind: int, outbreaks: list[Data]) -> None:
    if not isinstance(noise, str) or noise not in _NOISES:
        raise ModelError(
            f"noise must be 'binomial', 'poisson' or 'negative_binomial', not {noise!r}."
        )
    if noise != "binomial" and kind == TIMES:
        raise ModelError(
            f"noise={noise!r} is for counts and prevalence, and {key!r} has exact times, each of "
            "which is seen with the chance `reporting`. Use Events.from_counts(...)."
        )
    if noise != "binomial" and any(map(is_over, outbreaks)):
        raise ModelError(
            f"noise={noise!r} applies to intervals, and the data of {key!r} say that the outbreak "
            "is over, so there is no last one. Give them an end, with a count of 0 for each quiet "
            "interval."
        )


def is_over(data: Data) -> bool:
    return isinstance(data, Events) and data.end is None


def _dispersion(key: Key, noise: str, value: Any, parameters: Parameters) -> Course:
    label = f"the dispersion of {key!r}"
    if noise == "negative_binomial" and value is None:
        raise ModelError(
            f"noise='negative_binomial' needs {label}: with dispersion=k, the variance is "
            "mean + mean**2 / k."
        )
    if noise != "negative_binomial" and value is not None:
        raise ModelError(
            f"dispersion is for noise='negative_binomial', and {key!r} has noise={noise!r}."
        )
    return Course(label, INFINITY) if value is None else parameters.course(label, value, POSITIVE)
