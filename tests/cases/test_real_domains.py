"""With the defaults, awkward domains get the answer of an independent solver or of a formula."""

from contextlib import nullcontext

import numpy as np
import pytest

import femflow as ff
from tests.reference import domains, plain
from tests.reference.cases import l1_error, lattice, muller_brown, r2
from tests.support import ROOT, reference, shared, solve, unit_mesh


def holds(mesh, m, density, t_end, **options):
    solution = solve(mesh, ff.Diffusion(m), density, t_end, **options)
    ours, theirs = plain.errors(solution.final, mesh, m, density)
    assert ours <= max(1e-2, 1.5 * theirs)
    return solution


SHAPES = {
    "angle": lambda: domains.angle(2),
    "flat angle": lambda: domains.angle(2, dim=2),
    "slit": domains.slit,
    "rough ball": lambda: domains.roughened(ff.shapes.ball(1, size=0.3), 0.03),
    "coast in metres": lambda: domains.coast(0.08).scaled(3e4).translated((5e5, 6e6)),
    "dumbbell in microns": lambda: domains.dumbbell(0.06, 0.06).scaled(1e-6),
    "graded": lambda: domains.graded(6e-4),
    "bracket": lambda: ff.read_mesh(ROOT / "meshes" / "bracket.msh"),
}


@pytest.mark.parametrize("problem", [0, 1])
@pytest.mark.parametrize("name", SHAPES)
def test_shapes(name, problem):
    mesh = SHAPES[name]()
    holds(mesh, *plain.problems(mesh)[problem])


@pytest.mark.parametrize("problem", [0, 1])
@pytest.mark.parametrize(
    "name",
    [
        "north_sea.msh",
        "cube.bdf",
        "spinal_mesh_edgelength4.xml",
        pytest.param("mesh_NACA0012_inv.su2", marks=pytest.mark.slow),
        pytest.param("mesh_cre-plume_03_normal.msh", marks=pytest.mark.slow),
        pytest.param("cut-cylinder.vtk", marks=pytest.mark.slow),
    ],
)
def test_public_meshes(name, problem):
    mesh = ff.read_mesh(shared(f"real/{name}"))
    coarse = (name, problem) == ("cube.bdf", 1)  # plain P1 is 43% out there
    with pytest.warns(ff.FemflowWarning, match="not resolved") if coarse else nullcontext():
        holds(mesh, *plain.problems(mesh)[problem])


@pytest.mark.parametrize("thickness", [1, 2, 3])
def test_angle(thickness):
    holds(domains.angle(thickness), 1, domains.end_of_angle, 0.3)


def beside_slit(x):
    return 0.05 + np.exp(-20 * ((x[0] - 0.25) ** 2 + (x[1] - 0.3) ** 2))


def test_slit():
    holds(domains.slit(), 1, beside_slit, 0.3)


@pytest.mark.filterwarnings(
    "ignore:The moving mesh is wrong"
)  # its tip holds the mesh back a little
@pytest.mark.parametrize("problem", [(1, beside_slit, 0.3), plain.problems(domains.slit())[1]])
def test_a_moving_mesh_keeps_a_slit(problem):
    m, density, t_end = problem
    mesh = domains.slit()
    solution = solve(mesh, ff.Diffusion(m), density, t_end, motion="lagrangian")
    assert solution.history["remeshed"].sum() > 5
    assert plain.errors(solution.final, mesh, m, density)[0] < 0.04  # without the slit, 0.3


@pytest.mark.slow
def test_rough_ball():
    holds(domains.roughened(ff.shapes.ball(1, size=0.2), 0.03), 1, lambda x: 1.5 + x[0], 0.3)


@pytest.mark.slow
def test_two_blobs_merge_and_fill_a_box():
    def caps(x):
        across = (x[1] - 0.5) ** 2 + (x[2] - 0.5) ** 2
        return sum(np.maximum(1 - 16 * ((x[0] - a) ** 2 + across), 0) for a in (0.3, 0.7))

    assert holds(unit_mesh(3, 0.1), 2, caps, 1.0).final.density.min() > 0


@pytest.mark.parametrize(
    "size",
    [0.07, pytest.param(0.035, marks=pytest.mark.slow), pytest.param(0.02, marks=pytest.mark.slow)],
)
def test_many_sided(size):
    mesh = ff.shapes.polygon(domains.ring(48), size=size)
    final = solve(mesh, ff.Diffusion(), lambda x: 1.5 + x[0], 0.2).final
    ours, theirs = plain.errors(final, mesh, 1, lambda x: 1.5 + x[0], steps=100)
    assert ours <= 2 * theirs


@pytest.mark.slow
def test_wells():
    times, errors = reference("wells")
    egg_box = ff.Potential(lambda x: np.sin(3 * np.pi * x).prod(axis=0))
    solution = solve(
        unit_mesh(2, 0.025),
        ff.Diffusion(2, 0.05) + egg_box,
        lambda x: 32.0 * (r2(x - 0.5) < 0.01),
        times[-1],
        save_at=times,
    )
    assert errors(solution).max() <= 4e-2


@pytest.mark.slow
def test_valleys_reach_gibbs_state():
    low, high = (-1.5, -0.5), (1.2, 2)
    energy = ff.Diffusion(1, 10) + ff.Potential(muller_brown)
    final = solve(ff.shapes.rectangle(low, high, size=0.035), energy, 1.0, 1000).final
    points = lattice(low, high)
    gibbs = np.exp(-muller_brown(points) / 10)
    assert l1_error(final, points, gibbs / gibbs.mean()) <= 5e-2


@pytest.mark.slow
@pytest.mark.parametrize(("m", "peak"), [(8, 0.715), (20, 0.874)])
def test_a_crowd_passes_an_obstacle(m, peak):
    room = [(0, 0), (1, 0), (1, 1), (0, 1)]
    mesh = ff.shapes.polygon(room, [domains.ring(24, 0.1, (0.5, 0.5))], size=0.025)
    energy = ff.Diffusion(m) + ff.Potential(lambda x: 3 * r2(x - [[0.7], [0.3]]))
    solution = solve(mesh, energy, lambda x: 1.0 * (r2(x - [[0.25], [0.75]]) < 0.15**2), 0.9)
    assert solution.final.density.max() == pytest.approx(peak, rel=0.02)
