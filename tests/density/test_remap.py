"""Remapping a density is conservative, non-negative and of second order or better."""

import numpy as np
import pytest

import femflow as ff
from femflow._density.remap import remap
from tests.reference.cases import heat_mode
from tests.support import flow_map, order, unit_mesh


def moved(dim, size, density):
    old, new = (
        flow_map(unit_mesh(dim, h), density, ff.Diffusion(2)).rho0 for h in (size, 0.77 * size)
    )
    mass = remap(old.grid, old.profile, old.cell_mass, new.grid, 1.0)[0].means() * new.grid.volumes
    assert mass.sum() == pytest.approx(old.mass, rel=1e-14) and mass.min() >= 0
    return np.abs(mass - new.cell_mass).sum()  # against direct quadrature on the new mesh


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_order(dim):
    errors = [moved(dim, size, heat_mode(0)) for size in (0.25, 0.125)]
    assert errors[-1] < 2e-4 and order(errors) >= 2


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_linear_density_moves_exactly(dim):
    assert moved(dim, 0.25, lambda x: 1 + x.sum(axis=0)) < 1e-8


def test_a_front_stays_sharp():
    assert moved(2, 0.05, lambda x: np.maximum(x[0] - 0.43, 0)) < 2e-4
