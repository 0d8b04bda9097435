"""Files from other tools: whatever could change the domain is honoured, or refused by name."""

import gzip
import json
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import pyvista
import skfem
from scipy.io import netcdf_file

import femflow as ff
from femflow._reading import helper
from tests.reading.mesh_files import DATA, read, write
from tests.reference.cases import cell_volumes
from tests.support import ROOT

INPUTS = ROOT / "tests" / "data" / "inputs"
CASES = json.loads((INPUTS / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("error::femflow.FemflowWarning")


def size(mesh, facets):
    corners = mesh.p[:, mesh.facets[:, facets]]
    edges = (corners[:, 1:] - corners[:, :1]).T
    return np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum() / max(len(mesh.p) - 1, 1)


def summary(mesh):
    """The measure of the mesh, of its whole boundary, and of each named part of that."""
    named = {name: size(mesh, facets) for name, facets in (mesh.boundaries or {}).items()}
    return {"": cell_volumes(mesh).sum(), "all": size(mesh, mesh.boundary_facets()), **named}


def changed(name, old, new):
    text = (INPUTS / name).read_text()
    assert old in text
    return text.replace(old, new, 1)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_the_small_files(case, zipped, tmp_path, capfd):
    name, data = case["file"], (INPUTS / case["file"]).read_bytes()
    if zipped and not name.endswith(".gz"):
        name, data = f"{name.upper()}.GZ", gzip.compress(data)
    seam = pytest.warns(ff.FemflowWarning, match=r"near \(.*wall.*join")
    with seam if case.get("warns") else nullcontext():
        mesh = read(tmp_path, name, data)
    found, expected = summary(mesh), {"": case["measure"], **case["boundaries"]}
    expected |= {"all": case["outline"]} if "outline" in case else {}
    assert {key: found.get(key) for key in expected} == pytest.approx(expected, rel=1e-6)
    assert mesh.p.min(axis=1) == pytest.approx(case["lower"], abs=1e-6)
    assert mesh.p.max(axis=1) == pytest.approx(case["upper"], abs=1e-6)
    assert capfd.readouterr() == ("", "")


def test_doubled_nodes_can_be_joined():
    mesh = ff.read_mesh(INPUTS / "doubled_nodes.msh", join=True)
    assert summary(mesh)["all"] == pytest.approx(6.4)


SQUARE = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT,TYPE=CPS4\n1,1,2,3,4\n"


@pytest.mark.parametrize(
    ("name", "text", "word"),
    [
        *(
            ("a.inp", f"{SQUARE}*{word}\n1,2\n", word)
            for word in ("NGEN", "NFILL", "ELCOPY", "NMAP", "NOVEL")
        ),
        ("a.inp", SQUARE + "*Include, input=b.inp\n", "INCLUDE"),
        ("a.bdf", changed("continuation.bdf", "PSOLID", "CNOVEL"), "CNOVEL"),
        ("a.bdf", changed("continuation.bdf", "PSOLID  1 ", "INCLUDE 'b'"), "INCLUDE"),
        ("a.bdf", changed("continuation.bdf", "PSOLID", "=,*1,,*1.\nPSOLID"), "replication"),
        ("a.bdf", changed("cylindrical_grids.bdf", "CORD2C", "CORD1C"), "coordinate system 7"),
        ("a.su2", "NZONE= 2\n" + 2 * (INPUTS / "markers.su2").read_text(), "zones"),
        ("a.mesh", changed("mfem.mesh", "MFEM mesh", "MFEM NURBS mesh"), "NURBS"),
        ("a.mesh", "Dimension 2\nVertices 1\n0 0 0\nTrianglesP3 0\nEnd", "trianglesp3"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\nsurf 0 1 0 1 1 2 3\n", "surf"),
        ("a.xdmf", changed("two_grids.xdmf", '"Triangle"', '"2DSMesh"'), "2DSMesh"),
        ("a.dat", 'VARIABLES = "X", "Y"\nZONE N=3\nZONE N=3\n', "zones"),
        ("a.vtk", changed("structured_points.vtk", "5 4 1", "9999 9999 999"), "DIMENSIONS.*limit"),
        ("a.vtu", changed("two_pieces.vtu", 'Points="9"', 'Points="9000000000"'), "claims"),
        ("a.inp", changed("generated_elements.inp", "1, 4, 1", "1, 4000000000, 1"), "claims"),
        ("a.msh", changed("freefem.msh", "9 8 8", "9000000000 8 8"), "claims"),
        ("a.msh.gz", gzip.compress(bytes(40_000_000)), "gzip.*more than 33,554,432"),
    ],
    ids=lambda value: str(value)[:16] if len(value) < 30 else "",
)
def test_what_is_not_honoured_is_named(name, text, word, tmp_path):
    with pytest.raises(ff.InputError, match=f"{name}: .*{word}") as caught:
        read(tmp_path, name, text)
    assert word == "claims" or "damaged" not in str(caught.value)


def test_an_abaqus_assembly_with_its_sets_and_an_analysis(tmp_path):
    text = (
        f"*Part, name=A\n{SQUARE}*Nset, nset=Low\n1, 2\n*Elset, elset=Steel\n1,\n"
        "*Solid Section, elset=Steel, material=M\n,\n*End Part\n*Assembly, name=B\n"
        "*Instance, name=one, part=a\n*End Instance\n"
        "*Instance, name=two,\n part=A\n1., 0., 0.\n*End Instance\n"
        "*Elset, elset=_e, internal, instance=two\n1\n*Surface, name=Far end\n_e, S2\n"
        "*Nset, nset=Near, instance=one, generate\n1, 4, 3\n*Tie, name=t\na, b\n*End Assembly\n"
        "*Material, name=M\n*Elastic\n1., 0.3\n*Step\n*Static\n*Cload\n1, 1, 1.\n*End Step\n"
    )
    mesh = read(tmp_path, "a.inp", text)
    assert summary(mesh) == pytest.approx({"": 2, "all": 6, "Low": 2, "Far end": 1, "Near": 1})
    assert len(mesh.subdomains["Steel"]) == 4
    with pytest.warns(ff.FemflowWarning, match="seam"):
        assert summary(read(tmp_path, "a.inp", text.replace("*Tie", "*Equation")))["all"] == 8


def test_abaqus_nodes_with_blank_fields_and_on_a_sphere(tmp_path):
    cell = "*ELEMENT,TYPE=C3D4\n1,1,2,3,4\n"
    blank = read(tmp_path, "a.inp", "*NODE\n1\n2,2.D0\n3,,3.\n4,,,4.,\n" + cell)
    polar = read(tmp_path, "a.inp", "*NODE,SYSTEM=S\n1,0,0,0\n2,2,0,0\n3,3,90,0\n4,4,0,90\n" + cell)
    for mesh in (blank, polar):
        assert mesh.p[:, 1:] == pytest.approx(np.diag([2, 3, 4]), abs=1e-12)


def test_nastran_in_free_and_large_fields_within_a_shifted_system(tmp_path):
    large = f"GRID*   {3:<16}{5:<16}{'0.':<16}{'30.-1':<16}*A\n*A      {'0.':<16}\n"
    text = (
        "BEGIN BULK\nCORD2R,5,,1.,2.,0.,1.,2.,1.,+\n+,1.,3.,0.\ngrid,1,5\nGRID,2,5,.2+1,0.,0.\n"
        f"{large}CTRIA3,1,7,1,2,3\nCBAR\t2\t9\t1\t2\nENDDATA\n"
    )
    mesh = read(tmp_path, "a.dat", text)
    assert pytest.approx(np.array([[1, 2], [1, 4], [-2, 2]])) == mesh.p.T
    assert summary(mesh)["9"] == pytest.approx(2) and list(mesh.subdomains) == ["7"]


def test_gmsh_sections_may_repeat(tmp_path):
    def part(nodes, cell):
        return f"$Nodes\n2\n{nodes}$EndNodes\n$Elements\n1\n{cell}\n$EndElements\n"

    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + part("1 0 0 0\n2 1 0 0\n", "1 2 1 4 1 2 3")
    mesh = read(tmp_path, "a.txt", text + part("3 1 1 0\n4 0 1 0\n", "2 2 1 5 1 3 4"))
    assert summary(mesh)[""] == 1
    assert {name: cells.tolist() for name, cells in mesh.subdomains.items()} == {"4": [0], "5": [1]}


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "msh"])
@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_names_that_scikit_fem_saves(kind, suffix, tmp_path):
    mesh = kind().refined(1)
    sides = {
        f"side{axis}{at}": lambda x, axis=axis, at=at: x[axis] == at
        for axis in range(len(mesh.p))
        for at in (0, 1)
    }
    mesh.with_boundaries(sides).with_subdomains({"half": lambda x: x[0] < 0.5}).save(
        tmp_path / f"a.{suffix}"
    )
    mesh = ff.read_mesh(tmp_path / f"a.{suffix}")
    for name, test in sides.items():
        assert summary(mesh)[name] == pytest.approx(1)
        assert test(mesh.p[:, mesh.facets[:, mesh.boundaries[name]]]).all()
    assert cell_volumes(mesh)[mesh.subdomains["half"]].sum() == pytest.approx(0.5)


@pytest.mark.parametrize("suffix", ["vti", "vtr", "vts", "vtp", "vtm", "vtkhdf"])
def test_the_other_formats_of_vtk(suffix, tmp_path):
    image = pyvista.ImageData(dimensions=(4, 3, 1), spacing=(0.5, 1, 1))
    grid = image.cast_to_unstructured_grid()
    saved = {
        "vti": lambda: image,
        "vtr": image.cast_to_rectilinear_grid,
        "vts": image.cast_to_structured_grid,
        "vtp": lambda: pyvista.PolyData(
            grid.points, strips=[8, 4, 0, 5, 1, 6, 2, 7, 3, 8, 8, 4, 9, 5, 10, 6, 11, 7]
        ),
        "vtm": lambda: pyvista.MultiBlock(
            {"a": grid.extract_cells([0, 3]), "b": grid.extract_cells([1, 2, 4, 5])}
        ),
        "vtkhdf": lambda: grid,
    }
    saved[suffix]().save(tmp_path / f"a.{suffix}")
    assert summary(ff.read_mesh(tmp_path / f"a.{suffix}")) == pytest.approx({"": 3, "all": 7})


def test_exodus_in_hdf5(tmp_path):
    with (
        netcdf_file(INPUTS / "side_sets.exo", mmap=False) as old,
        h5py.File(tmp_path / "a.e", "w") as new,
    ):
        for name, variable in old.variables.items():
            new[name] = variable.data
        new["connect1"].attrs["elem_type"] = "QUAD4"
    assert summary(ff.read_mesh(tmp_path / "a.e")) == summary(
        ff.read_mesh(INPUTS / "side_sets.exo")
    )


def test_dolfin_markers(tmp_path):
    nodes = "".join(
        f'<vertex index="{k}" x="{x}" y="{y}"/>'
        for k, (x, y) in enumerate([(0, 0), (3, 0), (0, 4)])
    )
    text = (
        f'<dolfin><mesh celltype="triangle" dim="2"><vertices size="3">{nodes}</vertices>'
        '<cells size="1"><triangle index="0" v0="0" v1="1" v2="2"/></cells><domains>'
        '<mesh_value_collection dim="1"><value cell_index="0" local_entity="0" value="6"/>'
        "</mesh_value_collection></domains></mesh></dolfin>"
    )
    assert summary(read(tmp_path, "a.xml", text))["6"] == pytest.approx(5)


def test_a_reader_that_dies_takes_only_its_own_file_with_it(monkeypatch):
    helper._helper.stop()
    with monkeypatch.context() as patch, pytest.raises(ff.InputError, match="did not finish"):
        patch.setattr(helper, "_PATIENCE", (0.0, 0.0))
        ff.read_mesh(INPUTS / "lz4.vtu")
    assert summary(ff.read_mesh(INPUTS / "lz4.vtu"))[""] == pytest.approx(2.8)


def test_threads_leave_the_streams_and_the_warning_filters_alone(tmp_path):
    paths = [write(tmp_path, name) for name in ("text.vtu", "text.xdmf", "text.ply", "plate.vol")]
    paths += [DATA / "plate-4.1.msh", INPUTS / "unused_part.inp"]
    expected = [summary(ff.read_mesh(path)) for path in paths]
    before = sys.stdout, sys.stderr, list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        assert [summary(mesh) for mesh in pool.map(ff.read_mesh, 20 * paths)] == 20 * expected
    assert (sys.stdout, sys.stderr, warnings.filters) == before
