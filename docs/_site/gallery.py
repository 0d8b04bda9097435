"""A page for each script of the gallery, with its picture beside it. No script is run.

The pictures are those that ``make gallery`` has put in ``docs/img``. A link to a script, on any
page, leads to that script's page.
"""

import re
from pathlib import Path

from .contents import toctree

_DOCS = Path(__file__).parents[1]
_SCRIPT = re.compile(r"\]\(\.\./((?:demos|benchmarks/paper)/(\w+)\.py)\)")
_ROW = re.compile(r"^\| \[`\w+`" + _SCRIPT.pattern + r": (.*?) \| (<img .*?>) \|$", re.M)
_PAGE = """---
html_theme.sidebar_secondary.remove: true
---

# {name}

{caption}. The script is `{path}`, and you can {{download}}`download it </../{path}>`.

````{{container}} script
![{caption}](/img/{name}.png)

```{{literalinclude}} /../{path}
```
````
"""


def _write_pages(app) -> None:
    folder = _DOCS / "generated" / "scripts"
    folder.mkdir(parents=True, exist_ok=True)
    for old in folder.glob("*.md"):
        old.unlink()
    for path, name, caption, _ in _ROW.findall((_DOCS / "gallery.md").read_text("utf-8")):
        page = _PAGE.format(name=name, caption=caption, path=path)
        (folder / f"{name}.md").write_text(page, "utf-8")


def _link_to_pages(app, name: str, source: list[str]) -> None:
    text = source[0]
    if name == "gallery":
        text += toctree([f"generated/scripts/{row[1]}" for row in _ROW.findall(text)])
        text = _ROW.sub(r"| [`\2`](../\1): \3 | [![\2](img/\2.png)](../\1) |", text)
    source[0] = _SCRIPT.sub(r"](/generated/scripts/\2.md)", text)


def setup(app) -> dict[str, bool]:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _link_to_pages)
    return {"parallel_read_safe": True}
