"""Rasters as mobilities, whose barriers and channels are thinner than the cells."""

import re

import numpy as np
import pytest
import skfem

import femflow as ff
from tests.reference.pixels import conductivity

CORNER, PIXEL = np.array([5e5, 4.1e6, -300.0]), 10.0  # in UTM coordinates
ROW, COLUMN = np.indices((60, 100))
CLAY = np.where(COLUMN == 47, 1e-3, 1.0)
OBLIQUE = np.where(np.abs(COLUMN - 47.7 - 0.45 * (ROW - 30)) < 0.725, 1e-3, 1.0)
CHANNEL = np.where(ROW == 31, 1e3, 1.0)


def aquifer(values, size):
    """A raster, and an irregular mesh of its box with cells of about `size` pixels."""
    counts = np.array(values.shape[::-1])
    kind = skfem.MeshTri if len(counts) == 2 else skfem.MeshTet
    mesh = kind.init_tensor(*(np.linspace(0, n, round(n / size) + 1) for n in counts))
    points, inner = mesh.p.copy(), mesh.interior_nodes()
    points[:, inner] += size * np.random.default_rng(0).uniform(-0.15, 0.15, points[:, inner].shape)
    low = CORNER[: len(counts)]
    high = low + PIXEL * counts
    sides = {"left": lambda x: x[0] < low[0] + 1e-3, "right": lambda x: x[0] > high[0] - 1e-3}
    mesh = kind(low[:, None] + PIXEL * points, mesh.t).with_boundaries(sides)
    return ff.Raster(values, np.column_stack([low, high]).ravel()), mesh


def flow(values, size, m=1, **options):
    """The uniform mobility that would pass the steady flux, and the run's warnings."""
    raster, mesh = aquifer(values, size)
    solution = ff.solve(
        mesh,
        ff.Diffusion(m),
        1.5,
        np.inf,
        mobility=raster,
        boundary={"left": ff.Value(2.0), "right": ff.Value(1.0)},
        probes={"in": ff.Probe("left")},
        **options,
    )
    lengths = PIXEL * np.array(values.shape)
    flux = solution.probes["in"].values[-1]
    return flux * lengths[-1] ** 2 / lengths.prod() / (2**m - 1), solution.warnings


def extrapolated(values):
    """The limit of finite volumes, which are of first order at the corners of stairs."""
    return 2 * conductivity(values, 2) - conductivity(values)


def in_series(values):
    return 1 / (1 / values).mean()


@pytest.mark.parametrize(
    ("size", "options"),
    [(4, {}), (7, {}), (10, {}), (7, {"degree": 2}), (10, {"degree": 3}), (7, {"accuracy": 1e-2})],
)
def test_a_wall_of_clay_passes_the_flux_of_layers_in_series(size, options):
    found, warnings = flow(CLAY, size, **options)
    assert found == pytest.approx(in_series(CLAY), rel=0.02)
    assert not warnings


def test_the_wall_holds_under_a_nonlinear_pressure():
    assert flow(CLAY, 7, m=2)[0] == pytest.approx(in_series(CLAY), rel=5e-3)


def test_a_wall_and_a_seam_in_3d():
    layer, _, column = np.indices((20, 24, 40))
    wall, seam = np.where(column == 17, 1e-3, 1.0), np.where(layer == 11, 1e3, 1.0)
    assert flow(wall, 6)[0] == pytest.approx(in_series(wall), rel=0.03)
    assert flow(seam, 6)[0] == pytest.approx(seam.mean(), rel=0.1)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_channel_carries_the_flux_of_layers_side_by_side(degree):
    assert flow(CHANNEL, 7, degree=degree)[0] == pytest.approx(CHANNEL.mean(), rel=0.08)


def test_an_oblique_wall_holds_and_is_named():
    with pytest.warns(ff.FemflowWarning, match="mobility changes within a cell") as caught:
        found = flow(OBLIQUE, 7)[0]
    assert found == pytest.approx(extrapolated(OBLIQUE), rel=0.3)
    x, y = map(float, re.search(r"near \((.+?), (.+?)\)", str(caught[0].message)).groups())
    column, row = (x - CORNER[0]) / PIXEL, 60 - (y - CORNER[1]) / PIXEL
    assert abs(column - 47.7 - 0.45 * (row - 30)) < 7


def test_an_oblique_wall_in_3d_leaks_little():
    layer, row, column = np.indices((12, 16, 30))
    wall = np.where(np.abs(column - 10.6 - 0.4 * row - 0.2 * layer) < 0.8, 1e-3, 1.0)
    with pytest.warns(ff.FemflowWarning, match="mobility changes within a cell"):
        assert flow(wall, 4)[0] == pytest.approx(conductivity(wall), rel=0.6)


@pytest.mark.slow
def test_accuracy_resolves_an_oblique_wall():
    assert flow(OBLIQUE, 7, accuracy=1e-2)[0] == pytest.approx(extrapolated(OBLIQUE), rel=0.03)


@pytest.mark.parametrize(
    "values",
    [
        np.where(ROW == 26, 1.0, CLAY),
        np.where((np.abs(COLUMN - 50) < 20) & (np.abs(ROW - 30) < 17), 1e3, 1.0),
        np.exp(1.5 * np.random.default_rng(0).normal(size=ROW.shape)),
    ],
    ids=["a hole in the wall", "a lens of few cells", "noise"],
)
def test_what_the_cells_cannot_hold_is_warned_of(values):
    with pytest.warns(ff.FemflowWarning, match="mobility changes within a cell"):
        flow(values, 10)


def test_a_smooth_map_is_not_warned_of():
    values = 1 + COLUMN / 30 + ROW / 50
    found, warnings = flow(values, 10)
    assert found == pytest.approx(conductivity(values), rel=5e-3)
    assert not warnings


@pytest.mark.parametrize("degree", [1, 2])
def test_two_basins_level_out_at_the_rate_of_their_wall(degree):
    """Each basin is well mixed, so their difference decays as exp(−K (1 / a + 1 / b) t).

    A higher degree spreads the fall over the wall's cells, which costs an error of first order.
    """
    raster, mesh = aquifer(np.where(COLUMN == 47, 1e-5, 1.0), 5)
    rate = 1e-5 / PIXEL * (1 / 475 + 1 / 525)
    start = ff.Raster(COLUMN < 47, raster.extent)
    solution = ff.solve(
        mesh,
        ff.Diffusion(),
        start,
        2 / rate,
        save_at=[1 / rate, 2 / rate],
        mobility=raster,
        degree=degree,
    )
    wells = CORNER[:2, None] + [[100, 900], [300, 300]]
    middle, last = (-np.diff(state.density_at(wells))[0] for state in solution.states[-2:])
    assert last / middle == pytest.approx(np.exp(-1), rel=0.01 if degree == 1 else 0.07)
    assert np.diff(solution.history["energy"]).max() <= 0


@pytest.mark.filterwarnings("ignore:The mobility changes within a cell")
@pytest.mark.parametrize("motion", ["fixed", "lagrangian"])
def test_fine_layers_diffuse_by_their_harmonic_mean(motion):
    layers = ff.Raster(np.tile([1.0, 0.25], 1000), (0, 1))
    line = ff.shapes.interval(0, 1, 43)
    start = 1 + 0.1 * np.cos(np.pi * line.p[0])
    final = ff.solve(line, ff.Diffusion(), start, 0.2, mobility=layers, motion=motion).final
    assert final.density_at(0.0) - 1 == pytest.approx(0.1 * np.exp(-0.08 * np.pi**2), rel=0.02)


def test_a_field_diffuses_through_the_wall():
    raster, mesh = aquifer(CLAY, 7)
    field = ff.Chemotaxis(ff.Field("c", diffusivity=raster, boundary={"left": 1.0, "right": 0.0}))
    probes = {"c": ff.Probe(CORNER[:2] + [200, 300], of="c")}
    solution = ff.solve(mesh, ff.Diffusion() + field, 1e-12, 1.0, probes=probes, motion="fixed")
    assert 1 - solution.probes["c"].values[-1] == pytest.approx(0.2 * in_series(CLAY), rel=5e-3)
