"""A run that is cut off at any moment opens, and resumes to the result of an unbroken one."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import L_SHAPE, cap, heat_mode
from tests.support import ROOT, imbalance, keeps_promises, unit_mesh

FLOOD = ff.shapes.polygon(L_SHAPE, size=0.15), ff.Diffusion(2), cap(1.5, 0.5, 0.4), 0.4
PROBLEMS = {
    "remeshing": (FLOOD, {}),
    "curved": (
        (ff.shapes.annulus(0.4, 1, size=0.15), ff.Diffusion(), lambda x: 2 + x[0], 0.2),
        {"scheme": "crank-nicolson"},
    ),
    "interaction": (
        (
            ff.shapes.disc(1, size=0.15),
            ff.Diffusion(2) + ff.Interaction(ff.kernels.Log()),
            1.0,
            0.03,
        ),
        {"boundary": "free"},
    ),
    "fixed mesh": (FLOOD, {"motion": "fixed"}),
    "fixed steps": (
        (unit_mesh(3, 0.25), ff.Diffusion(), heat_mode(0), 0.05),
        {"dt": 0.003, "regularizer": ff.Laplacian(0.01, "map"), "boundary": {"top": "pinned"}},
    ),
}


def same(solution, expected, extra=None):
    """`extra` is the time of a frame that an interruption added."""
    assert solution.status == "finished"
    times = {s.t for s in solution.states} - {extra}
    assert sorted(times) == [s.t for s in expected.states if s.t != extra]
    assert solution.final.mesh.p == pytest.approx(expected.final.mesh.p, abs=1e-11)
    assert solution.history["energy"] == pytest.approx(expected.history["energy"], rel=1e-11)


@pytest.mark.parametrize("name", PROBLEMS)
def test_after_an_interrupt(name, tmp_path):
    (_, energy, _, t_end), options = arguments, _ = PROBLEMS[name]

    def interrupt(state):
        if state.t > 0.6 * t_end:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        ff.solve(*arguments, save_at=9, output=tmp_path / "run.pvd", callback=interrupt, **options)
    stored = ff.load(tmp_path / "run.pvd")
    assert (
        stored.status == "stopped" and stored.final.t == caught.value.solution.final.t > 0.6 * t_end
    )
    resumed = ff.resume(tmp_path / "run.pvd", energy, t_end)
    same(resumed, ff.solve(*arguments, save_at=9, **options), stored.final.t)


@pytest.mark.parametrize(
    ("frames", "how"),
    [(17, "SIGKILL"), (30, "SIGINT")]
    + [pytest.param(n, "SIGKILL", marks=pytest.mark.slow) for n in (1, 60)],
)
@pytest.mark.unshaken
def test_after_a_signal(frames, how, tmp_path):
    path = tmp_path / "run.pvd"
    script = (
        f"from {__name__} import *; signal.signal(signal.SIGINT, signal.default_int_handler); "
        f"ff.solve(*FLOOD, save_at=120, output={str(path)!r})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.DEVNULL,
    ) as process:
        while process.poll() is None and not any(tmp_path.glob(f"*/frame-{frames:06d}.npz")):
            time.sleep(0.001)
        process.send_signal(getattr(signal, how))
    stored = ff.load(path)
    assert frames <= len(stored.states) < 120
    same(ff.resume(path, *FLOOD[1::2]), ff.solve(*FLOOD, save_at=120), stored.final.t)


@pytest.mark.parametrize("writes", range(9, 19))
def test_after_a_full_disk_at_each_write_of_a_frame(writes, tmp_path, monkeypatch):
    arguments, path = (unit_mesh(1, 0.1), ff.Diffusion(), heat_mode(0), 0.1), tmp_path / "run.pvd"
    replace, left = os.replace, iter(range(writes))

    def filling(source, target):
        if tmp_path in type(tmp_path)(target).parents and next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with (
        monkeypatch.context() as patch,
        pytest.raises(ff.SolverError, match="No space.*resume") as caught,
    ):
        patch.setattr(os, "replace", filling)
        ff.solve(*arguments, save_at=6, output=path)
    assert caught.value.solution.final.t >= ff.load(path).final.t
    same(ff.resume(path, *arguments[1::2]), ff.solve(*arguments, save_at=6))


def test_a_finished_run_goes_further_with_its_own_energy_alone(tmp_path):
    path = tmp_path / "run.pvd"
    ff.solve(unit_mesh(1, 0.01), ff.Diffusion(), heat_mode(0), 0.05, output=path)
    with pytest.raises(ff.InputError, match="energy that the run was started with"):
        ff.resume(path, ff.Diffusion(2), 0.1)
    with pytest.raises(ff.InputError, match="has reached t = 0.05"):
        ff.resume(path, ff.Diffusion(), 0.01)
    x = np.linspace(0, 1, 9)[None]
    assert ff.resume(path, ff.Diffusion(), 0.1).final.density_at(x) == pytest.approx(
        heat_mode(0.1)(x), abs=1e-3
    )


@pytest.mark.parametrize(
    "stored",
    ["format-1", *(f"format-{n}/{own}" for n in range(2, 7) for own in ("lagrangian", "fixed"))],
)
def test_every_stored_format_opens_and_resumes(stored, tmp_path):
    """The stored run is the heat equation's slowest mode on the unit square, to t = 0.02."""
    path = shutil.copytree(ROOT / "tests" / "data" / stored, tmp_path / "old") / "run.pvd"
    loaded, point = ff.load(path), np.array([0.2, 0.3])
    assert [state.t for state in loaded.states] == [0, 0.02] and loaded.status == "finished"
    for state in (loaded.final, ff.resume(path, ff.Diffusion(), 0.05).final):
        assert state.density_at(point) == pytest.approx(heat_mode(state.t)(point), abs=0.02)


def test_an_open_run_of_format_2_resumes_with_its_balance(tmp_path):
    """It has the value 2 on the left, the flux ½ on the right, and the sink −ρ."""
    path = shutil.copytree(ROOT / "tests" / "data" / "format-2-open", tmp_path / "old") / "run.pvd"
    assert ff.load(path).final.flux("right") == pytest.approx(0.5)
    solution = ff.resume(path, ff.Diffusion() + ff.Source(lambda rho: -rho), 20)
    assert imbalance(solution) < 1e-12
    assert solution.final.density_at(1.0) == pytest.approx((2 + np.sinh(1) / 2) / np.cosh(1), 1e-3)


def test_a_run_of_format_2_keeps_its_own_springs_on_a_curved_wall(tmp_path):
    """It is the heat equation from 2 + x in the unit disc, to t = 0.1."""
    path = shutil.copytree(ROOT / "tests" / "data" / "format-2-curved", tmp_path / "a") / "run.pvd"
    solution = keeps_promises(ff.resume(path, ff.Diffusion(), 3))
    assert solution.history["moving"].all()
    assert solution.final.density == pytest.approx(2, rel=0.05)


def test_a_measured_stage_of_format_6_resumes(tmp_path):
    """From t = 1 to 2, a unit source by nodes has fed two layers in series, which have probes.

    Their mobility is a raster of 1 and 3, and both ends have the value 1. At rest, 3/8 of the
    supply leaves on the left.
    """
    stored = ROOT / "tests" / "data" / "format-6-measured"
    path = shutil.copytree(stored, tmp_path / "old") / "run.pvd"
    loaded = ff.load(path)
    assert [state.t for state in loaded.states] == [1, 2] and [*loaded.probes] == ["well", "left"]
    probes = ff.resume(path, ff.Diffusion(), 5).probes
    assert probes["well"]([1.0, 2.0]) == pytest.approx(loaded.probes["well"]([1.0, 2.0]))
    assert probes["left"](5.0) == pytest.approx(-3 / 8, rel=1e-2)


def test_resume_takes_new_times(tmp_path):
    ff.solve(
        unit_mesh(1, 0.1), ff.Diffusion(), heat_mode(0), 0.01, save_at=3, output=tmp_path / "a.pvd"
    )
    solution = ff.resume(tmp_path / "a.pvd", ff.Diffusion(), 1, save_at=3)
    assert [state.t for state in solution.states] == [0, 0.005, 0.01, 0.5, 1]


def test_a_drift_beside_a_mobility_of_the_density_resumes_exactly(tmp_path):
    terms, path = ff.Diffusion(nu=0.05) + ff.Drift([1.0]), tmp_path / "run.pvd"
    run = ff.shapes.interval(0, 1, 20), terms, lambda x: 2 + np.cos(np.pi * x[0]), 0.3
    options = {"mobility": lambda rho: rho}
    whole = ff.solve(*run, motion="fixed", **options)
    ff.solve(*run, motion="fixed", output=path, callback=lambda state: state.t > 0.1, **options)
    resumed = ff.resume(path, terms, 0.3, **options)
    assert resumed.final.density == pytest.approx(whole.final.density, rel=1e-10)


def test_a_resumed_run_still_warns_of_a_frame_from_before_it_was_cut_off(tmp_path):
    """The narrow start is far out in the first frame, and has long been forgotten at the end."""
    run = unit_mesh(1, 0.05), ff.Diffusion(), lambda x: np.exp(-(((x[0] - 0.5) / 0.03) ** 2)), 1.0
    options = {"save_at": [1e-4], "motion": "fixed", "output": tmp_path / "run.pvd"}
    ff.solve(*run, callback=lambda state: state.t > 0.1, **options)
    with pytest.warns(ff.FemflowWarning, match="too coarse: at t = 0.0001"):
        ff.resume(tmp_path / "run.pvd", ff.Diffusion(), 1.0)
