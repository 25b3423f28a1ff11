"""Operations whose inside cannot be seen: a user's own, or a solver from another library.

Such an operation may declare `nominal_seconds`, the rough cost of a call; `perform_batch`, a
thread-safe function of arrays with a leading axis; and `noisy`, if it is a Monte Carlo estimate.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort

# Timing a black box would let the clock change the answer, so it is taken to be costly. At this
# price a smooth one gets about a thousand calls, and a hard one tens of thousands.
_BLACK_BOX_SECONDS = 4e-3


def black_box_seconds(op: Any) -> float:
    """The nominal cost of a call, or 0 for one of PyTensor's and PyMC's cheap operations."""
    op = getattr(op, "core_op", op)
    own = type(op).__module__.startswith(("pytensor.", "pymc."))
    wraps = type(op).__name__ in ("FromFunctionOp", "DifferentialEquation", "JAXOp")
    plain = isinstance(op, HasInnerGraph) or (own and not wraps)
    return 0.0 if plain else getattr(op, "nominal_seconds", _BLACK_BOX_SECONDS)


def operations(outputs: Sequence[Variable]) -> Iterator[Any]:
    """Every operation of a graph, and of the graphs inside its loops."""
    for node in toposort(outputs):
        yield node.op
        if isinstance(node.op, HasInnerGraph):
            yield from operations(node.op.inner_outputs)


def has_black_box(outputs: Sequence[Variable]) -> bool:
    return any(map(black_box_seconds, operations(outputs)))
