"""``read_mesh``: from a file to a clean scikit-fem mesh."""

import os
from pathlib import Path

import numpy as np

from .._checks import as_path
from .._compiled import Array
from .._errors import InputError
from .._geometry.domain import Mesh, check_indices, clean, flatten, to_skfem
from . import abaqus, gmsh, surfaces, tables
from .raw import Raw
from .split import simplices
from .stream import contents

_READERS = {
    ".msh": gmsh.read,
    ".msh2": gmsh.read,
    ".msh4": gmsh.read,
    ".gmsh": gmsh.read,
    ".inp": abaqus.read,
    ".mesh": tables.read_medit,
    ".off": surfaces.read_off,
    ".obj": surfaces.read_obj,
    ".stl": surfaces.read_stl,
}


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a 1D, 2D or 3D domain as a scikit-fem mesh of intervals, triangles or tetrahedra.

    It reads Gmsh, VTK, VTU, XDMF, Medit, Abaqus, DOLFIN XML, Triangle, TetGen, OFF, OBJ, PLY, STL
    and meshio's other formats. Groups of facets appear in ``mesh.boundaries``, by name or else
    by number. Other cells are split into simplices, second-order cells keep their corners, unused
    nodes go, and a flat mesh in any plane becomes 2D.

    Raises:
        InputError: The file cannot be read, or is not a valid mesh of a flat domain.
    """
    file = as_path("path", path)
    try:
        with np.errstate(all="ignore"):
            return _build(_parse(file))
    except InputError as error:
        cause = str(error)
    except ImportError as error:
        cause = f"Its format needs the package {error.name}. Install that, or convert the file."
    except OSError as error:
        cause = f"{error.strerror or error}. Check the path, and any file that it refers to."
    except Exception as error:  # a parser meets a damaged file with any error at all
        cause = (
            f"It is cut off or damaged, or not what its extension says ({type(error).__name__}: "
            f"{error!s:.200}). Save or copy it again."
        )
    raise InputError(f"Cannot read the mesh {os.fspath(path)}: {cause}")


def _parse(path: Path) -> Raw:
    suffix = path.suffix.lower()
    if path.exists() and not path.is_file():
        raise InputError("It is not a regular file. Give the path of a mesh file.")
    data = contents(path)
    if suffix == ".geo":
        raise InputError(f"It is a geometry. Mesh it with `gmsh -2 {path.name}`, or -3 in 3D.")
    if suffix in (".node", ".ele"):
        return tables.read_triangle(path)
    if data.startswith(b"$MeshFormat"):
        return gmsh.read(data)
    if suffix in _READERS and not (suffix == ".msh" and data.startswith(b"(")):  # that is Fluent's
        return _READERS[suffix](data)
    from . import library

    if (name := library.format_of(path)) is None:
        raise InputError(
            f"Its extension {path.suffix!r} is unknown. Use one of {', '.join(_READERS)}, .node, "
            ".ply, .vtk, .vtu, .xdmf, .xml, or another that meshio reads."
        )
    return library.read(path, data, name)


def _build(raw: Raw) -> Mesh:
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError("It has no cells. Mesh the domain; in Gmsh, give it a Physical Surface.")
    points = np.asarray(raw.points, float)
    blocks = [block for block in blocks if block.dim >= dim - 1]
    for block in blocks:
        check_indices(block.corners, len(points))
    if raw.weld:
        _, first, same = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
        blocks = [block._replace(nodes=first[same.ravel()][block.corners]) for block in blocks]
    top = [block for block in blocks if block.dim == dim]
    points = flatten(points, np.concatenate([block.corners.ravel() for block in top]), dim)
    parts: dict[str, list[Array]] = {}
    for block in (block for block in blocks if block.dim < dim):
        for name in block.groups:
            parts.setdefault(name, []).append(simplices(block, points))
        for label in [] if block.labels is None else np.unique(block.labels[block.labels != 0]):
            some = block._replace(nodes=block.nodes[block.labels == label])
            name = raw.names.get((dim - 1, int(label)), str(int(label)))
            parts.setdefault(name, []).append(simplices(some, points))
    cells = np.vstack([simplices(block, points) for block in top])
    domain = clean(points, cells, {name: np.vstack(facets) for name, facets in parts.items()})
    return to_skfem(domain.grid, domain.groups)
