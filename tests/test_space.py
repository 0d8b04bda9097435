"""A space tells nodes from unknowns, cells' dimension from points', and measure from volume.

The fixed mesh's discretisation and the integrator run on each such space as they are.
"""

import numpy as np
import pytest
from support import unit_mesh

import femflow as ff
from femflow._fixed.discretisation import EulerianDiscretisation
from femflow._fixed.network import Network
from femflow._fixed.system import SystemOperator
from femflow._geometry.domain import Domain, from_skfem
from femflow._geometry.grid import Grid
from femflow._space.space import Space
from femflow._stepping.control import StepControl
from femflow._stepping.integrator import Integrator
from femflow._stepping.schemes import SCHEMES
from femflow._stepping.work import Work
from femflow._terms.equation import Equation
from femflow._terms.system import System


def evolved(space, terms, rho, t_end):
    grid, scheme, work = space.mesh, SCHEMES["auto"], Work()
    counts = len(grid), len(grid.cells)
    domain = Domain(grid, {}, *map(np.arange, counts), counts)
    system = System.of([Equation.of(terms)], domain)
    operator = SystemOperator(Network(space), domain, system, 0.0, rho[None])
    discretisation = EulerianDiscretisation(operator, scheme, rho[None], np.ones(1), work)
    state = discretisation.state(rho[None], operator.coefficients(0.0, rho[None]), np.zeros(2))
    integrator = Integrator(discretisation, scheme, 0.0, state, work)
    control = StepControl(None, 1e-6, dt=1e-5)
    while integrator.t < t_end:
        integrator.step(t_end, control)
    assert space.weights @ integrator.state.rho[0] == pytest.approx(space.weights @ rho, rel=1e-12)
    return integrator.state.rho[0]


def test_joined_ends_carry_a_wave_round():
    grid = from_skfem(unit_mesh(1, 0.005)).grid
    space = Space(grid, np.zeros(1), np.rint(200 * grid.points[:, 0]).astype(int) % 200)
    (x,) = space.x
    final = evolved(space, ff.Diffusion(nu=0.01) + ff.Drift(1), 2 + np.sin(2 * np.pi * x), 0.75)
    assert len(space) == len(grid) - 1
    assert final == pytest.approx(2 + np.exp(-0.03 * np.pi**2) * np.cos(2 * np.pi * x), abs=3e-3)


def test_a_sphere_s_second_harmonic_decays_at_the_rate_six():
    ball = from_skfem(ff.shapes.ball(1, size=0.12)).grid
    nodes, cells = np.unique(ball.boundary, return_inverse=True)
    space = Space(Grid(ball.points[nodes], cells.reshape(-1, 3)), np.zeros(3))
    harmonic = space.x[2] ** 2 - 1 / 3
    assert (space.cell_dim, space.point_dim) == (2, 3)
    assert space.measure.sum() == pytest.approx(4 * np.pi, rel=1e-2)
    final = evolved(space, ff.Diffusion(), 1 + harmonic, 0.1)
    assert final == pytest.approx(1 + np.exp(-0.6) * harmonic, abs=1e-2)


def test_a_radial_measure_gives_the_ball_s_slowest_mode():
    """It is sin(kr) / kr, with tan k = k."""
    grid, k = from_skfem(unit_mesh(1, 0.01)).grid, 4.493409
    space = Space(
        grid, np.zeros(1), measure_factor=4 * np.pi * grid.points[grid.cells, 0].mean(axis=1) ** 2
    )
    mode = np.sinc(k * space.x[0] / np.pi)
    final = evolved(space, ff.Diffusion(), 1 + mode, 0.05)
    assert final == pytest.approx(1 + np.exp(-0.05 * k**2) * mode, abs=1e-3)
