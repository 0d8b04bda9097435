"""A run's state is all that its next step depends on, and no step changes it."""

import dataclasses
import json

import numpy as np
import pytest

import femflow as ff
from femflow._run import restart
from tests.reference.cases import L_SHAPE, cap, heat_mode, r2
from tests.reference.runs import started, stepped
from tests.support import unit_mesh

pytestmark = pytest.mark.filterwarnings("ignore::femflow.FemflowWarning")

SQUARE, DISC, POINTS = unit_mesh(2, 0.12), ff.shapes.disc(1, size=0.16), [[0.3, 0.5], [0.4, 0.2]]
GROWTH = ff.Source(lambda x, rho: 3 * rho * (1 + x[0] - rho))
SWIRL = ff.Drift(lambda x: (-x[1], x[0]))


def tensor(x, rho):
    return [[1 + rho, 0.3 * rho], [0.3 * rho, 1 + 0 * rho]]


# The mesh, the energy, the density, the end and the options.
RUNS = {
    "remeshing": (
        ff.shapes.polygon(L_SHAPE, size=0.15),
        ff.Diffusion(2),
        cap(1.5, 0.5, 0.4),
        0.3,
        {"tracers": [[1.5], [0.5]]},
    ),
    "a growing front": (
        DISC,
        ff.Diffusion(2) + GROWTH + SWIRL,
        cap(0.2, 0, 0.5),
        0.3,
        {"motion": "lagrangian", "tracers": POINTS},
    ),
    "cells that exchange mass": (
        DISC,
        ff.Ceiling(1) + ff.Source(lambda x: 5 * np.exp(-r2(x) / 0.2)),
        1.0,
        0.1,
        {"boundary": "free", "tracers": POINTS},
    ),
    "a carved ball": (
        ff.shapes.box((-1, -1, -1), (1, 1, 1), size=0.2),
        ff.Diffusion(2),
        lambda x: np.maximum(0.5 - r2(x), 0),
        0.1,
        {"tracers": [[0.3], [0.1], [0.2]]},
    ),
    "a moving mobility": (
        DISC,
        ff.Diffusion(2) + GROWTH,
        lambda x: 1 + r2(x),
        0.1,
        {
            "motion": "lagrangian",
            "mobility": lambda x, t: 1 + t + r2(x),
            "scheme": "crank-nicolson",
        },
    ),
    "attraction in the open": (
        DISC,
        ff.Diffusion(2) + ff.Interaction(ff.kernels.Log()),
        1.0,
        0.05,
        {"boundary": "free"},
    ),
    "a moving field": (
        DISC,
        ff.Diffusion() + ff.Chemotaxis(ff.Field("c", decay=1), 4),
        lambda x: 2 + x[0],
        0.3,
        {},
    ),
    "a radius": (
        unit_mesh(1, 0.02),
        ff.Diffusion(2) + ff.Source(lambda rho: rho),
        lambda x: np.maximum(0.2 - x[0] ** 2, 0),
        0.3,
        {"symmetry": "spherical", "tracers": [0.2]},
    ),
    "a hole that closes": (
        ff.shapes.interval(0.5, 1, 20),
        ff.Diffusion(2),
        lambda x: x[0] - 0.5,
        0.3,
        {"symmetry": "axial", "boundary": {"left": "free"}, "tracers": [0.6]},
    ),
    "a peak that is followed": (
        ff.shapes.interval(0, 2, 30),
        ff.Diffusion() + ff.Chemotaxis(ff.Field("c", boundary={"right": 0})),
        lambda x: 30 * np.exp(-2 * r2(x)),
        0.1185,
        {"symmetry": "spherical", "blow_up_at": 1e9, "tracers": [0.2]},
    ),
    "drops that merge": (
        unit_mesh(1, 0.02),
        ff.SurfaceTension(1, contact_angle=0.3),
        lambda x: np.maximum(0.04 - (abs(x[0] - 0.5) - 0.23) ** 2, 0) * (2 + x[0]),
        0.05,
        {"boundary": "free", "tracers": [0.2]},
    ),
    "a drop that slides": (
        DISC,
        ff.SurfaceTension(1, contact_angle=1) + ff.Potential(lambda x: x[0]),
        cap(0, 0, 1),
        0.05,
        {"boundary": "free", "mobility": lambda rho: rho, "tracers": POINTS},
    ),
    "stabilised steps": (
        SQUARE,
        ff.Diffusion(),
        heat_mode(0),
        0.1,
        {"motion": "fixed", "tracers": POINTS},
    ),
    "coefficients of the density": (
        SQUARE,
        ff.Diffusion(nu=0.05) + ff.Drift(lambda x, rho: (rho, x[0])),
        heat_mode(0),
        0.2,
        {
            "mobility": tensor,
            "scheme": "crank-nicolson",
            "boundary": {"right": "outflow"},
            "tracers": POINTS,
        },
    ),
    "species at degree 2": (
        unit_mesh(2, 0.25),
        {
            "u": ff.Diffusion() + ff.Source(lambda u, v: -9 * u * v),
            "v": ff.Diffusion(nu=0.1) + ff.Source(lambda u, v: 9 * u * v),
        },
        {"u": heat_mode(0), "v": 0.1},
        0.2,
        {"degree": 2, "boundary": {"left": ff.Flux({"u": lambda t: 1.0 * (t > 0.1)})}},
    ),
}


def contents(state):
    """All that a restart file would have of a state, as something that can be compared."""
    return {name: np.asarray(value).tobytes() for name, value in restart.arrays_of(state).items()}


@pytest.mark.parametrize("name", RUNS)
def test_two_runs_from_one_state_go_side_by_side_and_leave_it_as_it_was(name):
    *problem, t_end, options = RUNS[name]
    simulation = started(*problem, t_end, **options)
    first = stepped(simulation, simulation.state, t_end, steps=6)
    before, alone = contents(first), stepped(simulation, first, t_end)
    one, other = first, first
    while one.t < t_end:
        one = stepped(simulation, one, t_end, steps=1)
        other = stepped(simulation, other, (one.t + t_end) / 2, steps=1)
    assert contents(one) == contents(alone) != before == contents(first)


@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_is_the_unbroken_one_to_the_last_bit(name, tmp_path):
    mesh, energy, density, t_end, options = RUNS[name]
    path, functions = (
        tmp_path / "run.pvd",
        {k: options[k] for k in options.keys() & {"mobility", "boundary"}},
    )
    whole = ff.solve(mesh, energy, density, t_end, save_at=2, **options)
    stop = whole.history["t"][len(whole.history["t"]) * 2 // 3]
    ff.solve(
        mesh,
        energy,
        density,
        t_end,
        save_at=2,
        output=path,
        callback=lambda s: s.t >= stop,
        **options,
    )
    resumed = ff.resume(path, energy, t_end, **functions)
    assert resumed.states[1].t == stop < t_end and resumed.stats == whole.stats
    for column, values in whole.history.items():
        assert np.array_equal(resumed.history[column], values), column
    assert np.array_equal(resumed.final.density, whole.final.density)
    assert np.array_equal(resumed.final.tracers, whole.final.tracers)


def test_a_state_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        started(SQUARE, ff.Diffusion(), 1.0).state.t = 1.0


def test_a_restart_file_can_name_no_class_but_the_state_s_own(tmp_path):
    ff.solve(SQUARE, ff.Diffusion(), heat_mode(0), 0.01, output=tmp_path / "run.pvd")
    for file in tmp_path.glob("run_frames/restart-*.npz"):
        tree = {"kind": "Popen", "fields": {"args": "true"}}
        np.savez(file, **{**np.load(file), "state": json.dumps(tree)})
    with pytest.raises(ff.InputError, match="not a run that femflow stored.*Popen"):
        ff.resume(tmp_path / "run.pvd", ff.Diffusion(), 0.02)
