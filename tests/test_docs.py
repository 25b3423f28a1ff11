"""The manual's code runs, its links lead somewhere, and the reference leaves nothing out."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_mixbf as mbf

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
# A block fenced as "py" is a fragment, or needs something that a test does not have.
RUNNABLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
CODE = re.compile(r"```.*?```|`[^`]*`", re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:|#)([^)#\s]+)")


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if RUNNABLE.search(text)])
def test_code_runs(page, tmp_path, monkeypatch):
    """The blocks of one page run in order, as one script. An unreliable result is an error."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    text, namespace = PAGES[page], {"__name__": "__main__"}
    try:
        for block in RUNNABLE.finditer(text):
            above = "\n" * text.count("\n", 0, block.start(1))  # so that tracebacks show the line
            exec(compile(above + block[1], ROOT / page, "exec"), namespace)
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = LINK.findall(CODE.sub("", PAGES[page]))
    assert [t for t in targets if not ((ROOT / page).parent / t).exists()] == []


def test_the_reference_names_all_that_is_public():
    members = [name for name in vars(mbf.Comparison) if not name.startswith("_")]
    arguments = inspect.signature(mbf.compare).parameters
    names = [*mbf.__all__, *mbf.steps.__all__, *mbf.datasets.__all__, *members, *arguments]
    documented = re.findall(r"\w+", " ".join(CODE.findall(PAGES["docs/reference.md"])))
    assert [name for name in names if name not in documented] == []
