"""When the internals of Numba or nutpie change, the package falls back or says so."""

import sys

import numba
import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_mixbf._backend import compiled
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf.steps._nuts import Nuts


@pytest.mark.parametrize(
    ("function", "arguments", "is_callable"),
    [
        (lambda x: (x + 1,), [np.ones(2)], True),
        (lambda *xs: (xs[0] + 1,), [np.ones(2)], True),
        (lambda x: (x, x), [np.ones(2)], False),
        (lambda x: (x[0],), [np.ones(2)], False),
        (lambda x, y: (x,), [np.ones(2), 1.0], False),
        (lambda x: (x,), [np.ones(2, "float32")], False),
        (lambda x: (x[0],), [np.ones((2, 2))], False),
    ],
)
def test_only_a_function_from_one_vector_to_another_has_an_address(
    function, arguments, is_callable
):
    jitted = numba.njit(function)
    jitted(*arguments)
    address = compiled._checked_address(jitted)
    assert (address is not None) == is_callable
    if is_callable:
        out = np.empty((1, 2))
        compiled._each_row(address, np.array([[1.0, 2.0]]), out)
        assert out.tolist() == [[2, 3]]


def test_a_graph_without_an_address_is_called_from_python(monkeypatch):
    monkeypatch.setattr(compiled, "_each_row", None)
    x = pt.dscalar()
    outputs = [pt.exp(x), pt.stack([x, 2 * x])]
    graph = compiled.Compiled(Layout([x], [np.zeros(())]), outputs, [1, 2], 1e-6)
    assert not graph.is_native
    assert np.allclose(np.hstack(graph(np.array([[0.0], [1.0]]))), [[1, 0, 0], [np.e, 1, 2]])


@pytest.mark.parametrize("change", ["moved", "other arguments"])
def test_a_changed_nutpie_is_named_with_the_way_out(change, monkeypatch):
    if change == "moved":
        monkeypatch.setitem(sys.modules, "nutpie.compiled_pyfunc", None)
    else:
        monkeypatch.setattr("nutpie.compiled_pyfunc.from_pyfunc", lambda model: model)
    nuts = Nuts(lambda: lambda x: (-x @ x / 2, -x), lambda _, rng: rng.normal(size=1), 0.8)
    with pytest.raises(RuntimeError, match=r"another sampler.*pip install 'nutpie<"):
        nuts(0, 10, 10, np.random.default_rng(0), lambda _: None)
