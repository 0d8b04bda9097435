"""`solution.stats` counts the work that was done."""

import pickle

import numpy as np
import pytest

import femflow as ff
from femflow._stepping import linear
from tests.reference.cases import cap, heat_mode
from tests.support import unit_mesh


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
def test_the_counts_are_those_of_the_calls(motion, monkeypatch):
    calls = []
    for solver in (linear.Direct, linear.Unsymmetric):
        own = solver.factor
        monkeypatch.setattr(solver, "factor", lambda *a, own=own: calls.append(1) or own(*a))
    stats = ff.solve(
        unit_mesh(2, 0.1),
        ff.Diffusion(),
        heat_mode(0),
        0.01,
        dt=1e-3,
        motion=motion,
        regularizer=ff.Laplacian(0),
    ).stats
    assert stats["factorizations"] == len(calls) > 0
    assert (stats["steps"], stats["rejected"], stats["remeshings"]) == (10, 0, 0)
    assert 20 <= stats["evaluations"] <= 100


def test_stabilised_steps_count_their_stages_and_factor_nothing():
    stats = ff.solve(unit_mesh(2, 0.03), ff.Diffusion(), heat_mode(0), 0.05, motion="fixed").stats
    assert stats["factorizations"] == 0 and stats["evaluations"] > 3 * stats["steps"]


def test_a_pulse_costs_rejected_steps():
    wall = {"left": ff.Flux(lambda t: 1.0 * (t > 0.5))}
    assert ff.solve(unit_mesh(1, 0.02), ff.Diffusion(), 1.0, 1, boundary=wall).stats["rejected"] > 0


def test_they_are_stored_and_go_on_when_a_run_is_resumed(tmp_path):
    run, path = (unit_mesh(2, 0.08), ff.Diffusion(2), cap(0.4, 0.5, 0.3), 0.1), tmp_path / "a.pvd"
    whole = ff.solve(*run, save_at=3)
    part = ff.solve(*run, save_at=3, output=path, callback=lambda state: state.t >= 0.05)
    assert ff.load(path).stats == part.stats != whole.stats
    assert (
        ff.resume(path, run[1], 0.1).stats == pickle.loads(pickle.dumps(whole)).stats == whole.stats
    )
    assert whole.stats["remeshings"] == np.sum(whole.history["remeshed"]) > 0
