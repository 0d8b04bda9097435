"""Totals by subdomain, against integrals that are known in closed form."""

import pickle

import numpy as np
import pytest
import skfem
from scipy.integrate import quad

import femflow as ff
from femflow._density.snapshot import NodalSnapshot
from femflow._density.subdomains import mass_within
from femflow._geometry.domain import from_skfem
from femflow._geometry.walls import FREE
from femflow._results import codec
from femflow._run.open_space import geometry_of
from femflow._space.geometry import Geometry


def halves(mesh, edge):
    parts = {"low": lambda x: x[0] < edge, "high": lambda x: x[0] > edge}
    return mesh.with_subdomains(parts)


def tensor_mesh(d, cells):
    kind = [skfem.MeshLine, skfem.MeshTri, skfem.MeshTet][d - 1]
    return kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * d)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_fixed_mesh_has_its_subdomains_and_their_totals_with_storage(degree):
    mesh = halves(tensor_mesh(2, 4), 0.25)
    options = {"degree": degree, "motion": "fixed", "storage": {"low": 0.3}}
    state = ff.solve(mesh, ff.Diffusion(), 2, 0.01, **options).final
    assert state.integrate(over="low") == pytest.approx(2 * 0.3 * 0.25, rel=1e-10)
    moments = state.integrate(lambda x: x, over="high")
    assert moments == pytest.approx([1 - 0.25**2, 0.75], rel=1e-10)
    assert state.integrate() == state.mass
    assert np.array_equal(state.mesh.subdomains["low"], mesh.subdomains["low"])


@pytest.mark.parametrize("d", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_edge_of_a_subdomain_cuts_moving_cells(d):
    """The density 1 + x slides by 0.2 along x, so that no node ends on the edge at x = ½."""
    mesh = halves(tensor_mesh(d, 4), 0.5)
    options = {"boundary": "free", "motion": "lagrangian"}
    state = ff.solve(mesh, ff.Potential(lambda x: -x[0]), lambda x: 1 + x[0], 0.2, **options).final
    for name, ends in {"low": (0.2, 0.5), "high": (0.5, 1)}.items():
        assert state.integrate(over=name) == pytest.approx(quad(lambda x: 0.8 + x, *ends)[0])
        second_moment = quad(lambda x: x**2 * (0.8 + x), *ends)[0]
        assert state.integrate(lambda x: x[0] ** 2, name) == pytest.approx(second_moment)
    assert pickle.loads(pickle.dumps(state)).integrate(over="low") == state.integrate(over="low")


def test_subdomains_that_fill_a_curved_domain_share_all_the_moving_mass():
    mesh = halves(ff.shapes.disc(1, size=0.25), 0.1)
    state = ff.solve(mesh, ff.Diffusion(), lambda x: 2 + x[0], 0.05, motion="lagrangian").final
    total = state.integrate(over="low") + state.integrate(over="high")
    assert total == pytest.approx(state.mass, rel=1e-12)


@pytest.mark.parametrize("motion", ["fixed", "lagrangian"])
def test_a_subdomain_of_radii_is_a_shell(motion):
    """Under V = r²/2 and diffusion, the steady density is a multiple of exp(−r²/2)."""
    mesh = halves(ff.shapes.interval(0, 2, 40), 1)
    terms = ff.Diffusion() + ff.Potential(lambda x: x[0] ** 2 / 2)
    state = ff.solve(mesh, terms, 1, 8, symmetry="spherical", motion=motion).final

    def moment(power, end):
        return quad(lambda r: r**power * np.exp(-(r**2) / 2), 0, end)[0]

    scale = 32 * np.pi / 3 / moment(2, 2)
    assert state.integrate(over="low") == pytest.approx(scale * moment(2, 1), rel=5e-3)
    assert state.integrate(lambda x: x[0], "low") == pytest.approx(scale * moment(3, 1), rel=5e-3)


def test_each_species_has_its_own_total():
    mesh = halves(ff.shapes.interval(0, 1, 8), 0.25)
    terms = {"a": ff.Diffusion(), "b": ff.Diffusion()}
    state = ff.solve(mesh, terms, {"a": 1, "b": 3}, 0.01).final
    assert state["b"].integrate(over="low") == pytest.approx(0.75)
    assert state.integrate(over="low") == pytest.approx(1)


def test_an_unknown_subdomain_is_refused():
    line = ff.shapes.interval(0, 1, 8)
    with pytest.raises(ff.InputError, match="'clay': the mesh has none"):
        ff.solve(line, ff.Diffusion(), 1, 0.01).final.integrate(over="clay")
    state = ff.solve(halves(line, 0.5), ff.Diffusion(), 1, 0.01).final
    with pytest.raises(ff.InputError, match="lwo.*low"):
        state.integrate(over="lwo")
    with pytest.raises(ff.InputError, match="over='low'"):
        state.integrate("low")


def test_a_box_in_open_space_knows_the_subdomains_of_the_users_mesh():
    """The box is wider than the user's square, and has the density 3 + x all over."""
    domain = from_skfem(halves(tensor_mesh(2, 4), 0.5))
    run = Geometry(domain, np.zeros(2), np.full(len(domain.grid.boundary), FREE))
    box = geometry_of(from_skfem(ff.shapes.rectangle((-1, -1), (2, 2), size=0.37)).grid, run)
    points = box.space.points
    assert mass_within(NodalSnapshot(box, 3 + points[:, 0], points), "high") == pytest.approx(1.875)


def test_a_stored_box_knows_them_too():
    domain = from_skfem(halves(tensor_mesh(1, 4), 0.5))
    run = Geometry(domain, np.zeros(1), np.full(2, FREE))
    stored = codec.pack_frame_mesh(geometry_of(from_skfem(ff.shapes.interval(-1, 2, 7)).grid, run))
    box = codec.unpack_frame_mesh({name: np.array(v) for name, v in stored.items()}, run)
    points = box.space.points
    assert mass_within(NodalSnapshot(box, 3 + points[:, 0], points), "high") == pytest.approx(1.875)


@pytest.mark.slow
def test_species_that_ride_one_mesh_have_their_own_totals():
    """The two halves of Barenblatt's profile, whose radius is 2 at t = 0.7, stay apart."""
    mesh = halves(ff.shapes.interval(-2.5, 2.5, 100), 1)
    terms = dict.fromkeys("ab", ff.Diffusion(m=2, shared=True))
    densities = {
        "a": lambda x: 5 / 6 * (1 - x[0] ** 2).clip(0) * (x[0] < 0),
        "b": lambda x: 5 / 6 * (1 - x[0] ** 2).clip(0) * (x[0] > 0),
    }
    state = ff.solve(mesh, terms, densities, 0.7, motion="lagrangian").final
    beyond = quad(lambda x: 5 / 12 * (1 - x**2 / 4), 1, 2)[0]
    assert state["b"].integrate(over="high") == pytest.approx(beyond, rel=5e-3)
    assert state["a"].integrate(over="high") == 0
