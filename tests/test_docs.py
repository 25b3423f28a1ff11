"""The manual's code prints what it shows, its links lead somewhere, and it leaves nothing out."""

import inspect
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from printed import NUMBER, rounding, words

import pymc_mixbf as mbf
from pymc_mixbf import epidemics

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
}
# A block fenced as "py" is a fragment, or needs something that a test does not have.
RUNNABLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
COMMENTED = re.compile(rf"  # ({NUMBER.pattern})")
CODE = re.compile(r"```.*?```|`[^`]*`", re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:|#)([^)#\s]+)")
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mbf, mbf.steps, mbf.datasets, mbf.defaults, epidemics)
    for name in module.__all__
}


@dataclass(frozen=True)
class Printed:
    code: str  # the line that printed it
    text: str
    error: float  # the largest MCSE of the page's `result` at the time


def agrees(shown, printed):
    """The words exactly. The numbers within their rounding, and four errors of two runs."""
    if words(shown) != words(printed.text):
        return False
    for a, b in zip(NUMBER.findall(shown), NUMBER.findall(printed.text), strict=True):
        is_log = float(a) < 0 or "log_" in printed.code  # the error of anything else is relative
        noise = 4 * 2**0.5 * printed.error * (1 if is_log else float(a))
        if not abs(float(a) - float(b)) <= rounding(a) + rounding(b) + noise:
            return False
    return True


def largest_error(result):
    if isinstance(result, mbf.Comparison):
        return result.matrix(errors=True).to_numpy().max()
    return max(result.inclusion()["mcse"].max(), result.summary()["mcse"].max()) if result else 0.0


def run(page, block, namespace):
    """What the block prints."""
    lines, found = PAGES[page].splitlines(), []

    def record(value):
        error = largest_error(namespace.get("result"))
        found.append(Printed(lines[sys._getframe(1).f_lineno - 1], str(value), error))

    namespace["print"] = record
    above = "\n" * PAGES[page].count("\n", 0, block.start(1))  # so that tracebacks show the line
    exec(compile(above + block[1], ROOT / page, "exec"), namespace)
    return found


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if RUNNABLE.search(text)])
def test_code_prints_what_is_shown(page, tmp_path, monkeypatch):
    """The blocks of one page run in order, as one script. An unreliable result is an error."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    try:
        for block in RUNNABLE.finditer(PAGES[page]):
            below = [block[2]] if block[2] else []
            for printed in run(page, block, namespace):
                comment = COMMENTED.search(printed.code)
                assert comment or below, f"The page does not show what {printed.code!r} prints."
                shown = comment[1] if comment else below.pop()
                assert printed.error < 0.03
                assert agrees(shown, printed), f"Shown:\n{shown}\nPrinted:\n{printed.text}"
            assert not below, f"Nothing prints this:\n{below[0]}"
    finally:
        plt.close("all")


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("'a' by   13.81\nb -257.24 2.5e-04", True),
        ("'b' by 13.80 b -257.23 2.5e-04", False),
        ("'a' by 13.90 b -257.23 2.5e-04", False),
        ("'a' by 13.80 b -257.26 2.5e-04", False),
        ("'a' by 13.80 b -257.23 2.5e-05", False),
        ("'a' by 13.80 b -257.23", False),
    ],
)
def test_wrong_output_would_be_noticed(text, same):
    assert agrees("'a' by 13.80 b -257.23 2.5e-04", Printed("print(result)", text, 5e-4)) == same


@pytest.mark.parametrize("page", PAGES)
def test_all_output_follows_its_code(page):
    checked = [block for block in RUNNABLE.finditer(PAGES[page]) if block[2]]
    assert len(checked) == PAGES[page].count("```text")


@pytest.mark.parametrize("page", PAGES)
def test_links_and_named_files_exist(page):
    targets = LINK.findall(CODE.sub("", PAGES[page]))
    assert [t for t in targets if not ((ROOT / page).parent / t).exists()] == []
    files = re.findall(r"`(\w+/[\w/]+\.py)`", PAGES[page])
    assert [
        f for f in files if not any((d / f).exists() for d in (ROOT, ROOT / "pymc_mixbf"))
    ] == []


def test_the_reference_has_all_that_is_public():
    reference = PAGES["docs/reference.md"]
    whole = re.findall(r"automodule:: (\S+)", reference)
    single = re.findall(r"auto(?:function|class|exception):: (\w+)", reference)
    for path, value in PUBLIC.items():
        module, _, name = path.rpartition(".")
        assert inspect.ismodule(value) or module in whole or name in single, path
        assert value.__doc__, path


def test_a_list_of_parameters_has_just_the_arguments():
    for path, value in (PUBLIC | {"from_csv": epidemics.Events.from_csv}).items():
        _, _, rest = inspect.getdoc(value).partition("Parameters\n----------\n")
        if rest:
            section = re.split(r"\n\w[\w ]*\n-+\n", rest)[0]
            listed = ", ".join(re.findall(r"^\w.*", section, re.MULTILINE)).split(", ")
            described = value.__init__ if inspect.isclass(value) else value
            assert set(listed) == set(inspect.signature(described).parameters) - {"self"}, path
