"""Threads change no answer, and compiled code is never stale."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import skfem

import femflow as ff
from femflow import _compiled
from tests.reference.cases import centroids, hump
from tests.support import ROOT


def test_two_threads_give_the_answer_of_one(monkeypatch):
    """The sums, the factorisation, a transfer, the recovery and the stages are all split."""
    mesh, users = ff.shapes.disc(1, size=0.04), set()

    class Counted(ThreadPoolExecutor):
        def submit(self, work, *arguments):
            users.add(work.__name__)
            return super().submit(work, *arguments)

    def run(threads):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        energy = ff.Diffusion(2) + ff.Interaction(ff.kernels.Log())
        blob = ff.solve(mesh, energy, lambda x: hump(1.1 * x), 2e-4, dt=1e-4).final
        box = ff.shapes.box((0, 0, 0), (1, 1, 1), size=0.07)
        solid = ff.solve(box, ff.Diffusion(), lambda x: 1 + x[0], 1e-3, dt=1e-3, motion="fixed")
        explicit = [
            ff.solve(large, ff.Diffusion(2), lambda x: 1 + x[0] ** 2, 1e-4, motion=motion).final
            for motion in ("lagrangian", "fixed")
        ]
        parts = [blob.density_at(centroids(mesh)), *(s.density for s in (solid.final, *explicit))]
        return np.concatenate(parts)

    large = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 230)] * 2)
    monkeypatch.setattr(_compiled, "_pool", cache(Counted))
    alone = run(1)
    assert not users
    assert run(2) == pytest.approx(alone, abs=1e-9)
    assert {"_correct", "_intersect", "_add_pressure", "_stage"} <= users


class Package:
    """A kernel calls another, which adds a constant from a file that has no kernel."""

    HEAD = "from ._compiled import kernel\n"

    def __init__(self, folder):
        self.folder = folder / "package"
        self.folder.mkdir()
        for name in ("_compiled.py", "_cache.py"):
            shutil.copy(ROOT / "femflow" / name, self.folder)
        self.write("outer", self.HEAD + "from .inner import f\n@kernel\ndef g(): return f()")
        self.returns(1)
        self.write("plain", "MORE = 0")

    def write(self, name, text):
        (self.folder / f"{name}.py").write_text(text)

    def returns(self, value):
        self.write(
            "inner",
            f"{self.HEAD}from . import plain\n@kernel\ndef f(): return {value} + plain.MORE",
        )

    def run(self, before=""):
        """Its result, and whether that came from the cache."""
        script = "from package.outer import g; print(g(), sum(g.stats.cache_hits.values()))"
        done = subprocess.run(
            [sys.executable, "-B", "-c", f"{before}\n{script}"],
            cwd=self.folder.parent,
            env={name: own for name, own in os.environ.items() if name != "NUMBA_CACHE_DIR"},
            capture_output=True,
            text=True,
        )
        self.said = done.stderr
        assert done.returncode == 0, self.said
        return list(map(int, done.stdout.split()))


FULL_DISK = """
import numba.core.caching
def fail(*_): raise OSError(28, "No space left on device")
numba.core.caching.IndexDataCacheFile._save_data = fail
"""


def test_the_cache_is_never_stale_and_never_ends_a_run(tmp_path):
    package = Package(tmp_path)
    assert [package.run(), package.run(), package.said] == [[1, 0], [1, 1], ""]
    package.write("plain", "MORE = 10")
    assert package.run() == [11, 0]
    package.write("plain", "MORE = 0")
    package.returns(2)
    assert package.run(FULL_DISK) == [2, 0] and package.said.count("NUMBA_CACHE_DIR") == 1
    assert package.run() == [2, 0]  # though the new index points to the old code
    for index in package.folder.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:20])
    assert [package.run(), package.run()] == [[2, 0], [2, 1]]


def test_nowhere_to_write_is_explained(tmp_path):
    (package := Package(tmp_path)).folder.joinpath("__pycache__").touch()
    nowhere = f"import os; os.environ['XDG_CACHE_HOME'] = {str(package.folder / 'plain.py')!r}"
    assert package.run(nowhere) == [1, 0] and "NUMBA_CACHE_DIR" in package.said


def test_a_thread_s_work_outlasts_the_main_thread():
    script = """
import threading
from femflow._compiled import in_lanes
def late():
    threading.main_thread().join()
    print(sum(in_lanes(lambda some: some.stop - some.start, 100, 10)))
threading.Thread(target=late).start()
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"100"
    )
