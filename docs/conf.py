"""Settings for Sphinx. `make docs` builds the site."""

import sys
from pathlib import Path

import pdba_ops

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project, release = "pdba_ops", pdba_ops.__version__
author = copyright = "The pdba_ops developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "gallery", "mathml"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, as quotes often belong to code

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False  # keeps parameters that share a description together
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"pdba_ops {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False
