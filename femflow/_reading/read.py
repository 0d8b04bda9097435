"""``read_mesh``: from a file to a clean scikit-fem mesh."""

import os

import numpy as np

from .._checks import as_path
from .._errors import InputError
from .._geometry.domain import Mesh
from .build import build
from .formats import parse
from .raw import unreadable


def read_mesh(path: str | os.PathLike[str], *, join: bool = False, embedded: bool = False) -> Mesh:
    """Read a 1D, 2D or 3D domain as a scikit-fem mesh of intervals, triangles or tetrahedra.

    It reads Gmsh, VTK's formats, XDMF, Exodus, MED, Medit, Abaqus, Nastran, SU2 and many more,
    gzipped or not. Groups of facets appear in ``mesh.boundaries`` and groups of cells in
    ``mesh.subdomains``, by name or else by number. Other cells are split into simplices,
    second-order cells keep their corners, unused nodes go, and a flat mesh in any plane becomes 2D.

    A file that this one refers to or includes is sought from this one's folder.

    Pieces that touch without sharing nodes have a wall between them, and get a warning.
    ``join=True`` merges nodes that coincide. ``embedded=True`` keeps a curved surface, or a
    network of lines, in the space that it lies in.

    Raises:
        InputError: The file cannot be read, or is not a valid mesh of a flat domain.

    >>> ff.shapes.rectangle((0, 0), (2, 1), size=0.5).save("plate.vtu")
    >>> sorted(ff.read_mesh("plate.vtu").boundaries)
    ['bottom', 'left', 'right', 'top']
    """
    file = as_path("path", path)
    try:
        with np.errstate(all="ignore"):
            return build(parse(file.absolute()), join, embedded)
    except InputError as error:
        cause = str(error)
    except OSError as error:
        cause = f"{error.strerror or error}. Check the path, and any file that it refers to."
    except Warning:  # which the user has made an error
        raise
    except Exception as error:  # a parser meets what it does not expect with any error at all
        cause = str(unreadable(error))
    raise InputError(f"Cannot read the mesh {os.fspath(path)}: {cause}")
