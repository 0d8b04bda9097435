"""The Python in the README and the manual runs as written, and their links lead somewhere."""

import re

import pytest
from support import ROOT, keeps_promises

import femflow as ff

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
    links = re.findall(r'(?:\]\(|src=")([\w./-]+)', page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_interface_page_has_every_public_name():
    text = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert [name for name in ff.__all__ if f"`{name}" not in text] == []
