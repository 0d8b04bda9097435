"""Seeded random problems keep the promises, whatever their numbering, position and units."""

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import L_SHAPE, cap, l1_error, lattice, r2
from tests.support import like, solve, unit_mesh


def problem(seed):
    """A mesh, and functions that give the energy and the density in any frame."""
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    mesh = unit_mesh(dim, (0.04, 0.13, 0.3)[dim - 1])
    if seed % 2 and dim > 1:
        mesh = (ff.shapes.disc if dim == 2 else ff.shapes.ball)(0.6, size=0.08 * dim)
    points, inner = mesh.p.copy(), mesh.interior_nodes()
    points[:, inner] += rng.uniform(-0.008, 0.008, (dim, len(inner))) * dim
    m, waves, slope = (
        rng.choice([1, 1.5, 2, 3]),
        rng.uniform(-4, 4, (2, dim)),
        rng.uniform(-1, 1, dim),
    )

    def energy(back, length):
        total = ff.Diffusion(m, nu=length**2) + ff.Potential(
            lambda x: length**2 * (slope @ back(x))
        )
        if seed % 4 == 0:
            total += ff.Interaction(-(length ** (2 - dim)) * ff.kernels.Gaussian(0.5 * length))
        return total

    def density(back):
        return lambda x: 1 + 0.3 * np.sin(waves @ back(x)).sum(axis=0)

    return like(mesh, points, mesh.t), energy, density, ("wall", "free", "pinned")[seed // 3 % 3]


@pytest.mark.parametrize("seed", range(18))
def test_the_answer_does_not_depend_on_the_frame(seed):
    mesh, energy, density, boundary = problem(seed)
    rng, dim = np.random.default_rng(seed), len(mesh.p)
    options = {"boundary": boundary, "dt": 0.001, "remesh": False}
    expected = solve(mesh, energy(lambda x: x, 1), density(lambda x: x), 0.005, **options).final
    for length, shift in [(1, 0), (1e-6, 0), (1e4, 0), (100, 5e6)]:
        turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        nodes, cells = rng.permutation(mesh.p.shape[1]), rng.permutation(mesh.t.shape[1])
        other = like(
            mesh,
            (length * turn @ mesh.p + shift)[:, nodes],
            rng.permuted(np.argsort(nodes)[mesh.t[:, cells]], axis=0),
        )

        def back(x, turn=turn, shift=shift, length=length):
            return turn.T @ (x - shift) / length

        final = ff.solve(other, energy(back, length), density(back), 0.005, **options).final
        assert back(final.mesh.p) == pytest.approx(expected.mesh.p[:, nodes], abs=1e-6)
        assert final.density == pytest.approx(expected.density[cells], rel=1e-5)


@pytest.mark.parametrize("seed", range(18))
def test_random_problems_keep_the_promises(seed):
    mesh, energy, density, boundary = problem(seed)
    solution = solve(
        mesh, energy(lambda x: x, 1), density(lambda x: x), 0.03, boundary=boundary, save_at=4
    )
    assert solution.final.energy < solution.states[0].energy
    assert solution.final.density_at(lattice([-1] * len(mesh.p), [2] * len(mesh.p), 30)).min() >= 0


@pytest.mark.parametrize(
    ("length", "shift", "height"), [(1e-6, 0, 1e12), (1e4, 0, 1e-9), (50, 5e6, 1)]
)
def test_remeshing_works_in_any_units(length, shift, height):
    def run(length, shift, height):
        mesh = ff.shapes.polygon(length * np.array(L_SHAPE) + shift, size=0.12 * length)
        return solve(
            mesh,
            ff.Diffusion(2),
            lambda x: height * cap(1.5, 0.5, 0.4)((x - shift) / length),
            0.3 * length**2 / height,
        )

    points, scaled = lattice([0, 0], [2, 2], 80), run(length, shift, height)
    assert scaled.history["remeshed"].any()
    assert (
        l1_error(
            scaled.final, length * points + shift, height * run(1, 0, 1).final.density_at(points)
        )
        < 0.01
    )


def test_nodal_and_cell_data_keep_their_meaning_through_cleaning():
    mesh = unit_mesh(2, 0.2)
    points = np.hstack([[[9.0], [9.0]], mesh.p])  # an unused node, and a repeated cell
    messy = like(mesh, points, np.hstack([mesh.t[:, :1], mesh.t]) + 1)
    for values in (1 + points[0], 1 + points[0, messy.t].mean(axis=0)):
        start = solve(messy, ff.Diffusion(), values, 1e-3).states[0]
        assert start.density == pytest.approx(1 + mesh.p[0, mesh.t].mean(axis=0))


def test_density_at_is_sharp_at_a_front_and_zero_outside():
    start = solve(
        ff.shapes.disc(1, size=0.1),
        ff.Diffusion(2),
        lambda x: np.maximum(1 - r2(x), 0),
        1e-3,
        boundary="free",
    ).states[0]
    assert start.density_at([[0.5, 0.99, 1.01, 1e9], [0, 0, 0, 0]]) == pytest.approx(
        [0.75, 0.0199, 0, 0], abs=1e-6
    )
