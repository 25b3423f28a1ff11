"""What the pictures draw."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from results.outcomes import AWKWARD, comparison, draws

from pymc_mixbf._results.running import running_estimate, weight_quantiles


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_evidence_is_drawn_with_two_errors_each_side():
    _, own = plt.subplots()
    ax = comparison({"a": -3.0, "b": -1.0}, [0.3, 0.4]).plot(own)
    assert ax is own
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a"]
    assert ax.containers[1].lines[2][0].get_segments()[0].tolist() == [[-3, 1], [-1, 1]]
    assert ax.get_title() == ""


@pytest.mark.parametrize("worst", [-2.0, -18.0, -5000.0])
def test_each_grade_is_named_over_its_own_band(worst):
    ax = comparison({"a": 0.0, "b": worst}).plot()
    ax.figure.canvas.draw()
    boxes = {text.get_text(): text.get_window_extent() for text in ax.texts}
    bands = {"anecdotal": (1, 3), "strong": (10, 30), "very strong": (30, 100)}
    for word, (low, high) in bands.items():
        (right, _), (left, _) = ax.transData.transform([[-np.log(low), 0], [-np.log(high), 0]])
        assert left < boxes[word].x0 < boxes[word].x1 < right


def test_probabilities_are_drawn_beside_their_priors():
    ax = comparison({"a": 0.0, "b": np.log(2)}).plot_probabilities({"a": 4, "b": 1})
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.8, 0.2, 2 / 3, 1 / 3])


@pytest.mark.filterwarnings("error::UserWarning", "ignore:Glyph")
def test_any_names_and_any_evidence_fit_in_the_figure():
    names = [*AWKWARD, "y ~ " + " + ".join(f"covariate_{i}" for i in range(30))]
    values = dict(zip(names, [0, -1, -5000, np.nan, -20, -3], strict=True))
    result = comparison(values, [0.1, 0, 1, 1, np.nan, 1e-9], warnings=("Not visited.",))
    evidence, (_, overlap) = result.plot(), result.plot_diagnostics()
    for ax in evidence, overlap, result.plot_probabilities():
        ax.figure.canvas.draw()
        assert AWKWARD[2] in [label.get_text() for label in ax.get_yticklabels()]
        for label in ax.get_yticklabels():
            assert ax.figure.bbox.count_contains(label.get_window_extent().corners()) == 4
    assert "Unreliable" in evidence.get_title()
    assert "Unreliable" in overlap.figure.get_suptitle()


def test_running_estimate_from_proposals():
    ratio = np.array([[1.0, 1, 3, 3], [2, 2, 2, 2]])[..., None]
    log_ratio = ("replicate", "proposal", "component"), np.log(ratio) - 5000
    running = running_estimate({"proposals": xr.Dataset({"log_ratio": log_ratio})}, 0)
    assert running.count.tolist() == [4, 8]
    assert running.deviation == pytest.approx([np.log(1.5 / 2), 0])
    assert running.error == pytest.approx([0.5 / 1.5, 0])


def test_running_estimate_and_overlap_from_chains():
    weight = np.tile(np.repeat([0.1, 0.3], 10), (2, 1))[..., None]
    trace = {"posterior": draws(log_weight=(("chain", "draw", "component"), np.log(weight)))}
    running = running_estimate(trace, 0)
    assert running.count[[0, -1]].tolist() == [20, 40]
    assert running.deviation[[0, -1]] == pytest.approx([np.log(0.5), 0])
    assert weight_quantiles(trace, 0, [0.25, 0.75]) == pytest.approx([0.5, 1.5])


def test_without_matplotlib_the_error_says_how_to_install_it(monkeypatch):
    result = comparison({"a": 0.0, "b": 0.0})
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        for plot in result.plot, result.plot_diagnostics:
            with pytest.raises(ImportError, match="pip install matplotlib"):
                plot()
