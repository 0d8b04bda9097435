"""The published tables, with the paper's own schemes."""

import numpy as np
import pytest

import femflow as ff
from benchmarks.paper import tables, waiting_time
from tests.reference.cases import waiting_data
from tests.support import order, solve


def within(published, rows):
    for name, column in published.items():
        assert np.all([row[name] for row in rows] <= 1.25 * np.array(column)), name


@pytest.mark.slow
def test_cosine():
    rows = [tables.cosine_errors(n, **tables.paper_steps(n)) for n in tables.CELLS_1D]
    within(tables.COSINE, rows)
    assert all(order([row[name] for row in rows]) >= 1.9 for name in tables.COSINE)


@pytest.mark.parametrize("m", [2, pytest.param(2.5, marks=pytest.mark.slow)])
def test_barenblatt_1d(m):
    euler, bdf2 = (
        [tables.barenblatt_errors(m, n, **tables.paper_steps(n, scheme)) for n in tables.CELLS_1D]
        for scheme in ("euler", "bdf2")
    )
    published = np.array(tables.BARENBLATT[m]["L2 density"])
    within({"L2 density": published}, euler)
    assert np.all([row["L2 density"] for row in bdf2] <= published / 5)


def test_the_front_waits():
    solution = solve(
        ff.shapes.interval(-np.pi, 0, 1000),
        ff.Diffusion(2),
        waiting_data(2, 0.25),
        0.2,
        boundary="free",
        regularizer=None,
    )
    assert solution.final.mesh.p[0, [0, -1]] == pytest.approx([-np.pi, 0], abs=1e-6)


def test_waiting_times(tmp_path):
    times = waiting_time.main(tmp_path, cells=[1000])
    assert len(times) == 11
    for (m, theta), time in times.items():
        assert time == pytest.approx(1 / (2 * (m + 1) * (1 - theta)), abs=0.002)


@pytest.mark.parametrize("m", [2, 2.5])
@pytest.mark.parametrize(
    "row", [0, 1, 2, *(pytest.param(row, marks=pytest.mark.slow) for row in (3, 4))]
)
def test_barenblatt_box(m, row):
    cells = tables.CELLS_2D[row]
    assert tables.box_error(m, cells, **tables.box_steps(cells)) <= 1.25 * tables.BOX[m][row]


def test_barenblatt_box_with_implicit_steps():
    assert tables.box_error(2, 64, **tables.box_steps(64, "euler")) <= 1.25 * tables.BOX[2][2]
