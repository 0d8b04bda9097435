"""A source or a flux that is narrower than the cells adds its own amount, in its own place."""

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import gaussian_well, r2
from tests.support import unit_mesh

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse", "ignore:.*not resolved")

HEAT = ff.Diffusion()
BALL = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}  # the volume of the unit ball


def round_well(radius, centre):
    """A function that is constant in a ball, and whose integral is 1."""
    centre = np.array(centre)[:, None]
    return lambda x: (r2(x - centre) < radius**2) / (BALL[len(x)] * radius ** len(x))


def added(mesh, source=None, t_end=1.0, **options):
    terms = HEAT if source is None else HEAT + ff.Source(source)
    masses = ff.solve(mesh, terms, 1.0, t_end, motion="fixed", **options).history["mass"]
    return masses[-1] - masses[0]


@pytest.mark.parametrize(("dim", "width"), [(1, 1e-4), (2, 0.005), (2, 3e-4), (3, 0.02)])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_gaussian_well(dim, width, degree):
    mesh = unit_mesh(dim, 0.34)
    assert added(mesh, gaussian_well(width), degree=degree) == pytest.approx(1, rel=2e-3)


@pytest.mark.parametrize(("dim", "radius"), [(1, 1e-4), (2, 0.005), (2, 0.03), (3, 0.04)])
@pytest.mark.parametrize("corners", [1, 2])
def test_a_round_well_on_a_node_or_an_edge(dim, radius, corners):
    """Only some of the cells that it reaches into have a sample in it."""
    mesh = unit_mesh(dim, 0.25)
    cell = np.sort(mesh.t[:, r2(mesh.p[:, mesh.t].mean(axis=1) - 0.47).argmin()])
    centre = mesh.p[:, cell[:corners]].mean(axis=1) + 0.6 * radius
    assert added(mesh, round_well(radius, centre)) == pytest.approx(1, rel=0.015)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t: 2 * t, 1),
        (lambda t: 1.0 * (0.36 < t < 0.37), 0.01),
        (ff.TimeSeries([0, 0.5, 0.6, 1], [1, 1, 0, 0]), 0.55),
    ],
)
def test_a_well_with_a_schedule(rate, total):
    """The nodes see nothing of it, and the density is at rest until the pulse."""
    well = round_well(0.01, (0.537, 0.421))
    assert added(unit_mesh(2, 0.2), lambda x, t: rate(t) * well(x)) == pytest.approx(total, 0.01)


def test_a_well_and_rain_in_one_function_in_si_units():
    land = ff.shapes.rectangle((5e5, 4e6), (5e5 + 1e3, 4e6 + 1e3), size=100)
    well, rain = gaussian_well(5, (5e5 + 413, 4e6 + 457)), ff.TimeSeries([0, 1e6], [0, 1e-8])
    options = {"storage": 0.2, "mobility": 1e-2}
    total = added(land, lambda x, t: rain(t) + 0.01 * well(x), 1e6, **options)
    assert total == pytest.approx(5e3 + 1e4, rel=5e-3)


@pytest.mark.parametrize("timed", [False, True])
def test_an_inlet(timed):
    def inlet(x):
        return 250 * (abs(x[1] - 0.537) < 0.002)

    flux = ff.Flux((lambda x, t: 2 * t * inlet(x)) if timed else inlet)
    assert added(unit_mesh(2, 0.2), boundary={"left": flux}) == pytest.approx(1, rel=5e-3)


@pytest.mark.parametrize(("symmetry", "dim"), [("axial", 2), ("spherical", 3)])
def test_a_well_on_the_axis(symmetry, dim):
    def well(x):
        return np.exp(-((x[0] / 0.003) ** 2)) / (np.pi * 0.003**2) ** (dim / 2)

    assert added(unit_mesh(1, 0.1), well, symmetry=symmetry) == pytest.approx(1, rel=2e-3)


def test_an_inlet_on_the_axis():
    jet = {"top": ff.Flux(lambda x: (x[0] < 0.01) / (np.pi * 0.01**2))}
    assert added(unit_mesh(2, 0.2), boundary=jet, symmetry="axial") == pytest.approx(1, rel=5e-3)


def test_two_wells_that_cancel_still_move_the_mass():
    """At rest the density falls by the rate times their distance."""
    inlet, outlet = gaussian_well(1e-3, [0.23]), gaussian_well(1e-3, [0.77])
    terms = HEAT + ff.Source(lambda x: inlet(x) - outlet(x))
    ends = ff.solve(unit_mesh(1, 0.1), terms, 1.0, 3).final.density_at([0.0, 1.0])
    assert ends[0] - ends[1] == pytest.approx(0.54, rel=0.01)


def test_a_source_that_fails_later_is_still_reported():
    def source(x, t):
        return gaussian_well(0.005)(x) + np.where((t > 0.5) & (x[0] < 0.1), np.nan, 0)

    with pytest.raises(ff.FemflowError, match="is nan at"):
        added(unit_mesh(2, 0.2), source)
