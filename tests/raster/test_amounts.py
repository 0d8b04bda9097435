"""Rasters as densities, sources, storages and potentials, in which every pixel counts."""

import numpy as np
import pytest
import skfem

import femflow as ff
from tests.raster.test_raster import SQUARE, UNIT, run_with
from tests.support import imbalance, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|not resolved|changes within)")

METHODS = [{"motion": "lagrangian"}, {"motion": "fixed"}, {"degree": 2}, {"degree": 3}]


def graded(dim):
    """The unit cube, with cells that share no face with any pixel."""
    kind = [skfem.MeshLine, skfem.MeshTri, skfem.MeshTet][dim - 1]
    nodes = np.linspace(0, 1, 7 if dim < 3 else 4) ** 1.37
    return kind(nodes) if dim == 1 else kind.init_tensor(*[nodes] * dim)


def speckled(dim, count=23):
    """Noise on the unit cube, with one pixel that has a tenth as much as all the others."""
    values = 1 + np.random.default_rng(dim).random((count,) * dim)
    values.flat[values.size // 3] = 0.1 * values.sum()
    return ff.Raster(values, (0, 1) * dim)


def of_function(function, count, extent=UNIT):
    """A raster of a function's values at the centres of its pixels."""
    edges = [np.linspace(*ends, 2 * count + 1) for ends in np.reshape(extent, (-1, 2))]
    return ff.Raster(function(np.meshgrid(*[each[1::2] for each in edges])), extent, "lower")


@pytest.mark.parametrize(
    ("dim", "method"), [(d, m) for d in (1, 2, 3) for m in METHODS if (d, m) != (3, METHODS[3])]
)
def test_mass_and_sources_are_the_sums_of_the_pixels(dim, method):
    raster, mesh = speckled(dim), graded(dim)
    total = raster.values.mean()
    assert run_with("density", raster, mesh, 1e-5, **method).final.mass == pytest.approx(total)
    fed = run_with("source", raster, mesh, 1e-4, **method)
    assert fed.history["produced"][-1] == pytest.approx(1e-4 * total)
    assert imbalance(fed) < 1e-10
    if method.get("motion") != "lagrangian":
        assert run_with("storage", raster, mesh, **method).final.mass == pytest.approx(total)


@pytest.mark.parametrize("count", [3, 300])
def test_the_pixels_keep_their_places(count):
    """The first moments are those of the pixels, whether those are larger or smaller than cells."""
    raster = of_function(lambda x: 1 + x[0] + 3 * x[1] ** 2, count)
    centres = (np.arange(count) + 0.5) / count
    mesh = ff.shapes.rectangle((0, 0), (1, 1), size=0.06)
    first = run_with("density", raster, mesh, 1e-9, motion="fixed").final
    for axis, places in enumerate((centres, centres[:, None])):
        moment = first.integrate(lambda x, axis=axis: x[axis])
        assert moment == pytest.approx((raster.values * places).mean(), rel=3e-3)


@pytest.mark.parametrize("role", ["density", "storage", "source"])
def test_a_symmetry_weights_the_pixels(role):
    raster = speckled(1, 400)
    total = raster.values @ np.diff(np.pi * np.linspace(0, 1, 401) ** 2)
    line = ff.shapes.interval(0, 1, 17)
    mass = run_with(role, raster, line, symmetry="axial", motion="fixed").final.mass
    assert mass == pytest.approx(np.pi + 0.01 * total if role == "source" else total, rel=1e-4)


def test_a_field_has_all_of_its_source():
    """With no way out and a decay of 1, the field's integral is its source's plus the mass."""
    raster = speckled(2, 101)
    field = ff.Chemotaxis(ff.Field("c", decay=1.0, source=raster))
    probes = {"c": ff.Probe("all", of="c")}
    mesh = SQUARE.with_subdomains({"all": lambda x: x[0] > -1})
    solution = ff.solve(mesh, ff.Diffusion() + field, 1.0, 0.01, probes=probes, motion="fixed")
    assert solution.probes["c"].values[-1] == pytest.approx(raster.values.mean() + 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_noisy_potential_gives_the_gibbs_state_of_its_mean(method):
    smooth = of_function(lambda x: x[0] + x[1] ** 2, 400)
    noise = 0.1 * np.random.default_rng(0).normal(size=(400, 400))
    energy = ff.Diffusion() + ff.Potential(ff.Raster(smooth.values + noise, UNIT, "lower"))
    mesh = ff.shapes.rectangle((0, 0), (1, 1), size=0.1 * method.get("degree", 1))
    final = solve(mesh, energy, 1.0, 1.0, **method).final
    x = np.random.default_rng(1).random((2, 200))
    exact = np.exp(-x[0] - x[1] ** 2) / np.exp(-smooth.values).mean()
    assert np.abs(final.density_at(x) / exact - 1).mean() < 0.015


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
def test_an_image_of_barenblatt_spreads_as_he_does(motion):
    def exact(x, t=1.0):
        return np.maximum(0.05 - (x[0] ** 2 + x[1] ** 2) / (16 * t**0.5), 0) / t**0.5

    image = of_function(exact, 300, (-1.5, 1.5, -1.5, 1.5))
    final = solve(ff.shapes.disc(1.45, size=0.1), ff.Diffusion(2), image, 2.0, motion=motion).final
    assert final.mass == pytest.approx(9 * image.values.mean())
    x = np.random.default_rng(0).uniform(-1, 1, (2, 2000))
    error = np.abs(final.density_at(x) - exact(x, 3.0)).sum() / exact(x, 3.0).sum()
    assert error < 0.02


def test_mass_that_leaves_the_map_in_open_space_is_warned_of():
    slope = ff.Potential(ff.Raster(-np.linspace(0, 2, 40), (-1, 1)))
    line = ff.shapes.interval(-0.5, 0.5, 20)
    with pytest.warns(ff.FemflowWarning, match="has no data near"):
        ff.solve(line, ff.Diffusion(2, nu=0.01) + slope, 1.0, 2.0, boundary="free")
