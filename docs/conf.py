"""The site that `make docs` builds. It fetches nothing, and shows the notebooks as they are stored.

The README is its first page, and the README's table of pages is its table of contents.
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import pymc_mixbf

project = "pymc_mixbf"
author = "The pymc_mixbf developers"
release = pymc_mixbf.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "examples/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_heading_anchors = 3
nb_execution_mode = "off"

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # most are private aliases, and the docstrings say what is accepted
napoleon_use_param = False  # which would repeat the text of arguments that are described together
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # 100 columns then fit
html_show_copyright = False
html_copy_source = False

_LISTED = re.compile(r"^\| \[([^]]+)\]\(([^)#]+\.(?:md|ipynb))\)", re.MULTILINE)


def _add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """A page's children are those that its table lists, so that it needs no Sphinx markup."""
    if page in (root_doc, "docs/gallery"):
        table = source[0].split("## Documentation")[-1]
        entries = [f"{title} <{path}>" for title, path in _LISTED.findall(table)]
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *entries, "```", ""])


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
