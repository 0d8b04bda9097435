"""A drop's force and Hessian, against differences and against the weak forms."""

import numpy as np
import pytest
import scipy.sparse as sp

import femflow as ff
from tests.reference.cases import r2
from tests.reference.runs import started
from tests.support import shaken, solve

DROP = ff.SurfaceTension(0.7, contact_angle=1.3)
CASES = {
    "a line": (ff.shapes.interval(-1, 1, 9), None),
    "a plane": (ff.shapes.disc(1, size=0.4), None),
    "an axial radius": (ff.shapes.interval(0, 1, 9), "axial"),
    "a spherical radius": (ff.shapes.interval(0, 1, 9), "spherical"),
}


def start(x):
    return np.maximum(1 - r2(x), 0) * (1 + x[0] / 3)


def derivatives(name, assembly="compiled"):
    """Give the energy's load and its dense Hessian as functions of x, and an x to try them at."""
    mesh, symmetry = CASES[name]
    y = started(mesh, DROP, start, boundary="free", symmetry=symmetry, assembly=assembly).state.y
    flow, energy = y.flow, y.functionals.energy

    def hessian(x, definite=False):
        blocks = flow.pattern.blocks(np.zeros(flow.pattern.size))
        energy.add_hessian(flow.deform(x), blocks, definite)
        return sp.bsr_array((blocks, flow.pattern.column, flow.pattern.start)).toarray()

    return lambda x: energy.load(flow.deform(x)), hessian, shaken(flow)


def differences(function, x):
    moves = 1e-7 * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([np.ravel(function(x + move) - function(x - move)) / 2e-7 for move in moves])


@pytest.mark.parametrize("name", CASES)
def test_the_force_and_the_hessian_are_the_energy_s_derivatives(name):
    load, hessian, x = derivatives(name)
    gradient = load(x).gradient.ravel()
    expected = differences(lambda x: load(x).energy, x).ravel()
    assert abs(gradient - expected).max() < 1e-6 * abs(expected).max()
    expected = differences(lambda x: load(x).gradient, x)
    left_out = 1e-2 if name == "a plane" else 1e-6  # the springs' force times the tension's
    assert abs(hessian(x) - expected).max() < left_out * abs(expected).max()
    assert np.linalg.eigvalsh(hessian(x, definite=True)).min() > -1e-12 * abs(expected).max()


@pytest.mark.parametrize("name", CASES)
def test_the_weak_forms_give_the_same_derivatives(name):
    (load, hessian, x), (weak_load, weak_hessian, _) = derivatives(name), derivatives(name, "forms")
    pairs = [(hessian(x, definite), weak_hessian(x, definite)) for definite in (False, True)]
    for closed_form, weak in [*pairs, (load(x).gradient, weak_load(x).gradient)]:
        assert abs(closed_form - weak).max() < 1e-11 * abs(weak).max()


def test_the_weak_forms_give_the_same_run():
    mesh, energy = CASES["a plane"][0], DROP + ff.Potential(r2)
    compiled, weak = (
        solve(mesh, energy, start, 0.02, boundary="free", assembly=assembly).final
        for assembly in ("compiled", "forms")
    )
    assert weak.mesh.p == pytest.approx(compiled.mesh.p, abs=1e-7)
