"""Input past a limit, and file systems that refuse."""

import errno
import sys
from pathlib import Path

import pytest
from support import unit_mesh

import femflow as ff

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
