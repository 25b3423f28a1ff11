"""Bring a result back from a forked process, with references to what both processes hold."""

import io
import pickle
import pkgutil
import sys
from collections.abc import Iterable
from typing import Any

import cloudpickle
import numpy as np
from numba.core.dispatcher import Dispatcher
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_mixbf._cores.locks import GRAPH_LOCK, PERFORM_LOCK


class Handover:
    """Make it before the fork. The `common` objects, and any graphs among them, are not copied."""

    def __init__(self, common: Iterable[Any]) -> None:
        objects = [*common, GRAPH_LOCK, PERFORM_LOCK]
        for variable in ancestors([x for x in objects if isinstance(x, Variable)]):
            node = variable.owner
            objects += [node, node.op, *node.outputs] if node else [variable]
            objects.append(getattr(variable, "data", None))
        self._common = {id(x): x for x in objects}

    def packed(self, result: Any) -> bytes:
        file = io.BytesIO()
        _Pickler(file, self._common).dump(result)
        return file.getvalue()

    def unpacked(self, packed: bytes) -> Any:
        return _Unpickler(io.BytesIO(packed), self._common).load()


def _common_object(key: int) -> Any:
    """Stands in a pickle for a look-up, which `_Unpickler` supplies."""
    raise NotImplementedError


def _last(items: list[Any]) -> Any:
    return items[-1]


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, common: dict[int, Any]) -> None:
        super().__init__(file)
        self._common, self._ordered = common, set[Variable]()

    def reducer_override(self, obj: Any) -> Any:
        if id(obj) in self._common:
            return _common_object, (id(obj),)
        if isinstance(obj, Variable) and obj.owner is not None and obj not in self._ordered:
            # Inputs first, or a deep graph would exhaust the stack.
            outputs = [y for node in toposort([obj], self._ordered) for y in node.outputs]
            self._ordered.update(outputs)
            return _last, ([*outputs, obj],)
        if isinstance(obj, Dispatcher):  # a copy would be compiled anew
            place = obj.py_func.__module__, obj.py_func.__name__
            if getattr(sys.modules.get(place[0]), place[1], None) is obj:
                return pkgutil.resolve_name, (":".join(place),)
        if type(obj) is np.ndarray and not obj.flags.forc:
            # A view keeps its strides, which set the order of a sum and so its last bits.
            base = obj.base
            if isinstance(base, np.ndarray) and base.flags.forc and not obj.dtype.hasobject:
                offset = obj.ctypes.data - base.ctypes.data
                return np.ndarray, (obj.shape, obj.dtype, base, offset, obj.strides)
        return super().reducer_override(obj)


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, common: dict[int, Any]) -> None:
        super().__init__(file)
        self._common = common

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self._common.__getitem__ if found is _common_object else found
