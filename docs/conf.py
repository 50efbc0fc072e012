"""How Sphinx builds the manual's site. `make docs` runs it, with warnings as errors."""

from importlib import metadata

project = "leo-otfs"
release = metadata.version("leo-otfs")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"leo-otfs {release}"
html_show_copyright = False
html_copy_source = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # so that a link to a heading is the same here and in the repository
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300  # seconds for a cell: the first may have to compile kernels

default_role = "literal"  # docstrings put names in single backticks
autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autoclass_content = "class"
napoleon_use_ivar = True
autodoc_typehints = "none"  # the docstrings give axes and units, which say more than NumPy's long types
python_maximum_signature_line_length = 100


def keep_colons(app, kind, name, value, options, lines):
    """Napoleon takes whatever precedes a colon in an attribute's docstring for its type. Give it an empty one."""
    if kind in ("attribute", "data", "property") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app):
    """Run `keep_colons` before Napoleon."""
    app.connect("autodoc-process-docstring", keep_colons, priority=100)
