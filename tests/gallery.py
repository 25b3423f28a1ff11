"""The notebooks run, and give the Bayes factors that they show. `make notebooks` runs this."""

import copy
import math
import os
import re
import runpy
from pathlib import Path

import nbclient
import nbformat
import pytest
from printed import rounding, words

EXAMPLES = Path(__file__).parents[1] / "examples"


def texts(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return [o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs]


def findings(notebook):
    return [words(text.splitlines()[0]) for text in texts(notebook) if "Monte Carlo error:" in text]


def log_bayes_factors(notebook):
    """The first word of each row of each table, with its `log_bf` and `mcse` as printed."""
    for text in texts(notebook):
        for header, body in re.findall(r"^ +(.*\blog_bf .*mcse.*)\n((?:.+\n?)+)", text, re.M):
            place = header.split().index("log_bf") - len(header.split())
            for row in re.sub("[<>] ", "", body).splitlines():
                if len(cells := row.split()) > -place:  # not the line that names the index
                    yield cells[0], cells[place], float(cells[place + 1])


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_gives_what_it_shows(path):
    data = EXAMPLES / os.environ.get("OUTBREAK_DATA", ".") / f"{path.stem}.csv"
    if path.stem in ("hagelloch", "kikwit") and not data.exists():
        pytest.skip("its data are not part of the project; the notebook says how to get them")
    stored = nbformat.read(path, as_version=4)
    fresh = nbclient.execute(copy.deepcopy(stored), cwd=EXAMPLES, timeout=600)

    assert not re.search("UNRELIABLE|ReliabilityWarning|UserWarning", "".join(texts(fresh)))
    assert findings(fresh) == findings(stored) != []
    shown, printed = list(log_bayes_factors(stored)), list(log_bayes_factors(fresh))
    assert [row[0] for row in printed] == [row[0] for row in shown] != []
    for (name, a, error_a), (_, b, error_b) in zip(shown, printed, strict=True):
        assert error_b < 0.15, name
        allowed = 4 * math.hypot(error_a, error_b) + rounding(a) + rounding(b)
        assert float(b) == pytest.approx(float(a), abs=allowed), name


def test_the_meta_analysis_gives_the_published_figures():
    """To 1%: they have three digits, and Monte Carlo errors of their own that are not given."""
    table = runpy.run_path(EXAMPLES / "meta_analysis.py")["run"](
        target_mcse=0.01, random_seed=1, progressbar=False
    )
    assert table["mcse"].max() < 0.003
    assert table["log_bf"].map(math.exp).tolist() == pytest.approx([0.479, 0.143, 16.32], rel=0.01)
