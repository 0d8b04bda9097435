"""Functions of place with features that are narrower than the cells are resolved or warned of."""

import math
import warnings

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import gaussian_well, r2
from tests.support import unit_mesh

ENDS = {"left": ff.Value(1), "right": ff.Value(0)}
HEAT = ff.Diffusion()


def layer(inside, outside=1.0, at=0.537, width=0.004):
    return lambda x: np.where(np.abs(x[0] - at) < width / 2, inside, outside)


def signal(**data):
    return HEAT + ff.Chemotaxis(ff.Field("c", **{"decay": 1.0} | data), chi=0.1)


PULSE = ff.TimeSeries([0, 0.0031, 0.0032, 0.0033, 1], [0, 0, 1, 0, 0])
NARROW = {  # the start of the warning, with the terms and the options
    "barrier": ("The mobility", HEAT, {"mobility": layer(1e-3)}),
    "barrier on the nodes": ("The mobility", HEAT, {"mobility": layer(1e-3, at=0.5)}),
    "layer of few cells": ("The mobility", HEAT, {"mobility": layer(1e-3, width=0.3)}),
    "wall": ("The mobility", HEAT, {"mobility": layer(0.0)}),
    "channel": ("The mobility", HEAT, {"mobility": layer(1e3)}),
    "skin": ("The mobility", HEAT, {"mobility": layer(1e-3, at=0.0), "boundary": ENDS}),
    "ridge": ("The potential", HEAT + ff.Potential(lambda x: 6 * layer(1, 0)(x) + x[0]), {}),
    "jet": ("The drift", HEAT + ff.Drift(lambda x: layer(1e2, 0)(x) * np.ones_like(x)), {}),
    "sink": ("The source", HEAT + ff.Source(lambda x, rho: -rho * layer(1e3)(x)), {}),
    "dose": ("The source", HEAT + ff.Source(lambda x, t: PULSE(t) * layer(1, 0)(x)), {}),
    "torch": ("The source", HEAT + ff.Source(lambda x, t: layer(1, 0, 0.2 + 53 * t)(x)), {}),
    "storage": ("The storage", HEAT, {"storage": layer(1e3)}),
    "membrane": ("The diffusivity of 'c'", signal(diffusivity=layer(1e-3)), {}),
    "charge": ("The source of 'c'", signal(source=layer(1e3, 0)), {}),
    "uptake": ("The decay of 'c'", signal(decay=layer(1e3)), {}),
    "electrode": ("The boundary's value of", signal(boundary={"top": layer(1, 0)}), {}),
    "inlet": ("The boundary's value", HEAT, {"boundary": {"top": ff.Value(layer(1, 0))}}),
}


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("name", NARROW)
def test_a_narrow_feature_is_warned_of(name, dim):
    if dim == 1 and name in ("electrode", "inlet"):
        pytest.skip("an end of a line is a point")
    start, terms, options = NARROW[name]
    with warnings.catch_warnings(action="ignore"):
        solution = ff.solve(unit_mesh(dim, 0.25), terms, 1.0, 0.01, motion="fixed", **options)
    assert any(w.startswith(start) and "within a cell near" in w for w in solution.warnings)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    "mobility",
    [
        lambda x: 2 + np.sin(2 * np.pi * x[0]),
        lambda x: np.where(x[0] < 0.437, 1e-4, 1.0),
        lambda x: np.where(r2(x - 0.5) < 0.3**2, 1e-4, 1.0),
        lambda x: x[0] * (1 - x[0]),
        lambda x: np.exp(10 * x[0]),
    ],
)
def test_smooth_data_and_plain_jumps_are_not(mobility, dim):
    terms = HEAT + ff.Potential(lambda x: np.cos(2 * np.pi * x).sum(axis=0) / 10)
    assert not ff.solve(unit_mesh(dim, 0.07), terms, 1.0, 1e-3, mobility=mobility).warnings


@pytest.mark.parametrize(("length", "diffusivity"), [(1.0, 1.0), (2e-4, 3e-9)])
def test_accuracy_finds_a_thin_layer(length, diffusivity):
    """The layers are resistances in series."""
    clay = layer(1e-3 * diffusivity, diffusivity, 0.537 * length, 0.004 * length)
    mesh, options = ff.shapes.interval(0, length, 10), {"boundary": ENDS, "accuracy": 1e-3}
    solution = ff.solve(mesh, HEAT, 0.0, math.inf, mobility=clay, **options)
    assert solution.final.flux("left") == pytest.approx(diffusivity / length / 4.996, rel=2e-3)
    assert not solution.warnings


def test_accuracy_finds_a_thin_layer_in_2d():
    mesh, options = ff.shapes.rectangle((0, 0), (1, 0.1), size=0.1), {"boundary": ENDS}
    clay = layer(1e-2, width=0.02)
    solution = ff.solve(mesh, HEAT, 0.0, math.inf, mobility=clay, accuracy=2e-2, **options)
    assert solution.final.flux("left") == pytest.approx(0.1 / 2.98, rel=0.05)


def test_accuracy_finds_a_narrow_sink():
    """A sink of strength k at x = a leaves the flux (1 + k (1 − a)) / (1 + k a (1 − a))."""
    terms = HEAT + ff.Source(lambda x, rho: -8 * rho * gaussian_well(2e-4)(x))
    final = ff.solve(unit_mesh(1, 0.1), terms, 0.0, math.inf, boundary=ENDS, accuracy=1e-3).final
    assert final.flux("left") == pytest.approx((1 + 8 * 0.463) / (1 + 8 * 0.537 * 0.463), rel=5e-3)


def test_a_layer_that_the_mass_meets_in_open_space_is_warned_of():
    mesh, clay = ff.shapes.interval(-0.2, 0.2, 12), layer(1e-4, width=1e-3)
    with warnings.catch_warnings(action="ignore"):
        solution = ff.solve(mesh, ff.Diffusion(2), 1.0, 1, boundary="free", mobility=clay)
    assert any("mobility changes within a cell" in warning for warning in solution.warnings)
