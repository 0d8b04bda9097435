"""One transfer takes every species, the past steps and the tracers to another mesh."""

import numpy as np
import pytest

import femflow as ff
from femflow._fixed.method import FixedSetup
from femflow._fixed.transfer import Projection
from femflow._moving.remeshing import Remeshing
from femflow._results.state import State
from tests.reference.cases import barenblatt, l1_error, lattice
from tests.reference.runs import started, stepped
from tests.support import unit_mesh

TRACER = np.array([[0.3], [0.6]])


def wave(x, t, rate=0.0):
    """A solution of the heat equation with the source `rate` × ρ."""
    return np.exp(rate * t) * (2 + np.exp(-(np.pi**2) * t) * np.cos(np.pi * x[0]))


def two_species(size, degree):
    energy = {"u": ff.Diffusion(), "v": ff.Diffusion() + ff.Source(lambda v: 2 * v)}
    density = dict.fromkeys(energy, lambda x: wave(x, 0))
    options = {"degree": degree, "tracers": {"u": TRACER}, "tol": 1e-7}
    return started(unit_mesh(2, size), energy, density, 0.1, **options)


def shown(state):
    return State(state.t, state.energy.energy, state.method.snapshot(state))


def to_mesh_of(simulation):
    method = simulation.state.method
    seeds = [
        part.tracers and part.tracers.seeds for part in method.snapshot(simulation.state).parts
    ]
    return Projection(
        FixedSetup(method.system, method.discretisation.scheme, seeds), method.geometry
    )


@pytest.mark.parametrize(
    ("old", "new", "error"), [(1, 1, 3e-3), (1, 2, 3e-3), (2, 1, 3e-3), (2, 3, 1e-4), (3, 3, 1e-5)]
)
def test_a_refinement_of_two_species_at_any_degree(old, new, error):
    coarse, fine = two_species(0.14, old), two_species(0.09, new)
    before = stepped(coarse, coarse.state, 0.05)
    after = to_mesh_of(fine).apply(before)
    assert after.t == 0.05 and after.transfers == 1 and len(after.past) == 2
    assert after.method.masses(after) == pytest.approx(before.method.masses(before), rel=1e-13)
    assert shown(after).tracers["u"] == pytest.approx(shown(before).tracers["u"], abs=1e-12)

    state = stepped(fine, after, 0.1)
    final, row, points = shown(state), state.method.history_row(state), lattice([0, 0], [1, 1])
    assert row.mass - row.produced == pytest.approx(before.first_mass, rel=1e-12)
    for name, rate in (("u", 0), ("v", 2)):
        assert l1_error(final[name], points, wave(points, 0.1, rate)) < error

    def mass_on_the_left(x, t):  # of a tracer, which no mass passes
        return 2 * x + np.exp(-(np.pi**2) * t) * np.sin(np.pi * x) / np.pi

    assert mass_on_the_left(final.tracers["u"][0], 0.1) == pytest.approx(
        mass_on_the_left(TRACER[0], 0), rel=10 * error
    )


def test_the_past_steps_spare_a_new_mesh_its_short_first_steps():
    coarse, fine = two_species(0.14, 3), two_species(0.09, 3)
    before = stepped(coarse, coarse.state, 0.1, steps=25)
    after = stepped(fine, to_mesh_of(fine).apply(before), 0.1, steps=1)
    assert after.past[0].dt > 10 * fine.state.control.next_dt


@pytest.mark.parametrize("degree", [None, 1, 2])
def test_a_moving_front_goes_on_after_a_remeshing_or_a_handover(degree):
    """Barenblatt's solution carries each point outwards as its front's radius grows."""
    (start, radius), (end, final_radius) = barenblatt(2, 2, 0.1, 0), barenblatt(2, 2, 0.1, 0.4)
    problem, point = (
        (ff.shapes.disc(1.3 * final_radius, size=0.07), ff.Diffusion(2), start, 0.4),
        [[0.3], [0.2]],
    )
    moving = started(*problem, motion="lagrangian", tracers=point)
    before = stepped(moving, moving.state, 0.2)
    target = (
        moving
        if degree is None
        else started(*problem, motion="fixed", degree=degree, tracers=point)
    )
    transfer = Remeshing(before.method.setup, "") if degree is None else to_mesh_of(target)
    after = transfer.apply(before)
    assert len(after.past) == (2 if degree is None else 0)
    assert shown(after).mass == pytest.approx(shown(before).mass, rel=1e-13)

    final, points = shown(stepped(target, after, 0.4)), lattice([-2, -2], [2, 2])
    assert l1_error(final, points, end(points)) < 1e-2
    assert final.tracers == pytest.approx(np.multiply(point, final_radius / radius), rel=3e-3)
