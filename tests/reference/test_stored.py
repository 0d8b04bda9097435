"""The script of the stored solutions makes them again."""

import gzip

import numpy as np
import pytest

from tests.reference import stored
from tests.support import ROOT, stored_solution

BOUNDS = dict.fromkeys(stored.PROBLEMS, 2e-5) | {"bumps": 1.5e-3, "hump": 2e-6, "wells": 2.5e-3}


def in_order(columns, dim):
    """The columns with their points sorted, since the files list those in different orders."""
    return columns[:, np.lexsort(columns[:dim])]


def distances(name, folder):
    """For each time, the relative L¹ distance of the file in `folder` from the stored one."""
    header, old = stored_solution(name)
    with gzip.open(folder / f"{name}.csv.gz", "rt") as file:
        assert file.readline().split(",") == header
        new = np.loadtxt(file, delimiter=",").T
    dim = 1 if header[0] == "r" else 2
    old, new = in_order(old, dim), in_order(new, dim)
    assert new[:dim] == pytest.approx(old[:dim], abs=1e-5)
    weight = old[0] if dim == 1 else np.ones(len(old[0]))
    return np.abs(new[dim:] - old[dim:]) @ weight / (old[dim:] @ weight)


def test_each_stored_solution_has_its_problem():
    files = (ROOT / "tests" / "data" / "reference").iterdir()
    assert {path.name for path in files} == {f"{name}.csv.gz" for name in stored.PROBLEMS}


@pytest.mark.slow
@pytest.mark.parametrize("name", stored.PROBLEMS)
def test_the_script_makes_the_stored_solution(name, tmp_path):
    stored.main([name, "--out", str(tmp_path)])
    assert distances(name, tmp_path).max() <= BOUNDS[name]
