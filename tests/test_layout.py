"""Imports run against the flow of data, and the two rooms know nothing of each other."""

import ast

import pytest
from support import ROOT

LAYERS = [
    {"_errors", "_compiled", "_checks", "_differences", "_progress", "_series"},
    {"_functions", "_geometry"},
    {"_reading", "shapes", "_density", "_sums"},
    {"kernels"},
    {"_terms"},
    {"_stepping"},
    {"_moving", "_fixed"},
    {"_results"},
    {"_run"},
    {"_solve", "_sweep"},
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
