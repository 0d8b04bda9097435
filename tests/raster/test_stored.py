"""Rasters in stored runs and in sweeps."""

import numpy as np
import pytest

import femflow as ff
from tests.raster.test_amounts import of_function
from tests.raster.test_raster import SQUARE, UNIT

MAP = of_function(lambda x: 1 + x[0] + x[1] ** 2, 50)
TERMS = ff.Diffusion() + ff.Source(MAP) + ff.Potential(MAP)
OPEN = {"mobility": MAP, "storage": MAP, "boundary": {"left": ff.Value(MAP)}}


@pytest.mark.parametrize("options", [OPEN, OPEN | {"degree": 2}, {"motion": "lagrangian"}])
@pytest.mark.parametrize("again", [ff.Diffusion(), TERMS], ids=["left out", "given again"])
def test_resume_needs_no_raster(tmp_path, options, again):
    path, options = tmp_path / "run.pvd", options | {"dt": 0.01}
    whole = ff.solve(SQUARE, TERMS, MAP, 0.04, save_at=[0.02, 0.04], **options)
    ff.solve(SQUARE, TERMS, MAP, 0.02, output=path, **options)
    assert ff.resume(path, again, 0.04).final.density == pytest.approx(whole.final.density, 1e-5)


def test_resume_refuses_a_raster_that_differs_in_one_pixel(tmp_path):
    path, values = tmp_path / "run.pvd", MAP.values.copy()
    values[7, 9] *= 1.01
    other = ff.Raster(values, UNIT, "lower")
    ff.solve(SQUARE, ff.Diffusion() + ff.Source(MAP), 1.0, 0.01, mobility=MAP, output=path)
    with pytest.raises(ff.InputError, match="Raster of the source"):
        ff.resume(path, ff.Diffusion() + ff.Source(other), 0.02)
    with pytest.raises(ff.InputError, match="Raster of the mobility"):
        ff.resume(path, ff.Diffusion(), 0.02, mobility=other)


def test_a_sweep_over_rasters():
    maps = [ff.Raster(np.full((3, 3), level), UNIT) for level in (1.0, 2.0)]
    runs = ff.sweep(
        lambda start: ff.solve(SQUARE, ff.Diffusion(), start, 0.01, mobility=MAP).final.mass,
        [{"start": start} for start in maps],
        workers=1,
    )
    assert runs == pytest.approx([1, 2])
