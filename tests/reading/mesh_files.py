"""Small files of the rectangle [0, 2] × [0, 1] in every format, and what the tests share."""

import shutil

import meshio
import numpy as np
import pytest
import skfem
from scipy.io import netcdf_file

import femflow as ff
from femflow._geometry.domain import from_skfem
from femflow._run.spaces import joins_of
from tests.support import ROOT

DATA = ROOT / "tests" / "data" / "meshes"
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])
CUBE = np.vstack([SQUARE, SQUARE + [0, 0, 1]])
HALF = (2 / 3, 1 / 3), (1 / 3, 2 / 3)  # the centres of the HALVES
GRID = skfem.MeshTri.init_tensor(np.linspace(0, 2, 5), np.linspace(0, 1, 5))
LEFT, RIGHT = (np.flatnonzero(GRID.p[0] == x) for x in (0, 2))
ACROSS = np.column_stack([RIGHT, LEFT]) + 1
_PLATE = ff.shapes.rectangle((0, 0), (2, 1), size=0.6)
POINTS, CELLS = np.pad(_PLATE.p.T, ((0, 0), (0, 1))), _PLATE.t.T

BY_MESHIO = {
    "text.vtk": {"binary": False},
    "binary.vtk": {},
    "text.vtu": {"binary": False},
    "binary.vtu": {},
    "text.xdmf": {"data_format": "XML"},
    "hdf.xdmf": {},
    "plate.mesh": {},
    "plate.meshb": {},
    "plate.xml": {},
    "plate.off": {},
    "plate.obj": {},
    "text.ply": {"binary": False},
    "binary.ply": {},
    "text.stl": {},
    "binary.stl": {"binary": True},
    "plate.su2": {},
    "plate.vol": {},
    "plate.avs": {},
}
NAMES = [*BY_MESHIO, "plate.node", "plate.inp", *sorted(p.name for p in DATA.glob("plate*.msh"))]


def write(folder, name):
    path = folder / name
    if name in BY_MESHIO:
        points = POINTS[:, :2] if name.endswith("su2") else POINTS
        meshio.write(path, meshio.Mesh(points, [("triangle", CELLS)]), **BY_MESHIO[name])
    elif name == "plate.node":
        rows = [f"{k + 1} {x} {y} 0  # a comment" for k, (x, y, _) in enumerate(POINTS)]
        path.write_text("\n".join([f"{len(POINTS)} 2 0 1", *rows]))
        rows = [f"{k + 1} {a} {b} {c}" for k, (a, b, c) in enumerate(CELLS + 1)]
        path.with_suffix(".ele").write_text("\n".join([f"{len(CELLS)} 3 0", *rows]))
    else:
        shutil.copy(DATA / name, path)
    return path


def read(tmp_path, name, text, **options):
    (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return ff.read_mesh(tmp_path / name, **options)


def write_exodus(path, kind, points, dim, sides, nodes=()):
    """One element, with a side set for each of these sides, and one set of ``nodes``."""
    sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": dim, "num_elem": 1}
    sizes |= {"num_nodes": len(points), "num_nod_per_el1": len(points), "num_el_in_blk1": 1}
    sizes |= {"num_el_blk": 1, "num_side_sets": len(sides)}
    tables = {f"coord{'xyz'[k]}": (["num_nodes"], points[:, k]) for k in range(dim)}
    tables["connect1"] = ["num_el_in_blk1", "num_nod_per_el1"], 1 + np.arange(len(points))
    tables |= {"eb_prop1": (["num_el_blk"], 1), "eb_status": (["num_el_blk"], 1)}
    tables["ss_prop1"] = ["num_side_sets"], 1 + np.arange(len(sides))
    tables["ss_status"] = ["num_side_sets"], 1
    for k, side in enumerate(sides, 1):
        sizes[count := f"num_side_ss{k}"] = 1
        tables |= {f"elem_ss{k}": ([count], 1), f"side_ss{k}": ([count], side)}
    if nodes:
        sizes |= {"num_node_sets": 1, "num_nod_ns1": len(nodes)}
        tables |= {"ns_prop1": (["num_node_sets"], 1), "node_ns1": (["num_nod_ns1"], nodes)}
    with netcdf_file(path, "w") as file:
        file.api_version = file.version = np.float32(5.22)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, "one element"
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, (shape, values) in tables.items():
            file.createVariable(name, "d" if "coord" in name else "i", shape)[:] = values
        file.variables["connect1"].elem_type = kind


def middles(mesh):
    """The mean of the nodes of each group of facets, and of each group of cells."""
    tables = (mesh.facets, mesh.boundaries), (mesh.t, mesh.subdomains)
    return [
        {
            name: pytest.approx(tuple(mesh.p[:, np.unique(rows[:, chosen])].mean(axis=1)))
            for name, chosen in (groups or {}).items()
        }
        for rows, groups in tables
    ]


def cgns_node(parent, name, label, data=None):
    node, kind = parent.create_group(name, track_order=True), "MT"
    if data is not None:
        data = np.frombuffer(data.encode(), "i1") if isinstance(data, str) else np.asarray(data)
        kind, dtype = {"f8": ("R8", "f8"), "f4": ("R4", "f4"), "i1": ("C1", "i1")}.get(
            data.dtype.str[1:], ("I4", "i4")
        )
        node[" data"] = data.astype(dtype)
    for key, value, width in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
        node.attrs.create(key, value.encode(), dtype=f"S{width}")
    node.attrs["flags"] = np.ones(1, "i4")
    return node


def lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def joined_places(mesh):
    """Give the places of the nodes that share an unknown, as a set of sorted tuples."""
    domain = from_skfem(mesh)
    unknown = joins_of(domain, "periodic", np.zeros(len(mesh.p))).unknown_of_node
    places = domain.grid.points.round(9) + 0.0
    shared = (k for k in np.unique(unknown) if (unknown == k).sum() > 1)
    return {tuple(sorted(map(tuple, places[unknown == k].tolist()))) for k in shared}


def channel(count, top=1.0, length=2.0):
    return {((0, y), (length, y)) for y in np.linspace(0, top, count)}
