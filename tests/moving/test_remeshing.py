"""Corners, contact and merging, from a mesh of the whole domain."""

from functools import partial

import numpy as np
import pytest
import skfem
from scipy.optimize import brentq
from scipy.special import erf

import femflow as ff
from demos import lake, off_centre, partial_ring
from tests import support
from tests.reference import cases, fixed_grid
from tests.reference.cases import L_SHAPE, cap, l1_error, lattice, r2
from tests.soak import promises as soak
from tests.support import ROOT, keeps_promises, reference

solve = partial(support.solve, motion="lagrangian")
may_lock = pytest.mark.filterwarnings("ignore:The moving mesh is wrong")


def square(half):
    return [(-half, -half), (half, -half), (half, half), (-half, half)]


CASES = {  # the outline, m, the density, the size, the most nodes and the target
    "corner": (L_SHAPE, 1, lambda x: 0.2 + np.exp(-8 * r2(x - [[1.6], [0.5]])), 0.05, 4500, 5e-3),
    "flood": (L_SHAPE, 2, cap(1.5, 0.5, 0.4), 0.05, 6000, 1e-2),
    "merge": (
        square(2),
        2,
        lambda x: cap(-0.6, 0, 0.5)(x) + cap(0.6, 0.1, 0.5)(x) / 2,
        0.08,
        6000,
        1e-2,
    ),
    "horseshoe": (square(1.5), 3, cases.partial_ring, 0.06, 6000, 2e-2),
}


@pytest.mark.parametrize("name", CASES)
def test_against_the_reference(name):
    """On a mesh that moves throughout: by default, where there is a front to follow."""
    outline, m, density, size, nodes, target = CASES[name]
    times, errors = reference(name)
    coarse, fine = (
        support.solve(
            ff.shapes.polygon(outline, size=h),
            ff.Diffusion(m),
            density,
            times[-1],
            save_at=times,
            motion=motion,
        )
        for h, motion in ((2 * size, "lagrangian"), (size, "auto" if m > 1 else "lagrangian"))
    )
    assert fine.history["moving"].all()
    assert fine.history["nodes"].max() <= nodes and fine.history["remeshed"].any()
    assert errors(fine).max() <= target
    assert np.all(errors(fine) < 0.8 * errors(coarse))
    jumps = [
        np.abs(np.diff(s.history["energy"]) / np.ptp(s.history["energy"]))[
            s.history["remeshed"][1:]
        ].mean()
        for s in (coarse, fine)
    ]
    assert jumps[1] < min(jumps[0], 0.02)


@pytest.mark.parametrize(("name", "size"), [("corner", 0.05), ("flood", 0.025), ("merge", 0.055)])
def test_against_the_reference_on_a_fixed_mesh(name, size):
    outline, m, density, _, nodes, target = CASES[name]
    times, errors = reference(name)
    mesh = ff.shapes.polygon(outline, size=size)
    solution = solve(mesh, ff.Diffusion(m), density, times[-1], save_at=times, motion="fixed")
    assert mesh.nvertices <= nodes and errors(solution).max() <= target


def test_off_centre(tmp_path):
    solution = keeps_promises(off_centre.main(tmp_path, size=0.1))
    points = lattice([-2, -2], [2, 2], 128)
    expected = fixed_grid.five_point(off_centre.bump, 2, (-2, 2), 128, 5.0)
    assert solution.final.t == 5
    assert l1_error(solution.final, points, expected) <= 2e-2


def test_the_ring_closes(tmp_path):
    solution = keeps_promises(partial_ring.main(tmp_path, size=0.08))
    gap = [0.42, 0.42]
    assert solution.at(0.2).density_at(gap) == 0 and solution.final.density_at(gap) > 0
    expected = fixed_grid.five_point(cases.partial_ring, 3, (-1.5, 1.5), 128, 5.0)
    assert l1_error(solution.final, lattice([-1.5] * 2, [1.5] * 2, 128), expected) <= 2e-2


def two_bumps(x):
    return np.maximum(1 - 16 * (np.abs(x[0]) - 0.5) ** 2, 0)


def test_two_bumps_merge_in_1d():
    solution = solve(
        ff.shapes.interval(-2, 2, 200), ff.Diffusion(2), two_bumps, 0.5, save_at=[0.005]
    )
    points = lattice([-2], [2], 300)
    expected = fixed_grid.five_point(two_bumps, 2, (-2, 2), 300, 0.5).reshape(300, 300)[:, 0]
    assert solution.at(0.005).density_at([0.0]) == 0
    assert len(solution.final.mesh.boundary_nodes()) == 2
    assert l1_error(solution.final, points, expected) <= 3e-3


def solid_l(cells):
    ticks = np.linspace(0, 2, 2 * cells + 1)
    mesh = skfem.MeshTet.init_tensor(ticks, ticks, ticks[: cells // 2 + 1])
    return mesh.restrict(lambda x: (x[0] < 1) | (x[1] < 1))


@pytest.mark.slow
@may_lock
def test_diffusion_in_a_3d_l_becomes_uniform():
    solution = solve(solid_l(6), ff.Diffusion(), lambda x: CASES["corner"][2](x[:2]), 20)
    assert solution.history["remeshed"].any()
    assert solution.final.density == pytest.approx(solution.final.mass / 1.5, rel=1e-2)


def test_linear_diffusion_from_a_blob_in_an_empty_domain():
    def block(x):
        return 1.0 * (np.abs(x) < 0.3).all(axis=0)

    points, width = lattice([-2, -2], [2, 2]), np.sqrt(4 * 0.05)
    exact = ((erf((points + 0.3) / width) - erf((points - 0.3) / width)) / 2).prod(axis=0)
    errors = [
        l1_error(
            solve(ff.shapes.polygon(square(2), size=size), ff.Diffusion(), block, 0.05).final,
            points,
            exact,
        )
        for size in (0.2, 0.08)
    ]
    assert errors[1] < min(1e-2, 0.7 * errors[0])


@pytest.mark.parametrize("dim", [1, 2])
def test_a_front_leaves_the_wall(dim):
    mesh = ff.shapes.interval(-1, 1, 100) if dim == 1 else ff.shapes.polygon(square(1), size=0.1)
    final = solve(mesh, ff.Diffusion(2) + ff.Potential(lambda x: 4 * r2(x)), 0.1, 3).final
    level = (0.15 * 2**0.5) ** (2 / 3) if dim == 1 else np.sqrt(1.6 / np.pi)
    points = lattice([-1] * dim, [1] * dim)
    assert l1_error(final, points, np.maximum(level - 2 * r2(points), 0)) < 1e-2


@may_lock
def test_a_new_mesh_keeps_names_corners_and_the_node_limit():
    mesh = ff.shapes.polygon(L_SHAPE, [[(0.3, 0.3), (0.6, 0.3), (0.4, 0.6)]], size=0.1)
    solution = solve(mesh, ff.Diffusion(2), cap(1.2, 0.5, 0.5), 4, max_nodes=300)
    assert solution.history["nodes"].max() <= 300
    mesh = solution.final.mesh
    for name, perimeter in (
        ("outline", 8),
        ("hole0", 0.3 + np.hypot(0.2, 0.3) + np.hypot(0.1, 0.3)),
    ):
        ends = mesh.p[:, mesh.facets[:, mesh.boundaries[name]]]
        assert np.linalg.norm(ends[:, 0] - ends[:, 1], axis=0).sum() == pytest.approx(perimeter)


@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson", "explicit"])
def test_every_scheme_crosses_a_remeshing(scheme):
    density = CASES["merge"][2]
    solution = solve(
        ff.shapes.polygon(square(2), size=0.16), ff.Diffusion(2), density, 0.1, scheme=scheme
    )
    expected = fixed_grid.five_point(density, 2, (-2, 2), 200, 0.1)
    assert solution.history["remeshed"].any()
    assert l1_error(solution.final, lattice([-2, -2], [2, 2]), expected) < 1.5e-2


def pair_of(mesh, gap):
    shift = np.eye(len(mesh.p))[0] * (np.ptp(mesh.p[0]) + gap)
    return type(mesh)(
        np.hstack([mesh.p, mesh.p + shift[:, None]]), np.hstack([mesh.t, mesh.t + mesh.p.shape[1]])
    )


@pytest.mark.parametrize(
    ("mesh", "remesh", "advice"),
    [
        (ff.shapes.interval(0, 1, 20), False, "remesh=True"),
        (ff.shapes.disc(1, size=0.3), False, "remesh=True"),
        (ff.shapes.ball(1, size=0.4), True, "3D"),
    ],
)
def test_overlap_that_cannot_be_mended_raises(mesh, remesh, advice):
    with pytest.raises(ff.SolverError, match=f"overlaps.*{advice}") as caught:
        ff.solve(
            pair_of(mesh, 0.2),
            ff.Diffusion(2),
            1.0,
            5,
            boundary="free",
            remesh=remesh,
            motion="lagrangian",
        )
    assert keeps_promises(caught.value.solution).final.t > 0


@may_lock
def test_a_jam_raises_without_remeshing():
    with pytest.raises(ff.SolverError, match="jammed.*remesh=True"):
        ff.solve(
            ff.shapes.polygon(L_SHAPE, size=0.05),
            ff.Diffusion(),
            CASES["corner"][2],
            0.5,
            remesh=False,
        )


@may_lock
def test_a_3d_front_that_meets_a_wall_stays_inside_and_raises():
    box = ff.shapes.box((-1, -1, -1), (1, 1, 1), size=0.2)
    with pytest.raises(ff.SolverError, match="3D a moving front cannot follow a wall") as caught:
        ff.solve(
            box, ff.Diffusion(2), lambda x: np.maximum(1 - 2 * r2(x), 0), 3, motion="lagrangian"
        )
    assert np.abs(keeps_promises(caught.value.solution).final.mesh.p).max() == pytest.approx(1)


@may_lock
@pytest.mark.parametrize("motion", ["auto", "lagrangian", "fixed"])
@pytest.mark.parametrize("seed", range(4))
def test_soak_sample(seed, motion):
    assert soak.run(seed, motion)[:2] == (None, [])


def test_a_front_that_lands_beside_a_held_node_leaves_that_on_its_wall():
    assert soak.run(157)[:2] == (None, [])


@pytest.mark.slow
def test_soak():
    finished, broken = soak.main()
    assert finished >= 198 and broken == 0


def test_data_that_jump_to_zero_converge_faster_than_first_order():
    def block(x):
        return 1.0 * (np.abs(x) < 0.4).all(axis=0)

    expected = fixed_grid.five_point(block, 2, (-1, 1), 200, 0.05)
    errors = [
        l1_error(
            solve(
                ff.shapes.polygon(square(0.4), size=size),
                ff.Diffusion(2),
                1.0,
                0.05,
                boundary="free",
            ).final,
            lattice([-1, -1], [1, 1]),
            expected,
        )
        for size in (0.08, 0.02)
    ]
    assert errors[1] < min(3e-3, errors[0] / 6)


@may_lock
@pytest.mark.parametrize("seed", [45, 107])
@pytest.mark.slow
def test_a_film_drains_round_a_corner(seed):
    assert soak.run(seed, "lagrangian")[:2] == (None, [])


def test_mass_that_collects_on_a_wall_is_named_as_the_cause():
    with pytest.raises(ff.SolverError, match="on a wall.*Diffusion"):
        solve(ff.shapes.interval(0, 1, 50), ff.Potential(lambda x: x[0]), 1.0, 0.5)


def test_fronts_on_curved_walls_leave_no_tiny_cells():
    mesh, smallest = ff.read_mesh(ROOT / "meshes" / "lake.msh"), []

    def watch(state):
        if (state.jacobian == 1).all():
            volumes = cases.cell_volumes(state.mesh)
            smallest.append(volumes.min() / np.median(volumes))

    solution = solve(
        mesh, ff.Diffusion(2), lambda x: 2 * sum(blob(x) for blob in lake.BLOBS), 20, callback=watch
    )
    assert len(smallest) > 10 and min(smallest) > 0.01
    assert solution.final.density == pytest.approx(
        solution.final.mass / cases.cell_volumes(mesh).sum(), rel=0.03
    )


@pytest.mark.slow
def test_a_hole_forms_and_its_rough_cells_do_not_speckle_the_rest():
    unit, angles = 1e-3, np.arange(10) * np.pi / 5
    star = unit * (1 + 0.35 * (np.arange(10) % 2)) * np.array([np.cos(angles), np.sin(angles)])

    def hill(x):
        return 4 * np.exp(-r2(x / unit) / 0.15)

    solution = solve(
        ff.shapes.polygon(star.T, size=0.07 * unit),
        ff.Diffusion(1.7) + ff.Potential(hill),
        cap(0.2 * unit, 0, 0.6 * unit),
        30 * unit**2,
        save_at=[0.01 * unit**2, 0.1 * unit**2],
    )
    open_boundary, final = solution.states[2:]
    assert open_boundary.density_at(cases.centroids(open_boundary.mesh)) == pytest.approx(
        open_boundary.density, abs=0.02
    )
    assert final.density_at([0, 0]) == 0
    points, volumes = cases.centroids(final.mesh), cases.cell_volumes(final.mesh)

    def steady(level):
        return np.maximum(level - hill(points) * 0.7 / 1.7, 0) ** (1 / 0.7)

    level = brentq(lambda c: volumes @ steady(c) - final.mass, 0, 5)
    assert l1_error(final, points, steady(level)) < 5e-3
