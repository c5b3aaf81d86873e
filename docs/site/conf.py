"""Sphinx's settings for the manual. Its pages are plain Markdown, and know nothing of Sphinx."""

import re
from pathlib import Path

import bnerkit

project, version = "bnerkit", bnerkit.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "docs/*.md",
    "docs/site/*.rst",
    "notebooks/**.ipynb",
    "notebooks/README.md",
]
exclude_patterns = ["**/.ipynb_checkpoints", ".*", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are saved with their output, and `make notebooks` runs them

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme, html_title, html_copy_source = "furo", "bnerkit", False
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_copyright = False


def add_contents(app, name, source):
    """Give each README the pages that its table links to, as Sphinx's table of contents."""
    if name.endswith("README"):
        rows = "".join(re.findall(r"^\| \[.*", source[0], re.M))
        pages = list(dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.(?:md|ipynb)\)", rows)))
        pages.sort(key=lambda page: page.startswith("solutions"))
        pages += ["docs/site/api"] * (name == root_doc)
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def add_index(app, error):
    """Let a server find the first page."""
    if error is None:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, "README.html").read_bytes())


def setup(app):
    """Connect the two."""
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
