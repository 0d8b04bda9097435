"""Mesh files as other programs write them, and frames as ParaView reads them."""

import h5py
import meshio
import numpy as np
import pytest
import pyvista
import skfem

import femflow as ff
from femflow._reading import helper
from tests.reading.mesh_files import HALVES, SQUARE, write_exodus
from tests.reference.cases import centroids
from tests.support import unit_mesh

HEAT = ff.Diffusion()


@pytest.mark.parametrize(
    ("kind", "dim", "first"), [("QUAD4", 2, 1), ("QUAD4", 3, 1), ("SHELL4", 3, 3)]
)
def test_exodus_numbers_a_quad_s_edges_from_1_and_a_shell_s_from_3(kind, dim, first, tmp_path):
    write_exodus(tmp_path / "a.e", kind, SQUARE, dim, range(first, first + 4))
    mesh = ff.read_mesh(tmp_path / "a.e")
    middles = [mesh.p[:, mesh.facets[:, mesh.boundaries[k][0]]].mean(axis=1) for k in "1234"]
    assert np.array_equal(middles, [[0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5]])


EXODUS = {  # each type's nodes, its coordinates, and the numbers of the sides that are facets
    "TRI3": (SQUARE[:3], 2, range(1, 4)),
    "TRI": (SQUARE[:3], 3, range(3, 6)),
    "TETRA": ([*SQUARE[:3], [0, 0, 1]], 3, range(1, 5)),
    "PYRAMID5": ([*SQUARE, [0.5, 0.5, 1]], 3, range(1, 6)),
    "WEDGE6": ([*SQUARE[:3], *(SQUARE[:3] + [0, 0, 1])], 3, range(1, 6)),
    "HEX8": ([*SQUARE, *(SQUARE + [0, 0, 1])], 3, range(1, 7)),
}


@pytest.mark.parametrize("kind", EXODUS)
def test_exodus_sides_are_those_that_vtk_reads(kind, tmp_path):
    points, dim, sides = np.array(EXODUS[kind][0], float), *EXODUS[kind][1:]
    write_exodus(tmp_path / "a.e", kind, points, dim, sides)
    mesh, reader = ff.read_mesh(tmp_path / "a.e"), pyvista.ExodusIIReader(tmp_path / "a.e").reader
    for k in range(len(sides)):
        reader.SetSideSetArrayStatus(reader.GetSideSetArrayName(k), 1)
    reader.Update()
    for k, side in enumerate(pyvista.wrap(reader.GetOutput())["Side Sets"]):
        own = mesh.p[:, mesh.facets[:, mesh.boundaries[str(k + 1)]].ravel()].T
        assert np.array_equal(
            np.unique(own, axis=0), np.unique(side.points[:, : len(mesh.p)], axis=0)
        )


def test_material_0_is_a_subdomain(tmp_path):
    fields = {"MaterialIDs": [np.array([0, 1], "i4")]}
    meshio.write_points_cells(tmp_path / "a.vtu", SQUARE, [("triangle", HALVES)], cell_data=fields)
    mesh = ff.read_mesh(tmp_path / "a.vtu")
    assert centroids(mesh)[:, mesh.subdomains["0"]].ravel() == pytest.approx([2 / 3, 1 / 3])


def test_a_line_that_is_no_edge_is_named(tmp_path):
    cells, tags = [("line", [[0, 1], [1, 3]]), ("triangle", HALVES)], [[1, 2], [3, 3]]
    names = {"shore": [1, 1], "channel": [2, 1], "lake": [3, 2]}
    fields = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    mesh = meshio.Mesh(SQUARE, cells, cell_data=fields, field_data=names)
    meshio.write(tmp_path / "a.msh", mesh, "gmsh22")
    with pytest.warns(ff.FemflowWarning, match="in 'channel', lie on none"):
        assert set(ff.read_mesh(tmp_path / "a.msh").boundaries) == {"shore"}


def test_xdmf_with_a_reference_and_a_selection(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cells"], file["points"] = HALVES, [SQUARE, 2 * SQUARE]
    (tmp_path / "a.xdmf").write_text("""<Xdmf Version="3.0"><Domain>
      <DataItem Name="c" Format="HDF" NumberType="Int" Dimensions="2 3">a.h5:/cells</DataItem>
      <Grid><Topology TopologyType="Triangle">
        <DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="c"]</DataItem></Topology>
      <Geometry Type="XYZ"><DataItem Format="HDF" Precision="8" Dimensions="4 3">
        a.h5:/points|1 0 0:1 1 1:1 4 3:2 4 3</DataItem></Geometry></Grid></Domain></Xdmf>""")
    mesh = ff.read_mesh(tmp_path / "a.xdmf")
    assert mesh.nelements == 2 and np.array_equal(mesh.p.T, 2 * SQUARE[:, :2])


@pytest.mark.parametrize("degree", [1, 2])
def test_a_fixed_frame_has_nodal_densities_and_subdomains(degree, tmp_path):
    mesh = ff.shapes.interval(0, 1, 10).with_subdomains({"clay": lambda x: x[0] > 0.5})
    terms, start = {"a": HEAT, "b": HEAT}, {"a": lambda x: 1 + x[0], "b": 1}
    ff.solve(mesh, terms, start, 1e-6, degree=degree, output=tmp_path / "a.pvd")
    frame = pyvista.read(tmp_path / "a_frames" / "frame-000000.vtu")
    assert frame.point_data.active_scalars_name == frame.cell_data.active_scalars_name == "density"
    assert frame.point_data["a"] == pytest.approx(1 + frame.points[:, 0], abs=0.02)
    assert np.array_equal(frame["subdomain"] == 0, frame.cell_centers().points[:, 0] > 0.5)


def test_a_moving_support_has_its_walls_and_subdomains_beside_it(tmp_path):
    mesh = unit_mesh(2, 0.1).with_subdomains({"clay": lambda x: x[0] > 0.5})
    blob = lambda x: np.maximum(0.09 - ((x - 0.5) ** 2).sum(axis=0), 0)  # noqa: E731
    assert ff.solve(mesh, ff.Diffusion(2), blob, 0.01, output=tmp_path / "a.pvd").history["moving"][
        -1
    ]
    walls = pyvista.read(tmp_path / "a_frames" / "boundary.vtp").compute_cell_sizes()
    assert walls["Length"].sum() == pytest.approx(4) and walls["Length"] @ walls[
        "top"
    ] == pytest.approx(1)
    assert (walls.cell_centers().points[walls["top"] == 1, 1] == 1).all()
    frame = pyvista.read(tmp_path / "a_frames" / "frame-000001.vtu")
    x = frame.cell_centers().points[:, 0]
    assert set(frame["subdomain"][x > 0.6]) == {0} and set(frame["subdomain"][x < 0.4]) == {-1}


def test_a_reading_process_may_print_a_banner_and_is_blamed_if_it_fails(tmp_path, monkeypatch):
    meshio.write_points_cells(path := tmp_path / "a.vtu", SQUARE, [("triangle", HALVES)])
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', end='', flush=True)")
    helper._helper.stop()
    assert ff.read_mesh(path).nelements == 2
    helper._helper.stop()
    (tmp_path / "sitecustomize.py").write_text(
        "import os; print('No licence', flush=True); os._exit(1)"
    )
    with pytest.raises(ff.InputError, match="may be sound.*No licence"):
        ff.read_mesh(path)
    monkeypatch.setattr("sys.executable", str(tmp_path / "none"))
    with pytest.raises(ff.InputError, match="may be sound.*did not start"):
        ff.read_mesh(path)


def test_cgns_in_adf_is_named(tmp_path):
    (tmp_path / "a.cgns").write_bytes(b"\xc0\xa8\xa3\xa9ADF Database Version B02012>" + bytes(99))
    with pytest.raises(ff.InputError, match="CGNS in the ADF format"):
        ff.read_mesh(tmp_path / "a.cgns")


@pytest.mark.parametrize("kind", [skfem.MeshTet, skfem.MeshHex])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_tracer_mesh_s_solids_have_positive_volumes(kind, mirrored, tmp_path):
    axes = [np.linspace(0, 1, 3)] * 3
    seeds = kind.init_tensor(*axes)
    seeds = seeds.mirrored((1, 0, 0), (0.5, 0, 0)) if mirrored else seeds
    cube = skfem.MeshTet.init_tensor(*axes)
    ff.solve(cube, HEAT, 1.0, 1e-3, motion="fixed", tracers=seeds, output=tmp_path / "a.pvd")
    frame = pyvista.read(tmp_path / "a_frames" / "tracers-000001.vtu")
    assert frame.integrate_data()["Volume"][0] == pytest.approx(1)
