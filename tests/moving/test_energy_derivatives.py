"""Every force and Hessian is the derivative of the energy, and the kernels equal the forms."""

import numpy as np
import pytest
import scipy.sparse as sp

import femflow as ff
from femflow._moving import forms
from femflow._space import elements
from femflow.kernels import Exponential, Gaussian, Log, Power, Radial
from tests.reference.cases import barenblatt, heat_mode
from tests.support import discrete, flow_map, shaken, solve, unit_mesh

LOCAL = {
    "entropy": ff.Diffusion(1, 0.7),
    "porous": ff.Diffusion(2.5),
    "own": ff.InternalEnergy(lambda rho: rho**2 + rho * np.log(rho)),
    "own with derivatives": ff.InternalEnergy(lambda r: r**3, lambda r: 3 * r**2, lambda r: 6 * r),
    "potential": ff.Potential(lambda x: np.sin(2 * x.sum(axis=0))),
    "sum": ff.Diffusion(3) + ff.Potential(lambda x: (x**4).sum(axis=0), lambda x: 4 * x**3),
}
KERNELS = [
    Log(),
    Power(-0.5),
    Power(3) - Power(1),
    Gaussian(0.4),
    -2 * Exponential(0.5),
    Radial(lambda r: np.log(r) / (1 + r * r)),
]


def setup(dim, energy):
    flow = flow_map(unit_mesh(dim, 0.3), heat_mode(0.01), energy)
    x = shaken(flow)
    direction = np.random.default_rng(1).normal(size=x.shape)
    term = discrete(energy, flow)
    ahead, behind = (term.load(flow.deform(x + step * direction)) for step in (1e-5, -1e-5))
    return flow, term, flow.deform(x), direction, ahead, behind


def matrix(flow, blocks):
    return sp.bsr_matrix((blocks, flow.pattern.column, flow.pattern.start)).toarray()


def hessian(flow, term, at, definite=False):
    blocks = flow.pattern.blocks(np.zeros(flow.pattern.size))
    term.add_hessian(at, blocks, definite)
    return matrix(flow, blocks)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    "energy", [*LOCAL.values(), *map(ff.Interaction, KERNELS)], ids=[*LOCAL, *map(repr, KERNELS)]
)
def test_gradient(dim, energy):
    _, term, at, direction, ahead, behind = setup(dim, energy)
    gradient = term.load(at).gradient
    expected = (ahead.energy - behind.energy) / 2e-5
    assert np.vdot(gradient, direction) == pytest.approx(
        expected, abs=1e-6 * np.abs(gradient).sum()
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("name", LOCAL)
def test_hessian(dim, name):
    flow, term, at, direction, ahead, behind = setup(dim, LOCAL[name])
    expected = (ahead.gradient - behind.gradient).ravel() / 2e-5
    assert hessian(flow, term, at) @ direction.ravel() == pytest.approx(
        expected, abs=2e-4 * np.abs(expected).max()
    )
    values = np.linalg.eigvalsh(hessian(flow, term, at, definite=True))
    assert values[0] >= -1e-10 * abs(values[-1])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_compiled_assembly_equals_the_weak_forms(dim):
    m = 2.5
    flow, term, at, *_ = setup(dim, ff.Diffusion(m))
    basis, rho0 = elements.basis(flow.grid, vector=True), flow.rho0.profile.samples()
    x = basis.interpolate(at.x.ravel())
    fields = forms.kinematics(x.grad)
    p = (rho0 / fields["J"]) ** m
    assert term.load(at).gradient.ravel() == pytest.approx(
        forms.pressure_force.assemble(basis, p=p, **fields)
    )
    expected = forms.pressure_hessian.assemble(basis, p=p, stiffness=m * p, **fields).toarray()
    assert np.allclose(hessian(flow, term, at), expected, rtol=0, atol=1e-11)
    drift = discrete(ff.Potential(lambda x: (x**2).sum(axis=0)), flow).load(at).gradient.ravel()
    assert drift == pytest.approx(
        forms.potential_force.assemble(basis, rho0=rho0, derivative=2 * np.asarray(x))
    )


@pytest.mark.parametrize(
    ("mesh", "kernel", "exact"),
    [
        (ff.shapes.interval(0, 1, 50), Log(), -3 / 4),
        (ff.shapes.interval(0, 1, 50), Power(-0.5), -8 / 3),
        (ff.shapes.disc(1, size=0.1), Log(), -(np.pi**2) / 8),
        (ff.shapes.ball(1, size=0.2), Power(-1), -16 * np.pi**2 / 15),
    ],
)
def test_singular_energies_of_a_uniform_density(mesh, kernel, exact):
    energy = ff.Interaction(kernel)
    flow = flow_map(mesh, 1.0, energy)
    rel = 0.03 if len(mesh.p) == 3 else 0.005  # the ball's facets cut off 1% of its volume
    assert discrete(energy, flow).load(flow.deform(flow.grid.points)).energy == pytest.approx(
        exact, rel=rel
    )


def test_kernels_add_and_scale():
    r = np.array([0.5, 2.0])
    kernel = (Power(2) - Log()) / 2 + np.float64(3) * Gaussian(2) - Exponential(0.5)
    assert kernel(r) == pytest.approx(
        r**2 / 4 - np.log(r) / 2 + 3 * np.exp(-r * r / 4) - np.exp(-2 * r)
    )


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        (ff.InternalEnergy(lambda rho: rho**3 / 2), ff.Diffusion(3)),
        (ff.Diffusion() + ff.Interaction(Radial(np.log)), ff.Diffusion() + ff.Interaction(Log())),
    ],
)
def test_a_users_term_solves_as_the_built_in_one(own, built_in):
    first, second = (
        solve(unit_mesh(2, 0.15), energy, heat_mode(0), 0.02, dt=0.002).final
        for energy in (own, built_in)
    )
    assert first.density == pytest.approx(second.density, rel=1e-5)


def test_a_constant_in_u_does_not_move_a_front():
    density, radius = barenblatt(2, 1, 1)
    final = solve(
        ff.shapes.interval(-radius, radius, 100),
        ff.InternalEnergy(lambda r: (r - 1) ** 2),
        density,
        0.5,
        boundary="free",
    ).final
    assert final.mesh.p.max() == pytest.approx(barenblatt(2, 1, 1, 0.5)[1], rel=1e-4)


def test_a_law_that_is_linear_when_faint_keeps_its_tail():
    """p = ρ + ρ². The tail e^(−x/2) pulls Fisher's front at the speed ½ + 2."""
    terms = ff.InternalEnergy(lambda rho: rho * np.log(rho) + rho**2)
    terms += ff.Source(lambda rho: rho * (1 - rho))
    mesh = ff.shapes.interval(0, 70, 400)
    run = ff.solve(mesh, terms, lambda x: np.exp(-x[0] / 2), 20, save_at=[15])
    assert (run.final.mass - run.at(15).mass) / 5 == pytest.approx(2.5, rel=0.02)


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
def test_a_subclass_of_diffusion_has_its_own_pressure(motion):
    class Fivefold(ff.Diffusion):
        def specific(self, rho):
            return 5 * np.log(rho)

        def pressure(self, rho):
            return 5 * rho

    mesh = ff.shapes.interval(0, 1, 50)
    run = ff.solve(mesh, Fivefold(), lambda x: 1 + np.cos(np.pi * x[0]) / 2, 0.02, motion=motion)
    assert run.final.density_at(0.0) == pytest.approx(1 + np.exp(-0.1 * np.pi**2) / 2, rel=2e-3)
