"""The Python in the README and the manual runs as written, and their links lead somewhere."""

import doctest
import re

import numpy as np
import pytest

import femflow as ff
from tests.support import ROOT, keeps_promises

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))


@pytest.mark.parametrize("page", list(filter(python_in, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    exec(python_in(page), {"__name__": "__main__"})
    outputs = re.findall(r'output="(.*?)"', python_in(page))
    assert outputs or "assert" in python_in(page)
    for output in outputs:
        assert keeps_promises(ff.load(output)).status == "finished"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    links = re.findall(r'(?:\]\(|src=")(?!https://)([\w./-]+)', prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_gallery_has_every_demo():
    text = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    demos = sorted(script.name for script in (ROOT / "demos").glob("*.py"))
    assert [name for name in demos if f"(../demos/{name}): " not in text] == []


PUBLIC = {
    name: getattr(module, name)
    for module in (ff, ff.shapes, ff.kernels)
    for name in module.__all__
    if callable(getattr(module, name))
}


def test_the_interface_page_has_every_public_name():
    text = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert [name for name in PUBLIC if f"`{name}`" not in text] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"ff": ff, "np": np}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted and not failed
