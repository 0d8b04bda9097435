"""Small files of the rectangle [0, 2] × [0, 1], in every format, for the tests of reading."""

import shutil

import meshio
import numpy as np
from support import ROOT

import femflow as ff

DATA = ROOT / "tests" / "data" / "meshes"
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
