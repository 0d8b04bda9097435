"""Telling a file's format: by its content where that shows it, and else by its extension."""

import re
from collections.abc import Callable
from pathlib import Path

from .._errors import InputError
from . import abaqus, fluent, gmsh, helper, nastran, netgen, solvers, surfaces, tables
from .raw import Raw, unsupported
from .references import Deck
from .stream import contents

_READERS: dict[str, Callable[[bytes], Raw]] = {
    "gmsh": gmsh.read,
    "netgen": netgen.read,
    "fluent": fluent.read,
    "medit text": tables.read_medit,
    "su2": solvers.read_su2,
    "mfem": solvers.read_mfem,
    "freefem": solvers.read_freefem,
    "ucd": solvers.read_ucd,
    "dolfin": solvers.read_dolfin,
    "off": surfaces.read_off,
    "obj": surfaces.read_obj,
    "stl": surfaces.read_stl,
}
_DECK_READERS: dict[str, Callable[[Deck], Raw]] = {"abaqus": abaqus.read, "nastran": nastran.read}
_IN_HELPER = {  # the module that reads each other format, unless that is left to meshio
    **dict.fromkeys(("vtk", "UnstructuredGrid", "vtkhdf"), "vtk"),
    **{name: name for name in ("xdmf", "exodus", "med", "cgns")},
}
_NAMED_BY_EXTENSION = "su2 off obj stl ply med cgns h5m hmf mdpa ugrid wkt"
_EXTENSIONS = {
    "gmsh": ".msh .msh1 .msh2 .msh22 .msh4 .msh41 .gmsh",
    "abaqus": ".inp",
    "nastran": ".bdf .nas .fem .blk",
    "medit text": ".mesh",
    "medit": ".meshb",
    "ucd": ".avs .ucd",
    "dolfin": ".xml",
    "vtk": ".vtk",
    "UnstructuredGrid": ".vtu",
    "vtkhdf": ".vtkhdf .hdf",
    "xdmf": ".xdmf .xmf",
    "exodus": ".e .exo .ex2 .exii .g .gen",
    "netgen": ".vol",
    "fluent": ".cas",
    "flac3d": ".f3grid",
    "permas": ".post .dato",
    "tecplot": ".dat .tec",
    **{name: f".{name}" for name in _NAMED_BY_EXTENSION.split()},
}
_BY_EXTENSION = {suffix: name for name, listed in _EXTENSIONS.items() for suffix in listed.split()}
_COMMENTS = rb"(?:[ \t]*(?:#[^\n]*)?\n)*[ \t]*"
_SIGNATURES = {  # how a file starts, and the extension that it must have, or None for any
    "gmsh": (rb"\$(MeshFormat|NOD\s)", None),
    "vtk": (rb"(?i)# vtk DataFile", None),
    "mfem": (rb"MFEM ", None),
    "exodus": (rb"CDF[\x01\x02\x05]", None),
    "cgns": (rb"(?s).{0,8}ADF Database", None),
    "medit text": (_COMMENTS + rb"MeshVersionFormatted", None),
    "xdmf": (rb"(?s)<.{0,2000}?\bXdmf\b", ".xml"),
    "fluent": (rb"\(", ".msh"),
    "abaqus": (rb"\*", ".msh"),  # as CalculiX's preprocessor calls its meshes
    "freefem": (rb"\d+[ \t]+\d+[ \t]+\d+[ \t]*\n", ".msh"),
    "ucd": (_COMMENTS + rb"\d+(?:[ \t]+\d+){4}[ \t]*\n", ".inp"),
    "nastran": (rb"(?ism).*?^(BEGIN BULK|GRID[ ,*\t])", ".dat"),
}


def parse(path: Path) -> Raw:
    if path.exists() and not path.is_file():
        raise InputError("It is not a regular file. Give the path of a mesh file.")
    data, suffix = contents(path), Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".geo":
        raise InputError(f"It is a geometry. Mesh it with `gmsh -2 {path.name}`, or -3 in 3D.")
    if suffix in (".node", ".ele"):
        return tables.read_triangle(path)
    if data.startswith(b"\x89HDF") and re.search(r"(?i)\.(cas|msh|dat)(\.h5)?(\.gz)?$", path.name):
        raise unsupported(
            "Fluent's Common Fluids Format (.cas.h5, .msh.h5 or .dat.h5)",
            "In Fluent, give /file/cff-files no, and write the mesh as .cas or .msh",
        )
    start = data[:200_000]
    if start.startswith(b"<") and (
        xml := re.search(rb"<VTKFile[^>]*?\stype=[\"'](\w+)", start[:4000])
    ):
        return helper.read("vtk", path, data, xml[1].decode())
    signed = (
        n
        for n, (mark, shared_suffix) in _SIGNATURES.items()
        if shared_suffix in (None, suffix) and re.match(mark, start)
    )
    if (name := next(signed, _BY_EXTENSION.get(suffix))) is None:
        raise InputError(
            f"Its extension {path.suffix!r} is unknown, and its content does not show a format. "
            f"Use one of .node {' '.join(_BY_EXTENSION)}."
        )
    if name == "fluent" and not fluent.is_by_faces(data):
        name = "ansys"
    if name in _DECK_READERS:
        return _DECK_READERS[name](Deck(data, (path,)))
    if name in _READERS:
        return _READERS[name](data)
    return helper.read(_IN_HELPER.get(name, "library"), path, data, name)
