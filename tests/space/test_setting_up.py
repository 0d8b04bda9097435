"""The short cuts that set a mesh up, against scikit-fem and against the long ways round."""

import numpy as np
import pytest
import skfem
from scipy.spatial import Delaunay
from skfem.models import laplace, mass

import femflow as ff
from femflow._density.profile import Profile
from femflow._fixed import projection
from femflow._fixed.network import Network
from femflow._geometry import simplex
from femflow._geometry.domain import from_skfem
from femflow._geometry.walls import WALL, Walls
from femflow._results.state import snapshot_of
from femflow._space.space import Space
from tests.reference import domains

MESHES = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}


def shuffled(dim, nodes=1500):
    """Give a mesh whose numbering has no order, with more rows and cells than one block has."""
    rng = np.random.default_rng(dim)
    points = rng.random((nodes, dim))
    if dim == 1:
        order = np.argsort(points[:, 0])
        cells = np.column_stack([order[:-1], order[1:]])
    else:
        cells = Delaunay(points).simplices
    return MESHES[dim](points.T.copy(), rng.permuted(rng.permutation(cells), axis=1).T.copy())


def network_of(mesh):
    return Network(Space(from_skfem(mesh).grid, np.zeros(mesh.dim())))


@pytest.mark.parametrize("dim", MESHES)
def test_named_facets_are_found_without_the_table_of_scikit_fem(dim):
    table = shuffled(dim, 100).facets
    chosen = np.arange(len(table.T))[::3]
    mesh = shuffled(dim, 100).with_boundaries({"some": chosen})
    domain = from_skfem(mesh)
    assert not hasattr(mesh, "_facets")
    assert np.array_equal(domain.groups["some"], table[:, chosen].T)
    assert np.array_equal(domain.grid.sides.find_facets(table[::-1, chosen].T), chosen)


def test_named_facets_outlast_unused_nodes_and_repeated_cells():
    mesh = shuffled(3, 100)
    points = np.hstack([np.full((3, 1), 9.0), mesh.p])
    untidy = skfem.MeshTet(points, np.hstack([mesh.t, mesh.t[:, :5]]) + 1)
    domain = from_skfem(untidy.with_boundaries({"some": np.array([0, 7, 300])}))
    assert np.array_equal(domain.nodes[domain.groups["some"]], untidy.facets[:, [0, 7, 300]].T)


@pytest.mark.parametrize("dim", MESHES)
def test_the_edges_have_the_entries_that_scikit_fem_assembles(dim):
    mesh = shuffled(dim)
    network, basis = network_of(mesh), skfem.Basis(mesh, mesh.elem())
    for form, entries in ((laplace, -network.conductance), (mass, network.coupling)):
        assert entries == pytest.approx(form.assemble(basis)[*network.ends.T].A1, rel=1e-7)
    pattern, cells = network.pattern, network.space.cell_unknowns
    assert (pattern.row[pattern.slot] == cells[:, :, None]).all()
    assert (pattern.column[pattern.slot] == cells[:, None, :]).all()


@pytest.mark.parametrize("power", [None, 1.0, 0.5])
def test_a_start_is_lumped_as_its_samples_are(power):
    network = network_of(shuffled(3))
    shape = len(network.space.measure), len(simplex.quadrature(3)[1])
    samples = np.random.default_rng(0).random(shape)
    profile = Profile.fit(samples, 3, power) if power else Profile.flat(samples[:, 0], 3)
    loads = network.space.load(profile.samples())
    assert projection.lumped(network, profile) == pytest.approx(loads / network.weight, rel=1e-12)


def test_plain_diffusion_stores_no_matrix_for_each_cell():
    mesh = ff.shapes.box((0, 0, 0), (1, 1, 1), size=0.3)
    run = ff.solve(mesh, ff.Diffusion(), lambda x: 2 + x[0], 0.01, motion="fixed")
    assert "slot" not in vars(snapshot_of(run.final).space.pattern)


def test_walls_with_no_slit_are_told_without_searching_the_cells(monkeypatch):
    domain = from_skfem(ff.shapes.annulus(0.5, 1, size=0.2))
    walls = Walls(domain.grid, np.full(len(domain.grid.boundary), WALL), None, 0.0)
    monkeypatch.setattr("femflow._geometry.search.Locator", None)
    assert walls.nonconvex and not walls.slits.any()


def test_a_slit_is_still_found():
    grid = from_skfem(domains.slit(12)).grid
    walls = Walls(grid, np.full(len(grid.boundary), WALL), None, 0.0)
    centres = grid.points[grid.boundary].mean(axis=1)
    is_doubled = (np.abs(centres[:, None] - centres).sum(axis=2) < 1e-12).sum(axis=1) == 2
    assert is_doubled.any() and np.array_equal(walls.slits, is_doubled)
