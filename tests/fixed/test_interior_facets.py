"""A `Value` or a `Flux` on facets inside the domain holds there."""

import math

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import centroids
from tests.reference.domains import lattice_mesh
from tests.support import solve


def cut(dim):
    """With the plane x = ¾ named "drain", and with the left side too as "drains"."""
    names = {"drain": lambda x: x[0] == 0.75, "drains": lambda x: np.isin(x[0], (0, 0.75))}
    return lattice_mesh(dim, 8 if dim < 3 else 4).with_boundaries(names, boundaries_only=False)


def steady(mesh, boundary, terms=None, **options):
    terms, options = terms or ff.Diffusion(), options | {"boundary": boundary}
    return solve(mesh, terms, 0.0, math.inf, status="steady", closed=False, **options).final


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_value_holds_inside(dim):
    final = steady(cut(dim), {"drains": ff.Value(1), "right": ff.Value(2)})
    assert final.density == pytest.approx(np.maximum(1, 4 * centroids(final.mesh)[0] - 2))
    assert [final.flux(name) for name in ("right", "drain", "left", None)] == pytest.approx(
        [4, -4, 0, 0], abs=1e-7
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_flux_enters_inside_once(dim):
    """A leaky river: 3 (2 − ρ) = ρ / ¾."""
    final = steady(cut(dim), {"left": ff.Value(0), "drain": ff.Flux(lambda rho: 3 * (2 - rho))})
    assert final.flux("drain") == pytest.approx(24 / 13)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_electrode_holds_its_potential(dim):
    phi = ff.Field("phi", boundary={"drain": 3.0, "left": 0.0})
    final = solve(cut(dim), ff.Diffusion() + ff.Charge(phi, 1e-9), 1.0, 0.01).final
    points = np.vstack([[0.25, 0.9], np.full((dim - 1, 2), 0.4)])
    assert final.field_at("phi", points) == pytest.approx([1, 3])


def test_it_holds_when_the_mesh_is_refined():
    terms = ff.Diffusion() + ff.Source(lambda rho: -25 * rho)
    final = steady(cut(2), {"drain": ff.Value(1)}, terms, accuracy=3e-3, degree=1)
    assert final.mesh.nvertices > 81
    assert final.flux("drain") == pytest.approx(5 * (math.tanh(3.75) + math.tanh(1.25)), rel=1e-2)


def test_it_is_stored_and_resumed(tmp_path):
    path, ends = tmp_path / "run.pvd", {"drain": ff.Value(1), "right": ff.Value(2)}
    first = ff.solve(cut(2), ff.Diffusion(), 1.0, 0.01, boundary=ends, output=path)
    assert ff.load(path).final.flux("drain") == first.final.flux("drain") < 0
    assert ff.resume(path, ff.Diffusion(), math.inf).final.flux("drain") == pytest.approx(-4)


def test_a_wall_inside_is_refused():
    with pytest.raises(ff.InputError, match="lies inside the domain.*cut a slit"):
        ff.solve(cut(2), ff.Diffusion(), 1.0, 1, boundary={"drain": "wall"})
    with pytest.warns(ff.FemflowWarning, match="8 of its facets lie inside"):
        ff.solve(cut(2), ff.Diffusion(), 1.0, 1, boundary={"drains": "wall"})
