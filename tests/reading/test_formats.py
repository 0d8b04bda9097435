"""Mesh files in every format, as people save them, and the traps in each."""

import json
import re

import meshio
import numpy as np
import pytest
import skfem
from skfem.io.meshio import to_meshio

import femflow as ff
from tests.reading.mesh_files import CELLS, DATA, NAMES, POINTS, write
from tests.reference.cases import cell_volumes
from tests.support import SHARED, shared, solve


def measure(mesh, name=None):
    """Of the mesh, or of a group of its edges."""
    if name is None:
        assert cell_volumes(mesh).min() > 0 and mesh.p.dtype == float
        return pytest.approx(cell_volumes(mesh).sum(), rel=1e-6)
    ends = mesh.p[:, mesh.facets[:, mesh.boundaries[name]]]
    return pytest.approx(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=0).sum())


def read(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return ff.read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", NAMES)
def test_every_format(name, tmp_path, capfd, recwarn):
    path = write(tmp_path, name)
    capfd.readouterr(), recwarn.clear()
    mesh = ff.read_mesh(path)
    assert capfd.readouterr() == ("", "") and not recwarn.list
    assert measure(mesh) == 2 and len(mesh.p) == 2
    assert measure(mesh.with_boundaries({"all": lambda x: x[0] > -1}), "all") == 6
    if name.endswith(".msh"):
        assert {group: measure(mesh, group) for group in mesh.boundaries} == {
            "côté sud": 2,
            "long": 4,
            "7": 1,
        }


@pytest.mark.parametrize("name", [n for n in NAMES if not re.search("binary|meshb", n)])
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_files_as_people_save_them(name, encoding, newline, tmp_path):
    path = write(tmp_path, name)
    expected, text = ff.read_mesh(path), path.read_text("utf-8")
    path.unlink()
    other = (
        path.with_suffix(path.suffix.upper())
        if name == "plate.node"
        else tmp_path / f"my é {name.upper()}"
    )
    other.write_bytes(text.replace("\n", newline).encode(encoding))
    mesh = ff.read_mesh(str(other))
    assert np.array_equal(mesh.p, expected.p) and np.array_equal(mesh.t, expected.t)
    assert list(mesh.boundaries or []) == list(expected.boundaries or [])


def test_a_name_in_a_legacy_encoding_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="not UTF-8"):
        mesh = read(
            tmp_path, "old.msh", (DATA / "plate-4.1.msh").read_text("utf-8").encode("cp1252")
        )
    assert "côté sud" in mesh.boundaries


LFS = "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n"
HUGE = 10**12


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.node", "", "empty"),
        ("a.node", "1 2 0 0\n1 0 0\n", "a.ele is missing"),
        ("a.off", "OFF\n", "header and nothing else"),
        ("a.ply", "ply\nformat ascii 1.0\n", "cut off"),
        ("a.stl", LFS, "git lfs pull"),
        ("a.geo", "Point(1) = {0, 0, 0};", "gmsh -2"),
        ("a.docx", "text", "extension '.docx'"),
        ("a.vtu", "<VTKFile", "cut off"),
        ("a.msh", (DATA / "curves-only-2.2.msh").read_bytes(), "Physical Surface"),
        ("a.msh", (DATA / "curves-only-4.1.msh").read_bytes(), "Physical Surface"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 1 1 1\nf 1 2 3\nf 2 4 3\n", "curved surface"),
        (
            "a.msh",
            f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{HUGE}\n$EndNodes\n"
            "$Elements\n0\n$EndElements\n",
            "claims",
        ),
        ("a.off", f"OFF\n{HUGE} 1 0\n", "claims"),
        (
            "a.ply",
            f"ply\nformat ascii 1.0\nelement vertex {HUGE}\nproperty float x\nend_header\n",
            "claims",
        ),
        (
            "a.vtk",
            "# vtk DataFile Version 2.0\na\nASCII\n"
            f"DATASET UNSTRUCTURED_GRID\nPOINTS {HUGE} float\n",
            "claims",
        ),
        ("a.mesh", f"Dimension 2\nVertices\n{HUGE}\n0 0 0\nEnd", "claims"),
        (
            "a.xml",
            f'<dolfin><mesh celltype="triangle" dim="2"><vertices size="{HUGE}"/></mesh></dolfin>',
            "claims",
        ),
        ("a.stl", bytes(80) + b"\xff\xff\xff\x7f", "claims"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(name, text, message, tmp_path):
    with pytest.raises(ff.InputError, match=f"{name}: .*{message}"):
        read(tmp_path, name, text)


def test_a_missing_file_and_a_folder(tmp_path):
    for path, message in (
        (tmp_path / "none.msh", "No such file"),
        (tmp_path, "not a regular file"),
    ):
        with pytest.raises(ff.InputError, match=message):
            ff.read_mesh(path)


def test_a_flat_mesh_in_any_plane_with_an_unused_node(tmp_path):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    meshio.write(
        tmp_path / "a.vtu",
        meshio.Mesh(np.vstack([POINTS @ turn + 3, [9, 9, 9]]), [("triangle", CELLS)]),
    )
    mesh = ff.read_mesh(tmp_path / "a.vtu")
    assert mesh.p.shape == (2, len(POINTS)) and measure(mesh) == 2


def test_polygons_and_a_quad_that_is_not_convex(tmp_path):
    points = "".join(
        f"v {x} {y} 0\n" for x, y in [(0, 0), (2, 0), (0.5, 0.5), (0, 2), (2, 2), (1, 2)]
    )
    assert (
        measure(
            read(tmp_path, "a.obj", points + "vn 0 0 1\nf 2//1 3//1 4//1 1//1\nf 2 -2 -1 4 3\n")
        )
        == 4
    )


def test_solids_split_conformingly(tmp_path):
    cube = skfem.MeshHex().refined(1)
    cells = to_meshio(cube, encode_cell_data=False).cells[0].data
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(27)
        meshio.write(
            tmp_path / "a.vtu",
            meshio.Mesh(cube.p.T[order], [("hexahedron", np.argsort(order)[cells])]),
        )
        mesh = ff.read_mesh(tmp_path / "a.vtu")
        assert measure(mesh) == 1 and len(mesh.boundary_facets()) == 48
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1], [0.5, -1, 0.5]]
    meshio.write(
        tmp_path / "b.vtu",
        meshio.Mesh(points, [("wedge", [range(6)]), ("pyramid", [[0, 1, 4, 3, 6]])]),
    )
    mesh = ff.read_mesh(tmp_path / "b.vtu")
    assert measure(mesh) == 5 / 6 and len(mesh.boundary_facets()) == 10


def test_abaqus_surfaces_and_placement(tmp_path):
    mesh = read(
        tmp_path,
        "a.inp",
        "*Part, name=p\n*Node\n10, 0, 0\n30, 2, 0\n20, 0, 1\n** 40, 1, 1\n"
        "*Element, type=CPE3\n5, 10, 30,\n 20\n*Elset, elset=_s, generate\n5, 5, 1\n"
        "*Surface, type=ELEMENT, name=Slope\n_s, S2\n"
        "*Instance, name=i, part=p\n7, 0, 0\n*End Instance\n",
    )
    assert measure(mesh) == 1 and measure(mesh, "Slope") == 5**0.5 and mesh.p[0].min() == 7


def test_medit_version_1_keeps_every_digit_and_its_references(tmp_path):
    mesh = read(
        tmp_path,
        "a.mesh",
        "MeshVersionFormatted 1\nDimension\n2\nVertices 3\n0 0 0\n0.1 0 0\n0 1 0\n"
        "Edges\n1\n1 3 4\nTriangles\n1\n1 2 3 0\nEnd\n",
    )
    assert mesh.p[0, 1] == 0.1 and measure(mesh, "4") == 1


def test_xdmf_with_facet_tags_in_a_second_grid(tmp_path):
    def item(shape, values, kind="Int"):
        return (
            f'<DataItem Dimensions="{shape}" NumberType="{kind}" Format="XML">{values}</DataItem>'
        )

    mesh = read(
        tmp_path,
        "a.xdmf",
        f"""<Xdmf Version="3.0"><Domain><Grid>
        <Topology TopologyType="Triangle">{item("1 3", "0 1 2")}</Topology>
        <Geometry GeometryType="XY">{item("3 2", "0 0 2 0 0 1", "Float")}</Geometry></Grid><Grid>
        <Topology TopologyType="PolyLine" NodesPerElement="2">{item("2 2", "0 1 0 2")}</Topology>
        <Attribute Name="tags" Center="Cell">{item("2 1", "3 8")}</Attribute>
        </Grid></Domain></Xdmf>""",
    )
    assert (measure(mesh, "3"), measure(mesh, "8")) == (2, 1)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore::femflow.FemflowWarning")
def test_damaged_copies_load_or_are_refused_by_name(name, tmp_path, capfd):
    path, rng = write(tmp_path, name), np.random.default_rng(0)
    data, refused = path.read_bytes(), 0
    capfd.readouterr()
    for trial in range(80):
        a, b = np.sort(rng.integers(len(data), size=2))
        word = rng.choice([b"-1", b"9999999999", b"nan", b"\xff\xff\xff\x7f", b"\n"])
        path.write_bytes(
            [
                data[:a],
                data[:a] + data[b:],
                data[:a] + word + data[a + len(word) :],
                data[:b] + data[a:],
            ][trial % 4]
        )
        try:
            assert cell_volumes(ff.read_mesh(path)).min() > 0
        except ff.InputError as error:
            assert name in str(error)
            refused += 1
    assert refused > 10 and capfd.readouterr() == ("", "")


_PUBLIC = SHARED / "meshes" / "expected.json"


@pytest.mark.parametrize(
    "case",
    json.loads(_PUBLIC.read_text()) if _PUBLIC.exists() else [{"file": "expected.json"}],
    ids=lambda case: case["file"],
)
def test_public_meshes(case):
    path = shared(f"meshes/{case['file']}")
    if case["expect"] == "refuse":
        with pytest.raises(ff.InputError, match="curved surface"):
            ff.read_mesh(path)
        return
    mesh = ff.read_mesh(path)
    assert mesh.p.shape == (case["dim"], case["vertices"])
    assert cell_volumes(mesh).sum() == pytest.approx(case["measure"], rel=case["rtol"])
    assert {k: len(v) for k, v in (mesh.boundaries or {}).items()} == case[
        "boundary_facets"
    ] | case["boundary_ids"]
    low, length = mesh.p[0].min(), np.ptp(mesh.p[0])
    solution = solve(mesh, ff.Diffusion(), lambda x: 1 + (x[0] - low) / length, 2e-3 * length**2)
    assert solution.final.energy <= solution.states[0].energy
