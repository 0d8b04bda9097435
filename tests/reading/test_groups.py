"""Each format's groups land where its documentation puts them."""

import struct

import h5py
import meshio
import numpy as np
import pytest

import femflow as ff
from tests.reading.mesh_files import (
    CUBE,
    HALF,
    HALVES,
    SQUARE,
    cgns_node,
    middles,
    read,
    write_exodus,
)
from tests.reference.cases import cell_volumes

pytestmark = pytest.mark.filterwarnings("error::femflow.FemflowWarning")


def deck(kind, points, rest):
    nodes = "".join(f"{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate(points, 1))
    element = ",".join(map(str, range(1, len(points) + 1)))
    return f"*NODE\n{nodes}*ELEMENT,TYPE={kind}\n1,{element}\n{rest}"


ABAQUS = {  # the nodes of each face, as CalculiX's manual lists them under *SURFACE
    "C3D8": (CUBE, "S1=1234 S2=5876 S3=1562 S4=2673 S5=3784 S6=4851"),
    "C3D6": (CUBE[[0, 1, 2, 4, 5, 6]], "S1=123 S2=456 S3=1254 S4=2365 S5=3146"),
    "C3D4": (CUBE[[0, 1, 2, 4]], "S1=123 S2=142 S3=243 S4=341"),
    "CPS4": (SQUARE, "S1=12 S2=23 S3=34 S4=41"),
    "CAX3": (SQUARE[:3], "S1=12 S2=23 S3=31"),
    "S4R": (SQUARE, "S3=12 S4=23 S5=34 S6=41 E1=12 E4=41"),
    "S3": (SQUARE[:3], "S3=12 S4=23 S5=31"),
    "B21": (SQUARE[:2], "END1=1 END2=2"),
}


@pytest.mark.parametrize("kind", ABAQUS)
def test_abaqus_faces(kind, tmp_path):
    points, faces = ABAQUS[kind][0], dict(face.split("=") for face in ABAQUS[kind][1].split())
    surfaces = "".join(f"*SURFACE,NAME={label}\n1,{label}\n" for label in faces)
    mesh = read(tmp_path, "a.inp", deck(kind, points, surfaces))
    expected = {
        label: tuple(points[[int(k) - 1 for k in nodes], : len(mesh.p)].mean(axis=0))
        for label, nodes in faces.items()
    }
    assert middles(mesh)[0] == expected


@pytest.mark.parametrize("label", ["S1", "S2", "SPOS", ""])
def test_a_shell_s_side_is_the_whole_of_it(label, tmp_path):
    mesh = read(tmp_path, "a.inp", deck("S4", SQUARE, f"*SURFACE,NAME=top\n1,{label}\n"))
    assert middles(mesh) == [{}, {"top": (0.5, 0.5)}]


def test_abaqus_unions_and_exposed_faces(tmp_path):
    rest = """*NODE\n5,2,0\n6,2,1\n*ELEMENT,TYPE=CPS4\n2,2,5,6,3,7,8\n*SURFACE,NAME=a\n1,S4
        *SURFACE,NAME=b\n2,S2\n*SURFACE,NAME=ends,COMBINE=UNION\nA,b\n*SURFACE,NAME=bare\n2,\n"""
    mesh = read(tmp_path, "a.inp", deck("CPS4", SQUARE, rest))
    assert {name: len(facets) for name, facets in mesh.boundaries.items()} == {
        "a": 1,
        "b": 1,
        "ends": 2,
        "bare": 3,
    }
    assert middles(mesh)[0]["ends"] == (1, 0.5) and middles(mesh)[0]["bare"] == (1.5, 0.5)
    with pytest.warns(ff.FemflowWarning, match="'ends' is left out"):
        read(tmp_path, "a.inp", deck("CPS4", SQUARE, rest.replace("UNION", "DIFFERENCE")))


def test_a_union_takes_only_the_instance_that_it_names(tmp_path):
    part = deck("CPS4", SQUARE, "*SURFACE,NAME=side\n1,S2\n")
    text = f"""*PART,NAME=p\n{part}*END PART\n*ASSEMBLY\n*INSTANCE,NAME=A,PART=p\n*END INSTANCE
        *INSTANCE,NAME=B,PART=p\n5,0,0\n*END INSTANCE\n*SURFACE,NAME=far,COMBINE=UNION\nB.side"""
    assert middles(read(tmp_path, "a.inp", text))[0]["far"] == (6, 0.5)


def test_an_exodus_node_set_may_have_a_side_set_s_number(tmp_path):
    write_exodus(tmp_path / "a.e", "QUAD4", SQUARE, 2, [1], nodes=[3, 4])
    assert middles(ff.read_mesh(tmp_path / "a.e"))[0] == {"1": (0.5, 0), "nodeset=1": (0.5, 1)}


NETGEN_EDGES = {
    "edgesegmentsgi2": "{group} 0 {a} {b} -1 -1 1 0 1 0 1 1",
    "edgesegmentsgi3": "{a} {b} -1 -1 0 1 {descriptor}",
}


@pytest.mark.parametrize("section", NETGEN_EDGES)
def test_netgen_groups_may_share_a_name(section, tmp_path):
    edges = "\n".join(
        NETGEN_EDGES[section].format(a=k + 1, b=(k + 1) % 4 + 1, group=k + 1, descriptor=k)
        for k in range(4)
    )
    text = f"""mesh3d\ndimension\n2\nfacedescriptors\n1\n1 0 0 1 1\n# a comment\nsurfaceelements\n2
        2 1 0 0 3 1 2 3\n2 2 0 0 3 1 3 4\nvolumeelements\n0\n{section}\n4\n{edges}\npoints\n4
        0 0 0\n1 0 0\n1 1 0\n0 1 0\nmaterials\n2\n1 clay\n2 sand\nbcnames\n4\n1\tbank\n2\tthe sea
        3\tbank\n4\t\nendmesh\npoints\n1\n"""
    assert middles(read(tmp_path, "a.vol", text)) == [
        {"bank": (0.5, 0.5), "the sea": (1, 0.5), "4": (0, 0.5)},
        {"clay": HALF[0], "sand": HALF[1]},
    ]
    with pytest.raises(ff.InputError, match="damaged: its surfaceelements"):
        read(tmp_path, "a.vol", text.replace("2 2 0 0 3 1 3 4", ""))


def test_med_with_polygons_a_bare_family_and_a_group_of_nodes(tmp_path):
    with h5py.File(tmp_path / "a.med", "w") as file:
        step = file.create_group("ENS_MAA/m/first")
        step["NOE/COO"], step["NOE/FAM"] = SQUARE[:, :2].T.ravel(), [1, 0, 0, 1]
        step["NOE/COO"].attrs["NBR"] = 4
        step["MAI/POG/NOD"], step["MAI/POG/INN"] = HALVES.ravel() + 1, [1, 4, 7]
        step["MAI/POG/FAM"] = [-1, -2]
        for number, names in {-1: [], -2: [b"clay", b"wet"], 1: [b"left"]}.items():
            family = file.create_group(f"FAS/m/{'ELEME' if number < 0 else 'NOEUD'}/{number}")
            family.attrs["NUM"] = number
            if names:
                family["GRO/NOM"] = np.frombuffer(b"".join(n.ljust(80) for n in names), "i1")
    assert middles(ff.read_mesh(tmp_path / "a.med")) == [
        {"left": (0, 0.5)},
        {"clay": HALF[1], "wet": HALF[1]},
    ]


def fluent_section(index, header, rows, binary):
    real = index == 10
    if binary:
        body = b"".join(struct.pack("<d" if real else "<i", v) for row in rows for v in row)
        return b"(30%d (%b)\n(%b)\nEnd of Binary Section   30%d)\n" % (index, header, body, index)
    lines = (" ".join(f"{v}" if real else f"{v:x}" for v in row) for row in rows)
    return b"(%d (%b)(\n%b\n))\n" % (index, header, "\n".join(lines).encode())


@pytest.mark.parametrize("binary", [False, True])
def test_fluent_cells_are_made_from_their_faces(binary, tmp_path):
    """A cube with a pyramid on top."""
    walls = [[4, *map(int, face), 1, 0] for face in ["1234", "1265", "2376", "3487", "4158"]]
    roof = [[3, *map(int, face), 0, 2] for face in ["569", "679", "789", "859"]]
    sections = [
        (10, b"1 1 9 1 3", [*CUBE, [0.5, 0.5, 2]]),
        (13, b"a 1 1 2 4", [[5, 6, 7, 8, 1, 2]]),
        (13, b"b 2 a 3 0", walls + roof),
    ]
    text = b'(0 "nodes: (10 (id first last))")\n(2 3)\n(12 (0 1 2 0))\n(12 (2 1 1 1 4))\n'
    text += b"(12 (3 2 2 1 5))\n(45 (2 fluid hall)())\n(39 (11 wall skin)(\n))\n"
    mesh = read(tmp_path, "a.msh", text + b"".join(fluent_section(*s, binary) for s in sections))
    assert cell_volumes(mesh).sum() == pytest.approx(4 / 3)
    assert middles(mesh)[1] == {"hall": (0.5, 0.5, 0.5), "3": (0.5, 0.5, 1.2)}
    assert set(mesh.boundaries) == {"skin"}
    assert set(mesh.boundaries["skin"]) == set(mesh.boundary_facets())
    with pytest.raises(ff.InputError, match="damaged"):
        read(tmp_path, "a.msh", text + b"".join(fluent_section(*s, binary) for s in sections[:2]))


def test_fluent_in_the_plane(tmp_path):
    text = """(2 2)(10 (1 1 4 1 2)(0 0 1 0 1 1 0 1))(12 (2 1 1 1 3))
        (13(3 1 3 3 2)(1 2 1 0 2 3 1 0 3 4 1 0))(13(4 4 4 a 2)(4 1 1 0))(45 (4 inlet gate)())"""
    mesh = read(tmp_path, "a.cas", text)
    assert cell_volumes(mesh).sum() == 1 and middles(mesh)[0] == {"3": (0.5, 0.5), "gate": (0, 0.5)}
    with pytest.raises(ff.InputError, match="faces are missing"):
        read(tmp_path, "a.cas", "(13 (0 1 4 0))" + text.partition("(13(4")[0])


def test_a_fluent_file_that_ends_within_a_bracket_is_refused_for_that(tmp_path):
    with pytest.raises(ff.InputError, match="ends too soon"):
        read(tmp_path, "a.msh", '(2 2)\n(0 "nodes')


def test_cgns_with_a_boundary_condition(tmp_path):
    with h5py.File(tmp_path / "a.cgns", "w", track_order=True) as file:
        root = {"name": b"HDF5 MotherNode", "label": b"Root Node of HDF5 File", "type": b"MT"}
        for key, value in root.items():
            file.attrs.create(key, value, dtype="S3" if key == "type" else "S33")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        cgns_node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.array([3.3], "f4"))
        zone = cgns_node(
            cgns_node(file, "B", "CGNSBase_t", [3, 3]), "box", "Zone_t", [[8], [1], [0]]
        )
        cgns_node(zone, "ZoneType", "ZoneType_t", "Unstructured")
        places = cgns_node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, values in zip("XYZ", CUBE.T):
            cgns_node(places, f"Coordinate{axis}", "DataArray_t", values)
        for number, (code, nodes) in enumerate([(17, range(1, 9)), (7, range(5, 9))], 1):
            section = cgns_node(zone, f"part {number}", "Elements_t", [code, 0])
            cgns_node(section, "ElementRange", "IndexRange_t", [number, number])
            cgns_node(section, "ElementConnectivity", "DataArray_t", nodes)
        lid = cgns_node(cgns_node(zone, "ZoneBC", "ZoneBC_t"), "lid", "BC_t", "FamilySpecified")
        cgns_node(lid, "GridLocation", "GridLocation_t", "FaceCenter")
        cgns_node(lid, "PointRange", "IndexRange_t", [[2], [2]])
    mesh = ff.read_mesh(tmp_path / "a.cgns")
    assert middles(mesh)[0]["lid"] == (0.5, 0.5, 1) and middles(mesh)[1] == {"box": (0.5, 0.5, 0.5)}


def item(values, kind=""):
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    return f'<DataItem Format="XML" Dimensions="{shape}" {kind}>{text}</DataItem>'


def grid(name, kind, cells, geometry, tags=""):
    """``geometry`` is the points, or the text that points to them."""
    if not isinstance(geometry, str):
        geometry = f'<Geometry GeometryType="XYZ">{item(geometry)}</Geometry>'
    cells = item(cells, 'NumberType="Int"')
    tags = tags and f'<Attribute Name="tags" Center="Cell">{tags}</Attribute>'
    topology = f'<Topology TopologyType="{kind}">{cells}</Topology>'
    return f'<Grid Name="{name}">{geometry}{topology}{tags}</Grid>'


def xdmf(tmp_path, *grids):
    head = '<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude">'
    return read(tmp_path, "a.xdmf", f"{head}<Domain>{''.join(grids)}</Domain></Xdmf>")


def test_xdmf_tags_follow_their_own_geometry_and_need_no_type(tmp_path):
    far = "<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@Name='far']/Geometry)\"/>"
    mesh = xdmf(
        tmp_path,
        grid("near", "Triangle", HALVES, SQUARE),
        grid("far", "Triangle", HALVES, SQUARE + [5, 0, 0]),
        grid("tags", "PolyLine", [[1, 2]], far, item([[7]])),
    )
    assert middles(mesh)[0] == {"7": (6, 0.5)}


def test_xdmf_tags_on_the_ends_of_an_interval(tmp_path):
    ends = grid("ends", "PolyVertex", [[1]], "", item([[2]]))
    assert middles(xdmf(tmp_path, grid("m", "PolyLine", [[0, 1]], SQUARE), ends))[0] == {"2": (1,)}


def test_xdmf_with_a_hyperslab_as_petsc_writes(tmp_path):
    parts = item([[0, 1], [1, 1], [2, 1]]) + item([[9, 3], [9, 4]])
    slab = f'<DataItem ItemType="HyperSlab" Type="HyperSlab" Dimensions="2 1">{parts}</DataItem>'
    mesh = xdmf(tmp_path, grid("m", "Triangle", HALVES, SQUARE, slab))
    assert middles(mesh)[1] == {"3": HALF[0], "4": HALF[1]}


@pytest.mark.parametrize("corners", [[4, 5, 6, 7], [4, 5, 7, 6], [4, 6, 5, 7]])
def test_a_face_s_corners_may_come_in_any_order(corners, tmp_path):
    lid = grid("lid", "Quadrilateral", [corners], "", item([[1]]))
    mesh = xdmf(tmp_path, grid("m", "Hexahedron", [range(8)], CUBE), lid)
    assert len(mesh.boundaries["1"]) == 2 and middles(mesh)[0] == {"1": (0.5, 0.5, 1)}


@pytest.mark.parametrize(
    ("fields", "names"),
    [
        ({"f": [0.0, 2.0]}, {"0", "2"}),
        ({"f": [0.5, 2.0]}, set()),
        ({"marker": [0, 1]}, {"0", "1"}),
        ({"marker": [0, 0]}, set()),
        ({"bulk_element_ids": [4, 5]}, set()),
        ({"bulk_element_ids": [4, 5], "MaterialIDs": [0, 1]}, {"MaterialIDs=0", "MaterialIDs=1"}),
    ],
)
def test_which_fields_are_subdomains(fields, names, tmp_path):
    fields = {key: [np.array(values)] for key, values in fields.items()}
    meshio.write_points_cells(tmp_path / "a.vtu", SQUARE, [("triangle", HALVES)], cell_data=fields)
    assert set(ff.read_mesh(tmp_path / "a.vtu").subdomains or {}) == names


def test_a_series_names_one_of_its_files(tmp_path):
    text = '<VTKFile type="Collection"><Collection><DataSet file="b.vtu"/></Collection></VTKFile>'
    with pytest.raises(ff.InputError, match="list of files.*such as b.vtu"):
        read(tmp_path, "a.pvd", text)
