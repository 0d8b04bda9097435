"""Sliding, pinned and free boundaries, corners, and curved walls."""

import numpy as np
import pytest

import femflow as ff
from femflow._geometry.domain import from_skfem
from femflow._geometry.grid import Grid
from femflow._geometry.walls import WALL, Walls
from femflow._moving.contact import Contact
from tests.reference.cases import centroids, heat_mode, r2
from tests.support import ROOT, solve, unit_mesh


def on(mesh, name):
    return np.unique(mesh.facets[:, mesh.boundaries[name]])


@pytest.mark.parametrize("dim", [2, 3])
def test_boundaries_mix_by_name(dim):
    mesh = unit_mesh(dim, 0.2)
    final = solve(
        mesh,
        ff.Diffusion(2),
        heat_mode(0),
        0.002,
        boundary={"left": "pinned", "right": "free"},
        remesh=False,
    ).final
    move = final.mesh.p - mesh.p
    assert not move[:, on(mesh, "left")].any()
    assert move[0, on(mesh, "right")].min() > 1e-4
    assert (
        np.abs(move[-1, on(mesh, "top")]).max()
        < 1e-14
        < 1e-3
        < np.abs(move[0, on(mesh, "top")]).max()
    )


def test_the_corner_angle_decides_what_slides():
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    mesh = ff.shapes.polygon(np.column_stack([np.cos(angles), np.sin(angles)]), size=0.4)
    rim = mesh.boundary_nodes()
    corners = rim[r2(mesh.p[:, rim]) > 1 - 1e-9]
    held, sliding = (
        solve(mesh, ff.Diffusion(), lambda x: 2 + x[0], 0.1, corner_angle=angle).final.mesh.p[
            :, corners
        ]
        for angle in (20, 25)
    )
    assert held == pytest.approx(mesh.p[:, corners], abs=1e-12)
    assert np.abs(sliding - held).max() > 0.02


def test_a_run_round_a_hole_comes_to_rest():
    solution = solve(
        ff.shapes.annulus(0.3, 1, size=0.1), ff.Diffusion(), lambda x: 1 + 0.3 * x[0], 1e3
    )
    final = solution.final
    assert len(solution.history["t"]) < 300 and solution.history["remeshed"].sum() <= 3
    assert final.density_at(centroids(final.mesh)) == pytest.approx(1, abs=1e-2)
    assert np.sqrt(r2(final.mesh.p[:, on(final.mesh, "inner")])) == pytest.approx(0.3, abs=1e-9)


def test_each_component_keeps_its_own_mass():
    disc = ff.shapes.disc(1, size=0.2)
    both = type(disc)(
        np.hstack([disc.p, disc.p + [[3], [0]]]), np.hstack([disc.t, disc.t + disc.p.shape[1]])
    )
    final = solve(both, ff.Diffusion(2), lambda x: 2 + x[0], 10).final
    assert final.density_at([[0, 3], [0, 0]]) == pytest.approx([2, 5], rel=2e-3)


@pytest.mark.parametrize(
    ("name", "names", "measure"),
    [
        ("channel", {"inlet", "outlet", "banks", "pillars"}, 6 - np.pi * (4 * 0.04 + 0.0625)),
        ("l-shape", {"outer", "ends", "notch"}, 3),
        ("bracket", {"bore", "base", "faces"}, 1.8 - np.pi * 0.045),
        ("lake", {"shore", "islands"}, np.pi * (3.08 * 1.00845 - 0.1584 - 0.126 - 0.0729)),
    ],
)
def test_the_projects_own_domains(name, names, measure):
    mesh = ff.read_mesh(ROOT / "meshes" / f"{name}.msh")
    assert set(mesh.boundaries) == names
    assert sorted(np.concatenate(list(mesh.boundaries.values()))) == list(mesh.boundary_facets())
    assert solve(mesh, ff.Diffusion(), 1.0, 0.01).final.mass == pytest.approx(measure, rel=5e-3)


def test_a_node_stops_on_a_corner_though_its_forecast_is_within_the_wall():
    """It slides along y = 1 towards the L's inner corner, with some of the speed that it hit at."""
    room = ff.shapes.polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], size=0.5)
    grid = from_skfem(room).grid
    walls = Walls(grid, np.full(len(grid.boundary), WALL), None, 1e-15)
    site = np.linalg.norm(walls.surface.position - [1.5, 1], axis=1).argmin(keepdims=True)
    cell = Grid(np.array([[1.1, 1], [1.1, 0.8], [1.3, 0.8]]), np.array([[0, 1, 2]]))
    forecast = cell.points + [[-0.2, 0.05], [0, 0], [0, 0]]
    _, nodes, hits = Contact.of(walls, cell, np.array([0]), site).arrivals(cell.points, forecast)
    assert nodes.tolist() == [0] and hits[0] == pytest.approx([1, 1])
