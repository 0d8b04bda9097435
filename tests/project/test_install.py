"""Installed outside the checkout, from a wheel and from a git URL, the package solves."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

SCRIPT = """
import sys
import femflow as ff
assert not {"pyvista", "matplotlib"} & set(sys.modules)
ff.solve(ff.shapes.interval(0, 2, 10), ff.Diffusion(2), lambda x: 1 + x[0], 0.1, output="run.pvd")
print(ff.__file__, ff.load("run.pvd").final.mass, sep="\\n")
"""


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_an_installed_copy(source, tmp_path):
    def python(*arguments, **options):
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, text=True, **options
        )

    if source == "wheel":
        subprocess.run(
            [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
            cwd=ROOT,
            check=True,
        )
        package = str(next(tmp_path.glob("*.whl")))
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        "site",
        package,
    )
    file, mass = python("-c", SCRIPT, env=os.environ | {"PYTHONPATH": "site"}).splitlines()
    assert file.startswith(str(tmp_path)) and float(mass) == pytest.approx(4)
    assert (tmp_path / "site" / "femflow" / "py.typed").exists()
