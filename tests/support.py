"""What several test files share: the promises that every run keeps, and reference data."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import skfem

import femflow as ff
from femflow._geometry.domain import from_skfem
from femflow._moving.discretisation import discrete_energy
from femflow._moving.flowmap import FlowMap
from femflow._run.initial import initial_density
from femflow._terms.equation import Equation
from tests.reference.cases import cell_volumes, l1_error

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"


def imbalance(solution):
    """The most mass that sources and boundaries leave unexplained, over the most that there is."""
    history = solution.history
    return np.ptp(history["mass"] - history["produced"] - history["inflow"]) / history["mass"].max()


def keeps_promises(solution, closed=True):
    """A `closed` run keeps its mass and lowers its energy. Any other balances its mass."""
    history = solution.history
    assert imbalance(solution) <= (1e-12 if closed else 1e-10)
    assert history["min_jacobian"].min() > 0
    if closed:
        assert not history["produced"].any() and not history["inflow"].any()
        rises, remeshed = np.diff(history["energy"]), history["remeshed"][1:]
        slack = 1e-12 * np.abs(history["energy"]).max()
        assert rises[~remeshed].max(initial=0) <= slack
        assert rises[remeshed].max(initial=0) <= -0.01 * rises.sum() + slack
    for state in solution.states:
        assert state.density.min() >= 0
        assert cell_volumes(state.mesh).min() > 0
    return solution


def solve(*arguments, status="finished", closed=True, **options):
    solution = keeps_promises(ff.solve(*arguments, **options), closed)
    assert solution.status == status
    return solution


def order(errors, ratio=2):
    """The mean order of a sequence of errors, on sizes that shrink by `ratio` each time."""
    return np.log(errors[0] / errors[-1]) / np.log(ratio) / (len(errors) - 1)


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs {name}, a mesh of another project's")
    return SHARED / name


def stored_solution(name):
    """The columns' names, and the columns. Two grids agreed to 8e-4 in L¹, but for `wells` (5e-3)
    and `bumps` (1e-2)."""
    with gzip.open(ROOT / "tests" / "data" / "reference" / f"{name}.csv.gz", "rt") as file:
        return file.readline().split(","), np.loadtxt(file, delimiter=",").T


def reference(name):
    """The times of a fixed-grid reference, and a function that gives a run's L¹ errors at them."""
    header, table = stored_solution(name)
    times = [float(word[2:]) for word in header[2:]]
    return times, lambda solution: np.array(
        [l1_error(solution.at(t), table[:2], column) for t, column in zip(times, table[2:])]
    )


def unit_mesh(dim, size):
    if dim == 1:
        return ff.shapes.interval(0, 1, round(1 / size))
    return (ff.shapes.rectangle if dim == 2 else ff.shapes.box)([0] * dim, [1] * dim, size=size)


def like(mesh, points, cells):
    kind = {2: skfem.MeshLine1, 3: skfem.MeshTri1, 4: skfem.MeshTet1}[len(mesh.t)]
    return kind(np.ascontiguousarray(points), np.ascontiguousarray(cells), sort_t=False)


def flow_map(mesh, density, energy):
    origin = np.zeros(len(mesh.p))
    return FlowMap(initial_density(from_skfem(mesh), origin, density, Equation.of(energy)))


def discrete(energy, flow):
    return discrete_energy(Equation.of(energy), flow)


def shaken(flow, amount=0.03, seed=0):
    """The nodes, stretched and moved at random by a share of a cell."""
    grid = flow.grid
    size = grid.volumes.min() ** (1 / grid.cell_dim)
    return 1.1 * grid.points + amount * size * np.random.default_rng(seed).normal(
        size=grid.points.shape
    )
