"""Input past a limit, and file systems that refuse."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import pyvista

import femflow as ff
from tests.support import unit_mesh

HEAT = ff.Diffusion()


@pytest.mark.parametrize(
    ("t_end", "options"), [(1, {"save_at": range(10**15)}), (1e300, {"dt": 1e-300})]
)
def test_limits_are_refused_at_once(t_end, options):
    with pytest.raises(ff.InputError, match="the limit is"):
        ff.solve(unit_mesh(1, 0.1), HEAT, 1, t_end, **options)


def test_an_old_restart_that_is_held_does_no_harm(tmp_path, monkeypatch):
    def held(path, missing_ok=False, unlink=Path.unlink):
        if path.name.startswith("restart"):
            raise PermissionError(errno.EACCES, "held")
        unlink(path, missing_ok)

    monkeypatch.setattr(Path, "unlink", held)
    solution = ff.solve(unit_mesh(1, 0.1), HEAT, 1, 1, save_at=6, output=tmp_path / "a.pvd")
    assert solution.status == "finished" and len(list(tmp_path.glob("*/restart*"))) == 6


@pytest.mark.skipif(sys.platform == "win32", reason="it has no flock")
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", flock)
    with pytest.warns(ff.FemflowWarning, match="has no locks"):
        ff.solve(unit_mesh(1, 0.1), HEAT, 1, 1, output=tmp_path / "a.pvd")


CAPPED = """
import resource, femflow as ff
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
tiny = lambda x: 1e-6 + 0 * x[0]
for attempt in (
    lambda: ff.shapes.rectangle((0, 0), (1, 1), size=tiny),
    lambda: ff.shapes.polygon([(0, 0), (1, 0), (0, 1)], size=tiny),
    lambda: ff.shapes.disc(0.1, size=tiny),
    lambda: ff.shapes.annulus(0.1, 0.2, size=tiny),
    lambda: ff.solve(ff.shapes.interval(0, 1, 9), ff.Diffusion(), 1, 1, save_at=range(10**9)),
    lambda: ff.read_mesh("a.vtm"),
    lambda: ff.read_mesh("a.vtkhdf"),
):
    try:
        attempt()
    except ff.InputError as error:
        print("the limit" in str(error))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_huge_input_is_refused_within_a_cap_on_memory(tmp_path):
    image = pyvista.ImageData(dimensions=(900, 900, 900))
    pyvista.MultiBlock([image]).save(tmp_path / "a.vtm")
    with h5py.File(tmp_path / "a.vtkhdf", "w") as file:
        header = {"Version": [1, 0], "Type": np.bytes_("ImageData"), "WholeExtent": image.extent}
        header |= {"Origin": np.zeros(3), "Spacing": np.ones(3), "Direction": np.eye(3).ravel()}
        file.create_group("VTKHDF").attrs.update(header)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    said = subprocess.check_output([sys.executable, "-c", CAPPED], cwd=tmp_path, env=environment)
    assert said.split() == [b"True"] * 7
