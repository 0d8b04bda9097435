"""Potentials and sources that are given by a value for each node."""

import math

import numpy as np
import pytest

import femflow as ff

LINE = ff.shapes.interval(0, 1, 20)
X = LINE.p[0]


@pytest.mark.parametrize("options", [{}, {"degree": 2}, {"accuracy": 1e-4}], ids=str)
def test_a_potential_gives_boltzmann_s_density(options):
    solution = ff.solve(LINE, ff.Diffusion() + ff.Potential(2 * X), 1, math.inf, **options)
    expected = 2 * np.exp(-2 * X) / -np.expm1(-2)
    assert solution.final.density_at(X) == pytest.approx(expected, rel=4e-3)
    assert not solution.history["moving"].any()


@pytest.mark.parametrize("options", [{}, {"degree": 3}, {"boundary": "periodic"}], ids=str)
def test_a_source_adds_the_integral_of_its_linear_interpolant(options):
    rates = np.random.default_rng(0).uniform(0, 1, len(X))
    final = ff.solve(LINE, ff.Diffusion() + ff.Source(rates), 0, 0.1, dt=0.05, **options).final
    assert final.mass == pytest.approx(0.1 * (rates[1:] + rates[:-1]).mean() / 2)


@pytest.mark.parametrize("options", [{}, {"accuracy": 0.02, "degree": 1}], ids=str)
def test_they_are_stored_and_resumed(options, tmp_path):
    disc, path = ff.shapes.disc(1, size=0.4), tmp_path / "run.pvd"
    potential, source = disc.p[0] ** 2, ff.Source(1 + disc.p[1])
    terms = ff.Diffusion() + ff.Potential(potential) + source
    first = ff.solve(disc, terms, 1, 0.1, dt=0.05, output=path, **options).final
    with pytest.raises(ff.InputError, match="potential's values at the nodes are not the stored"):
        ff.resume(path, ff.Diffusion() + ff.Potential(2 * potential) + source, 0.2)
    second = ff.resume(path, terms, 0.2).final
    third = ff.resume(path, ff.Diffusion(), 0.3).final
    assert third.mass - second.mass == pytest.approx(second.mass - first.mass)
    assert third.mass - second.mass == pytest.approx(0.1 * np.pi, rel=0.05)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (lambda: ff.Source(X[1:]), {}, "has 20 values, and the mesh has 21 nodes"),
        (lambda: ff.Potential(np.where(X == 1, np.nan, X)), {}, "is nan at node 20"),
        (lambda: ff.Potential(np.ones((2, 21))), {}, r"has shape \(2, 21\)"),
        (lambda: ff.Potential(X, gradient=np.ones_like), {}, "Leave gradient out"),
        (lambda: ff.Potential(X), {"motion": "lagrangian"}, "is given node by node"),
    ],
)
def test_bad_input(term, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.solve(LINE, ff.Diffusion() + term(), 1, 1, **options)
