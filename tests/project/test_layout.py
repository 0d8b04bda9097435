"""Imports run against the flow of data, and the two meshes know nothing of each other.

Each demo stands alone, so that a user can copy it.
"""

import ast
import graphlib
import re
import sys

import pytest

from tests.support import ROOT

LAYERS = [
    {
        "_errors",
        "_blas",
        "_cache",
        "_compiled",
        "_compiling",
        "_checks",
        "_clock",
        "_differences",
        "_probe",
        "_progress",
        "_raster",
        "_series",
    },
    {"_functions", "_geometry"},
    {"_space"},
    {"_reading", "shapes", "_density", "_sums"},
    {"kernels"},
    {"_terms"},
    {"_stepping"},
    {"_moving", "_fixed"},
    {"_results"},
    {"_run"},
    {"_adjoint"},
    {"_solve", "_sweep"},
    {"_fitting"},
    {"_stability"},
    {"__init__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
MODULES = sorted(path.relative_to(ROOT / "femflow") for path in (ROOT / "femflow").rglob("*.py"))


@pytest.mark.parametrize("part", sorted(RANK))
def test_imports_run_one_way(part):
    for path in MODULES:
        own = path.parts[0].removesuffix(".py")
        assert own in RANK
        if own != part:
            continue
        for node in ast.walk(ast.parse((ROOT / "femflow" / path).read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    other = name.partition(".")[0]
                    assert other == own or RANK[other] < max(RANK[own], 1), f"{path} imports {name}"


def imported(path):
    """The modules of femflow that one imports, for its types too."""
    for node in ast.walk(ast.parse((ROOT / "femflow" / path).read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            place = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            named = [place / alias.name for alias in node.names]
            yield from {own.with_suffix(".py") for own in [*named, place] if own.name} & {*MODULES}


def test_no_imports_run_in_a_circle():
    graphlib.TopologicalSorter({path: set(imported(path)) for path in MODULES}).prepare()


@pytest.mark.parametrize("part", ["_space", "_terms", "_stepping", "_moving", "_fixed", "_run"])
def test_the_core_reaches_into_no_other_module_s_private_attributes(part):
    for path in (ROOT / "femflow" / part).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and re.match(
                "_(?!_|replace|asdict|fields)", node.attr
            ):
                assert ast.unparse(node.value) == "self", f"{path.name}: {ast.unparse(node)}"


@pytest.mark.parametrize("path", sorted((ROOT / "demos").rglob("*.py")), ids=lambda path: path.name)
def test_a_demo_stands_alone(path):
    """It imports nothing from demos, tests or benchmarks, and names the mesh files it needs."""
    allowed = {"femflow", "numpy", "scipy", "matplotlib", *sys.stdlib_module_names}
    text = path.read_text("utf-8")
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            assert {alias.name.partition(".")[0] for alias in node.names} <= allowed
        elif isinstance(node, ast.ImportFrom):
            assert not node.level and node.module.partition(".")[0] in allowed
    assert path.parent.name == "demos" and '__name__ == "__main__"' in text
    assert "__file__" not in text and ast.get_docstring(tree)
    for mesh in re.findall(r'"(meshes/.*?)"', text):
        assert mesh in ast.get_docstring(tree) and (ROOT / mesh).exists()


def test_only_the_stepping_layer_gives_a_state_another_clock_past_or_control():
    for path in MODULES:
        for node in ast.walk(ast.parse((ROOT / "femflow" / path).read_text("utf-8"))):
            is_replace = isinstance(node, ast.Call) and ast.unparse(node.func) == "replace"
            if is_replace and {word.arg for word in node.keywords} & {"t", "past", "control"}:
                assert path.parts[0] == "_stepping", f"{path}: {ast.unparse(node)}"
