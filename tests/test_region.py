"""Meshes of regions from maps and images."""

import numpy as np
import pytest
import shapely
from scipy import ndimage
from scipy.special import j0, jn_zeros

import femflow as ff
from tests.reference.cases import cell_volumes, centroids

EAST, NORTH = 512_000.0, 4_100_000.0
EXTENT = (EAST, EAST + 3000, NORTH, NORTH + 2000)
Y, X = np.mgrid[:200, :300] + 0.5  # in pixels of 10 m, with the origin below


def from_pixels(mask, size=100.0):
    return ff.shapes.region(ff.Raster(mask, EXTENT, origin="lower"), size=size)


def length(mesh, name):
    ends = mesh.p[:, mesh.facets[:, mesh.boundaries[name]]]
    return np.linalg.norm(ends[:, 1] - ends[:, 0], axis=0).sum()


def coast(count=20_000):
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    radius = 1000 + sum(200 / k**1.5 * np.cos(k * angle + k * k) for k in range(2, 400))
    return shapely.Polygon(np.c_[EAST + radius * np.cos(angle), NORTH + radius * np.sin(angle)])


def test_a_map_keeps_its_area_holes_and_pieces():
    island = shapely.Point(EAST + 400, NORTH + 300).buffer(150)
    lake = shapely.box(EAST, NORTH, EAST + 1000, NORTH + 600) - island
    pond = shapely.Point(EAST + 400, NORTH + 300).buffer(90, quad_segs=4)
    mesh = ff.shapes.region(shapely.MultiPolygon([pond, lake]), size=60)
    areas = [cell_volumes(mesh)[mesh.subdomains[f"piece{k}"]].sum() for k in (0, 1)]
    assert areas == pytest.approx([lake.area, pond.area], rel=1e-9)
    assert length(mesh, "hole0") == pytest.approx(island.length, rel=1e-9)
    assert length(mesh, "outline") == pytest.approx(3200 + pond.length, rel=1e-9)
    start = lambda x: 1.0 * (np.hypot(x[0] - EAST - 400, x[1] - NORTH - 300) < 120)  # noqa: E731
    final = ff.solve(mesh, ff.Diffusion(), start, 1e5, motion="fixed").final
    assert final.integrate(over="piece1") == pytest.approx(pond.area)


def test_geojson_parcels_that_adjoin_are_one_piece():
    parcels = [shapely.force_3d(shapely.box(k, 0, k + 1, 1), 7) for k in range(2)]
    features = [{"type": "Feature", "geometry": each.__geo_interface__} for each in parcels]
    mesh = ff.shapes.region({"type": "FeatureCollection", "features": features}, size=0.3)
    assert length(mesh, "outline") == pytest.approx(6) and not mesh.subdomains


def test_pieces_that_touch_at_a_point_stay_apart():
    squares = shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(1, 1, 3, 3)])
    mesh = ff.shapes.region(squares, size=0.4)
    assert cell_volumes(mesh)[mesh.subdomains["piece1"]].sum() == pytest.approx(1, rel=1e-4)


def test_a_detailed_coast_does_not_set_the_size():
    shape = coast()
    mesh = ff.shapes.region(shape, size=80)
    assert mesh.nelements < 3 * shape.area / (np.sqrt(3) / 4 * 80**2)
    assert cell_volumes(mesh).sum() == pytest.approx(shape.area, rel=2e-3)
    rim = shapely.multilinestrings(mesh.p.T[mesh.facets.T[mesh.boundaries["outline"]]])
    assert shapely.distance(shapely.points(shape.exterior.coords[::10]), rim).max() < 80 / 15


def test_thinning_keeps_the_width_of_a_neck():
    disc = shapely.Point(0, 0).buffer(1, quad_segs=500)
    ring = disc - shapely.Point(0.495, 0).buffer(0.5, quad_segs=500)
    mesh = ff.shapes.region(ring, size=0.3)
    outer, inner = (
        shapely.multilinestrings(mesh.p.T[mesh.facets.T[mesh.boundaries[name]]])
        for name in ("outline", "hole0")
    )
    assert outer.distance(inner) == pytest.approx(0.005, rel=0.1)


def test_a_disc_of_pixels_is_round_and_drains_as_one():
    """Stairs would be 27% too long. The slowest mode, J₀(kr), decays at the rate k²."""
    mesh = from_pixels(np.hypot(X - 140.3, Y - 98.7) < 80, size=50)
    radius = lambda x: np.hypot(x[0] - EAST - 1403, x[1] - NORTH - 987)  # noqa: E731
    assert length(mesh, "outline") == pytest.approx(2 * np.pi * 800, rel=2e-3)
    assert radius(mesh.p[:, mesh.boundary_nodes()]) == pytest.approx(800, abs=3)
    k = jn_zeros(0, 1)[0] / 800
    start = lambda x: np.maximum(j0(k * radius(x)), 0)  # noqa: E731
    mass = ff.solve(mesh, ff.Diffusion(), start, 1 / k**2, boundary=ff.Value(0)).history["mass"]
    assert np.log(mass[0] / mass[-1]) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("origin", ["upper", "lower"])
def test_square_corners_and_the_image_s_edges_are_kept(origin):
    mask = (Y < 50) | (X < 100)
    raster = ff.Raster(255 * (mask[::-1] if origin == "upper" else mask), EXTENT, origin)
    mesh = ff.shapes.region(raster, size=200)
    assert cell_volumes(mesh).sum() == pytest.approx(100 * mask.sum(), rel=1e-9)
    lengths = [length(mesh, name) for name in ("left", "right", "bottom", "top")]
    assert lengths == pytest.approx([2000, 500, 3000, 1000])
    assert raster(centroids(mesh)).all()


def test_walls_and_channels_of_one_pixel_are_kept():
    halves = np.abs(X - Y - 50) > 0.5
    assert len(from_pixels(halves, 300).subdomains) == 2
    joined = (np.abs(X - 150) > 40) | (Y == 100.5)
    mesh = from_pixels(joined, 300)
    in_channel = np.abs(centroids(mesh)[0] - EAST - 1500) < 400
    assert cell_volumes(mesh)[in_channel].sum() == pytest.approx(800 * 10, rel=0.1)
    assert not mesh.subdomains


@pytest.mark.parametrize("seed", range(4))
def test_any_image_keeps_its_pieces(seed):
    mask = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(20, 30)), seed / 2) > 0
    mesh = from_pixels(mask, 250)
    assert len(mesh.subdomains or [0]) == ndimage.label(mask)[1]
    assert cell_volumes(mesh).sum() == pytest.approx(1e4 * mask.sum(), rel=0.1)


@pytest.mark.parametrize(
    ("geometry", "words"),
    [
        (shapely.Polygon(), "empty"),
        (shapely.LineString([(0, 0), (1, 1)]), "only a LineString"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), r"Self-intersection\[0.5 0.5\]"),
        (ff.Raster(np.zeros((3, 3)), (0, 1, 0, 1)), "no true pixel"),
        (ff.Raster([[0.2, 0.9]], (0, 1, 0, 1)), "from 0.2 to 0.9.*threshold"),
        (ff.Raster(np.ones((2, 2, 2)), (0, 1) * 3), "3D"),
        (np.ones((3, 3), bool), "ff.Raster"),
        ([(0, 0), (1, 0), (0, 1)], "shapes.polygon"),
        ({"type": "Polygon"}, "no geometry|empty"),
    ],
)
def test_bad_regions_are_refused(geometry, words):
    with pytest.raises(ff.InputError, match=words):
        ff.shapes.region(geometry, size=0.1)


def test_a_size_in_the_wrong_units_is_refused():
    with pytest.raises(ff.InputError, match="same units"):
        ff.shapes.region(shapely.box(EAST, NORTH, EAST + 1e4, NORTH + 1e4), size=0.01)
