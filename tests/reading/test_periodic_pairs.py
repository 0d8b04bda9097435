"""A mesh's own periodic sides are joined, and no others."""

import struct

import numpy as np
import pytest
import skfem

import femflow as ff
from tests.reading.mesh_files import ACROSS, GRID, LEFT, RIGHT, channel, joined_places, lines, read

SHIFT = [1, 0, 0, 2, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]


def gmsh(tmp_path, links, affine=(), version=2.2, points=None):
    """Read GRID from a Gmsh file that has these tables of a node's tag and its master's."""
    points = np.pad(GRID.p.T, ((0, 0), (0, 1))) if points is None else points
    n, m, cells = len(points), GRID.nelements, GRID.t.T + 1
    if version == 4.1:  # in binary
        nodes = struct.pack(f"<4Q3iQ{n}Q", 1, n, 1, n, 2, 1, 0, n, *range(1, n + 1))
        nodes += points.tobytes()
        elements = struct.pack("<4Q3iQ", 1, m, 1, m, 2, 1, 2, m)
        elements += np.column_stack([1 + np.arange(m), cells]).astype("<u8").tobytes()
        periodic, head = struct.pack("<Q", len(links)), b"4.1 1 8\n\1\0\0\0"
        for pairs in links:
            periodic += struct.pack(
                f"<3iQ{len(affine)}dQ", 1, 2, 4, len(affine), *affine, len(pairs)
            )
            periodic += pairs.astype("<u8").tobytes()
    else:
        nodes = lines([[n], *([k, *x] for k, x in enumerate(points, 1))]).encode()
        elements = lines([[m], *([k, 2, 0, *row] for k, row in enumerate(cells, 1))]).encode()
        mapping = [["Affine", *affine]] if affine else []
        tables = (lines([[1, 2, 4], *mapping, [len(pairs)], *pairs]) for pairs in links)
        periodic, head = f"{len(links)}\n{''.join(tables)}".encode(), b"2.2 0 8"
    sections = {b"MeshFormat": head, b"Nodes": nodes, b"Elements": elements, b"Periodic": periodic}
    text = b"".join(b"$%b\n%b\n$End%b\n" % (key, body, key) for key, body in sections.items())
    return read(tmp_path, "a.msh", text)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("links", "affine"),
    [
        ([ACROSS], ()),
        ([ACROSS], SHIFT),
        ([ACROSS[:0]], SHIFT),
        ([ACROSS[:1], ACROSS[1:-1], ACROSS[-1:]], ()),  # the curve's ends are links of their own
    ],
)
def test_a_channel_stays_a_channel(links, affine, version, tmp_path):
    mesh = gmsh(tmp_path, links, affine, version)
    assert joined_places(mesh) == channel(5)
    assert joined_places(mesh.refined(2).with_subdomains({"all": lambda x: x[0] > 0})) == channel(
        17
    )
    assert joined_places(mesh.refined().scaled([3, 1])) == channel(9, length=6)
    mesh.save(tmp_path / "b.vtu")


def test_the_walls_of_a_refined_channel_hold_a_cosine(tmp_path):
    mesh = gmsh(tmp_path, [ACROSS]).refined(2)
    final = ff.solve(
        mesh, ff.Diffusion(), lambda x: 2 + np.cos(np.pi * x[1]), 0.05, boundary="periodic"
    ).final
    expected = 2 + np.exp(-0.05 * np.pi**2) * np.array([1, -1])
    assert final.density_at(np.array([[1, 1], [0, 1.0]])) == pytest.approx(expected, abs=0.03)


def test_only_the_listed_part_of_a_side_is_joined(tmp_path):
    assert joined_places(gmsh(tmp_path, [ACROSS[:3]], SHIFT).refined()) == channel(5, top=0.5)


def test_a_side_may_be_joined_upside_down(tmp_path):
    mesh = gmsh(tmp_path, [np.column_stack([RIGHT, LEFT[::-1]]) + 1])
    assert joined_places(mesh.refined()) == {((0, y), (2, 1 - y)) for y in np.linspace(0, 1, 9)}


def test_a_channel_in_another_plane(tmp_path):
    points = np.column_stack([GRID.p[0], np.full(GRID.nvertices, 7), GRID.p[1]])
    assert joined_places(gmsh(tmp_path, [ACROSS], points=points)) == channel(5)


def test_pairs_that_no_longer_fit_are_refused(tmp_path):
    mesh = gmsh(tmp_path, [ACROSS])
    widened = mesh.morphed(None, lambda x: x[1] * (1 + x[0]))
    uneven = mesh.refined(mesh.elements_satisfying(lambda x: x[0] < 0.5)).refined(np.arange(12))
    cut = mesh.restrict(lambda x: x[0] < 1.5)
    stretched = gmsh(tmp_path, [ACROSS], points=np.pad(widened.p.T, ((0, 0), (0, 1))))
    for changed in (widened, uneven, cut, stretched):
        with pytest.raises(ff.InputError, match="periodic pairs of its own"):
            joined_places(changed)


def test_netgen_s_identifications(tmp_path):
    cells = lines([1, 1, 0, 0, 3, *row] for row in GRID.t.T + 1)
    points, close = lines([*x, 0] for x in GRID.p.T), lines([[1, 5, 2], [6, 10, 2]])
    text = (
        f"mesh3d\ndimension\n2\nsurfaceelements\n32\n{cells}points\n25\n{points}identifications\n7\n"
        f"{lines([*pair, 1] for pair in ACROSS)}{close}identificationtypes\n2\n2 3\nendmesh\n"
    )
    assert joined_places(read(tmp_path, "a.vol", text)) == channel(5)


def test_fluent_s_shadow_faces(tmp_path):
    middles = GRID.p[:, GRID.facets].mean(axis=1)
    left, right = (np.flatnonzero(middles[0] == x) + 1 for x in (0, 2))
    faces, pairs = (
        lines(map("{:x}".format, row) for row in table)
        for table in (np.vstack([GRID.facets, GRID.f2t]).T + 1, zip(left, right))
    )
    text = f"""(2 2)(10 (1 1 19 1 2)({lines(GRID.p.T)}))(12 (2 1 20 1 1))
        (13 (3 1 {GRID.nfacets:x} 2 2)({faces}))(18 (1 4 3 3)({pairs}))"""
    assert joined_places(read(tmp_path, "a.msh", text)) == channel(5)


def test_a_periodic_scikit_fem_mesh_keeps_its_names():
    axis = np.linspace(0, 1, 7)
    mesh = skfem.MeshTri1DG.init_tensor(axis, axis, periodic=[0])
    height = np.zeros(mesh.t.max() + 1)
    height[mesh.t] = mesh.p[1, mesh.dofs.element_dofs]
    level = height[mesh.facets].mean(axis=0)
    mesh = mesh.with_boundaries({"floor": np.flatnonzero(level == 0)})
    mesh = mesh.with_boundaries({"lid": np.flatnonzero(level == 1)})
    mesh = mesh.with_subdomains({"low": np.flatnonzero(height[mesh.t].mean(axis=0) < 0.5)})
    ends = {"floor": ff.Value(1.0), "lid": ff.Value(3.0)}
    steady = ff.solve(mesh, ff.Diffusion(), 1.0, np.inf, boundary=ends).final
    assert steady.flux("lid") == pytest.approx(2, rel=1e-3)
    assert steady.integrate(over="low") == pytest.approx(0.75, rel=1e-3)
