"""The fixed mesh against formulas, for every term and scheme."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import skfem
from scipy.special import j1

import femflow as ff
from femflow._fixed import forms
from femflow._fixed.differences import Arguments
from femflow._fixed.network import Network
from femflow._fixed.self_term import lattice_constant
from femflow._fixed.species import SpeciesOperator
from femflow._fixed.terms.base import Setting
from femflow._geometry.domain import from_skfem
from femflow._space import elements
from femflow._space.geometry import Geometry
from femflow._space.space import Space
from femflow._stepping import iterative, linear
from femflow._terms.equation import Equation
from femflow._terms.mobility import Mobility
from tests import support
from tests.reference import domains
from tests.reference.cases import (
    barenblatt,
    cell_volumes,
    centroids,
    heat_mode,
    l1_error,
    l2_error,
    lattice,
    r2,
)
from tests.support import like, order, unit_mesh

solve = partial(support.solve, motion="fixed")
Log, Power = ff.kernels.Log, ff.kernels.Power


def disc_mode(t, k=1.841184):
    def density(x):
        r = np.maximum(np.sqrt(r2(x)), 1e-12)
        return 1 + 0.8 * x[0] / r * j1(k * r) / j1(k) * np.exp(-(k**2) * t)

    return density


@pytest.mark.parametrize(
    ("mesh", "exact", "t", "sizes", "most"),
    [
        (partial(unit_mesh, 1), heat_mode, 0.05, (0.1, 0.05, 0.025), 3e-4),
        (partial(unit_mesh, 2), heat_mode, 0.05, (0.12, 0.06, 0.03), 1e-3),
        (lambda size: ff.shapes.disc(1, size=size), disc_mode, 0.2, (0.2, 0.1, 0.05), 1e-3),
        (partial(unit_mesh, 3), heat_mode, 0.03, (1 / 8, 1 / 16), 1e-2),
    ],
)
def test_heat_is_of_second_order(mesh, exact, t, sizes, most):
    errors = [l2_error(solve(mesh(h), ff.Diffusion(), exact(0), t).final, exact(t)) for h in sizes]
    assert order(errors) >= 1.8 and errors[-1] < most


@pytest.mark.parametrize(("m", "most"), [(1.2, 2e-3), (2, 3e-3), (5, 2e-2)])
@pytest.mark.parametrize("dim", [1, 2])
def test_barenblatt(dim, m, most):
    exact, radius = barenblatt(m, dim, 1.0, 1.0)
    half = 1.2 * radius
    mesh = (
        ff.shapes.interval(-half, half, 200) if dim == 1 else ff.shapes.disc(half, size=half / 40)
    )
    final = solve(mesh, ff.Diffusion(m), barenblatt(m, dim, 1.0)[0], 1.0).final
    points = lattice([-radius] * dim, [radius] * dim)
    assert l1_error(final, points, exact(points)) < most
    assert final.density_at(np.eye(dim)[0] * 1.19 * radius) < 1e-12


@pytest.mark.parametrize(
    ("scheme", "expected"), [("euler", 1), ("explicit", 1), ("bdf2", 2), ("crank-nicolson", 2)]
)
def test_the_order_in_time(scheme, expected):
    """A cosine at even nodes is an eigenvector of the lumped problem."""
    mesh = unit_mesh(1, 0.05)
    rate = (2 * np.sin(np.pi * 0.025) / 0.05) ** 2
    exact = 1 + 0.8 * np.cos(np.pi * mesh.p[0]) * np.exp(-rate * 0.1)
    errors = []
    for dt in (0.01, 0.005, 0.0025):
        final = solve(mesh, ff.Diffusion(), heat_mode(0)(mesh.p), 0.1, scheme=scheme, dt=dt).final
        errors.append(np.abs(final.density_at(mesh.p) - exact).max())
    assert order(errors) == pytest.approx(expected, abs=0.15)


def test_the_fluxes_are_the_weak_form():
    """Pressure exactly, and drift to second order."""
    misses, tensor = [], np.array([[1, 0.3], [0.3, 0.7]])
    for size in (0.1, 0.05):
        domain = from_skfem(unit_mesh(2, size))
        grid = domain.grid
        geometry, x = Geometry(domain, np.zeros(2), np.zeros(len(grid.boundary))), grid.points.T
        rho, basis, network = heat_mode(0)(x) + 1, elements.basis(grid), Network(geometry.space)

        def weak(potential, tensor, drift, basis=basis, rho=rho):
            fields = {"p": rho**3, "rho": rho, "potential": potential}
            fields = {name: basis.interpolate(values) for name, values in fields.items()}
            ones = np.ones(basis.dx.shape)
            fields |= {
                "mobility": np.multiply.outer(tensor, ones),
                "drift": np.multiply.outer(drift, ones),
            }
            return -forms.transport.assemble(basis, **fields)

        def gain(energy, geometry=geometry, network=network, rho=rho):
            equation = replace(Equation.of(energy), mobility=Mobility.of_table(tensor[None]))
            at = Arguments(0.0, rho, {})
            flow = SpeciesOperator(Setting(equation, geometry, network), at)
            return flow.evaluate(rho, flow.coefficients(at)).rhs

        assert gain(ff.Diffusion(3)) == pytest.approx(weak(0 * rho, tensor, [0, 0]), abs=1e-12)
        drifting = gain(ff.Diffusion(3) + ff.Potential(r2) + ff.Drift((2, -1)))
        misses.append(abs(np.exp(x[0] + 2 * x[1]) @ (drifting - weak(r2(x), tensor, [2, -1]))))
    assert misses[1] < misses[0] / 3.5


def slivers():
    """A ball with a third of its edges obtuse."""
    mesh = ff.shapes.ball(1, size=0.25)
    return like(mesh, [[1, 0.8, 0], [0, 0.5, 0.4], [0, 0, 0.4]] @ mesh.p, mesh.t)


@pytest.mark.filterwarnings("ignore:.*not resolved")
@pytest.mark.parametrize("m", [1, pytest.param(2, marks=pytest.mark.slow), 6])
@pytest.mark.parametrize("pull", [0, 30])
def test_obtuse_tetrahedra_keep_the_promises(m, pull):
    mesh, lowest = slivers(), []
    assert (Network(Space(from_skfem(mesh).grid, np.zeros(3))).conductance < 0).mean() > 0.3
    energy = ff.Diffusion(m) + ff.Potential(lambda x: pull * x[0] / 10)
    solve(
        mesh,
        energy,
        lambda x: 1.0 * (r2(x) < 0.09),
        5.0,
        callback=lambda state: lowest.append(state.density_at(mesh.p).min()),
    )
    assert min(lowest) >= 0 and len(lowest) < 500


@pytest.mark.parametrize(
    ("law", "rest"),
    [
        (ff.Diffusion(1, 0.3), lambda v: 2 * np.exp(-v / 0.3)),
        (ff.Diffusion(2), lambda v: np.maximum(0.6 - v, 0) / 2),
        (ff.Diffusion(4), lambda v: (0.75 * np.maximum(0.6 - v, 0)) ** (1 / 3)),
        (ff.InternalEnergy(lambda rho: rho**2), lambda v: np.maximum(0.6 - v, 0) / 2),
    ],
)
@pytest.mark.parametrize("given", ["function", "nodes"])
def test_a_state_of_constant_potential_stays_still(law, rest, given):
    mesh = domains.roughened(ff.shapes.disc(1, size=0.1), 0.02)
    values = rest(r2(mesh.p))
    density = values if given == "nodes" else lambda x: rest(r2(x))
    first, final = solve(mesh, law + ff.Potential(r2), density, 10.0).states
    assert first.density == pytest.approx(values[mesh.t].mean(axis=0), rel=0.01)
    assert final.density == pytest.approx(first.density, abs=1e-7)


def test_pieces_keep_their_own_mass_and_none_jumps_ahead_of_a_front():
    one = ff.shapes.rectangle((0, 0), (4, 0.3), size=0.06)
    mesh = one + one.translated((0, 1))
    solution = solve(mesh, ff.Diffusion(3), lambda x: (x[0] < 0.5) * (1 + 2.0 * (x[1] > 0.5)), 0.1)
    before, after = (s.integrate(lambda x: x[1] > 0.5) for s in solution.states)
    assert after == pytest.approx(before, rel=1e-13)
    assert solution.final.integrate(lambda x: x[0] > 3) < 1e-30


def test_a_negative_value_is_filled_from_its_neighbours():
    network = Network(Space(from_skfem(unit_mesh(1, 0.125)).grid, np.zeros(1)))
    filled = network.filled(np.array([2, 2, 3, 1, -4, 1, 1, 2, 2.0]), dirichlet=np.empty(0, int))
    assert filled == pytest.approx([2, 2, 1.5, 0, 0, 0, 0.5, 2, 2])


@pytest.mark.parametrize("m", [1, 2.5])
def test_an_internal_energy_agrees_with_its_power_law(m):
    own = ff.InternalEnergy(lambda rho: rho * np.log(rho) if m == 1 else rho**m / (m - 1))
    mesh, drift = unit_mesh(2, 0.08), ff.Potential(lambda x: 2 * x[0])
    finals = [
        solve(mesh, law + drift, lambda x: np.maximum(1 - 8 * r2(x - 0.5), 0), 0.05, dt=0.002).final
        for law in (own, ff.Diffusion(m))
    ]
    assert finals[0].density == pytest.approx(finals[1].density, abs=1e-5)


def test_a_barrier_holds_at_the_fermi_dirac_state():
    entropy = ff.InternalEnergy(lambda rho: rho * np.log(rho) + (1 - rho) * np.log(1 - rho))
    mesh = unit_mesh(1, 0.01)
    final = solve(mesh, entropy + ff.Potential(lambda x: 10 * x[0]), 0.5, 5.0).final
    assert final.density_at(mesh.p) == pytest.approx(1 / (1 + np.exp(10 * mesh.p[0] - 5)), abs=1e-5)


@pytest.mark.unshaken
def test_a_gaussian_relaxes_in_a_trap_and_its_velocity_is_that_of_the_mass():
    mesh = ff.shapes.disc(5, size=0.15)
    energy = ff.Diffusion() + ff.Potential(lambda x: r2(x) / 2)
    final = solve(mesh, energy, lambda x: np.exp(-r2(x)), 0.3).final
    variance = 1 - np.exp(-0.6) / 2
    assert final.integrate(r2) / final.mass == pytest.approx(2 * variance, rel=1e-2)
    inner = r2(mesh.p) < 4
    assert final.velocity[:, inner] == pytest.approx(
        (1 / variance - 1) * mesh.p[:, inner], abs=0.03
    )
    assert (final.jacobian == 1).all() and (final.reference == mesh.p).all()
    assert final.density == pytest.approx(final.density_at(centroids(final.mesh)))
    assert final.density @ cell_volumes(final.mesh) == pytest.approx(np.pi)


def test_the_lattice_constants_are_values_of_the_zeta_function():
    assert lattice_constant(0, 1) == pytest.approx(-np.log(2 * np.pi), abs=1e-4)
    assert lattice_constant(1, 1) == pytest.approx(1 / 6, abs=1e-4)
    assert lattice_constant(-1, 3) == pytest.approx(-2.837297, abs=1e-3)  # Madelung's, cubic


@pytest.mark.parametrize("treatment", ["implicit", "implicit-target", "explicit"])
def test_semicircle(treatment):
    energy = ff.Interaction(Power(2) - Log(), treatment)
    final = solve(ff.shapes.interval(-4, 4, 200), energy, lambda x: np.exp(-r2(x)), 6.0).final
    points = lattice([-4], [4], 800)
    exact = final.mass / np.pi * np.sqrt(np.maximum(2 - points[0] ** 2, 0))
    assert l1_error(final, points, exact) < 1e-2


def keller_segel(height, t_end, size=0.15, **options):
    energy = ff.Diffusion() + ff.Interaction(Log() / (2 * np.pi))
    mesh = ff.shapes.disc(4, size=size)
    return solve(mesh, energy, lambda x: height * np.exp(-r2(x)), t_end, **options)


def test_keller_segel_below_the_critical_mass():
    solution = keller_segel(4, 0.2)
    before, after = (state.integrate(r2) for state in solution.states)
    mass = 4 * np.pi
    assert (after - before) / 0.2 == pytest.approx(4 * mass - mass**2 / (2 * np.pi), rel=1e-2)


def test_a_collapse_into_a_node_is_a_blow_up():
    t = keller_segel(20, 1.0, status="blow-up").final.t
    assert t == pytest.approx(0.1044, rel=0.25)


def test_mass_that_a_cusp_draws_into_a_point_is_a_blow_up():
    solve(
        ff.shapes.interval(-1, 1, 100), ff.Potential(lambda x: abs(x[0])), 1.0, 5, status="blow-up"
    )


def test_a_peak_that_is_only_narrow_gets_a_warning():
    energy = ff.Diffusion(1, 1e-4) + ff.Potential(lambda x: r2(x - 0.5))
    with pytest.warns(ff.FemflowWarning, match=r"not resolved: near \(0.[45].*Refine") as caught:
        solve(unit_mesh(2, 0.05), energy, 1.0, 20.0)
    assert len(caught) == 1 and caught[0].filename == support.__file__


def test_a_potential_may_be_singular_at_a_node():
    mesh = skfem.MeshTri.init_circle(4)
    final = solve(mesh, ff.Diffusion() + ff.Potential(lambda x: -np.log(r2(x))), 1.0, 5.0).final
    points = centroids(mesh)
    assert l1_error(final, points, 2 * r2(points)) < 1e-2


@pytest.mark.parametrize("path", ["rslab", "scipy", "krylov"])
def test_every_linear_solver_gives_the_same_run(path, monkeypatch):
    def run():
        return solve(unit_mesh(3, 0.2), ff.Diffusion(2), heat_mode(0), 0.02, dt=0.005).final.density

    expected = run()
    monkeypatch.setitem(linear.SUPERNODES_FROM, 3, 0)
    if path != "rslab":
        monkeypatch.setattr(
            *((linear, "rslab", None) if path == "scipy" else (iterative, "LARGE", {3: 0}))
        )
    assert run() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("length", "height"), [(1e-6, 1e20), (1e5, 1e-9)])
def test_the_answer_does_not_depend_on_the_units(length, height):
    def run(length, height):
        energy = ff.Diffusion(2, 1 / height) + ff.Potential(lambda x: 3 * x[0] / length)
        return solve(
            unit_mesh(2, 0.08).scaled(length),
            energy,
            lambda x: height * np.maximum(1 - 8 * r2(x / length - 0.5), 0),
            0.1 * length**2,
        ).final.density

    assert run(length, height) / height == pytest.approx(run(1.0, 1.0), abs=1e-5)


def test_a_spike_below_the_critical_mass_is_no_blow_up():
    energy, height = (
        ff.Diffusion() + ff.Interaction(Log() / (2 * np.pi)),
        0.97 * (32 * np.pi) ** 0.5,
    )
    with pytest.warns(ff.FemflowWarning, match="not resolved"):
        solve(ff.shapes.interval(-6, 6, 60), energy, lambda x: height * np.exp(-2 * r2(x)), 20)


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "crank-nicolson", "explicit"])
@pytest.mark.parametrize("m", [1, 40])
def test_huge_fixed_steps(m, scheme):
    mesh, options = ff.shapes.interval(-2, 2, 200), {"dt": 1e3, "scheme": scheme}
    solution = solve(mesh, ff.Diffusion(m), lambda x: 2 * (abs(x[0]) < 0.5) + 0.6, 1e4, **options)
    assert len(solution.history["t"]) < 500
    assert solution.final.density == pytest.approx(1.1, rel=0.02)
