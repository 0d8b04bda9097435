"""Valid files that are laid out as one program or another has them."""

import h5py
import numpy as np
import pytest
import skfem
from scipy.io import netcdf_file

import femflow as ff
from tests.reading.mesh_files import (
    ACROSS,
    CUBE,
    GRID,
    HALF,
    HALVES,
    SQUARE,
    cgns_node,
    channel,
    joined_places,
    lines,
    middles,
    read,
    write,
)
from tests.reference.cases import cell_volumes

pytestmark = pytest.mark.filterwarnings("error::femflow.FemflowWarning")
NETGEN = (
    "mesh3d\ndimension\n2\n{}surfaceelements\n1\n1 1 0 0 {} 1 2 3\n"
    "points\n3\n0 0 0\n4 0 0\n0 1 0\n{}"
)
GRIDS = "".join(
    f"GRID,{k},,{x}.,{y}.\n" for k, (x, y) in enumerate(["00", "20", "40", "21", "02", "01"], 1)
)
AREA_OF_FOUR = {
    "alternate.bdf": f"BEGIN BULK\n{GRIDS}CTRIAX6,1,1,1,2,3,4,5,6\nENDDATA\n",
    "corners.bdf": f"BEGIN BULK\n{GRIDS}CTRAX6,1,1,1,3,5,2,4,6\nENDDATA\n",
    "meshio.bdf": f"BEGIN BULK\n{GRIDS}CTRIA6_,1,1,1,3,5,2,4,6\nENDDATA\n",
    "lines.off": "OFF\n4 2 0\n0 0 0\n4 0 0\n4 1 0\n0 1 0\n3 0\n1\n2\n\n3\n0 2 3\n",
    "colours.off": "OFF\n4 2 0\n0 0 0\n4 0 0\n4 1 0\n0 1 0\n3 0 1\n2 255 0 0\n3\n0 2 3 .5 .5 .5\n",
    "stream.off": "OFF 4 2 0\n0 0 0 4 0 0 4 1\n0 0 1 0 3 0 1 2 3 0 2 3\n",
    "normals.off": "NOFF\n3\n1\n0\n0 0 0\n0 0 1\n4 0 0\n0 0 1\n0 2 0\n0 0 1\n3 0 1 2\n",
    "remarks.su2": "My mesh\nNDIME= 2\nNELEM= 1\n22 0 1 2 3 3 3\n"
    "The nodes\nNPOIN= 4\n0 0\n4 0\n0 2\n1 1",
    "gmsh.mesh": "Dimension 2\nVertices 5\n0 0 0 4 0 0 4 1 0 0 1 0 2 0 0\n"
    "Quadrilaterals 1\n1 2 3 4 5 5 5 5 5 7\nEnd",
    "signed.stl": bytes(80)
    + b"\1\0\0\0"
    + np.array([0, 0, 1, 0, 0, 0, 4, 0, 0, 0, 2, 0], "<f4").tobytes()
    + bytes(102),
    "boundary.msh": "(2 3)(12 (0 0 0 0))(10 (1 0 2 1 3)(0 0 0 4 0 0 0 2 0))"
    "(13 (2 1 1 3 3)(0 1 2 0 0))",
    "listed.msh": "(2 2)\n(10 (1 1 3 1 2)(\n0 0\n4 0\n0 2\n))\n(12 (2 1 1 1 1)(\n1 2 3\n))\n"
    "(13 (3 1 1 3 2)(\n1 2 1 0\n))\n",
}


@pytest.mark.parametrize("name", AREA_OF_FOUR)
def test_layouts(name, tmp_path):
    assert cell_volumes(read(tmp_path, name, AREA_OF_FOUR[name])).sum() == pytest.approx(4)


@pytest.mark.parametrize(
    ("before", "count", "after"),
    [
        ("  surf1  surf2  p1  p2\nedgesegmentsgi2\n1\n7 0 1 2 -1 -1\n1 2 1 0 0 0\n", 3, "endmesh"),
        ("edgesegments 1\n  # a remark\n7 0 1 2\n", 0, ""),
        ("edgesegmentsgi\n1\n7 0 1 2 1 1\n", 3, "curvedelements\n2\n1\n3\nf\nt\nnan\nendmesh\n"),
    ],
)
def test_netgen_old_and_curved(before, count, after, tmp_path):
    mesh = read(tmp_path, "a.vol", NETGEN.format(before, count, after))
    assert cell_volumes(mesh).sum() == pytest.approx(2) and middles(mesh)[0] == {"7": (2, 0)}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.cas.h5", b"\x89HDF\r\n\x1a\n" + bytes(99), r"Fluent.*\.cas\.h5"),
        ("a.off", "4OFF\n1 0 0\n0 0 0 1\n", "4OFF"),
        ("a.inp", "*PARAMETER\nw = 1\n*NODE\n1, <w>, 0\n", "PARAMETER <w>"),
        ("a.su2", "NDIME= 2\nMARKER_ELEMS= 1\nSEND_TO= 1\n1 0 0\n", "SEND_TO"),
        ("a.avs", "1\ndata\nstep1\n3 1\n", "reader failed"),
    ],
)
def test_what_is_lacking_is_not_called_damage(name, text, message, tmp_path):
    with pytest.raises(ff.InputError, match=message) as caught:
        read(tmp_path, name, text)
    assert not {"damaged", "cut"} & set(str(caught.value).replace(":", " ").split())


@pytest.mark.parametrize("name", ["text.vtk", "text.vtu", "text.xdmf", "text.ply", "plate.vol"])
def test_half_a_file_is_called_cut_off(name, tmp_path):
    data = write(tmp_path, name).read_bytes()
    with pytest.raises(ff.InputError, match="cut off"):
        read(tmp_path, name, data[: len(data) // 2])


def fluent(tmp_path, mesh, wall, kind="wall", shadowed=False):
    """Read a mesh from a file whose zone "baffle" has the inner facets with ``wall`` true."""
    table, d = np.vstack([mesh.facets, mesh.f2t]).T + 1, len(mesh.p)
    chosen = wall(mesh.p[:, mesh.facets].mean(axis=1)) & (mesh.f2t[1] >= 0)
    baffle = table[chosen]
    if shadowed:  # as in a case file, where each side is a face of its own
        baffle = np.vstack(
            [np.column_stack([baffle[:, :d], baffle[:, k], 0 * baffle[:, 0]]) for k in (d, d + 1)]
        )
    text = f"(2 {d})(10 (1 1 {mesh.nvertices:x} 1 {d})({lines(mesh.p.T)}))"
    text, first = text + f"(12 (2 1 {mesh.nelements:x} 1 0))(45 (3 {kind} baffle)())", 1
    for zone, code, rows in ((3, 3, baffle), (4, 2, table[~chosen])):
        body = lines(map("{:x}".format, row) for row in rows)
        text += f"(13 ({zone} {first:x} {first + len(rows) - 1:x} {code} {d})({body}))"
        first += len(rows)
    return read(tmp_path, "a.msh", text, join=shadowed)


def size(mesh, facets):
    corners = mesh.p[:, mesh.facets[:, facets]]
    edges = (corners[:, 1:] - corners[:, :1]).T
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum() / (len(mesh.p) - 1)


@pytest.mark.parametrize("shadowed", [False, True])
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("reach", [(0, 1), (0, 0.5), (0.25, 0.5), (0.25, 0.75)])
def test_a_fluent_wall_has_two_banks(reach, d, shadowed, tmp_path):
    box = (skfem.MeshTri, skfem.MeshTet)[d - 2].init_tensor(*[np.linspace(0, 1, 5)] * d)

    def wall(x):
        return (x[0] == 0.5) & ((reach[0] < x[1:]) & (x[1:] < reach[1])).all(axis=0)

    mesh, area = fluent(tmp_path, box, wall, shadowed=shadowed), np.ptp(reach) ** (d - 1)
    assert cell_volumes(mesh).sum() == pytest.approx(1)
    assert size(mesh, mesh.boundaries["baffle"]) == pytest.approx(2 * area)
    assert size(mesh, mesh.boundary_facets()) == pytest.approx(2 * d + 2 * area)
    assert len(mesh.subdomains["2"]) == mesh.nelements


@pytest.mark.parametrize(("kind", "gap"), [("wall", 1), ("porous-jump", 0)])
def test_only_a_wall_holds_mass_back(kind, gap, tmp_path):
    mesh = fluent(tmp_path, GRID, lambda x: x[0] == 1, kind)
    final = ff.solve(mesh, ff.Diffusion(), lambda x: 1.0 + (x[0] > 1), 20.0, motion="fixed").final
    ends = final.density_at(np.array([[0.2, 1.8], [0.5, 0.5]]))
    assert ends[1] - ends[0] == pytest.approx(gap, abs=1e-3)


def exodus(tmp_path, mesh, sets):
    """Read triangles in space, with side sets that are pairs of cells and sides."""
    tables = {"coord": np.pad(mesh.p, ((0, 1), (0, 0))), "connect1": mesh.t.T + 1, "eb_prop1": [9]}
    tables["ss_prop1"] = 1 + np.arange(len(sets))
    for k, (cells, sides) in enumerate(sets, 1):
        tables |= {f"elem_ss{k}": np.add(cells, 1), f"side_ss{k}": sides}
    with netcdf_file(tmp_path / "a.e", "w") as file:
        for name, values in tables.items():
            shape = [f"{name}{k}" for k in range(np.ndim(values))]
            for axis, count in zip(shape, np.shape(values)):
                file.createDimension(axis, count)
            file.createVariable(name, "d" if name == "coord" else "i", shape)[:] = values
        file.variables["connect1"].elem_type = "TRI3"
    return ff.read_mesh(tmp_path / "a.e")


@pytest.mark.parametrize("first", [1, 3], ids=["libMesh", "Cubit"])
@pytest.mark.parametrize("turn", range(3))
def test_exodus_sides_are_told_by_the_geometry(first, turn, tmp_path):
    """As the corners turn, the floor takes each of the three numbers."""
    grid = skfem.MeshTri(GRID.p, np.roll(GRID.t, turn, axis=0), sort_t=False)
    height = grid.p[1, grid.t]
    edge, cell = np.nonzero(height + np.roll(height, -1, axis=0) == 0)
    assert middles(exodus(tmp_path, grid, [(cell, edge + first)]))[0] == {"1": (1, 0)}


def test_exodus_faces_of_a_whole_block_and_sides_that_could_be_either(tmp_path):
    faces = exodus(tmp_path, GRID, [(np.arange(32), np.ones(32, int))])
    assert not faces.boundaries and len(faces.subdomains["1"]) == 32
    with pytest.warns(ff.FemflowWarning, match="'1' are ambiguous.*read as Cubit"):
        exodus(tmp_path, skfem.MeshTri.init_refdom(), [([0], [3])])
    square = skfem.MeshTri(SQUARE[:, :2].T, HALVES.T)
    with pytest.warns(ff.FemflowWarning, match="read as libMesh"):  # the last is the diagonal
        mesh = exodus(tmp_path, square, [([0], [1]), ([0], [2]), ([0], [3])])
    assert middles(mesh)[0] == {"1": (0.5, 0), "2": (1, 0.5), "3": (0.5, 0.5)}


def cgns_zone(file, points, by_gmsh=False):
    base = cgns_node(file, "B", "CGNSBase_t", [3, 3])
    if by_gmsh:
        cgns_node(base, "About", "Descriptor_t", "Created by Gmsh")
    zone = cgns_node(base, "Z", "Zone_t", [[len(points)], [1], [0]])
    places = cgns_node(zone, "GridCoordinates", "GridCoordinates_t")
    for axis, values in zip("XYZ", points.T):
        cgns_node(places, f"Coordinate{axis}", "DataArray_t", values)
    return base, zone


def cgns_section(zone, name, code, span, nodes):
    section = cgns_node(zone, name, "Elements_t", [code, 0])
    cgns_node(section, "ElementRange", "IndexRange_t", span)
    cgns_node(section, "ElementConnectivity", "DataArray_t", np.ravel(nodes))


def test_cgns_as_gmsh_writes_it(tmp_path):
    with h5py.File(tmp_path / "a.cgns", "w", track_order=True) as file:
        base, zone = cgns_zone(file, SQUARE, by_gmsh=True)
        conditions = cgns_node(zone, "ZoneBC", "ZoneBC_t")
        parts = {"L_1": (4, [1, 2, 3], "floor"), "S_1": (5, HALVES[0] + 1, "clay")}
        parts["S_2"] = 5, HALVES[1] + 1, "sand"
        for k, (entity, (code, nodes, name)) in enumerate(parts.items(), 1):
            cgns_section(zone, f"0_{entity}", code, [k, k], nodes)
            condition = cgns_node(conditions, entity, "BC_t", "FamilySpecified")
            cgns_node(condition, "PointRange", "IndexRange_t", [[k], [k]])
            cgns_node(condition, "GridLocation", "GridLocation_t", "CellCenter")
            cgns_node(condition, "FamilyName", "FamilyName_t", entity)
            cgns_node(cgns_node(base, entity, "Family_t"), name, "FamilyName_t", name)
    mesh = ff.read_mesh(tmp_path / "a.cgns")
    assert middles(mesh) == [{"floor": (0.5, 0)}, {"clay": HALF[0], "sand": HALF[1]}]
    with pytest.raises(ff.InputError, match="cut off or damaged"):
        read(tmp_path, "b.cgns", (tmp_path / "a.cgns").read_bytes()[:5000])


def test_cgns_with_mixed_elements_in_a_linked_file_and_a_condition_on_nodes(tmp_path):
    with h5py.File(tmp_path / "cells.cgns", "w") as file:
        cgns_section(file, "all", 20, [1, 2], [17, *range(1, 9), 7, 5, 6, 7, 8])
    with h5py.File(tmp_path / "a.cgns", "w") as file:
        zone = cgns_zone(file, CUBE)[1]
        link = cgns_node(zone, "lid", "")
        link.attrs["type"] = b"LK"
        for key, text in {" file": b"cells.cgns\0", " path": b"/all\0"}.items():
            link[key] = np.frombuffer(text, "i1")
        floor = cgns_node(cgns_node(zone, "ZoneBC", "ZoneBC_t"), "floor", "BC_t", "BCWall")
        cgns_node(floor, "PointList", "IndexArray_t", [[1], [2], [3], [4]])
    found = middles(ff.read_mesh(tmp_path / "a.cgns"))[0]
    assert found == {"lid": (0.5, 0.5, 1), "floor": (0.5, 0.5, 0)}


def test_cgns_periodic_connections(tmp_path):
    with h5py.File(tmp_path / "a.cgns", "w") as file:
        zone = cgns_zone(file, GRID.p.T)[1]
        cgns_section(zone, "cells", 5, [1, 32], GRID.t.T + 1)
        joins = cgns_node(zone, "ZoneGridConnectivity", "ZoneGridConnectivity_t")
        join = cgns_node(joins, "ends", "GridConnectivity_t", "Z")
        cgns_node(cgns_node(join, "P", "GridConnectivityProperty_t"), "Periodic", "Periodic_t")
        for name, nodes in zip(("PointList", "PointListDonor"), ACROSS.T):
            cgns_node(join, name, "IndexArray_t", nodes[:, None])
    assert joined_places(ff.read_mesh(tmp_path / "a.cgns")) == channel(5)
