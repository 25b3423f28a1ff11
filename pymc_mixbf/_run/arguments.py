"""Check the arguments of `compare`, before any work is done."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._workers import usable_cores

SAMPLERS = ("auto", "independence", "nuts", "gibbs")
LEAST_DRAWS = 4
_MOST_CORES = 4  # by default, as in pm.sample


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number or None, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_cores(cores: Any) -> int:
    return min(_MOST_CORES, usable_cores()) if cores is None else whole("cores", cores, 1)


def check_shared(shared: Any) -> tuple[str, ...]:
    names = [shared] if isinstance(shared, str) else () if shared is None else shared
    names = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"shared must list the names of variables, not {shared!r}.")
    return tuple(dict.fromkeys(names))


def check_sampler(sampler: Any, step: Any) -> str:
    if not isinstance(sampler, str) or sampler not in SAMPLERS:
        raise ValueError(f"sampler must be one of {list(SAMPLERS)}, not {sampler!r}.")
    if step is not None and not callable(step):
        raise TypeError(
            "step must be a function that takes the hypermodel and returns its updates."
        )
    if step is not None and sampler not in ("auto", "gibbs"):
        raise ValueError(f'step needs sampler="gibbs", not {sampler!r}.')
    return sampler


def check_alpha_prior(prior: Any, names: Sequence[str]) -> FloatArray | None:
    """Concentrations in the order of `names`, from one number, a sequence or a mapping."""
    if prior is None:
        return None
    wanted = f"alpha_prior needs a positive number for each of {list(names)}, not {prior!r}."
    if isinstance(prior, Mapping | pd.Series):
        if set(prior.keys()) != set(names):
            raise ValueError(wanted)
        prior = [prior[name] for name in names]
    try:
        values = np.array(prior, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{wanted} For a prior that is not Dirichlet, see hypermodel.") from None
    values = np.full(len(names), values) if values.ndim == 0 else values
    if values.shape != (len(names),) or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(wanted)
    return values


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        seed = int.from_bytes(seed.bytes(16))
    elif isinstance(seed, np.random.SeedSequence):
        seed = seed.generate_state(4)
    try:
        return np.random.SeedSequence(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"random_seed must be a whole number from 0 up, a generator or None, not {seed!r}."
        ) from None


def stream(seed: np.random.SeedSequence, *key: int) -> np.random.Generator:
    """The generator for one piece of work, which no other piece and no scheduling affects."""
    return np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))


def goal_of(target_mcse: Any, max_seconds: Any) -> Goal:
    return Goal(positive("target_mcse", target_mcse), positive("max_seconds", max_seconds))


def extension(draws: Any, target_mcse: Any, max_seconds: Any) -> tuple[int | None, Goal]:
    """The arguments of `Comparison.extend`."""
    checked = None if draws is None else whole("draws", draws, LEAST_DRAWS)
    return checked, goal_of(target_mcse, max_seconds)
