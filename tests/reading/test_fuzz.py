"""Mutants of the project's own files give a mesh or an InputError, within bounds on memory."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import femflow as ff
from tests.reading.mesh_files import NAMES, write
from tests.reference.cases import cell_volumes
from tests.support import ROOT

LIBRARIES = (".vtu", ".vtk", ".xdmf", ".med", ".exo", ".ply", ".meshb", ".vol", ".json", ".gz")
WORDS = [b"-1", b"0", b"9999999999", b"1e308", b"nan", b"\xff\xff\xff\x7f", b"\n", b",", b"*"]


def mutant(data, rng):
    """With a run of bytes or lines cut, swapped or repeated, or a word replaced."""
    kind = rng.integers(3)
    glue = (b"", b"\n", b" ")[kind]
    parts = data.split(glue) if glue else [data[k : k + 1] for k in range(len(data))]
    a, b = np.sort(rng.integers(len(parts), size=2))
    choices = [
        parts[:a],
        parts[:a] + parts[a + 1 :],
        parts[:a] + parts[b:],
        parts[:b] + parts[a:],
        parts[:a] + parts[a : a + 1] * 50 + parts[a:],
        parts[:a] + parts[b : b + 1] + parts[a + 1 : b] + parts[a : a + 1] + parts[b + 1 :],
        [*parts[:a], WORDS[rng.integers(len(WORDS))], *parts[a + 1 :]],
    ]
    return glue.join(choices[rng.integers(len(choices))])


def fuzz(folder, count):
    """Prints how many mutants loaded and were refused. Anything else raises."""
    import resource

    warnings.simplefilter("ignore", ff.FemflowWarning)
    paths = [write(folder, name) for name in NAMES]
    for source in sorted((ROOT / "tests" / "data" / "inputs").iterdir()):
        paths.append(folder / source.name)
        paths[-1].write_bytes(source.read_bytes())
    paths = [path for path in paths if path.suffix not in LIBRARIES]
    for path in paths:
        ff.read_mesh(path)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.RLIM_INFINITY))
    loaded = refused = 0
    for seed, path in enumerate(paths):
        data, rng = path.read_bytes(), np.random.default_rng(seed)
        for _ in range(count):
            path.write_bytes(mutant(data, rng))
            try:
                assert cell_volumes(ff.read_mesh(path)).min() > 0, path
                loaded += 1
            except ff.InputError as error:
                assert path.name in str(error) and "MemoryError" not in str(error), error
                refused += 1
    print(loaded, refused)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
@pytest.mark.parametrize("count", [25, pytest.param(1500, marks=pytest.mark.slow)])
def test_mutants(count, tmp_path):
    start = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import fuzz, Path"
    command = [sys.executable, "-c", f"{start}; fuzz(Path(sys.argv[1]), {count})", tmp_path]
    loaded, refused = map(int, subprocess.check_output(command, timeout=300 + count).split())
    assert loaded > count and refused > 10 * count
