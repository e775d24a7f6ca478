"""Sphinx's settings. build.py gathers the pages."""

from fruda_jax import __version__

project, release = "fruda_jax", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"{project} {release}"
html_static_path, html_css_files = ["static"], ["wide.css"]
html_show_copyright = html_copy_source = False

highlight_language = "text"  # the indented blocks are commands and their output
smartquotes = False  # which would turn the two hyphens of a flag into a dash
myst_heading_anchors = 3  # the links to headings are those of GitHub

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# scikit-learn adds these to every estimator.
ROUTING = [f"set_{name}_request" for name in ("fit", "predict", "predict_proba", "predict_range")]
ROUTING += ["set_score_request", "get_metadata_routing"]
autodoc_default_options = {"exclude-members": ",".join(ROUTING)}
