"""The CGNS files that ``cgns`` leaves to VTK. See ``helper``."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkIOCGNSReader import vtkCGNSReader

from .._errors import InputError
from . import library
from .raw import Raw, joined
from .vtk import pieces_of


def _children(tree: Any) -> list[tuple[str, Any]]:
    count = tree.GetNumberOfBlocks()
    return [(tree.GetMetaData(k).Get(tree.NAME()), tree.GetBlock(k)) for k in range(count)]


def _zones(base: Any) -> list[Raw]:
    """Give the pieces of all the zones in a base.

    A zone with boundary conditions is a tree, which has its cells first and then their patches.
    """
    pieces = []
    for name, zone in _children(base):
        if zone is not None and zone.IsA("vtkMultiBlockDataSet"):
            (_, zone), *patches = _children(zone)
            pieces += [piece for _, tree in patches for piece in pieces_of(tree)]
        pieces += pieces_of(zone, name)
    return pieces


def read(path: Path, data: bytes, name: str) -> Raw:
    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    with tempfile.TemporaryDirectory() as folder:
        copy, reader = Path(folder, "mesh.cgns"), vtkCGNSReader()
        copy.write_bytes(data)
        reader.SetFileName(str(copy))
        reader.UpdateInformation()
        reader.EnableAllBases()
        reader.SetLoadBndPatch(True)  # of the types FamilySpecified, BCDirichlet and BCNeumann
        if hasattr(reader, "SetLoadSurfacePatch"):  # the sections of faces, in newer versions
            reader.SetLoadSurfacePatch(True)
        reader.Update()
    pieces = [piece for _, base in _children(reader.GetOutput()) for piece in _zones(base)]
    if pieces and "ERROR" not in log.GetOutput():
        return joined(pieces)
    with suppress(Exception):  # meshio writes a layout of its own
        return library.read(path, data, name)
    layout = "ADF" if b"ADF Database" in data[:32] else "HDF5"
    raise InputError(
        f"VTK, which reads CGNS in the {layout} format for femflow, found no whole mesh in it. "
        "Check it with cgnscheck, or export the mesh as .vtu or .msh."
    )
