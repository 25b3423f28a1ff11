"""What the package's step methods have in common."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator


class Step(BlockedStep):
    """A PyMC step method that starts every chain afresh, on PyMC 5 and 6 alike.

    A subclass may take any arguments. It sets `stats_dtypes_shapes`, calls ``__init__`` with its
    value variables, and defines ``step(point) -> (point, [stats])``, drawing from `rng`. If it
    keeps anything between iterations it resets that in `start_chain`, so that a chain does not
    depend on which others ran before it in the same process. `tune` is true during tuning.
    """

    name = "mixbf"
    stats_dtypes_shapes: ClassVar[dict[str, tuple[Any, list[int]]]] = {}
    _state_class = StepMethodState

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # PyMC's version takes the first argument for a list of variables, and may split it up.
        step = object.__new__(cls)
        step.stats_dtypes = [{name: kind for name, (kind, _) in cls.stats_dtypes_shapes.items()}]
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(self, value_vars: Sequence[Any], rng: Any = None) -> None:
        self.vars = list(value_vars)
        self.var_names = [variable.name for variable in self.vars]
        self.rng: np.random.Generator = get_random_generator(rng)
        self.tune = True

    def start_chain(self) -> None:
        """Forget the last chain. `rng` is already the new chain's generator."""

    def set_rng(self, rng: Any) -> None:
        """How PyMC 5 announces a chain."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.start_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """How PyMC 6 announces a chain."""
        self.set_rng(rng)

    def reset_tuning(self) -> None:
        self.tune = True
