"""Sphinx's settings. `make docs` builds the site."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = html_title = "vmdin_jax"
release = installed_version("vmdin_jax")

extensions = [
    "myst_nb",
    "notebook_pages",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # the site then needs no network
    "typeset",
]
html_theme = "furo"
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make examples` runs them, and `make pictures` stores their output

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_param = False  # keeps arguments that share a description on one line
smartquotes_action = "D"  # dashes alone: quotes in docstrings are Python's
toc_object_entries_show_parents = "hide"
