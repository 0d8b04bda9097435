"""A field on a support that moves, with growth that depends on it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import iv, ivp

import femflow as ff
from tests.support import like, solve


def fed(field, growth=lambda rho, c: rho * c):
    return ff.Ceiling(1) + ff.Chemotaxis(field, chi=0, production=0) + ff.Source(growth)


def grown(mesh, terms, t_end, density=1, **options):
    return solve(mesh, terms, density, t_end, boundary="free", closed=False, **options).final


def radius_after(speed, t_end):
    return solve_ivp(lambda _, radius: speed(radius), (0, t_end), [1.0], rtol=1e-9).y[0, -1]


def in_the_plane(radius):
    return iv(1, radius) / iv(0, radius)


@pytest.mark.parametrize("k", [2, 4])
def test_a_wave_on_the_front_decays_at_its_rate(k):
    disc = ff.shapes.disc(1, size=0.08)
    mesh = like(disc, disc.p * (1 + 0.01 * ((disc.p[0] + 1j * disc.p[1]) ** k).real), disc.t)
    final = grown(mesh, fed(ff.Field("c", decay=1, boundary=1)), 2)

    def rates(_, y):
        radius, b = y[0], in_the_plane(y[0])
        return b, 1 - b / radius - b * ivp(k, radius) / iv(k, radius)

    radius, log_gain = solve_ivp(rates, (0, 2), [1, 0], rtol=1e-9).y[:, -1]
    x, y = final.front()
    waves = np.column_stack([np.ones(len(x)), np.cos(k * np.arctan2(y, x))])
    mean, wave = np.linalg.lstsq(waves, np.hypot(x, y), rcond=None)[0]
    assert mean == pytest.approx(radius, rel=0.01)
    assert np.log(wave / 0.01) == pytest.approx(log_gain, rel=0.1)
    assert final.field_at("c", [0, 0]) == pytest.approx(1 / iv(0, radius), rel=0.02)


def test_uptake_that_names_the_species_in_other_units():
    length, time, full = 1e-4, 3e5, 1e12
    field = ff.Field("c", 1e-9, decay=lambda rho: 1e-9 / length**2 * rho / full, boundary=0.2)
    terms = ff.Ceiling(full) + ff.Chemotaxis(field, 0, 0)
    terms += ff.Source(lambda rho, c: rho * c / 0.2 / time)
    final = grown(ff.shapes.disc(length, size=0.15 * length), terms, time, full)
    radius = np.hypot(*final.front()).mean() / length
    assert radius == pytest.approx(radius_after(in_the_plane, 1), rel=0.01)


def test_a_slab_and_a_spheroid():
    terms = fed(ff.Field("c", decay=1, boundary=1))
    slab = grown(ff.shapes.interval(-1, 1, 60), terms, 2)
    assert slab.front().max() == pytest.approx(radius_after(np.tanh, 2), rel=0.01)
    radius = radius_after(lambda radius: 1 / np.tanh(radius) - 1 / radius, 1)
    terms = fed(ff.Field("c", decay=1, boundary={"right": 1}))
    spheroid = grown(ff.shapes.interval(0, 1, 40), terms, 1, symmetry="spherical")
    assert spheroid.front().max() == pytest.approx(radius, rel=0.01)


def test_a_nutrient_that_must_cross_a_membrane():
    """With the flux 3 (1 − c) at the front, R′ = b / (1 + b / 3), where b = I₁(R) / I₀(R)."""
    terms = fed(ff.Field("c", decay=1, boundary=ff.Flux(lambda c: 3 * (1 - c))))
    radius = radius_after(lambda radius: 1 / (1 / in_the_plane(radius) + 1 / 3), 1)
    final = grown(ff.shapes.disc(1, size=0.15), terms, 1)
    assert np.hypot(*final.front()).mean() == pytest.approx(radius, rel=0.01)


def test_a_ball():
    radius = radius_after(lambda radius: 1 / np.tanh(radius) - 1 / radius, 0.5)
    final = grown(ff.shapes.ball(1, size=0.35), fed(ff.Field("c", decay=1, boundary=1)), 0.5)
    assert np.linalg.norm(final.front(), axis=0).mean() == pytest.approx(radius, rel=0.01)


def test_a_named_condition_follows_a_support_that_is_smaller_than_the_mesh():
    mesh = ff.shapes.disc(1.5, size=0.1).with_boundaries({"rim": lambda x: x[0] < 9})
    terms = fed(ff.Field("c", decay=1, boundary={"rim": 1}))
    final = grown(mesh, terms, 1, lambda x: 1.0 * (np.hypot(*x) < 1))
    assert np.hypot(*final.front()).mean() == pytest.approx(radius_after(in_the_plane, 1), rel=0.01)


def test_a_field_on_the_support_may_pull():
    """At rest 2ρ = c = R² − x², and the mass 2 / 3 gives R = 1."""
    field = ff.Field("c", source=2, boundary=0)
    terms = ff.Diffusion(2) + ff.Chemotaxis(field, production=0)
    final = grown(ff.shapes.interval(-2, 2, 80), terms, 10, 1 / 6)
    assert final.density_at([0, 0.5]) == pytest.approx([0.5, 0.375], rel=0.01)


def test_a_field_with_no_condition_is_refused():
    with pytest.raises(ff.InputError, match="'c' needs a domain.*give the ff.Field a boundary"):
        grown(ff.shapes.interval(-1, 1, 10), fed(ff.Field("c", decay=1)), 1)
