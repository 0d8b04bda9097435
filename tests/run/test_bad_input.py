"""Bad input raises `InputError`, with the cause, before anything is written."""

import math

import numpy as np
import pytest
import skfem

import femflow as ff
from femflow import kernels, shapes
from tests.support import like, unit_mesh

SQUARE = unit_mesh(2, 0.25)


def with_node_at(point):
    points = SQUARE.p.copy()
    points[:, SQUARE.interior_nodes()[0]] = point
    return like(SQUARE, points, SQUARE.t)


def holed(r):
    return np.where(r > 0.5, np.nan, r)


SOLVE = [
    ({"density": lambda x: x[0] / x[0].sum()}, "own point alone"),
    ({"density": lambda x, y: x + y}, r"x\[0\] and x\[1\]"),
    ({"energy": ff.Potential(lambda x: np.linalg.norm(x) ** 2)}, "axis=0"),
    ({"energy": ff.Potential(lambda x: x[1] + (x[0] > 0.43))}, r"jumps by 1 at \(0.4"),
    ({"energy": ff.InternalEnergy(lambda rho: -np.log(rho))}, "without bound"),
    (
        {"energy": ff.Interaction(kernels.Radial(lambda x: x[0] ** 2 + x[1] ** 2))},
        "takes distances",
    ),
    ({"density": -1}, "density is -1"),
    ({"density": lambda x: x[0] - 0.5}, "not negative"),
    ({"density": lambda x: np.sqrt(x[0] - 0.5)}, "nan"),
    ({"density": np.full(SQUARE.p.shape[1], np.nan)}, "nan"),
    ({"density": 0}, "zero all over"),
    ({"density": np.ones(3)}, r"shape \(3,\).*nodes"),
    ({"density": lambda x: x}, "returned shape"),
    ({"density": lambda x: math.exp(x[0])}, "np.exp"),
    ({"density": "one"}, "real numbers"),
    ({"mesh": "lake.msh"}, "read_mesh"),
    ({"mesh": skfem.MeshQuad()}, "to_meshtri"),
    ({"mesh": with_node_at([2, 2])}, "folded"),
    ({"mesh": with_node_at([np.nan, 0])}, "finite"),
    ({"mesh": like(SQUARE, [[0.0, 1, 2], [0, 0, 0]], [[0], [1], [2]])}, "degenerate"),
    ({"energy": kernels.Log()}, "ff.Interaction"),
    ({"energy": ff.Potential(lambda x: x)}, "potential V returned shape"),
    ({"energy": ff.Potential(lambda x: x[0], lambda x: x)}, "not the gradient"),
    ({"energy": ff.InternalEnergy(lambda rho: -(rho**2))}, "concave"),
    ({"energy": ff.Interaction(kernels.Power(-2))}, "not integrable in 2D"),
    ({"energy": ff.Interaction(kernels.Radial(holed))}, r"Radial\(holed\).*NaN"),
    (
        {"energy": ff.Interaction(kernels.Radial(np.unique) + kernels.Radial(np.diff))},
        r"Radial\(diff\) returned shape",
    ),
    ({"scheme": "rk4"}, "'rk4'.*'bdf2', 'euler', 'crank-nicolson', 'explicit'"),
    ({"boundary": "open"}, "'open'.*'wall'"),
    ({"boundary": {"lid": "free"}}, "'lid'.*'left', 'right', 'bottom', 'top'"),
    ({"t_end": 0}, "t_end is 0"),
    ({"t_end": np.nan}, "finite"),
    ({"dt": -0.1}, "dt is -0.1"),
    ({"dt": 1e-12}, "limit is 100,000,000"),
    ({"tol": 2}, "tol is 2"),
    ({"save_at": [0.5, 2]}, "time 2"),
    ({"save_at": 10**7}, "limit is 100,000"),
    ({"regularizer": 0.1}, "ff.Laplacian"),
    ({"max_nodes": 3}, "max_nodes is 3"),
    ({"corner_angle": 120}, "corner_angle is 120"),
    ({"callback": 1}, "cannot be called"),
    ({"output": "run.vtu"}, r"\.pvd"),
]


@pytest.mark.parametrize(("change", "message"), SOLVE, ids=[case[1] for case in SOLVE])
def test_solve(change, message, tmp_path):
    arguments = {
        "mesh": SQUARE,
        "energy": ff.Diffusion(),
        "density": 1,
        "t_end": 1,
        "output": tmp_path / "run.pvd",
    }
    with pytest.raises(ff.InputError, match=message):
        ff.solve(**arguments | change)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: shapes.polygon([(0, 0), (1, 1), (1, 0), (0, 1)], size=0.1), "Self-intersection"),
        (
            lambda: shapes.polygon([(0, 0), (1, 0), (0, 1)], [[(2, 2), (3, 2), (2, 3)]], size=0.1),
            "inside",
        ),
        (lambda: shapes.disc(1, size=1e-6), "limit is 20,000,000"),
        (lambda: shapes.disc(1, size=lambda x: 1e-7 + 0 * x[0]), "limit is 20,000,000"),
        (lambda: shapes.ball(1, size=1e-3), "limit is 20,000,000"),
        (lambda: shapes.disc(1, size=lambda x: x[0]), "positive"),
        (lambda: shapes.annulus(2, 1, size=0.1), "outer is 1"),
        (lambda: shapes.interval(0, 1, 2.5), "whole number"),
        (lambda: ff.Diffusion(m=0), "m is 0"),
        (lambda: ff.Laplacian(1, on="mesh"), "'velocity', 'map'"),
        (lambda: ff.Interaction(np.log), "Radial"),
        (lambda: ff.Interaction(kernels.Log(), "semi"), "'implicit-target'"),
        (lambda: kernels.Log() / 0, "zero"),
        (lambda: ff.sweep(print, {"a": [1, 2]}), "list of dicts"),
        (lambda: ff.solve(SQUARE, ff.Diffusion(), 1, 1).at(0.3), "save_at"),
    ],
)
def test_other_calls(make, message):
    with pytest.raises(ff.InputError, match=message) as caught:
        make()
    assert isinstance(caught.value, ValueError) and isinstance(caught.value, ff.FemflowError)


def test_a_potential_that_the_mesh_cannot_see_gives_a_warning(recwarn):
    def run(V):
        return ff.solve(unit_mesh(1, 0.01), ff.Diffusion() + ff.Potential(V), 1, 1e-3)

    for V in (lambda x: np.abs(x[0] - 0.503), lambda x: np.tanh((x[0] - 0.5) / 0.02), lambda x: 7):
        run(V)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="less than a cell"):
        run(lambda x: np.tanh((x[0] - 0.5) / 0.001))


def test_random_data_are_not_refused():
    rng = np.random.default_rng(0)
    solution = ff.solve(SQUARE, ff.Diffusion(), lambda x: 1 + rng.random(x.shape[1]), 1e-3)
    assert solution.final.mass == pytest.approx(1.5, rel=0.05)


def test_energies_only_add():
    with pytest.raises(TypeError, match="nu, V or the kernel"):
        0.1 * ff.Diffusion()
    with pytest.raises(TypeError, match="ff.Interaction"):
        ff.Diffusion() + kernels.Log()


RADII, HEAT = unit_mesh(1, 0.1), ff.Diffusion()
CHARGED = HEAT + ff.Charge(ff.Field("p", boundary={"left": 1, "right": 0}), 1)
SENSELESS = [
    ({"energy": CHARGED, "boundary": "periodic"}, "'p' is given on 'left'.*periodic.*Drift"),
    ({"boundary": "periodic", "symmetry": "axial"}, "radius 0 to 1.*different areas.*Leave"),
    ({"boundary": {"left": ff.Value(5)}, "symmetry": "axial"}, r"Value\(5.0\).*axis.*Leave"),
    ({"boundary": {"left": ff.Flux(2)}, "symmetry": "spherical"}, r"Flux\(2.0\).*axis.*Leave"),
    (
        {"energy": {"a": HEAT}, "density": {"a": 1}, "symmetry": "axial"}
        | {"boundary": {"left": {"a": ff.Flux(2)}}},
        "axis",
    ),
    ({"density": ff.TimeSeries([0, 1], [1, 2])}, "TimeSeries.*place.*np.interp"),
    ({"density": [[1, 2], [3]], "accuracy": 1e-3}, "density is not a regular array"),
    ({"density": np.ma.masked_greater(np.arange(11.0), 6)}, "masked at the index 7.*filled"),
    ({"mesh": SQUARE, "tracers": [1e200, 1e200]}, r"1e\+200.*too far.*Give"),
]


@pytest.mark.parametrize(("changes", "message"), SENSELESS)
def test_what_has_no_meaning_is_refused_before_anything_is_written(changes, message, tmp_path):
    arguments = {"mesh": RADII, "energy": HEAT, "density": 1.0, "t_end": 0.01} | changes
    with pytest.raises(ff.InputError, match=message):
        ff.solve(**arguments, output=tmp_path / "run.pvd")
    assert not list(tmp_path.iterdir())


def test_a_masked_row_of_a_series_is_refused():
    with pytest.raises(ff.InputError, match="values is masked at the index 1"):
        ff.TimeSeries([0, 1, 2], np.ma.masked_equal([1, -9999, 3], -9999))
    assert ff.TimeSeries([0, 2], np.ma.masked_equal([1, 3], -9999))(1) == 2


def test_no_flux_may_be_stated_on_the_axis():
    final = ff.solve(RADII, HEAT, 1.0, 1, boundary={"left": ff.Flux(0)}, symmetry="axial").final
    assert final.mass == pytest.approx(np.pi)
