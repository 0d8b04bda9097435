"""The site's navigation, from the lists of links that the Markdown pages have anyway.

A page of contents lists its pages as items that begin with a link. So it reads well in the
repository too, where a table of contents in Sphinx's own syntax would not.
"""

import re

CONTENTS = "index", "start", "how-to", "reference", "explanation"
_ITEM = re.compile(r"^- \[[^\]]+\]\(([\w-]+)\.md\)", re.M)


def listed(text: str) -> list[str]:
    """Give the names of the pages that the ``text`` of a page of contents lists."""
    return _ITEM.findall(text)


def toctree(pages: list[str]) -> str:
    """Give the MyST for a hidden table of contents."""
    return "\n\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def _add_toctree(app, name: str, source: list[str]) -> None:
    if name in CONTENTS:
        source[0] += toctree(listed(source[0]))


def setup(app) -> dict[str, bool]:
    app.connect("source-read", _add_toctree)
    return {"parallel_read_safe": True}
