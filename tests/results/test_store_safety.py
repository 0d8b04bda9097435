"""The accidents of a working day lose no finished work, and mix up no runs."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista

import femflow as ff
from femflow._results import files
from tests.reference.cases import heat_mode
from tests.support import ROOT, unit_mesh

MESH, HEAT = unit_mesh(1, 0.05), ff.Diffusion()


def run(path, t_end=0.1, energy=HEAT, **options):
    return ff.solve(MESH, energy, heat_mode(0), t_end, **{"save_at": 6, **options}, output=path)


def identical(solution, expected):
    assert [s.t for s in solution.states] == [s.t for s in expected.states]
    assert np.array_equal(solution.final.density, expected.final.density)
    for name, column in expected.history.items():
        assert np.array_equal(solution.history[name], column), name


def listed(path):
    return list(pyvista.get_reader(path).time_values)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pvd"


@pytest.mark.parametrize("folder", ["old_frames", "anything"])
def test_a_renamed_run_gives_its_own_data(folder, path):
    expected = run(None)
    run(path)
    old = path.rename(path.with_name("old.pvd"))
    path.with_name("run_frames").rename(path.with_name(folder))
    run(path, 0.2)
    identical(ff.load(old), expected)
    assert ff.resume(old, HEAT, 0.12).final.t == listed(old)[-1] == 0.12
    assert ff.load(path).final.t == 0.2


def test_a_renamed_run_of_format_1_gives_its_own_data(tmp_path):
    path = shutil.copytree(ROOT / "tests" / "data" / "format-1", tmp_path / "a") / "run.pvd"
    old = shutil.copy(path, path.with_name("old.pvd"))
    orphan = shutil.copy(path, path.with_name("orphan.pvd"))
    path.with_name("run_frames").rename(path.with_name("old_frames"))
    run(path)
    assert ff.load(old).final.t == 0.02
    with pytest.raises(ff.InputError, match="Another run has replaced"):
        ff.load(orphan)


def test_a_pvd_whose_frames_were_replaced_is_refused(path):
    run(path)
    old = path.rename(path.with_name("old.pvd"))
    run(path, 0.2)
    with pytest.raises(ff.InputError, match="Another run has replaced"):
        ff.load(old)


def test_a_second_live_run_is_refused(path):
    refused = []

    def intrude(state):
        for second in (lambda: run(path), lambda: ff.resume(path, HEAT, 1)):
            with pytest.raises(ff.InputError, match="still writing"):
                second()
        refused.append(ff.load(path).status)

    run(path, callback=intrude)
    identical(ff.load(path), run(None))
    assert refused[0] == "stopped"


def test_the_lock_of_a_killed_process_blocks_nothing(path):
    script = (
        "import femflow as ff, sys; ff.solve(ff.shapes.interval(0, 1, 9), ff.Diffusion(), 1, 1, "
        "output=sys.argv[1], callback=lambda _: (print(flush=True), input()))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as process:
        process.stdout.readline()
        with pytest.raises(ff.InputError, match="still writing"):
            run(path)
        process.kill()
    assert run(path).status == "finished"


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
@pytest.mark.parametrize(
    ("name", "kept"), [("frame-000002", 5), ("frame-000005", 5), ("restart-000005", 6)]
)
@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-90], lambda b: b[:200] + bytes(400) + b[600:]]
)
def test_one_damaged_file_costs_one_frame(name, kept, damage, motion, path, recwarn):
    expected = run(None, 0.14, save_at=8, motion=motion)
    run(path, 0.14, save_at=8, motion=motion, callback=lambda state: state.t > 0.0999999)
    file = path.with_name("run_frames") / f"{name}.npz"
    file.write_bytes(damage(file.read_bytes()))
    assert len(ff.load(path).states) == kept
    resumed = ff.resume(path, HEAT, 0.14)
    assert recwarn.list and all(name in str(warning.message) for warning in recwarn)
    for solution in (resumed, ff.load(path)):
        assert np.array_equal(solution.history["energy"], expected.history["energy"])
        assert [s.t for s in solution.states] == listed(path)
        assert len(solution.states) == 8 - (name == "frame-000002")


def test_a_pvd_that_lost_its_end_still_opens(path):
    expected = run(None)
    run(path)
    path.write_bytes(path.read_bytes()[:-60] + bytes(20))
    identical(ff.load(path), expected)


def test_every_file_is_synced_before_it_is_renamed(path, monkeypatch):
    synced, renamed, fsync, replace = set(), [], os.fsync, os.replace

    def rename(source, target):
        renamed.append(os.stat(source).st_ino in synced)
        synced.clear()
        replace(source, target)

    monkeypatch.setattr(os, "fsync", lambda fd: (synced.add(os.fstat(fd).st_ino), fsync(fd)))
    monkeypatch.setattr(os, "replace", rename)
    run(path)
    assert len(renamed) > 18 and all(renamed)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError, SystemExit])
def test_an_error_in_a_function_keeps_its_type_and_carries_the_run(kind, stored, path):
    seen = []

    def potential(x):
        if len(seen) >= 7:  # the mesh runs some steps ahead of the callback
            raise kind
        return x[0]

    energy = HEAT + ff.Potential(potential)
    with pytest.raises(kind) as caught:
        run(path if stored else None, energy=energy, callback=lambda state: seen.append(state.t))
    for solution in (caught.value.solution, *([ff.load(path)] if stored else [])):
        assert solution.status == "stopped"
        assert solution.final.t == solution.history["t"][-1] == seen[-1]


@pytest.mark.parametrize("writes", range(9, 15))
def test_ctrl_c_in_the_middle_of_a_frame(writes, path, monkeypatch):
    replace, count = os.replace, iter(range(1000))

    def interrupted(source, target):
        if next(count) == writes:
            raise KeyboardInterrupt
        replace(source, target)

    expected = run(None)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", interrupted)
        run(path)
    identical(ff.resume(path, HEAT, 0.1), expected)


@pytest.mark.parametrize(
    ("other", "part"),
    [
        (ff.Diffusion(3, 2.0), "pressure"),
        (ff.Diffusion(2) + ff.Potential(lambda x: x[0] - 0.5), "potential"),
        (ff.Diffusion(2) + ff.Interaction(ff.kernels.Radial(lambda r: r**2 - 1 / 6)), "kernel"),
    ],
)
def test_resume_refuses_an_energy_that_only_agrees_at_the_last_frame(other, part, path):
    ff.solve(MESH, ff.Diffusion(2), 1.0, 0.1, output=path)
    with pytest.raises(ff.InputError, match=f"The {part} .*started with"):
        ff.resume(path, other, 0.2)
    assert ff.resume(path, ff.Diffusion(2, 0.25) + ff.Diffusion(2, 0.75), 0.2).status == "finished"


@pytest.mark.skipif(sys.platform != "linux", reason="counts bytes as Linux does")
def test_the_bytes_written_grow_with_the_frames_and_no_faster(path):
    def written(frames):
        before = int(Path("/proc/self/io").read_text().split()[3])
        run(path, save_at=frames)
        return int(Path("/proc/self/io").read_text().split()[3]) - before

    run(path)
    assert written(400) < 10.5 * written(40)


def hold(monkeypatch, suffix, held):
    """As Windows does to a file that a viewer has open."""

    def guarded(function, place):
        def call(*arguments, **options):
            writing = function.__name__ != "open" or "+" in "".join(arguments[1:2])
            if held() and writing and Path(arguments[place]).suffix == suffix:
                raise PermissionError(errno.EACCES, "It is in use")
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(os, "replace", guarded(os.replace, 1))
    monkeypatch.setattr(Path, "unlink", guarded(Path.unlink, 0))
    monkeypatch.setattr(Path, "open", guarded(Path.open, 0))


@pytest.mark.parametrize("suffix", [".csv", ".pvd"])
@pytest.mark.parametrize(("start", "end"), [(-1, 0.07), (0.03, 0.07), (0.03, 1)])
def test_a_file_that_a_viewer_holds_does_not_end_the_run(
    suffix, start, end, path, monkeypatch, recwarn
):
    expected, times = run(None), [0.0]
    run(path, 0.3)
    with monkeypatch.context() as patch:
        hold(patch, suffix, lambda: start < times[-1] < end)
        run(path, callback=lambda state: times.append(state.t))
    assert ["holds it open" in str(warning.message) for warning in recwarn] == [True] * (end == 1)
    identical(ff.load(path), expected)
    if end == 1:
        ff.resume(path, HEAT, 0.1)
    table = np.genfromtxt(path.with_name("run_frames") / "history.csv", delimiter=",", names=True)
    assert np.array_equal(table["t"], expected.history["t"]) and len(listed(path)) == 6


def test_a_failure_of_the_very_last_write_carries_the_run(path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(path, 0.1, callback=lambda state: state.t > 0.0999999)
    monkeypatch.setattr(files, "write_arrays", full)
    with pytest.raises(ff.SolverError, match="No space") as caught:
        ff.resume(path, HEAT, 0.1)
    assert caught.value.solution.final.t == 0.1
