"""What a run writes, as VTK's own readers see it, and the pictures."""

import csv
import gc
import json
import pickle
import shutil
import subprocess
import weakref

import numpy as np
import pytest
import pyvista
from PIL import Image

import femflow as ff
from tests.reference.cases import heat_mode
from tests.support import solve, unit_mesh


def run(path, dim=2, frames=3, **options):
    return solve(
        unit_mesh(dim, 0.25),
        ff.Diffusion(2),
        heat_mode(0),
        0.02,
        save_at=frames,
        output=path,
        **options,
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_vtk_reads_the_series(dim, tmp_path):
    path = tmp_path / "new folder" / "a <b> & 'é'.PVD"
    solution = run(path, dim)
    reader = pyvista.PVDReader(path)
    assert list(reader.time_values) == [0, 0.01, 0.02]
    for state in solution.states:
        reader.set_active_time_value(state.t)
        for grid in (reader.read()[0], state.to_pyvista()):
            assert grid.integrate_data()["density"][0] == pytest.approx(state.mass, rel=1e-12)
            assert np.array_equal(grid["jacobian"], state.jacobian)
            assert np.array_equal(grid["velocity"][:, :dim].T, state.velocity)
            assert pytest.approx(state.reference) == (grid.points - grid["displacement"])[:, :dim].T


@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView's pvpython")
def test_paraview_integrates_the_mass(tmp_path):
    masses = [run(tmp_path / f"{dim}.pvd", dim).final.mass for dim in (1, 2, 3)]
    (tmp_path / "integrate.py").write_text("""
from paraview import simple, servermanager
for dim in (1, 2, 3):
    reader = simple.OpenDataFile(f"{dim}.pvd")
    total = simple.IntegrateVariables(Input=reader)
    for t in reader.TimestepValues:
        total.UpdatePipeline(t)
        print(servermanager.Fetch(total).GetCellData().GetArray("density").GetValue(0))
""")
    printed = subprocess.check_output(
        [shutil.which("pvpython"), "integrate.py"], cwd=tmp_path, env={"PATH": "/usr/bin"}
    )
    assert np.array(printed.split(), float) == pytest.approx(np.repeat(masses, 3), rel=1e-12)


def test_load_gives_the_whole_run_even_after_a_move(tmp_path):
    expected = run(None)
    run(tmp_path / "a" / "run.pvd")
    loaded = ff.load((tmp_path / "a").rename(tmp_path / "b") / "run.pvd")
    assert loaded.status == "finished" and len(loaded.states) == 3
    with (tmp_path / "b" / "run_frames" / "history.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name, column in expected.history.items():
        assert np.array_equal(loaded.history[name], column)
        assert np.array_equal([float(row[name]) for row in rows], column)
    assert set(loaded.final.mesh.boundaries) == {"left", "right", "bottom", "top"}
    assert loaded.at(0.01).density_at([0.3, 0.4]) == expected.at(0.01).density_at([0.3, 0.4])


def test_a_new_run_replaces_the_old_and_touches_nothing_else(tmp_path):
    first = run(tmp_path / "run.pvd", frames=6)
    others = [tmp_path / "run.vtu", tmp_path / "run_frames" / "notes.txt"]
    for other in others:
        other.write_text("mine")
    run(tmp_path / "run.pvd", frames=2)
    assert len(ff.load(tmp_path / "run.pvd").states) == len(list(tmp_path.glob("*/*.vtu"))) == 2
    assert all(other.read_text() == "mine" for other in others)
    with pytest.raises(ff.InputError, match="Another run"):
        first.states[1]


def test_frames_on_disk_are_not_kept_in_memory(tmp_path):
    positions = []
    solution = run(
        tmp_path / "run.pvd", frames=30, callback=lambda s: positions.append(weakref.ref(s._x))
    )
    gc.collect()
    assert sum(x() is not None for x in positions) <= 2
    assert len(pickle.loads(pickle.dumps(solution)).states) == 30


def test_a_later_format_is_refused_and_nothing_is_unpickled(tmp_path):
    run(tmp_path / "run.pvd")
    marker = tmp_path / "run_frames" / "run.json"
    header = json.loads(marker.read_text())
    marker.write_text(json.dumps(header | {"version": 99}))
    with pytest.raises(ff.InputError, match="version 99.*Upgrade"):
        ff.load(tmp_path / "run.pvd")
    marker.write_text(json.dumps(header))
    np.savez(marker.with_name("frame-000001.npz"), x=np.array([{}], object))
    with pytest.warns(ff.FemflowWarning, match="frame-000001.npz is missing or damaged"):
        assert len(ff.load(tmp_path / "run.pvd").states) == 2


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pictures(dim, tmp_path):
    solution = run(None, dim)
    solution.final.plot(tmp_path / "plain.png")
    solution.final.plot(tmp_path / "mesh.png", mesh=True)
    plain, meshed = (np.asarray(Image.open(tmp_path / name)) for name in ("plain.png", "mesh.png"))
    assert (plain[..., 0] != plain[..., 2]).any() and (plain != meshed).any()
    assert [ax.get_ylabel() for ax in solution.plot().axes] == [
        "energy",
        "mass",
        "smallest Jacobian",
        "peak density",
    ]
    solution.animate(tmp_path / "run.gif")
    assert Image.open(tmp_path / "run.gif").n_frames == 3
    assert "finished at t=0.02" in repr(solution) and len(repr(solution.final)) < 120
