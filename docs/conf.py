"""The settings of the manual's site, which `make docs` builds with no network."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

import femflow  # noqa: E402

project, release = "femflow", femflow.__version__
copyright = "the femflow developers, under the MIT licence"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "_site.contents",
    "_site.formulas",
    "_site.gallery",
    "_site.reference",
]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = "femflow"
html_static_path = ["_site/static"]
html_css_files = ["femflow.css"]
html_copy_source = False
html_sidebars = {"index": [], "gallery": [], "generated/scripts/*": []}
html_theme_options = {
    "secondary_sidebar_items": ["page-toc"],
    "footer_start": ["copyright"],
    "footer_end": [],
}
