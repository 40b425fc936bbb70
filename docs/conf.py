"""The manual as a site: sphinx-build -W docs build/manual"""

import sys
from pathlib import Path

import geoppp

SITE = Path(__file__).parent / "_site"
sys.path.insert(0, str(SITE))

project = "geoppp"
release = geoppp.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "reference_pages",
    "typesetting",
]
exclude_patterns = ["_site"]
templates_path = ["_site/templates"]

myst_heading_anchors = 3  # as a Git host names them, so that one link serves both
smartquotes_action = "D"  # dashes only: quotation marks are often part of what one types
highlight_language = "none"

# A `name` in a docstring must resolve. Types such as "path or GeoDataFrame" are plain words.
default_role = "py:obj"
nitpicky = True
nitpick_ignore_regex = [("py:class", ".*")]
add_module_names = False
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = False

html_theme = "furo"
html_title = f"geoppp {release}"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_use_index = html_domain_indices = False  # no page links to them
html_search_scorer = str(SITE / "search_scorer.js")
html_show_search_summary = False  # a browser will not fetch excerpts from local files
html_show_copyright = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
