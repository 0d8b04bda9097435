"""Fokker–Planck cases, through their demos."""

import numpy as np
import pytest

from demos import double_well, linear_fokker_planck, one_well
from tests.support import order


def test_one_well(tmp_path):
    result = one_well.main(tmp_path, cells=(100, 200, 400))
    assert result["errors"][-1] < 1e-5 and order(result["errors"]) >= 1.9
    assert result["rate"] == pytest.approx(6, rel=0.02)


@pytest.mark.slow
def test_double_well(tmp_path):
    assert max(double_well.main(tmp_path)["errors"]) <= 5e-3


def test_gaussian(tmp_path):
    for t, variance in linear_fokker_planck.main(tmp_path).items():
        assert variance == pytest.approx(1 - np.exp(-2 * t) / 2, abs=1e-3)
