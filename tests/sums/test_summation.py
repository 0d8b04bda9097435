"""Fast and direct sums against NumPy's plain double loop."""

import numpy as np
import pytest

from femflow._sums.summation import Summation
from femflow._sums.table import Table
from femflow.kernels import Exponential, Gaussian, Log, Power

CASES = [
    (1, Log()),
    (2, Log()),
    (2, Gaussian(0.5)),
    (2, Exponential(0.3)),
    (3, Power(-1)),
    (3, Gaussian(0.7)),
]


@pytest.mark.parametrize(("dim", "kernel"), CASES, ids=str)
@pytest.mark.parametrize(("count", "decades"), [(300, 0), (12_000, 0), (12_000, 6)])
def test_sums(dim, kernel, count, decades):
    rng = np.random.default_rng(dim)
    points = rng.uniform(-1, 1, (dim, count)) * 10 ** -rng.uniform(0, decades, count)
    mass = rng.uniform(0.5, 1, count)
    table = Table(
        kernel,
        kernel.first_derivative,
        0.0,
        1.0,
        {kernel.a: 1.0} if isinstance(kernel, Power) else None,
    )
    gaussians = [(1.0, kernel.width)] if isinstance(kernel, Gaussian) else None
    force = Summation(table, dim, gaussians)(points, mass)[0][1:, :200]
    offset = points[:, :200, None] - points[:, None]
    r = np.linalg.norm(offset, axis=0) + np.eye(200, count)
    expected = (kernel.first_derivative(r) / r * offset) @ mass
    assert np.linalg.norm(force - expected) <= 1e-5 * np.linalg.norm(expected)
