"""Each folder imports only from those before it, and no modules import one another."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pymc_mixbf

ROOT = Path(pymc_mixbf.__file__).parent
LAYERS = [
    *("_records", "_errors", "_extras", "_jit", "_workers", "_progress", "_messages", "_compat"),
    *("_version", "datasets", "_locks", "_stats", "_backend", "_declare", "_mixtures", "_targets"),
    *("_proposals", "_hypermodel", "steps", "_run", "_results", "_terms", "defaults", "epidemics"),
    *("_related", "_load", "_compare", "_compare_terms", "_study"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imported(path):
    """Inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_mixbf"):
            package = node.module.removeprefix("pymc_mixbf").lstrip(".")
            for alias in node.names:
                inner = f"{package}.{alias.name}".lstrip(".")
                yield inner if inner in MODULES else package


IMPORTS = {name: set(imported(path)) for name, path in MODULES.items()}


def test_imports_go_one_way():
    def layer(name):
        return LAYERS.index(name.partition(".")[0])

    assert [(a, b) for a, used in IMPORTS.items() for b in used if layer(b) > layer(a)] == []


def test_there_is_no_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(MODULES)
