"""A run's warnings stay with it."""

import pytest

import femflow as ff
from tests.support import unit_mesh

HEAT = ff.Diffusion()


def coarse(output=None):
    terms, start = ff.Diffusion(nu=1e-4) + ff.Drift([1.0]), lambda x: 1.0 * (x[0] < 0.25)
    return ff.solve(unit_mesh(1, 0.1), terms, start, 0.5, motion="fixed", output=output), terms


def test_warnings_are_kept_stored_and_resumed(tmp_path):
    with pytest.warns(ff.FemflowWarning) as given:
        solution, terms = coarse(tmp_path / "a.pvd")
        first = [str(own.message) for own in given]
        assert solution.warnings == ff.load(tmp_path / "a.pvd").warnings == first != []
        later = ff.resume(tmp_path / "a.pvd", terms, 0.6).warnings
    assert later == list(dict.fromkeys(str(own.message) for own in given)) != first
    assert ff.solve(unit_mesh(1, 0.1), HEAT, 1, 1, output=tmp_path / "a.pvd").warnings == []


def test_a_sweep_gives_its_runs_warnings_again():
    def mass_alone():
        terms, start = ff.Diffusion(nu=1e-4) + ff.Drift([1.0]), lambda x: 1.0 * (x[0] < 0.25)
        return ff.solve(ff.shapes.interval(0, 1, 10), terms, start, 0.5, motion="fixed").final.mass

    with pytest.warns(ff.FemflowWarning, match="In run 0, .*too coarse"):
        assert ff.sweep(mass_alone, [{}]) == pytest.approx([0.25], abs=0.05)
