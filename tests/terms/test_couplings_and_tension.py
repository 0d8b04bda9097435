"""Kernels between species, Robin fields and uptake, boundaries by species, and surface tension."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import femflow as ff
from tests.reference.cases import L_SHAPE, l1_error, lattice, r2
from tests.support import solve, unit_mesh

HEAT = ff.Diffusion()
WELLS = ff.InternalEnergy(lambda rho: rho**2 * (1 - rho) ** 2)


@pytest.mark.parametrize("mutual", [True, False])
def test_pursuit(mutual):
    """Each centre that feels the other moves towards it at the rate 1."""
    terms = {
        n: ff.Diffusion(nu=0.1) + ff.Interaction(ff.kernels.Power(2), species=o)
        for n, o in ("uv", "vu")
    }
    terms["v"] = terms["v"] if mutual else ff.Diffusion(nu=0.1)
    start = {
        n: lambda x, c=c: np.exp(-5 * (x[0] - c) ** 2) * (5 / np.pi) ** 0.5
        for n, c in (("u", -1), ("v", 1))
    }
    final = solve(ff.shapes.interval(-4, 4, 400), terms, start, 1, closed=mutual).final
    gap = final["v"].integrate(lambda x: x[0]) - final["u"].integrate(lambda x: x[0])
    assert gap == pytest.approx(2 * np.exp(-1 - mutual), rel=0.01)


def test_a_stern_layer():
    phi = ff.Field("phi", 0.01, boundary={"left": ff.Flux(lambda phi: 0.3 * (4 - phi)), "right": 0})
    ions = {n: HEAT + ff.Charge(phi, z) for n, z in (("p", 1), ("n", -1))}
    options = {"boundary": {"right": ff.Value(1)}, "status": "steady", "closed": False}
    final = solve(unit_mesh(1, 1 / 400), ions, {"p": 1, "n": 1}, math.inf, **options).final
    wall = brentq(lambda v: 0.3 * (4 - v) - 0.08**0.5 * np.sinh(v / 2), 0, 4)
    assert final.field_at("phi", 0.0) == pytest.approx(wall, rel=0.01)


def test_a_robin_field_keeps_the_energy_falling():
    signal = ff.Field("c", boundary=ff.Flux(lambda c, x: -(1 + x[0]) * c))
    solve(unit_mesh(2, 0.1), HEAT + ff.Chemotaxis(signal, 5), lambda x: 1 + x[1], 0.3)


def test_uptake():
    """Cells grow as e^t and take the nutrient up, which is then cosh(k x) / cosh k with k² = ρ."""
    food = ff.Field("c", decay=lambda cells: cells, boundary={"right": 1.0})
    terms = {"cells": HEAT + ff.Chemotaxis(food, 0, production=0) + ff.Source(lambda cells: cells)}
    final = solve(unit_mesh(1, 0.01), terms, {"cells": 1.0}, 2, closed=False).final
    assert final.field_at("c", 0.0) == pytest.approx(1 / np.cosh(np.e), rel=2e-3)


def test_each_species_has_its_own_kind_of_boundary(tmp_path):
    terms = {"a": HEAT, "b": HEAT + ff.Drift([1.0]), "c": HEAT}
    boundary = {
        "left": {"a": ff.Value(1), "b": ff.Flux(2), "c": "wall"},
        "right": {"a": ff.Flux(-0.5), "b": "outflow"},
    }
    options = {"boundary": boundary, "output": tmp_path / "a.pvd", "closed": False}
    solve(unit_mesh(1, 0.05), terms, {"a": 1, "b": 0, "c": 3}, 0.1, **options)
    final = ff.resume(tmp_path / "a.pvd", terms, 50).final
    assert [final[name].density_at(1.0) for name in terms] == pytest.approx([0.5, 2, 3], 1e-4)


@pytest.mark.parametrize(("cells", "degree"), [(400, 1), (100, 2)])
def test_a_film_spreads(cells, degree):
    def film(x, t=1.0):
        return t**-0.2 * np.maximum(1 - r2(x) * t**-0.4, 0) ** 2 / 120

    final = solve(
        ff.shapes.interval(-2, 2, cells), ff.SurfaceTension(1), film, 9, degree=degree
    ).final
    points = lattice([-2], [2], 2000)
    assert l1_error(final, points, film(points, 10)) < 5e-3


@pytest.mark.parametrize(
    ("dim", "size", "options"),
    [(1, 0.005, {}), (2, 0.06, {"degree": 3}), (1, 0.005, {"boundary": "periodic"})],
)
def test_a_small_wave_grows_at_the_spinodal_rate(dim, size, options):
    k, terms = 4 * np.pi, WELLS + ff.SurfaceTension(1e-3)
    start = lambda x: 0.5 + 1e-4 * np.cos(k * x[0])  # noqa: E731
    states = solve(
        unit_mesh(dim, size), terms, start, 0.05, mobility=lambda rho: 1 - rho, **options
    ).states
    a, b = (state.integrate(lambda x: np.cos(k * x[0])) for state in states)
    assert np.log(b / a) / 0.05 == pytest.approx(k**2 * (1 - 1e-3 * k**2) / 4, rel=0.02)


@pytest.mark.parametrize("size", [0.07, pytest.param(0.018, marks=pytest.mark.slow)])
def test_phases_separate_within_their_bounds(size):
    mesh, terms = (
        ff.shapes.polygon(L_SHAPE, size=size),
        WELLS + ff.SurfaceTension(1e-3 * max(1, size / 0.02) ** 2),
    )
    noise, highest = 0.5 + 0.05 * np.random.default_rng(0).uniform(-1, 1, mesh.nvertices), []
    options = {
        "mobility": lambda rho: 1 - rho,
        "callback": lambda s: highest.append(s.density_at(mesh.p).max()),
    }
    final = solve(mesh, terms, noise, 1 if size < 0.02 else 3, **options).final
    assert 0.9 < max(highest) <= 1 + 1e-12 and final.density.min() < 0.1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda: ff.SurfaceTension(-1), "gamma.*-1"),
        (lambda: WELLS, "concave.*SurfaceTension"),
        (
            lambda: {"u": ff.Interaction(ff.kernels.Log(), species="w")},
            "species in an Interaction.*'w'",
        ),
        (lambda: ff.Charge(ff.Field("v", boundary=ff.Flux(lambda v: -(v**3))), 1), "not linear"),
        (
            lambda: ff.Charge(ff.Field("v", boundary=ff.Flux(lambda v: v)), 1),
            "rises with the field",
        ),
        (
            lambda: ff.Charge(ff.Field("v", decay=lambda v: v), 1),
            "decay of 'v' depends on the field",
        ),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(ff.InputError, match=message):
        energy = terms()
        ff.solve(unit_mesh(1, 0.1), energy, {"u": 0.5} if isinstance(energy, dict) else 0.5, 1)
