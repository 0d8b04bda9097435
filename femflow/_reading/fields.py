"""Named groups that a file holds as fields on its cells."""

from collections.abc import Mapping

import numpy as np

from .._compiled import Array
from .raw import MAX_GROUPS, Block, face_of

_LABELS = ("gmsh:physical", "medit:ref", "CellEntityIds", "name_to_read", "su2:tag", "cell_tags")
_BOOKKEEPING = ("skfem:", "vtk", "gmsh:geometrical", "partition_rank")
_SCIKIT_FEM_FACES = {  # the corners, in VTK's order, of the facet that each bit stands for
    "line": ["0", "1"],
    "triangle": ["01", "12", "02"],
    "quad": ["01", "12", "23", "03"],
    "tetra": ["012", "013", "023", "123"],
    "hexahedron": ["0473", "0321", "0154", "3762", "4567", "1265"],
}


def scikit_fem_groups(block: Block, fields: Mapping[str, Array]) -> list[Block]:
    """Give the groups that scikit-fem's ``mesh.save`` has stored as fields.

    It marks a subdomain's cells, and marks a boundary's facets as bits on their cells.
    """
    groups = []
    for key, values in fields.items():
        if not key.startswith(("skfem:b:", "skfem:s:")) or len(values) != len(block.nodes):
            continue
        name, bits = key[8:], values.astype(np.int64)
        if key[6] == "s":
            groups.append(Block(block.kind, block.nodes[bits != 0], groups=(name,), alias=True))
            continue
        for k, face in enumerate(_SCIKIT_FEM_FACES.get(block.kind, [])):
            marked = Block(block.kind, block.nodes[bits >> k & 1 == 1])
            groups.append(face_of(marked, [int(corner) for corner in face], name))
    return groups


def _labels_in_floats(fields: Mapping[str, Array]) -> list[str]:
    """Give the names of the fields of floats that hold labels, as DOLFIN writes them.

    Such a field has whole numbers, and either is named for materials or is the only field.
    """
    return [
        key
        for key, values in fields.items()
        if values.dtype.kind == "f"
        and ("material" in key.lower() or len(fields) == 1 and not key.startswith(_BOOKKEEPING))
        and (values % 1 == 0).all()
    ]


def labelled(kind: str, nodes: Array, fields: Mapping[str, Array]) -> list[Block]:
    """Give blocks of these cells, in the groups that their fields define.

    If several integer fields have no known meaning, each gives groups named ``field=value``.
    OpenGeoSys' ``bulk_`` fields number the cells of another mesh, and give none.
    """
    fields = {key: v.reshape(len(nodes), -1)[:, 0] for key, v in fields.items() if len(nodes)}
    whole = [
        k for k, v in fields.items() if v.dtype.kind in "iu" and not k.startswith(_BOOKKEEPING)
    ]
    keys = [key for key in _LABELS if key in fields][:1] or whole or _labels_in_floats(fields)
    alone, keys = len(keys) == 1, [key for key in keys if not key.startswith("bulk_")]
    block = Block(kind, nodes, fields[keys[0]] if alone and keys else None)
    blocks = [block, *scikit_fem_groups(block, fields)]
    from_zero = [key for key in keys if "material" in key.lower()]  # elsewhere 0 is no label
    if keys == from_zero and block.labels is not None:
        blocks.append(Block(kind, nodes[block.labels == 0], groups=("0",), alias=True))
    for key in [] if alone else keys:
        values = np.unique(fields[key])
        for value in (
            values[(values != 0) | (key in from_zero)] if len(values) <= MAX_GROUPS else []
        ):
            chosen = nodes[fields[key] == value]
            blocks.append(Block(kind, chosen, groups=(f"{key}={int(value)}",), alias=True))
    return blocks
