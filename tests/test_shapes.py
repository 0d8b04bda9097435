"""The built-in meshes: their measure, sizes, quality and names."""

import numpy as np
import pytest

from femflow import shapes
from tests.reference.cases import L_SHAPE, cell_volumes, centroids

HOLE = [(0.3, 0.3), (0.7, 0.3), (0.5, 0.7)]


def edge_lengths(mesh):
    corners = mesh.p[:, mesh.t]
    a, b = np.triu_indices(len(mesh.t), 1)
    return np.linalg.norm(corners[:, a] - corners[:, b], axis=0)


@pytest.mark.parametrize(
    ("mesh", "measure", "names"),
    [
        (shapes.interval(-1, 1, 20), 2, "left right"),
        (shapes.rectangle((0, 0), (2, 1), size=0.1), 2, "left right bottom top"),
        (shapes.polygon(L_SHAPE, [HOLE], size=0.1), 2.92, "outline hole0"),
        (shapes.disc(1, size=0.1, center=(3, 4)), np.pi, "outer"),
        (shapes.annulus(0.5, 1, size=0.1), 0.75 * np.pi, "outer inner"),
        (shapes.box((0, 0, 0), (1, 0.5, 0.3), size=0.1), 0.15, "left right front back bottom top"),
        (shapes.ball(1, size=0.1), 4 * np.pi / 3, "outer"),
    ],
)
def test_shape(mesh, measure, names):
    volumes, lengths, dim = cell_volumes(mesh), edge_lengths(mesh), len(mesh.p)
    regular = (1, 3**0.5 / 4, 2**0.5 / 12)[dim - 1] * (lengths**2).mean(axis=0) ** (dim / 2)
    assert volumes.sum() == pytest.approx(measure, rel=5e-3)
    assert (volumes / regular).min() > (0.99, 0.7, 0.35)[dim - 1]
    assert np.median(lengths) == pytest.approx(0.1, rel=0.45 if dim == 3 else 0.1)
    assert set(mesh.boundaries) == set(names.split())
    assert sorted(np.concatenate(list(mesh.boundaries.values()))) == list(mesh.boundary_facets())


def test_size_follows_a_function():
    def size(x):
        return 0.02 + 0.1 * x[0]

    mesh = shapes.polygon(L_SHAPE[::-1], size=size)
    ratio = edge_lengths(mesh).mean(axis=0) / size(centroids(mesh))
    assert ratio.min() > 0.6 and ratio.max() < 1.4
