"""A page for each public name, from its docstring, and a link to it wherever the name stands."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref

import femflow as ff

from .contents import toctree

_FOLDER = Path(__file__).parents[1] / "generated" / "names"
_PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (ff, ff.shapes, ff.kernels)
    for name in module.__all__
    if callable(value := getattr(module, name))
}
# Users get these from femflow, and so need their members but not their constructors.
_RESULTS = "Solution", "State", "Fit", "Modes", "Branch", "Event", "ProbeRecord"
_BY_LAST_NAME = {name.rpartition(".")[2]: name for name in _PUBLIC}
_INTERNAL = "follow, weights, curve"  # a probe's methods that only femflow calls
_MENTION = re.compile(r"(ff\.)?(?:(shapes|kernels)\.)?(\w+)(\((?:(?!\) \+).)*\))?")  # not a sum


def _write_pages(app) -> None:
    _FOLDER.mkdir(parents=True, exist_ok=True)
    for old in _FOLDER.glob("*.rst"):
        old.unlink()
    for name, value in _PUBLIC.items():
        title = name.removeprefix("femflow.")
        if value.__name__ in _RESULTS:
            body = f".. autoclass:: {name}()\n   :members:\n   :exclude-members: {_INTERNAL}\n"
            body += "   :special-members: __getitem__, __call__\n"
        else:
            body = f".. auto{'class' if inspect.isclass(value) else 'function'}:: {name}\n"
        (_FOLDER / f"{_file_of(name)}.rst").write_text(
            f"{title}\n{'=' * len(title)}\n\n{body}", "utf-8"
        )


def _file_of(name: str) -> str:
    """Give a page's file name, which is unique even where the case of letters is lost."""
    return f"{name}-class" if inspect.isclass(_PUBLIC[name]) else name


def _list_pages(app, name: str, source: list[str]) -> None:
    if name == "interface":
        source[0] += toctree([f"generated/names/{_file_of(name)}" for name in _PUBLIC])


def _escape_formulas(app, what, name, value, options, lines: list[str]) -> None:
    """Keep the bars and the stars of a docstring's formulas from being read as markup."""
    is_example = False
    for k, line in enumerate(lines):
        is_example = line.lstrip().startswith(">>>") or (is_example and bool(line))
        if not is_example:
            parts = line.split("``")
            parts[::2] = [re.sub(r"([|*])", r"\\\1", part) for part in parts[::2]]
            # Markup must end before a word does, so a plural's s is joined on by an unseen space.
            parts[2::2] = [re.sub(r"^(?=\w)", r"\\ ", part) for part in parts[2::2]]
            lines[k] = "``".join(parts)


def _link_names(app, tree: nodes.document) -> None:
    """Link each piece of code in the text that is a public name, or a call of one.

    A name in lower case, such as ``fit``, may be a variable. It counts only with its module, with
    arguments, or on the page of all the names.
    """
    is_list = app.env.docname == "interface"
    for code in list(tree.findall(nodes.literal)):
        match = _MENTION.fullmatch(code.astext())
        if not match or isinstance(code.parent, nodes.reference | pending_xref | nodes.title):
            continue
        target = _BY_LAST_NAME.get(match[3])
        is_clear = is_list or match[1] or match[2] or match[4] or match[3][0].isupper()
        if (
            target
            and (is_clear or match[3] == "solve")
            and not app.env.docname.endswith(_file_of(target))
        ):
            link = pending_xref(
                "", refdomain="py", reftype="obj", reftarget=target, refexplicit=True
            )
            code.replace_self(link)
            link += code


def setup(app) -> dict[str, bool]:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_pages)
    app.connect("autodoc-process-docstring", _escape_formulas, priority=400)
    app.connect("doctree-read", _link_names)
    return {"parallel_read_safe": True}
