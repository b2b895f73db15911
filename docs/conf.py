"""Sphinx's settings, for `make docs`."""

project = "ububu-dist"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
default_role = "code"
highlight_language = "text"
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the tutorial
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
