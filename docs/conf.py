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
html_theme_options = {"light_css_variables": {"code-font-size": "11.5px"}}  # fits 100 columns
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make examples` runs them, and `make pictures` stores their output

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# Those left out are for the library's own use, or for diffrax's.
autodoc_default_options = {
    "members": True,
    "exclude-members": "traced, step, term_structure, interpolation_cls",
}
autodoc_inherit_docstrings = False
napoleon_custom_sections = [("Attributes", "params_style")]  # several may share a description
napoleon_use_param = False  # keeps arguments that share a description on one line
smartquotes_action = "D"  # dashes alone: quotes in docstrings are Python's
toc_object_entries_show_parents = "hide"


def is_bare_field(app, what, name, member, skip, options):
    """Of a named tuple, whose own docstring describes it."""
    return (getattr(member, "__doc__", None) or "").startswith("Alias for field") or None


def setup(app):
    app.connect("autodoc-skip-member", is_bare_field)
