"""A raster as a function, and the input that it refuses."""

import pickle

import numpy as np
import pytest

import femflow as ff

SQUARE = ff.shapes.rectangle((0, 0), (1, 1), size=0.2)
UNIT = (0, 1, 0, 1)
ROLES = "density", "mobility", "storage", "source", "potential"


def run_with(role, given, mesh=SQUARE, t_end=0.01, **options):
    """A run of diffusion that has `given` in one role."""
    energy, density = ff.Diffusion(), given if role == "density" else 1.0
    if role in ("source", "potential"):
        energy += (ff.Source if role == "source" else ff.Potential)(given)
    elif role != "density":
        options[role] = given
    return ff.solve(mesh, energy, density, t_end, **options)


def test_rows_and_extent_are_those_of_imshow():
    values, corner = [[1, 2, 3], [4, 5, 6]], [10.5, 21.5]
    assert ff.Raster(values, (10, 13, 20, 22))(corner) == 1
    assert ff.Raster(values, (10, 13, 20, 22), "lower")(corner) == 4
    assert ff.Raster(values, (13, 10, 22, 20))(corner) == 6
    layers = ff.Raster(np.arange(8).reshape(2, 2, 2), (*UNIT, -2, 0))
    assert layers([0.9, 0.9, -0.5]) == 5
    assert pickle.loads(pickle.dumps(layers)) == layers


@pytest.mark.parametrize("dims", ["yx", "xy", "zyx", "xzy"])
@pytest.mark.parametrize("falling", ["", "y", "xz"])
def test_a_data_array_brings_its_coordinates(dims, falling):
    xarray = pytest.importorskip("xarray")
    centres = {"x": 5e5 + 30 * np.arange(4), "y": 4e6 + 20 * np.arange(3), "z": np.arange(2.0)}
    coords = {name: centres[name][:: -1 if name in falling else 1] for name in dims}
    values = np.random.default_rng(0).random([len(coords[name]) for name in dims])
    raster = ff.Raster(xarray.DataArray(values, coords, list(dims)))
    places = dict(zip(dims, np.meshgrid(*coords.values(), indexing="ij")))
    assert np.array_equal(raster([places[name] + 0.4 for name in sorted(dims)]), values)
    assert raster.extent[:4] == (5e5 - 15, 5e5 + 105, 4e6 - 10, 4e6 + 50)


def test_uneven_coordinates_are_refused():
    xarray = pytest.importorskip("xarray")
    with pytest.raises(ff.InputError, match="steps from 1 to 2"):
        ff.Raster(xarray.DataArray(np.ones((2, 3)), {"y": [0, 1], "x": [0, 1, 3]}))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.broadcast_to(1.0, (10**6, 10**6)), UNIT), "limit of 100,000,000 pixels"),
        (([[1, 2]],), "no extent"),
        (([[1, 2]], (0, 1, 1, 1)), "empty or not finite"),
        (([[1, 2]], UNIT, "top"), "origin"),
        (([[1, 2], [3]], UNIT), "not a regular array"),
        ((np.ones((4, 4, 3)), UNIT), "Choose one colour"),
        (("map.png", UNIT), "read it first"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(ff.InputError, match=words):
        ff.Raster(*arguments)


@pytest.mark.parametrize("role", ROLES)
def test_a_raster_must_have_data_all_over_the_domain(role):
    values = np.ones((200, 200))
    with pytest.raises(ff.InputError, match="does not cover the domain"):
        run_with(role, ff.Raster(values, (0, 0.99, 0, 1)))
    with pytest.raises(ff.InputError, match="mesh has 2 coordinates"):
        run_with(role, ff.Raster(values[0], (0, 1)))
    values[77, 131] = np.nan
    for given in (values, np.ma.array(np.ones((200, 200), int), mask=np.isnan(values))):
        with pytest.raises(ff.InputError, match=r"no data in 1 of .* values\[77, 131\]"):
            run_with(role, ff.Raster(given, UNIT))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("role", ROLES)
def test_pixels_outside_the_domain_need_no_data(role, degree):
    disc, centres = ff.shapes.disc(1, size=0.3), np.linspace(-1.49, 1.49, 150)
    values = np.where(np.hypot(*np.meshgrid(centres, centres)) < 1.02, 2.0, np.nan)
    given, plain = (
        run_with(role, each, disc, degree=degree, motion="fixed").final
        for each in (ff.Raster(values, (-1.5, 1.5, -1.5, 1.5)), 2.0)
    )
    assert given.mass == pytest.approx(plain.mass, rel=1e-9)
    assert given.density == pytest.approx(plain.density, rel=1e-7)


@pytest.mark.parametrize(("role", "value"), [("density", -9999), ("mobility", -1), ("storage", 0)])
def test_one_pixel_of_the_wrong_sign_is_refused(role, value):
    values = np.ones((200, 200))
    values[3, 5] = value
    with pytest.raises(ff.InputError, match=rf"must be .* values\[3, 5\], at .* is {value}"):
        run_with(role, ff.Raster(values, UNIT))


@pytest.mark.parametrize("size", [0.03, 0.15])
def test_a_map_serves_on_the_region_of_its_data(size):
    pytest.importorskip("shapely")
    centres = np.linspace(-1.49, 1.49, 150)
    x, y = np.meshgrid(centres, centres)
    is_land = np.abs(np.hypot(x, y) - 0.8) < 0.3 + 0.1 * np.cos(5 * np.arctan2(y, x))
    extent = -1.5, 1.5, -1.5, 1.5
    mesh = ff.shapes.region(ff.Raster(is_land, extent), size=size)
    final = run_with("density", ff.Raster(np.where(is_land, 2.0, np.nan), extent), mesh).final
    assert final.mass == pytest.approx(2 * 9 * is_land.mean(), rel=0.02)
