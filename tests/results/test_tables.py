"""Runs as pandas tables and xarray datasets."""

import sys

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import barenblatt, heat_mode
from tests.support import unit_mesh

xarray = pytest.importorskip("xarray")


def test_the_table_has_the_history_and_the_probes_by_time():
    probes = {"well": 0.0, "mass": 1.0}
    solution = ff.solve(unit_mesh(1, 0.02), ff.Diffusion(), heat_mode(0), 0.1, probes=probes)
    table = solution.to_dataframe()
    assert table.index.name == "t" and table["mass"].to_numpy() == pytest.approx(1)
    for column, x in (("well", 0.0), ("probe[mass]", 1.0)):
        assert table[column].loc[0.1] == pytest.approx(heat_mode(0.1)(np.array([x])), rel=1e-2)


def test_the_dataset_has_its_coordinates_and_saves_as_netcdf(tmp_path):
    """The mesh is an L, in map coordinates. The species y stays linear in x, and decays."""
    outline = np.array([(0, 0), (20, 0), (20, 5), (10, 5), (10, 10), (0, 10)]) + (5e5, 4e6)
    terms = {
        "y": ff.Source(lambda y: -y),
        "b": ff.Diffusion() + ff.Chemotaxis(ff.Field("c", decay=2)),
    }
    starts = {"y": lambda x: x[0] - 5e5, "b": 3.0}
    solution = ff.solve(ff.shapes.polygon(outline, size=2), terms, starts, 1.0, save_at=3, tol=1e-6)
    solution.to_xarray(size=0.5).to_netcdf(tmp_path / "run.nc")
    with xarray.open_dataset(tmp_path / "run.nc") as data:
        assert data["density"].dims == ("t", "y", "x") and data["t"].values.tolist() == [0, 0.5, 1]
        assert data["x"].values == pytest.approx(5e5 + 0.25 + 0.5 * np.arange(40), abs=1e-6)
        assert float(data["density"].isnull().mean()) == pytest.approx(0.25)
        found = data.sel(t=1.0, x=5e5 + 12.25, y=4e6 + 2.25)
        assert float(found["y_"]) == pytest.approx(12.25 / np.e, rel=1e-3)
        assert float(found["c"]) == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("boundary", ["wall", "free"])
def test_an_empty_part_of_the_domain_is_zero(boundary):
    (start, radius), (late, _) = barenblatt(2, 1, 0.1), barenblatt(2, 1, 0.1, 9)
    width = radius if boundary == "free" else 4 * radius
    mesh = ff.shapes.interval(-width, width, 80)
    data = ff.solve(mesh, ff.Diffusion(2), start, 9, boundary=boundary).to_xarray()
    x = data["x"].values[None]
    assert data["density"].values == pytest.approx(
        np.array([start(x), late(x)]), abs=0.01 * start(0 * x)[0]
    )


def test_a_grid_that_is_too_fine_and_a_missing_extra_are_named(monkeypatch):
    solution = ff.solve(unit_mesh(2, 0.3), ff.Diffusion(), 1.0, 0.1)
    with pytest.raises(ff.InputError, match="size is 1e-06.*larger size"):
        solution.to_xarray(1e-6)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"femflow\[tables\]"):
        solution.to_dataframe()
