"""An uneven source under a stiff pressure, where straight cells would lock without an exchange."""

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import r2
from tests.support import solve

pytestmark = pytest.mark.filterwarnings("ignore:The source changes within a cell")

DISC = ff.shapes.disc(1, size=0.1)


def well(centre=0.0, length=1.0, rate=3.0):
    """Give a narrow source about (``centre``, 0), whose integral is ``rate`` × ``length``²."""

    def source(x):
        square = (x[0] / length - centre) ** 2 + (x[1] / length) ** 2
        return rate * np.exp(-square / 0.04) / (0.04 * np.pi)

    return ff.Source(source)


@pytest.mark.parametrize(("length", "time", "level"), [(1.0, 1.0, 1.0), (1e-6, 1e9, 1e3)])
def test_injection_into_a_disc_is_cheap_and_leaves_no_blotches(length, time, level):
    """The area grows at the rate 3, so R² = 1 + 3t / π."""
    terms = ff.Ceiling(level) + well(0, length, 3 * level / time)
    solution = solve(DISC.scaled(length), terms, level, 0.3 * time, boundary="free", closed=False)
    radii = np.hypot(*solution.final.front()) / length
    assert radii == pytest.approx(np.sqrt(1 + 0.9 / np.pi), rel=4e-3)
    assert solution.final.density == pytest.approx(level, rel=0.01)
    assert solution.stats["factorizations"] < 300


def test_injection_off_the_centre_has_richardsons_moments():
    """In a Hele-Shaw flow, ∫ zᵏ over the fluid grows at the rate Q z₀ᵏ, for a source Q at z₀."""
    final = solve(DISC, ff.Ceiling(1) + well(0.4), 1.0, 0.3, boundary="free", closed=False).final
    for k in (1, 2, 3):
        moment = final.integrate(lambda x, k=k: ((x[0] + 1j * x[1]) ** k).real)
        assert moment == pytest.approx(0.9 * 0.4**k, rel=0.03)
    assert final.density == pytest.approx(1, rel=0.01)


def test_new_outlines_of_a_square_squeeze_no_cell():
    """Each of them cuts the corners off, and the density must not rise for that."""
    square = ff.shapes.rectangle((-1, -1), (1, 1), size=0.1)
    solution = solve(square, ff.Ceiling(1) + well(0.3), 1.0, 0.15, boundary="free", closed=False)
    assert solution.stats["remeshings"] and solution.history["max_density"].max() < 1.01


@pytest.mark.slow
def test_tetrahedra_do_not_lock():
    """The source's integral is 10 (0.15π)^(3/2), and the volume grows at that rate."""
    terms = ff.Ceiling(1) + ff.Source(lambda x: 10 * np.exp(-r2(x) / 0.15))
    ball = ff.shapes.ball(1, size=0.3)
    final = solve(ball, terms, 1.0, 0.1, boundary="free", closed=False).final
    radius = (1 + (0.15 * np.pi) ** 1.5 * 3 / (4 * np.pi)) ** (1 / 3)
    assert np.linalg.norm(final.front(), axis=0) == pytest.approx(radius, rel=0.01)
    assert final.density == pytest.approx(1, rel=0.01)


def test_the_weak_forms_take_the_same_steps():
    problem = ff.shapes.disc(1, size=0.25), ff.Ceiling(1) + well(), 1.0, 0.01
    compiled, forms = (
        ff.solve(*problem, boundary="free", assembly=way).final for way in ("compiled", "forms")
    )
    assert forms.mesh.p == pytest.approx(compiled.mesh.p, abs=1e-7)


def test_a_steep_power_law_has_the_pressure_of_a_point_source():
    """Outside the source, ρ^m is close to (Q / 2π) log(R / r), as the density hardly changes."""

    def start(x):
        return 0.95 * np.maximum(1 - r2(x), 0) ** (1 / 79)

    final = solve(DISC, ff.Diffusion(80) + well(), start, 0.3, boundary="free", closed=False).final
    r = np.hypot(*final.mesh.p[:, final.mesh.t].mean(axis=1))
    radius = np.hypot(*final.front()).mean()
    ring = (r > 0.4) & (r < 0.9)
    pressure = 3 / (2 * np.pi) * np.log(radius / r[ring])
    assert final.density[ring] == pytest.approx(pressure ** (1 / 80), rel=5e-3)
